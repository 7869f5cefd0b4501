"""Folding: reducing an acquisition to one real mean and weight per entry of the folded grid.

That grid is an orthonormal transform of the cube. Repeats are averaged and `±k` merged, so that
for every real cube `x`

    ‖D (y − A x)‖² = Σ weight · (mean − to_grid(x)[slot])² + floor.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Array, Indices
from .geometry import Shape, opd_count


class Measured(Protocol):
    """The fields of an `Acquisition` that folding and the noise level depend on."""

    @property
    def shape(self) -> Shape: ...
    @property
    def interferogram(self) -> str: ...
    @property
    def opd(self) -> Indices: ...
    @property
    def row(self) -> Indices: ...
    @property
    def col(self) -> Indices: ...
    @property
    def value(self) -> Array: ...
    @property
    def sigma(self) -> float | Array | None: ...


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
        """One value per measured slot as a float32 `(side², bands)`, with 0 elsewhere."""
        bands, side, _ = self.shape
        table: Array = np.zeros((side**2, bands), np.float32)
        table[self.slot % side**2, self.slot // side**2] = values
        return table

    def sorted_by(self, patterns: Indices) -> tuple[Indices, Indices, Indices]:
        """The order that sorts the slots by their pattern's place in `patterns`, then frequency.

        Returns that order, and the sorted slots' places and frequencies.
        """
        # All sizes are powers of two, and the slots are in order of frequency already.
        pixels = len(patterns)
        place = np.argsort(patterns).take(self.slot & (pixels - 1))
        order = _order(place)
        return order, place.take(order), self.slot.take(order) >> (pixels.bit_length() - 1)


def _order(keys: Indices) -> Indices:
    """Stable argsort of keys below 2³², in 16-bit passes, for which NumPy uses radix sort."""
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    if keys.max(initial=0) >> 16:
        high = (keys >> 16).astype(np.uint16).take(order)
        order = order.take(np.argsort(high, kind="stable"))
    return order


def fold(acquisition: Measured, squared_weights: Array | None = None) -> Folded:
    """Fold an acquisition, with `D² = diag(squared_weights)`, or the identity."""
    bands, side, _ = acquisition.shape
    # A negative OPD index counts from the end of these tables.
    half = opd_count(bands, acquisition.interferogram) // 2
    taps = opd_taps(np.r_[: half + 1, -half:0], bands, acquisition.interferogram)
    slot = np.stack([tap.row * side**2 for tap in taps]).take(acquisition.opd, 1)
    slot += acquisition.row * side + acquisition.col
    slot = slot.take(order := _order(slot.ravel()))
    gain = np.stack([tap.gain for tap in taps]).take(acquisition.opd, 1).take(order)
    value = acquisition.value
    value = (np.stack([value.real, value.imag]) if len(taps) == 2 else value).take(order)
    emphasis = None if squared_weights is None else squared_weights.take(order, mode="wrap")
    del order

    first = np.r_[True, slot[1:] != slot[:-1]]
    slot, which = slot[first], np.cumsum(first)
    which -= 1
    weighted = gain if emphasis is None else emphasis * gain
    weight = np.bincount(which, weighted * gain)
    mean: Array = np.bincount(which, weighted * value)
    measured = weight > 0
    np.divide(mean, weight, out=mean, where=measured)
    gain *= mean.take(which)
    value -= gain
    value *= value
    return Folded(
        acquisition.shape,
        acquisition.interferogram,
        slot[measured],
        mean[measured],
        weight[measured],
        floor=float(np.sum(value if emphasis is None else emphasis * value)),
        spare=len(value) - int(np.count_nonzero(measured)),
    )
