"""Many small symmetric matrices at once. The matrix axes come first, so that loops vectorise."""

from functools import lru_cache

import numpy as np
from scipy.sparse import sparray

from ..arrays import Array, Indices

# This many matrices at a time stay in the processor's cache.
_CHUNK = 1024


def inverse(matrices: Array) -> Array:
    """The inverses of positive definite `(n, n, count)`, grown a row and a column at a time."""
    result = np.empty_like(matrices)
    for start in range(0, matrices.shape[2], _CHUNK):
        given, out = matrices[..., start : start + _CHUNK], result[..., start : start + _CHUNK]
        for n in range(len(given)):
            column = given[n, :n]
            solved = np.einsum("ijp,jp->ip", out[:n, :n], column)
            schur = given[n, n] - np.einsum("ip,ip->p", solved, column)
            out[n, n] = 1 / np.maximum(schur, 1e-14 * given[n, n])
            out[n, :n] = out[:n, n] = -solved * out[n, n]
            out[:n, :n] -= solved[:, None] * out[n, :n]
    return result


@lru_cache(maxsize=32)
def triangle(size: int) -> tuple[Indices, Indices, Indices]:
    """The rows and columns of the upper triangle, and each entry's place among them."""
    rows, cols = np.triu_indices(size)
    place = np.empty((size, size), np.int64)
    place[rows, cols] = place[cols, rows] = np.arange(len(rows))
    return rows, cols, place


def weighted_sums(matrices: Array, weights: sparray) -> Array:
    """`(n, n, a) @ (a, b)`, at the cost of one triangle."""
    rows, cols, place = triangle(len(matrices))
    return np.ascontiguousarray(matrices[rows, cols] @ weights)[place]


def outer(vectors: Array) -> Array:
    return np.asarray(vectors[:, None] * vectors)


def congruent(matrix: Array, matrices: Array) -> Array:
    """`matrix @ matrices[..., p] @ matrix.T` for each `p`."""
    return np.asarray(matrix @ np.tensordot(matrix, matrices, 1))


def power(matrix: Array, exponent: float, least: float = 1e-100) -> Array:
    """A power of positive definite `(..., n, n)`. Eigenvalues below `least` are rounding."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, np.maximum(1e-14 * values[..., -1:], least))
    return np.asarray((vectors * values[..., None, :] ** exponent) @ np.swapaxes(vectors, -1, -2))
