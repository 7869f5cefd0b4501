"""A cube's coefficients in BPDN's Haar basis, and cubes that are sparse in it."""

import numpy as np

from ..arrays import Array, Indices
from ..bases import haar_matrix, wavelet_step
from ..geometry import Shape
from ..simulation.cubes import synthetic_cube

SUPPORTS = ("cells", "random")


def analyse(cube: Array) -> Array:
    """`Ψᵀ x`, in the cube's shape."""
    result = np.tensordot(haar_matrix(len(cube)), cube, 1)
    for size in reversed(_sizes(cube)):
        step = wavelet_step(size, "haar")
        result[:, :size, :size] = step @ result[:, :size, :size] @ step.T
    return result


def synthesise(coefficients: Array) -> Array:
    """`Ψ s`, the inverse of `analyse`."""
    result = np.tensordot(haar_matrix(len(coefficients)).T, coefficients, 1)
    for size in _sizes(coefficients):
        step = wavelet_step(size, "haar")
        result[:, :size, :size] = step.T @ result[:, :size, :size] @ step
    return result


def _sizes(cube: Array) -> list[int]:
    return [2**level for level in range(1, cube.shape[1].bit_length())]


def ranked_support(shape: Shape, support: str, rng: np.random.Generator) -> tuple[Indices, Array]:
    """Every coefficient's flat index and a sign, in the order in which a support takes them.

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
    """The cube with these coefficients and no others."""
    coefficients = np.zeros(shape)
    coefficients.flat[indices] = values
    return synthesise(coefficients)
