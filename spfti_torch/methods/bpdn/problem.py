"""BPDN on the folded grid: `min ‖x‖₁` subject to `Σ weight (mean − A Ψ x)² ≤ radius²`.

Its dual is `max ⟨mean, y⟩ − radius √(Σ y² / weight)` subject to `‖Ψᵀ (Aᵀ y + v)‖∞ ≤ 1`, where the
cube `v ≥ 0` is present only if the solution must be nonnegative.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array
from ...core.folding import Folded
from ...operators import LevelSensing
from ...operators.synthesis import Synthesis, synthesis_of
from ...operators.working import Working


@dataclass(frozen=True, eq=False)
class Problem:
    """A BPDN problem, scaled so that the means have an RMS of 1 and the weights a mean of 1.

    `unit` takes the means back to the data's scale. Coefficients are a list with one vector for
    each level. Cubes are laid out as in `synthesis`. `slots` are each level's part of the vector of
    all measured slots.
    """

    levels: list[Working]
    slots: list[slice]
    mean: Tensor
    weight: Tensor
    radius: float
    unit: float
    residual_unit: float
    synthesis: Synthesis

    @classmethod
    def of(cls, folded: Folded, radius: float, wavelet: str, device: torch.device) -> Self:
        """Build the problem in float64, on all coefficients. The means must not all be 0."""
        bands, side, _ = folded.shape

        def tensor(array: Array) -> Tensor:
            return torch.tensor(array, dtype=torch.float64, device=device)

        levels = LevelSensing.of(folded, wavelet)
        place = np.empty(bands * side**2, np.int32)
        place[folded.slot] = np.arange(len(folded.slot))
        order = place[np.concatenate([level.index for level in levels])]
        ends = accumulate((len(level.index) for level in levels), initial=0)
        unit, typical = math.sqrt(np.mean(folded.mean**2)), float(folded.weight.mean())
        return cls(
            [Working(level.to(device)) for level in levels],
            list(starmap(slice, pairwise(ends))),
            tensor(folded.mean[order] / unit),
            tensor(folded.weight[order] / typical),
            radius / (unit * math.sqrt(typical)),
            unit,
            unit * math.sqrt(typical),
            synthesis_of(levels, side, wavelet),
        )

    def to(self, dtype: torch.dtype) -> Self:
        names = ("mean", "weight")
        return replace(self, **{name: getattr(self, name).to(dtype) for name in names})

    def measure(self, x: list[Tensor]) -> Tensor:
        return torch.cat([level.forward(part) for level, part in zip(self.levels, x, strict=True)])

    def correlate(self, y: Tensor, v: Tensor | None = None) -> list[Tensor]:
        """Apply the adjoint to the dual variables: `Ψᵀ (Aᵀ y + v)`."""
        parts = [level.adjoint(y[at]) for level, at in zip(self.levels, self.slots, strict=True)]
        if v is not None:
            for part, extra in zip(parts, self.analyse(v), strict=True):
                part += extra
        return parts

    @cached_property
    def _places(self) -> Tensor:
        """The working coefficients' indices in the flattened table of `synthesis`."""
        rows, columns = self.synthesis.rows, self.synthesis.columns
        each = zip(
            self.levels, torch.split(rows, [level.shape[0] for level in self.levels]), strict=True
        )
        return torch.cat([level.of(own[:, None] * len(columns) + columns) for level, own in each])

    def synthesise(self, x: list[Tensor]) -> Tensor:
        table = x[0].new_zeros(len(self.synthesis.rows), len(self.synthesis.columns))
        table.view(-1).scatter_(0, self._places, torch.cat(x))
        return self.synthesis.forward(table)

    def analyse(self, cube: Tensor) -> list[Tensor]:
        coefficients = self.synthesis.adjoint(cube).take(self._places)
        return [*torch.split(coefficients, [len(level) for level in self.levels])]

    def residual(self, measured: Tensor) -> float:
        return math.sqrt((self.weight * (self.mean - measured).square()).sum())

    def dual_norm(self, y: Tensor) -> float:
        return math.sqrt((y.square() / self.weight).sum())

    def dual_value(self, y: Tensor) -> float:
        return float((self.mean * y).sum()) - self.radius * self.dual_norm(y)


def l1_norm(x: list[Tensor]) -> float:
    return sum(float(part.abs().sum()) for part in x)


def multiplier(
    energy: Tensor, stiffness: Tensor, radius: float, guess: float, rtol: float
) -> float:
    """The `μ ≥ 0` at which `Σ energy / (1 + μ stiffness)² = radius²`, or 0 if the sum is less.

    This is the projection on an ellipsoid. One over the root of the sum is concave and nearly
    linear in μ, so Newton's method on it converges from any guess.
    """
    for _ in range(100):
        kept = (stiffness * guess).add_(1).reciprocal_()
        left = (energy * kept).mul_(kept)
        total, slope = float(left.sum()), float(left.mul_(kept).dot(stiffness))
        if slope == 0:
            return guess if total > radius**2 else 0.0
        before, guess = guess, max(guess + (math.sqrt(total) / radius - 1) * total / slope, 0)
        if abs(guess - before) <= rtol * guess:
            break
    return guess
