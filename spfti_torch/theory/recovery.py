"""Sample complexity, measured: how many noiseless readings recover a sparse cube exactly."""

import math
from collections.abc import Sequence

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, LimitError, check_choice, check_integer
from ..core.geometry import INTERFEROGRAMS, MAX_READINGS, check_shape, opd_count
from ..instrument.acquisition import Acquisition
from ..methods.table import Solver, prepare
from ..sampling.densities import Drawn, draw_slots
from ..simulation.ideal import noiseless_values
from .sparsity import SUPPORTS, analyse, ranked_support, sparse_cube

# Coefficients are ±1 or 0. A recovery counts as exact if each one's error is below this.
_NEAR = 0.05


def readings_needed(
    bands: int,
    side: int,
    sparsities: Sequence[int],
    readings: Sequence[int],
    *,
    density: str = "paper",
    support: str = "cells",
    interferogram: str = "real",
    seed: int = 0,
) -> list[float]:
    """For each sparsity, find the least of `readings` at which BPDN recovers a cube, in one trial.

    The answer is infinite where none is enough. The nonzero coefficients are ±1, since exact
    recovery depends on their places and signs alone.

    Args:
        sparsities, readings: Ascending counts of nonzero Haar coefficients, and of readings.
        support: `"cells"` puts the coefficients where a generated cube has its largest, and
            `"random"` anywhere.
        seed: Fixes the slots and the support. All densities get the same support.

    >>> readings_needed(8, 4, sparsities=[4], readings=[2, 200])
    [200.0]
    """
    shape = check_shape((bands, side, side))
    check_choice("support", support, SUPPORTS)
    check_choice("interferogram", interferogram, INTERFEROGRAMS)
    check_integer("seed", seed, 0)
    _check_counts("sparsities", sparsities, math.prod(shape))
    _check_counts("readings", readings, MAX_READINGS)
    rng = np.random.default_rng(seed)
    order, signs = ranked_support(shape, support, rng)
    slots = nested_slots(density, opd_count(bands, interferogram), side, readings[-1], rng)
    solve = prepare("bpdn", epsilon=0.0, calibrate="off")

    # Supports and scans are both nested, so a failure also fails with more coefficients or fewer
    # readings. One walk along the boundary therefore settles the whole grid.
    needed, untried = [], list(readings)
    for sparsity in sparsities:
        cube = sparse_cube(shape, order[:sparsity], signs[:sparsity])
        while untried and not _recovers(solve, cube, interferogram, slots, untried[0]):
            del untried[0]
        needed.append(float(untried[0]) if untried else math.inf)
    return needed


def nested_slots(
    density: str, n_opd: int, side: int, count: int, rng: np.random.Generator
) -> Drawn:
    """Draw at least `count` slots, ordered so that every prefix is itself a draw from `density`."""
    if density != "per-opd":
        return draw_slots(density, n_opd, side, count, rng)
    rounds = -(-count // n_opd)
    slots = draw_slots(density, n_opd, side, rounds * n_opd, rng)
    by_round = np.argsort(slots.opd, kind="stable").reshape(n_opd, rounds).T
    order = rng.permuted(by_round, axis=1).ravel()
    return Drawn(*(column[order] for column in slots))


def _recovers(solve: Solver, cube: Array, interferogram: str, slots: Drawn, count: int) -> bool:
    opd, row, col = slots.opd[:count], slots.row[:count], slots.col[:count]
    acquisition = Acquisition(
        shape=check_shape(cube.shape),
        opd=opd,
        row=row,
        col=col,
        value=noiseless_values(cube, interferogram, opd, row, col),
        interferogram=interferogram,
        sigma=0.0,
    )
    return bool(np.abs(analyse(solve(acquisition).cube - cube)).max() < _NEAR)


def _check_counts(name: str, counts: Sequence[int], most: int) -> None:
    for count in counts:
        check_integer(name, count, 1)
    if not len(counts) or list(counts) != sorted(set(counts)):
        raise InputError(f"{name} must be one or more ascending counts, not {counts!s:.60}")
    if counts[-1] > most:
        raise LimitError(f"{name} reaches {counts[-1]:,}, past the limit of {most:,}")
