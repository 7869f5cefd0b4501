"""Nonnegative least squares for many right-hand sides at once."""

import numpy as np

from .algebra import inverse
from .arrays import Array

# The first rounds exchange all infeasible unknowns. Later ones exchange one, which cannot cycle.
_BOLD_ROUNDS, _MOST_ROUNDS = 4, 1000
# Each column has a matrix of its own, so this many are solved at a time.
_CHUNK = 4096


def nonnegative_least_squares(matrix: Array, values: Array) -> Array:
    """The `x ≥ 0` that brings `matrix @ x` nearest to each column of `values`.

    It is block principal pivoting (J. Kim and H. Park, SIAM J. Sci. Comput. 33, 2011).
    """
    if values.shape[1] > _CHUNK:
        parts = np.array_split(values, -(-values.shape[1] // _CHUNK), axis=1)
        return np.hstack([nonnegative_least_squares(matrix, part) for part in parts])
    size = np.linalg.norm(matrix, axis=0)
    matrix, eye = matrix / np.where(size > 0, size, 1), np.eye(matrix.shape[1])
    gram, moment = matrix.T @ matrix + 1e-13 * eye, matrix.T @ values
    found = np.linalg.solve(gram, moment)
    free, todo = found >= 0, np.flatnonzero((found < 0).any(axis=0))
    for round_ in range(_MOST_ROUNDS):
        if not len(todo):
            break
        some, own = free[:, todo], moment[:, todo]
        system = np.where(some[:, None] & some, gram[..., None], eye[..., None])
        found[:, todo] = x = np.einsum("rsp,sp->rp", inverse(system), own * some)
        wrong = np.where(some, x, gram @ x - own) < -1e-10 * np.abs(own).max(axis=0)
        if round_ >= _BOLD_ROUNDS:
            wrong &= np.cumsum(wrong, axis=0) == 1
        free[:, todo], todo = some ^ wrong, todo[wrong.any(axis=0)]
    return np.asarray(np.maximum(found, 0) / np.where(size > 0, size, 1)[:, None])
