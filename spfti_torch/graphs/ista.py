"""Unrolled ISTA on the whole cube at one resolution (see `scales`).

ISTA minimises `½ ‖y − A x‖² + λ ‖Ψᵀ x‖₁` by a gradient step and a soft threshold. A layer here is

    x ← shrink(x + K Aᵀ (A K Aᵀ + N)⁻¹ (y − A x))

The step is preconditioned by a covariance `K` between the bands, estimated from `x`. The inverse is
solved directly for the *colours*, which are the leading spectral components of `K`, and by a few
Richardson iterations for the rest. `shrink` thresholds the finest Haar details at every shift,
which are the differences between neighbours, and then cuts back negative voxels.

At the end, a Wiener filter adds back the part of the residual that is clearly signal.

The make-up of `K` and the thresholds are learned functions of ratios of energies. So one set of
weights serves every size, sampling ratio, SNR and unit. Cubes are `(batch, side, side, bands)`.

K. Gregor and Y. LeCun, "Learning fast approximations of sparse coding", ICML 2010.
"""

from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh, pad, relu

from ..core.arrays import Array
from ..operators import Kronecker
from .base import TINY, Graph, Perceptron, floored
from .scales import COLOURS, SHELLS, constants

# Colours below this share of the energy are damped, since rounding would steer them.
_FAINTEST = 1e-4
# The number of features that describe a layer's state.
_STATE = 4 * SHELLS + 2


def _log(ratio: Tensor) -> Tensor:
    return (ratio + 1e-5).log() * 0.25


def _factor(raw: Tensor, most: float = 5) -> Tensor:
    return ((raw / most).tanh() * most).exp()


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _shares(energy: Tensor) -> Tensor:
    return energy / floored(energy.sum(-1, keepdim=True))


class _Problem(NamedTuple):
    """What stays fixed through the layers. Tables are `(batch, patterns, bands)`.

    Attributes:
        trust: 0 where a slot was not measured, and near 1 unless it is far noisier than the rest.
        shells: `(shells, patterns)`: which patterns are of the finest level, the next, and so on.
        filled: `(batch, shells, bands)`: the sums of `trust`.
        whole, floor: `(batch, shells)`: the trusted readings' energy, and their noise's.
        atoms: The interferograms of each band, and then of each spectral wavelet, as columns.
    """

    mean: Tensor
    weight: Tensor
    trust: Tensor
    shells: Tensor
    filled: Tensor
    whole: Tensor
    floor: Tensor
    features: Tensor
    patterns: Kronecker
    spectral: Tensor
    atoms: Tensor
    probes: Tensor


def _colours(covariance: Tensor, earlier: Tensor, probes: Tensor) -> Tensor:
    """Return a low-rank factor `U` with `Uᵀ U ≈ covariance`, whose trace is at most 1.

    It is a power iteration from the `earlier` rows, with Nyström's approximation by elimination.
    """
    tried = earlier + 1e-2 * probes
    tried = tried * _dot(tried, tried).rsqrt()
    moved = tried @ covariance
    table, rows = torch.cat([moved @ tried.mT, moved], -1), []
    for _ in range(COLOURS):
        row = table[:, :1] * (table[:, :1, :1].clamp(min=0) + _FAINTEST).rsqrt()
        rows.append(row[..., -covariance.shape[-1] :])
        if len(rows) < COLOURS:
            table = table[:, 1:, 1:] - row[..., 1 : table.shape[1]].mT * row[..., 1:]
    return torch.cat(rows, 1)


def _amounts(colours: Tensor, weight: Tensor, residual: Tensor) -> Tensor:
    """Each pattern's ridge regression on the `colours`, by Gauss–Jordan elimination."""
    identity = torch.eye(COLOURS, dtype=weight.dtype, device=weight.device)[..., None]
    normal = (colours[:, None] * colours[:, :, None]).flatten(1, 2) @ weight.mT
    moment = colours @ (weight * residual).mT
    table = torch.cat(
        [torch.unflatten(normal, 1, (COLOURS, COLOURS)) + identity, moment[:, :, None]], 2
    )
    for number, unit in enumerate(identity[..., None]):
        column, rest = table[:, :, :1], table[:, :, 1:]
        pivot = column[:, number : number + 1].clamp(min=1)
        table = rest - (column - unit) / pivot * rest[:, number : number + 1]
    return table[:, :, 0].mT


class _Step(nn.Module):
    """The preconditioned step towards the readings."""

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__()
        self._sizes = [SHELLS, SHELLS, 1, 1, 2, 2, rounds]
        self.choose = Perceptron(_STATE, width, sum(self._sizes))

    def forward(
        self, problem: _Problem, x: Tensor, colours: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the step, the features of the state, and the strongest `colours` anew."""
        shells, trust, floor = problem.shells, problem.trust, problem.floor
        grid = problem.patterns(x).flatten(1, 2) @ problem.spectral.T
        residual = problem.mean - grid
        missed = shells @ (trust * residual * residual)
        miss = floored(missed.sum(-1))
        features = torch.cat([_log(miss / floor), _log(miss / problem.whole), problem.features], 1)
        main, rest, tail, plain, sparse, powers, strides = self.choose(features).split(
            self._sizes, 1
        )

        with torch.no_grad():  # Normalise, so that the shells weigh about equally.
            energy = (shells @ _dot(grid, grid))[..., 0]
            weighed = grid * ((energy + floor).rsqrt() @ shells)[..., None]
            shown = weighed.mT @ weighed / SHELLS
            colours = _colours(shown, colours, problem.probes)
            own = ((shown @ problem.atoms) * problem.atoms).sum(1).unflatten(1, (2, -1))
            own = _shares(own.clamp(min=0)) + 1e-6

        # The rest of the covariance: weaker colours, sparse spectra, and single frequencies.
        spread = (
            _shares(own ** (0.9 + 0.5 * powers.tanh())[..., None]) * _factor(sparse - 3)[..., None]
        )
        others = (problem.atoms * spread.flatten(1)[:, None]) @ problem.atoms.T
        others = others + (shown - colours.mT @ colours) * _factor(tail)[..., None]
        new = (missed / miss[..., None]).sum(1) / (
            problem.filled / shells.sum(1)[:, None].clamp(min=1)
        ).sum(1).clamp(min=0.02)
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        others = others + identity * ((_shares(new) + 1e-4) * _factor(plain - 4))[:, None]
        diagonal = (others * identity).sum(1, keepdim=True).abs()
        expected = (problem.filled * (diagonal + (colours * colours).sum(1, keepdim=True))).sum(-1)
        size = miss / floored(expected) * (miss / (miss + floor))
        main, rest = (((size * _factor(raw)) @ shells)[..., None] for raw in (main, rest))

        weight, scaled = problem.weight, problem.weight * rest
        limited = weight / (1 + weight * ((rest + 1e-3 * main) * diagonal))
        step = _amounts(colours, limited * main, residual) @ colours
        # Dividing by a row's absolute sum keeps Richardson's iteration stable (Gershgorin).
        gain = scaled / (1 + scaled * (trust @ others.abs()))
        for stride in strides.mT:
            step = step + (gain * (residual - step)) @ (
                others * (1.3 + 1.2 * stride.tanh())[:, None, None]
            )
        return (
            problem.patterns.adjoint((step @ problem.spectral).reshape(x.shape)),
            features,
            colours,
        )


def _remainder(problem: _Problem, x: Tensor) -> Tensor:
    """The part of the readings' residual that is clearly signal, by Wiener's rule.

    Shrinking leaves such a part where the scan is nearly full and has little noise.
    """
    residual = problem.mean - problem.patterns(x).flatten(1, 2) @ problem.spectral.T
    noise = problem.trust / problem.weight.clamp(min=1e-6)
    count, floor = problem.filled.clamp(min=1e-3), problem.shells @ noise
    excess = problem.shells @ (problem.trust * residual * residual) - floor * (
        1 + 3 * count.rsqrt()
    )
    ratio = problem.weight * (problem.shells.T @ (relu(excess) / count))
    kept = (residual * ratio / (1 + ratio)) @ problem.spectral
    return problem.patterns.adjoint(kept.reshape(x.shape))


def _differences(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return forward differences along the rows and the columns, with 0 at the far edges."""
    below, right = torch.cat([x[:, 1:], x[:, -1:]], 1), torch.cat([x[:, :, 1:], x[:, :, -1:]], 2)
    return below - x, right - x


class _Shrink(nn.Module):
    """The shrinkage step. A small CNN sets the thresholds and the step length at each pixel."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.read, self.state = nn.Conv2d(10, width, 3, padding=1), nn.Linear(_STATE, width)
        self.think = nn.Conv2d(width, width, 3, padding=1)
        self.write = nn.Conv2d(width, 11, 3, padding=1)
        self.overall = Perceptron(_STATE, width, 11)
        nn.init.zeros_(self.write.weight)

    def forward(
        self, x: Tensor, step: Tensor, state: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        down, across = _differences(x := x + step)
        stacked = torch.stack([down, across, step, x], -2)
        products = (stacked @ stacked.mT).flatten(-2)
        unit = floored(products[..., [0, 5, 10]].mean((1, 2, 3), keepdim=True))
        squares, signed = products[..., [0, 5, 10, 15]], products[..., [1, 2, 3, 6, 7, 11]] / unit
        seen = (squares / unit + 0.003).log() * 0.4, signed * (1 + signed.abs()) ** -0.75
        hidden = self.read(torch.cat(seen, -1).permute(0, 3, 1, 2))
        hidden = hidden + self.state(state)[..., None, None]
        hidden = hidden if memory is None else hidden + memory
        hidden = hidden + self.think(relu(hidden))
        raw = self.write(relu(hidden)).permute(0, 2, 3, 1) + self.overall(state)[:, None, None]
        longer, where_lit, cut, *gates = raw[..., 2:].tanh().split(1, -1)

        # The step goes mostly to the voxels that are lit.
        bright = (squares[..., 3:] + unit).rsqrt() * _factor(raw[..., 1:2] + 2, 3)
        x = x + step * (2 * longer + 3 * where_lit * (hardtanh(x * bright, 0, 1) - 0.5))
        # Soft thresholding takes away the clipped part of each difference.
        limit = floored(
            (down * down).mean((1, 2), keepdim=True) + (across * across).mean((1, 2), keepdim=True)
        )
        limit = limit.sqrt() * _factor(raw[..., :1] - 2, 3)
        least = -limit
        for difference, shift in ((down, (0, 0, 0, 0, 1, -1)), (across, (0, 0, 1, -1))):
            (hard, *soft), gates = gates[:3], gates[3:]
            clipped = difference.clamp(least, limit) * (0.15 + 0.3 * hard)
            own, other = (clipped + (0.05 + 0.4 * gate) * difference for gate in soft)
            x = x + own - pad(other, shift)
        return x - (0.7 + cut) * x.clamp(max=0), hidden


class ScaleIsta(Graph):
    """Unrolled ISTA at one resolution: from its measured slots and a coarser cube to the cube."""

    version: ClassVar = 2
    limits: ClassVar = {"layers": 12, "width": 256, "rounds": 12}
    inputs: ClassVar = {
        "mean": ("batch", "side", "side", "bands"),
        "weight": ("batch", "side", "side", "bands"),
        "coarse": ("batch", "before", "before", "bands"),
        "widen": ("side", "before"),
        "hadamard": ("side", "side"),
        "shells": (SHELLS, "side", "side"),
        "spectral": ("bands", "bands"),
        "wavelets": ("bands", "bands"),
        "probes": (COLOURS, "bands"),
    }

    def __init__(self, layers: int, width: int, rounds: int) -> None:
        super().__init__(layers=layers, width=width, rounds=rounds)
        self.steps = nn.ModuleList(_Step(width, rounds) for _ in range(layers))
        self.shrinks = nn.ModuleList(_Shrink(width) for _ in range(layers))

    def forward(
        self,
        mean: Tensor,
        weight: Tensor,
        coarse: Tensor,
        widen: Tensor,
        hadamard: Tensor,
        shells: Tensor,
        spectral: Tensor,
        wavelets: Tensor,
        probes: Tensor,
    ) -> Tensor:
        scale = mean.abs().amax((1, 2, 3), keepdim=True)
        unit = torch.where(scale > 0, scale, 1.0)
        mean, weight = (mean / unit).flatten(1, 2), (weight * unit * unit).flatten(1, 2)
        shells, weight = shells.flatten(1), weight.clamp(max=1 / TINY)
        clear = weight * floored(_dot(mean, mean).mean(1, keepdim=True))
        trust = clear / (clear + 1)
        filled = shells @ trust
        whole, floor = (
            floored((shells @ _dot(trust, t))[..., 0])
            for t in (mean * mean, 1 / weight.clamp(min=1e-6))
        )
        ones = torch.ones_like(mean[:, :1, :1]).flatten(1)
        sizes = shells.sum() * ones, torch.ones_like(mean[:, 0]).sum(1, keepdim=True)
        state = whole / floor, filled.sum(-1) / shells.sum(1).clamp(min=1), *(n / 64 for n in sizes)
        problem = _Problem(
            *(mean, weight, trust, shells, filled, whole, floor, _log(torch.cat(state, 1))),
            *(
                Kronecker([hadamard, hadamard], 1),
                spectral,
                torch.cat([spectral, wavelets], 1),
                probes,
            ),
        )
        x, memory = Kronecker([widen, widen], 1)(coarse / unit), None
        colours = 0 * probes * ones[..., None]
        for step, shrink in zip(self.steps, self.shrinks, strict=True):
            change, features, colours = step(problem, x, colours)
            x, memory = shrink(x, change, features, memory)
        found: Tensor = (x + _remainder(problem, x)) * scale
        return found

    @staticmethod
    def examples(rng: np.random.Generator) -> list[dict[str, Array]]:
        examples = []
        for batch, side, before, bands in (
            (2, 8, 4, 16),
            (1, 4, 4, 64),
            (1, 16, 8, 32),
            (1, 1, 1, 2),
        ):
            weight = rng.poisson(0.5, (batch, side, side, bands)) * 30.0
            example = constants(bands, "real", side, before) | {
                "mean": rng.standard_normal(weight.shape) * (weight > 0),
                "weight": weight,
                "coarse": rng.random((batch, before, before, bands)),
            }
            examples.append({name: a.astype(np.float32) for name, a in example.items()})
        return examples
