"""The paper's bound on BPDN's error, and simulations that check it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import check_integer, check_positive
from ..core.geometry import Shape, check_cube, opd_count
from ..methods.table import prepare
from ..sampling.coherence import coherence_bound
from ..sampling.densities import reading_count
from ..simulation.cubes import synthetic_cube
from ..simulation.instrument import simulate
from .sparsity import analyse, ranked_support, sparse_cube

FAILURE = 0.05
SIGNALS = ("sparse", "cells")


def best_k_term_error(cube: Array, sparsity: int) -> float:
    """`σ_K`: the ℓ1 norm of the cube's Haar coefficients without the `sparsity` largest.

    >>> round(best_k_term_error(np.ones((4, 4, 4)), 1), 9)  # A flat cube has one coefficient.
    0.0
    """
    check_integer("sparsity", sparsity, 0)
    sizes = np.sort(np.abs(analyse(check_cube(cube))), axis=None)[::-1]
    return float(sizes[sparsity:].sum())


def error_bound(cube: Array, sparsity: int, epsilon: float, readings: int) -> float:
    """`2 σ_K / √K + ε / √M`: the paper's bound on `‖x − x̂‖`, with its ε normalised.

    The paper prints `+ ε`. But `E‖D A x‖² = M ‖x‖²`, so ε is √M times too large for the cube's
    scale. `readings=1` gives the bound as printed.

    Args:
        sparsity: K. The theorem asks for `M ≳ ‖κ‖² K log(1 / failure)`.
        epsilon: BPDN's bound on `‖D (y − A x)‖` under `weighting="density"`.
        readings: M.

    >>> round(error_bound(np.ones((4, 4, 4)), 1, epsilon=6, readings=9), 9)
    2.0
    """
    check_integer("sparsity", sparsity, 1)
    check_integer("readings", readings, 1)
    check_positive("epsilon", epsilon, or_zero=True)
    tail = best_k_term_error(cube, sparsity)
    return 2 * tail / math.sqrt(sparsity) + epsilon / math.sqrt(readings)


class Check(NamedTuple):
    """The result of one simulation of the bound. The error and the bounds are shares of `‖x‖`.

    `covered` says that the noise drawn was within ε, which the theorem assumes.
    """

    signal: str
    snr_db: float
    ratio: float
    trial: int
    readings: int
    sparsity: int
    covered: bool
    converged: bool
    error: float
    bound: float
    printed_bound: float


def check_bound(
    shape: Shape,
    interferogram: str,
    snrs: Sequence[float],
    ratios: Sequence[float],
    trials: int,
    seed: int,
) -> Iterator[Check]:
    """Yield BPDN's error and bound per simulation, with density `coherence`, weighting `density`.

    K is the largest that `M ≥ ‖κ‖² K log(1 / FAILURE)` allows, and at least 1. A `"cells"` signal
    is a generated cube, and a `"sparse"` one has K coefficients of ±1 where such a cube is largest.
    """
    solve = prepare("bpdn", weighting="density", calibrate="off")
    scan = partial(simulate, density="coherence", interferogram=interferogram)
    cost = coherence_bound(*shape[:2], interferogram=interferogram).squared_norm
    for signal, snr, ratio, trial in itertools.product(SIGNALS, snrs, ratios, range(trials)):
        readings = reading_count(ratio, opd_count(shape[0], interferogram), shape[1])
        sparsity = max(int(readings / (cost * -math.log(FAILURE))), 1)
        if signal == "sparse":
            order, signs = ranked_support(shape, "cells", np.random.default_rng(seed + trial))
            cube = sparse_cube(shape, order[:sparsity], signs[:sparsity])
        else:
            cube = synthetic_cube(*shape[:2], seed=seed + trial)
        noisy, clean = (scan(cube, ratio=ratio, snr=s, seed=seed + trial) for s in (snr, math.inf))
        assert noisy.probability is not None
        result = solve(noisy)
        epsilon, norm = result.diagnostics["epsilon"], float(np.linalg.norm(cube))
        noise = np.linalg.norm((noisy.value - clean.value) / np.sqrt(noisy.probability))
        yield Check(
            *(signal, snr, ratio, trial, readings, sparsity),
            covered=bool(noise <= epsilon),
            converged=result.diagnostics["converged"],
            error=float(np.linalg.norm(result.cube - cube)) / norm,
            bound=error_bound(cube, sparsity, epsilon, readings) / norm,
            printed_bound=error_bound(cube, sparsity, epsilon, 1) / norm,
        )
