"""Nonnegative total variation over space and bands, by the Chambolle–Pock algorithm.

It minimises `½ ‖(y − A x) / σ‖² + weight · Σ √(Δ_band² + Δ_row² + Δ_col²)` over cubes `x ≥ 0`. The
differences are forward ones, and 0 at the far edges. With duals `p` for them and `q` for the data:

    x ← max(x − τ (Δᵀ p + Aᵀ q), 0)
    p ← p + s Δ x̄, clipped to length ≤ weight,    q ← (q + t (A x̄ − y)) / (1 + t σ²)

where `x̄` is twice the new `x` less the old. It starts from the solution at half the side.

A. Chambolle and T. Pock, J. Math. Imaging Vis. 40, 2011.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ...core.bases import hadamard_matrix, spectral_matrix
from ...core.folding import Folded
from ...operators import Kronecker
from ...operators.devices import find_device
from ...subspace.slots import Slots
from ..options import Options
from ..table import Solver
from .penalised import STRETCH, Solved, deadline_of, penalised, run, typical_sigma

_FIRST_SIDE = 8
# The weight is this times √(the measured share of the slots / their noise), for voxels of RMS 1.
# It was tuned on synthetic cells.
_WEIGHT = 2.0
# These affect only the speed: a typical step between voxels, and the data's share of the dual step.
_SIZE, _DATA_SHARE, _RELAXATION = 0.3, 0.3, 1.8


def prepare(options: Options) -> Solver:
    find_device(options.device)
    return partial(penalised, "tv", solve, options)


class _Problem:
    def __init__(self, folded: Folded, x: Tensor, p: Tensor) -> None:
        bands, side, _ = folded.shape
        matrices = spectral_matrix(bands, folded.interferogram), *[hadamard_matrix(side)] * 2
        self.to_grid, self.x, self.p = Kronecker(matrices).to(x.device), x, p
        self.slot = torch.tensor(folded.slot, device=x.device)
        self.mean, self.variance = x.new_tensor(folded.mean), x.new_tensor(1 / folded.weight)
        self.q = torch.zeros_like(self.mean)

    def changes(self, weight: float, size: float) -> Iterator[float]:
        x, p, q, grid = self.x, self.p, self.q, torch.zeros_like(self.x)
        tau = size / weight / 12**0.5
        s, t = (1 - _DATA_SHARE) / (12 * tau), _DATA_SHARE / tau
        while True:
            start = self.x.clone()
            for _ in range(STRETCH):
                grid.view(-1)[self.slot] = q
                down = self.to_grid.adjoint(grid)
                for axis, dual in enumerate(p):
                    down.sub_(dual).narrow(axis, 1, x.shape[axis] - 1).add_(_head(dual, axis))
                self.x = torch.add(x, down, alpha=-tau).relu_()
                ahead = torch.lerp(x, self.x, 2.0)
                moved = p.clone()
                for axis, dual in enumerate(moved):
                    _head(dual, axis).add_(ahead.diff(dim=axis), alpha=s)
                length = moved[0].square().addcmul_(moved[1], moved[1]).addcmul_(moved[2], moved[2])
                p.lerp_(moved.mul_(length.rsqrt_().mul_(weight).clamp_(max=1)), _RELAXATION)
                missed = self.to_grid.forward(ahead).take(self.slot) - self.mean
                q.lerp_((q + t * missed) / (1 + t * self.variance), _RELAXATION)
                x = x.lerp(self.x, _RELAXATION)
            yield float(
                torch.dist(self.x, start) / torch.maximum(self.x.norm(), self.mean.norm() + 1e-30)
            )


def _head(array: Tensor, axis: int) -> Tensor:
    return array.narrow(axis, 0, array.shape[axis] - 1)


@torch.inference_mode()
def solve(folded: Folded, weight: float | None, options: Options) -> Solved:
    slots, deadline, (bands, side, _) = Slots.of(folded), deadline_of(options), folded.shape
    weight = weight or _WEIGHT * (len(slots) / bands / side**2 / typical_sigma(folded)) ** 0.5
    small = min(side, _FIRST_SIDE)
    x = torch.zeros(bands, small, small, device=options.device)
    p = x.new_zeros(3, *x.shape)
    while True:
        problem = _Problem(slots.coarse(small).folded(folded.interferogram), x, p)
        # An orthonormal image at half the side is twice as bright, so its steps are larger too.
        changes = problem.changes(weight, _SIZE * side / small)
        effort = run(changes, options.tolerance, options.max_iterations, deadline)
        if small == side:
            return Solved(problem.x.cpu().numpy(), weight, effort)
        x, p = (interpolate(a, scale_factor=2, mode="bilinear") for a in (problem.x[None] / 2, p))
        x, small = x[0], 2 * small
        p[1, :, -1] = p[2, ..., -1] = 0
