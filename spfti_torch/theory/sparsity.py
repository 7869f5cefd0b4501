"""A cube's coefficients in BPDN's Haar basis, and cubes that are sparse in it."""

import numpy as np

from ..core.arrays import Array, Indices
from ..core.bases import haar_matrix, hadamard_2d
from ..core.geometry import Shape
from ..core.subbands import between_bases
from ..simulation.cubes import synthetic_cube

SUPPORTS = ("cells", "random")


def analyse(cube: Array) -> Array:
    """The cube's Haar coefficients `Ψᵀ x`, in the cube's shape."""
    patterns = hadamard_2d(np.asarray(cube, np.float64)).reshape(len(cube), -1)
    images = between_bases(patterns.T, cube.shape[1]).T
    return np.asarray(haar_matrix(len(cube)) @ images).reshape(cube.shape)


def ranked_support(shape: Shape, support: str, rng: np.random.Generator) -> tuple[Indices, Array]:
    """Rank all Haar coefficients, and return flat indices and signs. The first K are a support.

    For `"cells"` they are those of a generated cube from the largest down, so most early ones are
    coarse. For `"random"` all are equally likely, so most are fine.
    """
    if support == "cells":
        values = analyse(synthetic_cube(*shape[:2], seed=int(rng.integers(2**32)))).ravel()
    else:
        values = rng.standard_normal(shape).ravel()
    order = np.argsort(-np.abs(values), kind="stable")
    return order, np.where(values[order] < 0, -1.0, 1.0)


def sparse_cube(shape: Shape, indices: Indices, values: Array) -> Array:
    """The cube with these Haar coefficients and no others."""
    coefficients = np.zeros(shape)
    coefficients.flat[indices] = values
    spectra = coefficients.reshape(shape[0], -1).T @ haar_matrix(shape[0])
    return hadamard_2d(between_bases(spectra, shape[1]).T.reshape(shape))
