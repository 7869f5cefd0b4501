"""The wavelet synthesis `Ψ`, from the coefficients of all `LevelSensing` levels to a cube."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Indices
from ..core.bases import haar_matrix, wavelet_matrix
from ..core.subbands import between_bases, octave
from .folded import LevelSensing
from .transforms import Hadamard, Kronecker

# The finer spectral wavelets are applied within blocks of this many bands.
_BLOCK = 16


class Synthesis(Protocol):
    """An inverse wavelet transform from a table of coefficients to a cube, both `(pixels, bands)`.

    Attributes:
        rows, columns: Where the levels' wavelets, and the spectral ones, lie in the table.
        pixels: The cube's row for each pixel.
    """

    rows: Tensor
    columns: Tensor
    pixels: Tensor

    def forward(self, table: Tensor) -> Tensor:
        """Return the cube of these coefficients. It may overwrite `table`."""

    def adjoint(self, cube: Tensor) -> Tensor: ...


class _AnyWavelet:
    """Synthesis for any wavelet, through the Hadamard coefficients of its single level."""

    def __init__(self, level: LevelSensing, side: int, wavelet: str) -> None:
        device, bands = level.patterns.device, len(level.spectral.exact)
        self._level, self._hadamard = level, Hadamard(side, trailing=1).to(device)
        self._spectral = Kronecker([wavelet_matrix(bands, wavelet)]).to(device)
        self.rows = self.pixels = torch.arange(side**2, device=device)
        self.columns = torch.arange(bands, device=device)

    def _images(self, patterns: Tensor) -> Tensor:
        grid = torch.unflatten(patterns, 0, (self._hadamard.side, -1))
        return self._hadamard.forward(grid).flatten(0, 1)

    def forward(self, table: Tensor) -> Tensor:
        return self._images(self._level.spatial.forward(self._spectral.adjoint(table)))

    def adjoint(self, cube: Tensor) -> Tensor:
        return self._spectral.forward(self._level.spatial.adjoint(self._images(cube)))


class _Haar:
    """Fast Haar synthesis, with wavelets and pixels ordered so each step is one small product."""

    def __init__(self, levels: Sequence[LevelSensing], side: int) -> None:
        device, bands = levels[0].patterns.device, len(levels[0].spectral.exact)
        block = min(_BLOCK, bands)
        matrices = (
            np.kron(haar_matrix(2), haar_matrix(2)),
            haar_matrix(block),
            haar_matrix(bands // block),
        )
        self._children = Kronecker(matrices[:1], 1).to(device)
        self._within, self._across = (Kronecker([m]).to(device) for m in matrices[1:])
        self._sizes, self._block = [4**n for n in range(1, side.bit_length())], block
        wavelets, pixels = _nested_order(side)
        orders = (
            np.argsort(_owners(levels, side)[wavelets]),
            np.argsort(pixels),
            _in_blocks(bands, block),
        )
        self.rows, self.pixels, self.columns = (torch.tensor(o, device=device) for o in orders)

    def forward(self, table: Tensor) -> Tensor:
        blocks = table.view(len(table), -1, self._block)
        blocks[..., 0] = self._across.adjoint(blocks[..., 0].contiguous())
        for size in self._sizes:
            finer = self._children.adjoint(table[:size].view(4, -1)).view(size, -1)
            if size < len(table):
                table[:size] = finer
            else:
                table = finer
        return self._within.adjoint(table.view(-1, self._block)).view(table.shape)

    def adjoint(self, cube: Tensor) -> Tensor:
        table = self._within.forward(cube.reshape(-1, self._block)).view(cube.shape)
        for size in reversed(self._sizes):
            coarser = self._children.forward(table[:size].view(4, -1)).view(size, -1)
            if size < len(table):
                table[:size] = coarser
            else:
                table = coarser
        blocks = table.view(len(table), -1, self._block)
        blocks[..., 0] = self._across.forward(blocks[..., 0].contiguous())
        return table


def synthesis_of(levels: Sequence[LevelSensing], side: int, wavelet: str) -> Synthesis:
    if wavelet in ("haar", "db1"):
        return _Haar(levels, side)
    return _AnyWavelet(levels[0], side, wavelet)


def _owners(levels: Sequence[LevelSensing], side: int) -> Indices:
    """For each wavelet of `SpatialHaar`, its place among those of the levels."""
    patterns, first = np.empty((side**2, 1)), 0
    for level in levels:
        count, device = len(level.patterns), level.patterns.device
        numbers = torch.arange(first, first := first + count, dtype=torch.float64, device=device)
        patterns[level.patterns.cpu().numpy()] = (
            level.spatial.forward(numbers[:, None]).cpu().numpy()
        )
    return np.asarray(between_bases(patterns, side)[:, 0].round(), np.int64)


def _nested_order(side: int) -> tuple[Indices, Indices]:
    """Return flat wavelet and pixel orders in which a level repeats its parents' order 4 times."""
    pixels, quarters = np.zeros(1, np.int64), np.array([0, 1, side, side + 1])[:, None]
    wavelets = [pixels]
    for level in range(side.bit_length() - 1):
        wavelets.append((pixels + 2**level * quarters[1:]).ravel())
        pixels = (2 * pixels + quarters).ravel()
    return np.concatenate(wavelets), pixels


def _in_blocks(bands: int, block: int) -> Indices:
    """Each spectral wavelet's column. The coarse ones lead the blocks, and the others follow."""
    index, blocks = np.arange(bands), bands // block
    each = np.maximum(2 ** octave(index) // 2 // blocks, 1)
    fine = (index - each * blocks) // each * block + each + index % each
    return np.where(index < blocks, index * block, fine)
