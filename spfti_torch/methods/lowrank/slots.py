"""Measured slots, sorted by pattern from coarse to fine."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ...core.arrays import Array, Indices
from ...core.bases import hadamard_2d, spectral_matrix, to_grid
from ...core.folding import Folded
from ...core.subbands import pattern_levels, pattern_order

_CHUNK = 2**16


@dataclass(frozen=True, eq=False)
class Slots:
    """`pattern` ascends, and counts along `pattern_order`. `weight` is 1 / the noise variance."""

    bands: int
    side: int
    pattern: Indices
    frequency: Indices
    mean: Array
    weight: Array

    @classmethod
    def of(cls, folded: Folded) -> Self:
        bands, side, _ = folded.shape
        order, place, frequency = folded.sorted_by(pattern_order(side))
        return cls(bands, side, place, frequency, folded.mean[order], folded.weight[order])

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
        ends = [0, *(4**level for level in range(self.side.bit_length()))]
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def counts(self) -> Indices:
        """The number of patterns in each level."""
        return np.array([level.stop - level.start for level in self.levels])

    def totals(self, values: Array | None = None) -> Array:
        """The sum of `values`, or the number of slots, as `(levels, bands)`."""
        size = len(self.levels) * self.bands
        sums = np.bincount(self.level * self.bands + self.frequency, values, size)
        return sums.reshape(-1, self.bands)

    @cached_property
    def level(self) -> Indices:
        """The level of each slot."""
        return pattern_levels(self.side)[pattern_order(self.side)][self.pattern]

    @cached_property
    def index(self) -> Indices:
        """The place of each slot in a flattened `table`."""
        return self.pattern * self.bands + self.frequency

    @cached_property
    def _starts(self) -> Indices:
        return np.searchsorted(self.pattern, np.arange(self.side**2 + 1))

    def table(self, values: Array) -> csr_array:
        """One value per slot as a sparse `(patterns, bands)`."""
        return csr_array((values, self.frequency, self._starts), (self.side**2, self.bands))

    def sample(self, by_pattern: Array, by_frequency: Array) -> Array:
        """`by_pattern.T @ by_frequency` at each slot, formed a cache's worth at a time."""
        result, step = np.empty(len(self)), max(_CHUNK // self.bands, 1)
        for first in range(0, self.side**2, step):
            at = slice(self._starts[first], self._starts[min(first + step, self.side**2)])
            product = by_pattern[:, first : first + step].T @ by_frequency
            result[at] = product.take(self.index[at] - first * self.bands)
        return result

    def folded(self, interferogram: str) -> Folded:
        slot = self.frequency * self.side**2 + pattern_order(self.side)[self.pattern]
        order, shape = np.argsort(slot), (self.bands, self.side, self.side)
        return Folded(shape, interferogram, slot[order], self.mean[order], self.weight[order], 0, 0)


def to_cube(table: Array, interferogram: str) -> Array:
    """The cube whose folded grid is the `(patterns, bands)` table."""
    side, bands = math.isqrt(len(table)), table.shape[1]
    spectral = spectral_matrix(bands, interferogram).astype(table.dtype)
    spectra = spectral.T @ table[np.argsort(pattern_order(side))].T
    return hadamard_2d(spectra.reshape(bands, side, side))


def to_table(cube: Array, interferogram: str) -> Array:
    grid = to_grid(cube.astype(np.float32), interferogram).reshape(len(cube), -1)
    return np.asarray(grid.T[pattern_order(cube.shape[1])])
