"""The forward model for motion: the readings of images that move along a path.

Images here are `(components, side, side)` in pixels, with a margin around the field. The margin
holds what lies outside in mid-scan and comes into view at other times.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from ...core.arrays import Array, Indices
from ...core.bases import hadamard_matrix
from ...core.subbands import pattern_order
from ...instrument.visits import Visits
from .path import Path

# The lobes of the sharp Lanczos kernel and of the soft one, and the latter's softness.
_SHARP, _SOFT, _SOFTNESS = 16, 3, 0.3
# A reading is never scaled up by more than the inverse of this.
_LEAST_CONTRAST = 0.1


def _kernels(distance: Array, softness: float) -> Array:
    """Interpolation weights for a sub-pixel shift, from sinc to linear as `softness` grows.

    A scene that the optics have smoothed shifts by a sinc, and one with sharp edges linearly.
    """
    sharp, soft = (
        np.sinc(distance) * np.sinc(distance / lobes) * (np.abs(distance) < lobes)
        for lobes in (_SHARP, _SOFT)
    )
    other, share = sharp, 1 - softness / _SOFTNESS
    if softness > _SOFTNESS:
        other, share = (1 - np.abs(distance)).clip(0), (softness - _SOFTNESS) / (1 - _SOFTNESS)
    kernels = soft + share * (other - soft)
    return np.asarray(kernels / kernels.sum(axis=-1, keepdims=True))


def shift_matrices(shifts: Array, outside: Array, softness: float, side: int, margin: int) -> Array:
    """`(shifts, side, side + 2 margin)` matrices that shift a line, then Hadamard-transform it.

    For each shift, `outside` pixels at its start show the margin alone, or at its end if negative.
    """
    reach = _SHARP + int(np.abs(shifts).max()) + margin + 1
    taps = _kernels(np.arange(-reach, reach + 1) + shifts[:, None], softness)
    wide, pixel = np.zeros((len(shifts), side, side + 2 * reach)), np.arange(side)[:, None]
    wide[:, pixel, pixel + np.arange(2 * reach + 1)] = taps[:, None]
    # Beyond the margin its last pixel is repeated. At a hard edge the field's own last pixel is.
    cut = reach - margin * (not outside.any())
    matrices = wide[..., cut:-cut]
    matrices[..., 0] += wide[..., :cut].sum(axis=2)
    matrices[..., -1] += wide[..., -cut:].sum(axis=2)
    if outside.any():
        matrices = np.pad(matrices, ((0, 0), (0, 0), (margin, margin)))
        lines, width = outside[:, None, None], side + 2 * margin
        share = (np.abs(lines) - np.where(lines > 0, pixel, side - 1 - pixel)).clip(0, 1)
        source = (margin + pixel - np.sign(lines) * np.ceil(np.abs(lines))).clip(0, width - 1)
        matrices = matrices + share * ((source == np.arange(width)) - matrices)
    return np.asarray(hadamard_matrix(side) @ matrices, np.float32)


@dataclass(frozen=True, eq=False)
class Shifting:
    """The linear map from images to readings, for one path.

    Attributes:
        amounts: `(readings, components)`: how much of each image a reading holds.
        binning: The path's pixels in one of the images'.
        shifts, outside: `(knots, 2)`, as `shift_matrices` takes them but in the path's pixels.
        knot, later: The knot before each reading, and its share of the next one.
        row, col: Each reading's pattern.
    """

    side: int
    margin: int
    binning: int
    amounts: Array
    shifts: Array
    outside: Array
    softness: float
    knot: Indices
    later: Array
    row: Indices
    col: Indices

    @classmethod
    def of(cls, visits: Visits, path: Path, amounts: Array, margin: int, binning: int) -> Self:
        knots, side = path.knots, visits.side
        knot = (np.searchsorted(knots, visits.time) - 1).clip(0, len(knots) - 2)
        later = ((visits.time - knots[knot]) / np.diff(knots)[knot]).astype(np.float32)
        row, col = np.divmod(pattern_order(side)[visits.pattern], side)
        course = (shifts := path.at(knots)), path.lines_outside(shifts), path.softness
        return cls(side, margin, binning, amounts, *course, knot, later, row, col)

    def varied(self, **changes: Any) -> Self:
        """A copy with other `shifts`, `outside` or `softness` at the same knots."""
        other = replace(self, **changes)
        vars(other)["_table"] = self._table
        return other

    @cached_property
    def _matrices(self) -> list[Array]:
        axes = zip(self.shifts.T / self.binning, self.outside.T / self.binning, strict=True)
        return [shift_matrices(*axis, self.softness, self.side, self.margin) for axis in axes]

    @property
    def _index(self) -> Indices:
        """`(readings, 2, components)`: where `_frames` holds each reading at its two knots."""
        side, rank = self.side, self.amounts.shape[1]
        first = ((self.knot * side + self.row) * rank * side + self.col).astype(np.int32)
        steps = np.add.outer([0, side * rank], np.arange(rank)) * side
        return np.asarray(first[:, None, None] + steps.astype(np.int32))

    @cached_property
    def _table(self) -> csr_array:
        shares = np.column_stack([1 - self.later, self.later])
        entries = shares[..., None] * self.amounts[:, None].astype(np.float32)
        starts = np.arange(len(entries) + 1, dtype=np.int32) * entries[0].size
        shape = len(entries), len(self.shifts) * self.side**2 * self.amounts.shape[1]
        return csr_array((entries.ravel(), self._index.ravel(), starts), shape)

    def _frames(self, images: Array) -> Array:
        """The images' transforms at each knot, flattened from `(knots, rows, components, cols)`."""
        (down, across), width = self._matrices, images.shape[1]
        half = down.reshape(-1, width) @ np.hstack([*images], dtype=np.float32)
        return np.asarray(half.reshape(len(down), -1, width) @ across.mT).ravel()

    @cached_property
    def contrast(self) -> Array:
        """The share of each reading's pattern that the mixing of neighbours leaves."""
        down, across = (np.linalg.norm(matrices, axis=2) for matrices in self._matrices)
        now, then = (down[n, self.row] * across[n, self.col] for n in (self.knot, self.knot + 1))
        return np.asarray(now + self.later * (then - now), float).clip(_LEAST_CONTRAST, 1)

    def coefficients(self, images: Array) -> Array:
        """The shifted images' Hadamard coefficients at each reading, `(readings, components)`."""
        now, then = self._frames(images).take(self._index).swapaxes(0, 1)
        return np.asarray(now + self.later[:, None] * (then - now), float)

    def read(self, images: Array) -> Array:
        return np.asarray(self._table @ self._frames(images), float)

    def adjoint(self, values: Array) -> Array:
        (down, across), width = self._matrices, self.side + 2 * self.margin
        frames = (values.astype(np.float32) @ self._table).reshape(len(down), -1, self.side)
        images = down.reshape(-1, width).T @ (frames @ across).reshape(len(down) * self.side, -1)
        return np.asarray(images.reshape(width, -1, width).swapaxes(0, 1), float)
