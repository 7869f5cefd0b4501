"""The map from wavelet coefficients to measured slots, in independent blocks of patterns.

A block holds its coefficients as `(patterns, rows)`, for a working set of spectral rows only.
Both spectral products touch the measured slots alone, so their cost falls with the ratio.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..arrays import Indices
from ..bases import hadamard_matrix, spectral_matrix, wavelet_matrix
from ..folding import Folded
from ..operators.base import Matrix
from ..operators.haar import SpatialWavelet
from ..operators.hadamard import Hadamard
from ..subbands import level_patterns

# Haar levels inside this corner share one block: apart, they cost more in calls than in work.
_CORNER = 8


class Spatial(Protocol):
    """An orthonormal map between a block's wavelet and Hadamard coefficients, along axis 0."""

    def to_patterns(self, x: Tensor) -> Tensor: ...

    def to_wavelets(self, z: Tensor) -> Tensor: ...


class HaarLevel(torch.nn.Module):
    """Three `m x m` subbands, each `H_m block H_m`."""

    def __init__(self, m: int) -> None:
        super().__init__()
        self.m, self.matrix = m, Matrix(hadamard_matrix(m))

    def to_patterns(self, x: Tensor) -> Tensor:
        m, matrix = self.m, self.matrix.like(x)
        half = torch.bmm(matrix.expand(3, m, m), x.view(3, m, -1))
        return torch.bmm(matrix.expand(3 * m, m, m), half.view(3 * m, m, -1)).view(x.shape)

    to_wavelets = to_patterns


class WholeImage(torch.nn.Module):
    """Any wavelet, by way of the image."""

    def __init__(self, side: int, wavelet: str) -> None:
        super().__init__()
        self.side, self.wavelet, self.hadamard = side, SpatialWavelet(side, wavelet), Hadamard(side)

    def to_patterns(self, x: Tensor) -> Tensor:
        images = self.wavelet.adjoint(x.T.reshape(-1, self.side, self.side))
        return self.hadamard.forward(images).flatten(1).T.contiguous()

    def to_wavelets(self, z: Tensor) -> Tensor:
        images = self.hadamard.forward(z.T.reshape(-1, self.side, self.side))
        return self.wavelet.forward(images).flatten(1).T.contiguous()


class Corner(torch.nn.Module):
    """A small `WholeImage` as one matrix."""

    def __init__(self, side: int) -> None:
        super().__init__()
        identity = torch.eye(side**2, dtype=torch.float64)
        self.matrix = Matrix(WholeImage(side, "haar").to_patterns(identity).numpy())

    def to_patterns(self, x: Tensor) -> Tensor:
        return self.matrix.like(x) @ x

    def to_wavelets(self, z: Tensor) -> Tensor:
        return self.matrix.like(z).T @ z


@dataclass(frozen=True, eq=False)
class Block:
    """Some patterns, with their measured slots in compressed-row form.

    Attributes:
        patterns: Flat indices `row * side + col`.
        slots: This block's share of the vector of all measured slots.
        offsets, frequencies: Where each pattern's slots start, and each slot's folded row.
        spectral: From spectral wavelet coefficients to folded rows, `(bands, bands)`.
        rows: The working set: the columns of `spectral` in use.
    """

    spatial: Spatial
    patterns: Tensor
    slots: slice
    offsets: Tensor
    frequencies: Tensor
    spectral: Tensor
    rows: Tensor

    @cached_property
    def _columns(self) -> Tensor:
        return self.spectral[:, self.rows].contiguous()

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
    def shape(self) -> tuple[int, int]:
        return len(self.patterns), len(self.rows)

    def measure(self, x: Tensor) -> Tensor:
        """`A Ψ x` at this block's slots."""
        z = self.spatial.to_patterns(x)
        return torch.sparse.sampled_addmm(self._mask, z, self._columns.T, beta=0).values()  # type: ignore[no-any-return]

    def correlate(self, y: Tensor) -> Tensor:
        """The adjoint of `measure`. It takes the vector of all slots."""
        if y.dtype == torch.float32:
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


def make_blocks(
    folded: Folded, wavelet: str, split: bool, device: torch.device
) -> tuple[list[Block], Indices]:
    """Float64 blocks on all rows, and the order in which they hold the slots of `folded`.

    With `split`, which needs Haar, each fine level is a block of its own.
    """
    bands, side, _ = folded.shape
    groups: list[tuple[torch.nn.Module, Indices]]
    if split:
        corner = min(side, _CORNER)
        flat = np.arange(side**2).reshape(side, side)
        fine = level_patterns(side)[corner.bit_length() :]
        groups = [(Corner(corner), flat[:corner, :corner].ravel())]
        groups += [(HaarLevel(level.shape[1]), level.ravel()) for level in fine]
    else:
        groups = [(WholeImage(side, wavelet), np.arange(side**2))]

    place = np.argsort(np.concatenate([patterns for _, patterns in groups]))
    frequency, pattern = np.divmod(folded.slot, side**2)
    # The narrowest type gets NumPy's radix sort.
    owner = place.astype(np.min_scalar_type(side**2 - 1))[pattern]
    order = np.argsort(owner, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(owner, minlength=side**2))])
    frequencies = torch.tensor(frequency[order], device=device)
    matrix = spectral_matrix(bands, folded.interferogram) @ wavelet_matrix(bands, wavelet).T
    spectral, rows = torch.tensor(matrix, device=device), torch.arange(bands, device=device)

    blocks, first = [], 0
    for spatial, patterns in groups:
        offsets = starts[first : first + len(patterns) + 1]
        slots = slice(int(offsets[0]), int(offsets[-1]))
        blocks.append(
            Block(
                spatial.to(device),  # type: ignore[arg-type]
                torch.tensor(patterns, device=device),
                slots,
                torch.tensor(offsets - offsets[0], device=device),
                frequencies[slots],
                spectral,
                rows,
            )
        )
        first += len(patterns)
    return blocks, order
