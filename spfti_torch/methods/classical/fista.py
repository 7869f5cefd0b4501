"""The lasso in the Haar basis by FISTA, which is what `ista` unrolls, with nothing learned.

It minimises `½ ‖(y − A Ψ c) / σ‖² + weight · ‖c‖₁` by

    c ← soft(z − Ψᵀ Aᵀ (A Ψ z − y) / (σ² L), weight / L),    z ← c + momentum · (c − the last c)

The spatial levels are independent, so each has its own `L` and stops by itself. The momentum is
reset when it points uphill (adaptive restart).

A. Beck and M. Teboulle, SIAM J. Imaging Sci. 2, 2009; B. O'Donoghue and E. Candès, Found. Comput.
Math. 15, 2015.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...core.bases import haar_matrix, hadamard_2d
from ...core.folding import Folded
from ...operators import LevelSensing
from ...operators.devices import find_device
from ..options import Options
from ..table import Solver
from .penalised import STRETCH, Effort, Solved, deadline_of, penalised, run, typical_sigma

# Continuation, which keeps `c` sparse: the threshold falls by this factor every `STRETCH`
# iterations until it reaches its final value.
_CONTINUATION = 0.5
# The default threshold, in units of the noise. It was tuned on synthetic cells.
_WEIGHT = 1.3


def prepare(options: Options) -> Solver:
    find_device(options.device)
    return partial(penalised, "fista", solve, options)


class _Level:
    def __init__(self, sensing: LevelSensing, folded: Folded, device: torch.device) -> None:
        at = np.searchsorted(folded.slot, sensing.index.numpy())
        self.sensing, self.lipschitz = (
            sensing.to(device),
            float(folded.weight[at].max(initial=1e-30)),
        )
        self.mean, self.share = (
            torch.tensor(part, dtype=torch.float32, device=device)
            for part in (folded.mean[at], folded.weight[at] / self.lipschitz)
        )
        self.c = self.mean.new_zeros(*map(int, filter(None, sensing.input_shape)))

    def pull(self, c: Tensor) -> Tensor:
        """The gradient descent step of the data term at `c`."""
        return self.sensing.adjoint(self.share * (self.mean - self.sensing.forward(c)))

    def changes(self, weight: float, norm: float) -> Iterator[float]:
        wanted, z, turn = weight / self.lipschitz, self.c, 1.0
        threshold = float(self.pull(z).abs().max())
        while True:
            start, threshold = self.c, max(_CONTINUATION * threshold, wanted)
            for _ in range(STRETCH):
                new = torch.nn.functional.softshrink(self.pull(z).add_(z), threshold)
                step, last, turn = new - self.c, turn, (1 + math.sqrt(1 + 4 * turn**2)) / 2
                before, z, self.c = z, torch.add(new, step, alpha=(last - 1) / turn), new
            if float(torch.sum((before - self.c) * step)) > 0:
                z, turn = self.c, 1.0
            yield float(torch.dist(self.c, start)) / norm if threshold == wanted else 1.0


@torch.inference_mode()
def solve(folded: Folded, weight: float | None, options: Options) -> Solved:
    device, deadline, (bands, side, _) = (
        torch.device(options.device),
        deadline_of(options),
        folded.shape,
    )
    levels = [_Level(level, folded, device) for level in LevelSensing.of(folded)]
    weight = weight or _WEIGHT / typical_sigma(folded)
    norm = float(np.linalg.norm(folded.mean)) / math.sqrt(len(levels))
    efforts = [
        run(level.changes(weight, norm), options.tolerance, options.max_iterations, deadline)
        for level in levels
    ]
    table = np.empty((side**2, bands), np.float32)
    for level in levels:
        table[level.sensing.patterns.cpu()] = level.sensing.spatial.forward(level.c).cpu().numpy()
    cube = hadamard_2d((table @ haar_matrix(bands).astype(np.float32)).T.reshape(folded.shape))
    return Solved(cube, weight, Effort(*map(max, zip(*efforts, strict=True))))
