"""The map from wavelet coefficients to measured slots, in independent blocks of patterns.

A block holds its coefficients as `(patterns, rows)`, for a working set of spectral rows only.
Where few of its slots are measured, both spectral products touch those alone.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..arrays import Indices
from ..folding import Folded
from ..subbands import level_patterns
from .spatial import Corner, HaarSubbands, Spatial, WholeImage

# Haar levels inside this corner share one block: apart, they cost more in calls than in work.
_CORNER = 8
# Subbands this large are blocks of their own, whose tensors stay in the cache and on the heap.
_APART = 64
# Above this share of measured slots, a dense product is the faster.
_DENSE_FILL = 0.4


@dataclass(frozen=True, eq=False)
class Block:
    """Some patterns, with their measured slots in compressed-row form.

    Attributes:
        patterns: Flat indices `row * side + col`.
        slots: This block's share of the vector of all measured slots.
        offsets, frequencies: Where each pattern's slots start, and each slot's folded row.
        places: Each slot's place in a flattened `(patterns, bands)`.
        spectral: From spectral wavelet coefficients to folded rows, `(bands, bands)`.
        rows: The working set: the columns of `spectral` in use.
    """

    spatial: Spatial
    patterns: Tensor
    slots: slice
    offsets: Tensor
    frequencies: Tensor
    places: Tensor
    spectral: Tensor
    rows: Tensor

    @cached_property
    def _columns(self) -> Tensor:
        return self.spectral.index_select(1, self.rows)

    @cached_property
    def _table(self) -> Tensor:
        """A buffer whose unmeasured slots stay 0."""
        return self.spectral.new_zeros(len(self.patterns), len(self.spectral))

    @cached_property
    def _mask(self) -> Tensor:
        zeros = self.spectral.new_zeros(len(self.frequencies))
        size = (len(self.patterns), len(self.spectral))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")
            return torch.sparse_csr_tensor(
                self.offsets, self.frequencies, zeros, size, check_invariants=False
            )

    @property
    def _dense(self) -> bool:
        return len(self.places) > _DENSE_FILL * len(self.patterns) * len(self.spectral)

    @cached_property
    def coverage(self) -> Tensor:
        """For each row in use, the share of a coefficient's energy that falls on measured slots."""
        counts = torch.bincount(self.frequencies, minlength=len(self.spectral))
        return counts.to(self.spectral.dtype) @ self._columns.square() / len(self.patterns)

    def zeros(self) -> Tensor:
        return self.spectral.new_zeros(len(self.patterns), len(self.rows))

    def measure(self, x: Tensor) -> Tensor:
        """`A Ψ x` at this block's slots."""
        z = self.spatial.to_patterns(x)
        if self._dense:
            return (z @ self._columns.T).view(-1).index_select(0, self.places)
        sampled: Tensor = torch.sparse.sampled_addmm(self._mask, z, self._columns.T, beta=0)
        return sampled.values()

    def correlate(self, y: Tensor) -> Tensor:
        """The adjoint of `measure`. It takes the vector of all slots."""
        if self._dense:
            self._table.view(-1).index_copy_(0, self.places, y[self.slots])
            z = self._table @ self._columns
        elif y.dtype == torch.float32:
            # A weighted sum of table rows is what an embedding bag is, and torch's fastest form.
            z = embedding_bag(
                self.frequencies,
                self._columns,
                self.offsets,
                mode="sum",
                per_sample_weights=y[self.slots],
                include_last_offset=True,
            )
        else:
            self._mask.values().copy_(y[self.slots])
            z = self._mask @ self._columns
        return self.spatial.to_wavelets(z)

    def using(self, rows: Tensor) -> Self:
        return replace(self, rows=rows)

    def to(self, dtype: torch.dtype) -> Self:
        return replace(self, spectral=self.spectral.to(dtype))


def make_blocks(folded: Folded, wavelet: str, spectral: Tensor) -> tuple[list[Block], Indices]:
    """Blocks on all rows, and the order in which they hold the slots of `folded`.

    With Haar each fine level is a block of its own. Other wavelets couple the levels.
    """
    bands, side, _ = folded.shape
    groups: list[tuple[Spatial, Indices]]
    if wavelet in ("haar", "db1"):
        corner = min(side, _CORNER)
        flat = np.arange(side**2).reshape(side, side)
        fine = level_patterns(side)[corner.bit_length() :]
        groups = [(Corner(corner), flat[:corner, :corner].ravel())]
        for level in fine:
            m = level.shape[1]
            groups += [
                (HaarSubbands(m), part.ravel()) for part in (level if m >= _APART else [level])
            ]
    else:
        groups = [(WholeImage(side, wavelet), np.arange(side**2))]

    order, owner, frequency = folded.sorted_by(np.concatenate([part for _, part in groups]))
    starts = np.concatenate([[0], np.cumsum(np.bincount(owner, minlength=side**2))])

    def tensor(indices: Indices) -> Tensor:
        return torch.tensor(indices, dtype=torch.int64, device=spectral.device)

    frequencies = tensor(frequency)
    places = tensor(owner) * bands + frequencies
    blocks, first = [], 0
    for spatial, patterns in groups:
        offsets = starts[first : first + len(patterns) + 1]
        slots = slice(int(offsets[0]), int(offsets[-1]))
        blocks.append(
            Block(
                spatial.to(spectral.device),
                tensor(patterns),
                slots,
                tensor(offsets - offsets[0]),
                frequencies[slots],
                places[slots] - first * bands,
                spectral,
                tensor(np.arange(bands)),
            )
        )
        first += len(patterns)
    return blocks, order
