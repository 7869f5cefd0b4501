"""The spatial Haar levels of a grid of patterns.

Hadamard patterns and 2-D Haar coefficients share one pyramid layout, and the transform between
them is `H_m @ block @ H_m` on each `m x m` subband. Level 0 is the single constant pattern, and
level `l` has three subbands with `m = 2**(l - 1)`.
"""

from functools import lru_cache
from itertools import pairwise
from math import isqrt

import numpy as np

from .arrays import Array, Indices
from .bases import hadamard_2d, hadamard_matrix


@lru_cache(maxsize=4)
def level_patterns(side: int) -> tuple[Indices, ...]:
    """For each level, its flat pattern indices `row * side + col` as `(subbands, m, m)`."""
    flat = np.arange(side * side).reshape(side, side)
    levels = [flat[None, :1, :1]]
    for m in 2 ** np.arange(side.bit_length() - 1):
        low, high = slice(0, m), slice(m, 2 * m)
        levels.append(np.stack([flat[low, high], flat[high, low], flat[high, high]]))
    return tuple(levels)


@lru_cache(maxsize=4)
def pattern_order(side: int) -> Indices:
    """Flat pattern indices level by level. The first `4**l` are those of the side `2**l`."""
    return np.concatenate([level.ravel() for level in level_patterns(side)])


@lru_cache(maxsize=4)
def pattern_places(side: int) -> Indices:
    """The place of each flat pattern index along `pattern_order`."""
    return np.argsort(pattern_order(side))


def as_pixels(images: Array) -> Array:
    """Images `(n, side, side)` from `(n, patterns)` Hadamard coefficients, coarse to fine."""
    side, grid = isqrt(images.shape[1]), np.empty_like(images)
    grid[:, pattern_order(side)] = images
    return hadamard_2d(grid.reshape(-1, side, side))


def as_patterns(pixels: Array) -> Array:
    """The inverse of `as_pixels`."""
    return hadamard_2d(pixels).reshape(len(pixels), -1).take(pattern_order(pixels.shape[1]), 1)


def level_slices(side: int) -> list[slice]:
    """Where each level's patterns lie along `pattern_order`."""
    ends = [0, *(4**level for level in range(side.bit_length()))]
    return [slice(*pair) for pair in pairwise(ends)]


def octave(index: Indices) -> Indices:
    """0 for index 0, else `floor(log2(index)) + 1`."""
    return np.frexp(index)[1].astype(np.int64)


def level_of(place: Indices) -> Indices:
    """The level of each place along `pattern_order`."""
    return (octave(place) + 1) // 2


def half_octave(index: Indices) -> Indices:
    """Like `octave`, with two classes for each doubling."""
    return octave((index + 1) ** 2 // 4)


def pattern_levels(side: int) -> Indices:
    """The level of each flat pattern index."""
    axis = octave(np.arange(side))
    return np.maximum.outer(axis, axis).ravel()


def between_bases(values: Array, side: int) -> Array:
    """Convert Haar to Hadamard coefficients, or back, along axis 0 of a `(side², n)` array."""
    result = np.empty_like(values)
    for level in level_patterns(side):
        count, m, _ = level.shape
        matrix = hadamard_matrix(m).astype(values.dtype)
        result[level] = (matrix @ (matrix @ values[level]).reshape(count, m, -1)).reshape(
            *level.shape, -1
        )
    return result
