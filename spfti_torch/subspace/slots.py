"""Measured slots, sorted by pattern from coarse to fine."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array, Indices
from ..core.folding import Folded
from ..core.subbands import level_slices, pattern_order

_CHUNK = 2**16


@dataclass(frozen=True, eq=False)
class Slots:
    """The measured entries of a sparse `(patterns, bands)` table, each with a mean and a weight.

    For `lowrank` the table is the folded grid. Calibration gives it a column for each stop of the
    mirror instead.

    Attributes:
        pattern: Ascending, and counted along `pattern_order`.
        frequency: The column.
        weight: 1 / the noise variance.
        distance: Each column's steps from zero path difference. By default that is its index.
    """

    bands: int
    side: int
    pattern: Indices
    frequency: Indices
    mean: Array
    weight: Array
    distance: Indices | None = None

    @classmethod
    def of(cls, folded: Folded) -> Self:
        bands, side, _ = folded.shape
        order, place, frequency = folded.sorted_by(pattern_order(side))
        return cls(
            bands, side, place, frequency, folded.mean.take(order), folded.weight.take(order)
        )

    def __len__(self) -> int:
        return len(self.mean)

    def select(self, chosen: Array | slice) -> Self:
        names = ("pattern", "frequency", "mean", "weight")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    def coarse(self, side: int) -> Self:
        """The slots of the same sample at a coarser resolution."""
        side = min(side, self.side)
        return replace(self.select(slice(np.searchsorted(self.pattern, side**2))), side=side)

    @cached_property
    def levels(self) -> list[slice]:
        """The patterns of each level."""
        return level_slices(self.side)

    @property
    def counts(self) -> Indices:
        """The number of patterns in each level."""
        return np.array([level.stop - level.start for level in self.levels])

    def totals(self, values: Array | None = None) -> Array:
        """The sum of `values`, or the number of slots, as `(levels, bands)`."""
        size = len(self.levels) * self.bands
        return np.bincount(self._cell, values, size).reshape(-1, self.bands)

    @cached_property
    def measured(self) -> Array:
        """The number of slots, as `(levels, bands)`."""
        return self.totals()

    def each(self, by_cell: Array) -> Array:
        """Each slot's entry of a `(levels, bands)` array."""
        return by_cell.take(self._cell)

    def weight_with(self, variance: Array) -> Array:
        """The slots' precisions with this further noise, which is given as `(levels, bands)`."""
        weight = self.each(variance)
        weight *= self.weight
        weight += 1
        return np.asarray(np.divide(self.weight, weight, out=weight))

    @cached_property
    def _cell(self) -> Indices:
        sizes = np.diff(self._starts[[0, *(level.stop for level in self.levels)]])
        cell = np.repeat(np.arange(len(sizes)) * self.bands, sizes)
        cell += self.frequency
        return cell

    @property
    def index(self) -> Indices:
        """The place of each slot in a flattened `table`."""
        return self.pattern * self.bands + self.frequency

    @cached_property
    def _starts(self) -> Indices:
        return np.searchsorted(self.pattern, np.arange(self.side**2 + 1))

    def table(self, values: Array) -> csr_array:
        """One value per slot as a sparse `(patterns, bands)`."""
        return csr_array((values, *self._structure), (self.side**2, self.bands))

    @cached_property
    def _structure(self) -> tuple[Array, Array]:
        """The CSR indices and row pointers, in int32 so that SciPy need not convert them."""
        return self.frequency.astype(np.int32), self._starts.astype(np.int32)

    @cached_property
    def _in_chunk(self) -> Array:
        return (self.index % (max(_CHUNK // self.bands, 1) * self.bands)).astype(np.int32)

    def sample(self, by_pattern: Array, by_frequency: Array) -> Array:
        """`by_pattern.T @ by_frequency` at each slot, formed a cache's worth at a time."""
        result, step = np.empty(len(self)), max(_CHUNK // self.bands, 1)
        for first in range(0, self.side**2, step):
            at = slice(self._starts[first], self._starts[min(first + step, self.side**2)])
            product = by_pattern[:, first : first + step].T @ by_frequency
            result[at] = product.take(self._in_chunk[at])
        return result

    @property
    def on_grid(self) -> Indices:
        """The place of each slot in the flattened folded grid."""
        return self.frequency * self.side**2 + pattern_order(self.side).take(self.pattern)

    def folded(self, interferogram: str) -> Folded:
        order, shape = np.argsort(slot := self.on_grid), (self.bands, self.side, self.side)
        return Folded(shape, interferogram, slot[order], self.mean[order], self.weight[order], 0, 0)
