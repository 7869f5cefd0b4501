"""Folding: any acquisition as real measurements of distinct slots of an orthonormal transform.

Repeats are averaged and `±k` merged, so that for every real cube `x`

    ‖D (y − A x)‖² = Σ weight · (mean − to_grid(x)[slot])² + floor.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .acquisition import Acquisition
from .arrays import Array, Indices
from .geometry import Shape


class Taps(NamedTuple):
    """How one real part of each reading depends on the folded grid: `gain * grid[row]`."""

    row: Indices
    gain: Array


def opd_taps(opd: Indices, bands: int, interferogram: str) -> list[Taps]:
    """The taps of the real part of the readings and, for `complex`, of the imaginary part."""
    k = np.abs(opd)
    if interferogram == "real":
        # cos(π (b + ½)) = 0: the slot at k = ±bands holds noise alone.
        gain = np.where(k == 0, 1.0, np.sqrt(0.5)) * (k < bands)
        return [Taps(k % bands, gain)]
    paired = (k > 0) & (2 * k < bands)
    cosine = Taps(np.maximum(2 * k - 1, 0), np.where(paired, np.sqrt(0.5), 1.0))
    return [cosine, Taps(2 * k % bands, -np.sign(opd) * np.sqrt(0.5) * paired)]


@dataclass(frozen=True, eq=False)
class Folded:
    """The measured slots of the folded grid, which has the cube's shape.

    Attributes:
        slot: Ascending flat indices into the grid.
        mean: The least-squares value of each slot.
        weight: The sum of `(D · gain)²` over each slot's readings, above 0.
        floor: The squared residual that no cube can remove.
        spare: The degrees of freedom in `floor`.
    """

    shape: Shape
    interferogram: str
    slot: Indices
    mean: Array
    weight: Array
    floor: float
    spare: int

    def grid(self, values: Array, dtype: type = np.float32) -> Array:
        """One value per measured slot as a grid, with 0 where nothing was measured."""
        grid: Array = np.zeros(self.shape, dtype)
        grid.reshape(-1)[self.slot] = values
        return grid

    def by_pattern(self, values: Array) -> Array:
        """The same as `(side², bands)`, in float32."""
        bands, side, _ = self.shape
        table: Array = np.zeros((side**2, bands), np.float32)
        table[self.slot % side**2, self.slot // side**2] = values
        return table

    def sorted_by(self, patterns: Indices) -> tuple[Indices, Indices, Indices]:
        """The order that sorts the slots by their pattern's place in `patterns`, then frequency.

        With it come each slot's place and frequency, in that order.
        """
        frequency, pattern = np.divmod(self.slot, len(patterns))
        # The narrowest type gets NumPy's radix sort.
        place = np.argsort(patterns).astype(np.min_scalar_type(len(patterns) - 1))[pattern]
        order = np.argsort(place, kind="stable")
        return order, place[order].astype(np.int64), frequency[order]


def fold(acquisition: Acquisition, squared_weights: Array | None = None) -> Folded:
    """Fold an acquisition, with `D² = diag(squared_weights)`, or the identity."""
    bands, side, _ = acquisition.shape
    taps = opd_taps(acquisition.opd, bands, acquisition.interferogram)
    pattern = acquisition.row * side + acquisition.col
    slot = np.concatenate([tap.row * side**2 + pattern for tap in taps])
    gain = np.concatenate([tap.gain for tap in taps])
    value = np.concatenate([acquisition.value.real, acquisition.value.imag][: len(taps)])
    emphasis = 1.0 if squared_weights is None else np.tile(squared_weights, len(taps))

    weight = np.bincount(slot, emphasis * gain**2)
    mean: Array = np.bincount(slot, emphasis * gain * value)
    measured = np.flatnonzero(weight > 0)
    mean[measured] /= weight[measured]
    return Folded(
        acquisition.shape,
        acquisition.interferogram,
        measured,
        mean[measured],
        weight[measured],
        floor=float(np.sum(emphasis * (value - gain * mean[slot]) ** 2)),
        spare=len(value) - len(measured),
    )
