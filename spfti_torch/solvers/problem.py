"""BPDN on the folded grid: `min ‖x‖₁` subject to `Σ weight (mean − A Ψ x)² ≤ radius²`.

Its dual is `max ⟨mean, y⟩ − radius √(Σ y² / weight)` subject to `‖Ψᵀ (Aᵀ y + v)‖∞ ≤ 1`, where the
cube `v ≥ 0` is present only if the solution must be nonnegative.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..bases import folded_wavelets, hadamard_matrix, wavelet_matrix
from ..folding import Folded
from .blocks import Block, make_blocks
from .spatial import on_both_axes


@dataclass(frozen=True, eq=False)
class Problem:
    """Means are in `unit`s and of RMS 1, and weights have mean 1, whatever the data's scale.

    Coefficients are a list with one tensor for each block. Cubes are `(pixels, bands)`.
    """

    blocks: list[Block]
    mean: Tensor
    weight: Tensor
    radius: float
    unit: float
    residual_unit: float
    wavelets: Tensor
    hadamard: Tensor

    @classmethod
    def of(cls, folded: Folded, radius: float, wavelet: str, device: torch.device) -> Self:
        """A float64 problem on all rows. The means must not all be 0."""
        bands, side, _ = folded.shape

        def tensor(array: Array) -> Tensor:
            return torch.tensor(array, dtype=torch.float64, device=device)

        spectral = tensor(folded_wavelets(bands, folded.interferogram, wavelet))
        blocks, order = make_blocks(folded, wavelet, spectral)
        unit, typical = math.sqrt(np.mean(folded.mean**2)), float(folded.weight.mean())
        return cls(
            blocks,
            tensor(folded.mean[order] / unit),
            tensor(folded.weight[order] / typical),
            radius / (unit * math.sqrt(typical)),
            unit,
            unit * math.sqrt(typical),
            tensor(wavelet_matrix(bands, wavelet)),
            tensor(hadamard_matrix(side)),
        )

    def to(self, dtype: torch.dtype) -> Self:
        names = ("mean", "weight", "wavelets", "hadamard")
        tensors = {name: getattr(self, name).to(dtype) for name in names}
        return replace(self, blocks=[block.to(dtype) for block in self.blocks], **tensors)

    def using(self, rows: list[Tensor]) -> Self:
        return replace(self, blocks=[b.using(r) for b, r in zip(self.blocks, rows, strict=True)])

    @property
    def rows(self) -> list[Tensor]:
        return [block.rows for block in self.blocks]

    def measure(self, x: list[Tensor]) -> Tensor:
        return torch.cat([block.measure(part) for block, part in zip(self.blocks, x, strict=True)])

    def correlate(self, y: Tensor, v: Tensor | None = None) -> list[Tensor]:
        """`Ψᵀ (Aᵀ y + v)`."""
        parts = [block.correlate(y) for block in self.blocks]
        if v is not None:
            for part, extra in zip(parts, self.analyse(v), strict=True):
                part += extra
        return parts

    def synthesise(self, x: list[Tensor]) -> Tensor:
        spectra = self.mean.new_empty(len(self.hadamard) ** 2, len(self.wavelets))
        for block, part in zip(self.blocks, x, strict=True):
            patterns = block.spatial.to_patterns(part) @ self.wavelets[block.rows]
            spectra.index_copy_(0, block.patterns, patterns)
        return on_both_axes(self.hadamard, spectra)

    def analyse(self, cube: Tensor) -> list[Tensor]:
        spectra = on_both_axes(self.hadamard, cube)
        return [
            block.spatial.to_wavelets(
                spectra.index_select(0, block.patterns) @ self.wavelets[block.rows].T
            )
            for block in self.blocks
        ]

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
