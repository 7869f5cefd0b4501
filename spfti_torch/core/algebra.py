"""Batched linear algebra on small symmetric matrices. Matrix axes come first, to vectorise."""

from functools import lru_cache

import numpy as np
from scipy.sparse import sparray

from .arrays import Array, Indices

# This many matrices at a time stay in the processor's cache.
_CHUNK = 1024


def inverse(matrices: Array) -> Array:
    """The inverses of positive definite `(n, n, count)`, as `L⁻ᵀ L⁻¹` from Cholesky's `L`.

    Each is positive definite by construction, and its error is about the condition number times the
    rounding. A matrix that is singular to rounding raises `LinAlgError`.
    """
    result, size = np.empty_like(matrices), len(matrices)
    for start in range(0, matrices.shape[2], _CHUNK):
        at = slice(start, start + _CHUNK)
        lower = _cholesky(matrices[..., at])
        solved = np.zeros_like(lower)
        for n in range(size):  # Forward substitution. NumPy has no batched triangular solver.
            solved[n, n] = 1 / lower[n, n]
            solved[n, :n] = -np.einsum("ip,ijp->jp", lower[n, :n], solved[:n, :n]) * solved[n, n]
        for n in range(size):
            row = np.einsum("ip,ijp->jp", solved[n:, n], solved[n:, : n + 1])
            result[n, : n + 1, at] = result[: n + 1, n, at] = row
    return result


def _cholesky(matrices: Array) -> Array:
    """Cholesky factors of `(n, n, count)`. LAPACK, one matrix at a time, is slower here."""
    lower = np.zeros(matrices.shape)
    for n in range(len(matrices)):
        column = matrices[n:, n] - np.einsum("ijp,jp->ip", lower[n:, :n], lower[n, :n])
        if not column[0].min() > 0:
            raise np.linalg.LinAlgError("a matrix is not positive definite")
        np.divide(column, np.sqrt(column[0]), out=lower[n:, n])
    return lower


@lru_cache(maxsize=32)
def triangle(size: int) -> tuple[Indices, Indices, Indices]:
    """The rows and columns of the upper triangle, and each entry's place among them."""
    rows, cols = np.triu_indices(size)
    place = np.empty((size, size), np.int64)
    place[rows, cols] = place[cols, rows] = np.arange(len(rows))
    return rows, cols, place


def weighted_sums(matrices: Array, weights: sparray) -> Array:
    """Weighted sums of symmetric matrices, `(n, n, a) @ (a, b)`, computed on one triangle."""
    rows, cols, place = triangle(len(matrices))
    return np.ascontiguousarray(matrices[rows, cols] @ weights)[place]


def outer(vectors: Array) -> Array:
    return np.asarray(vectors[:, None] * vectors)


def congruent(matrix: Array, matrices: Array) -> Array:
    """`matrix @ matrices[..., p] @ matrix.T` for each `p`."""
    return np.asarray(matrix @ np.tensordot(matrix, matrices, 1))


def power(matrix: Array, exponent: float, least: float = 1e-100) -> Array:
    """A matrix power of positive definite `(..., n, n)`. Eigenvalues are floored at `least`."""
    return _powers(matrix, [exponent], least)[0]


def roots(matrix: Array) -> list[Array]:
    """The powers ½ and −½, from one decomposition."""
    return _powers(matrix, [0.5, -0.5], 1e-100)


def _powers(matrix: Array, exponents: list[float], least: float) -> list[Array]:
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, np.maximum(1e-14 * values[..., -1:], least))[..., None, :]
    return [(vectors * values**exponent) @ vectors.mT for exponent in exponents]
