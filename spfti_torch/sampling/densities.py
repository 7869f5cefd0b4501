"""The sampling densities, and seeded draws from them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError, LimitError, check_choice, check_positive
from ..core.geometry import MAX_READINGS
from ..core.subbands import octave
from .designed import Light, alternating_signs, draw_systematically, expected_counts, shape_for

# These depend on a pattern through `max(row, col)` alone.
SHELL_DENSITIES = ("paper", "coherence", "printed", "uniform", "per-opd")
DENSITIES = (*SHELL_DENSITIES, "designed")
# Listed with the densities in comparisons and recipes: a first pass, then one planned from it.
TWO_PASSES = "two-pass"


class Drawn(NamedTuple):
    """Drawn slots, each with its probability under the density."""

    opd: Indices
    row: Indices
    col: Indices
    probability: Array


def shell_pmf(density: str, n_opd: int, side: int) -> Array:
    """The probability of drawing each slot, as a table `[k + n_opd // 2, max(row, col)]`.

    Shell `s` holds the `2 s + 1` patterns with that maximum.
    """
    check_choice("density", density, SHELL_DENSITIES)
    k = np.abs(np.arange(n_opd) - n_opd // 2)[:, None]
    shell = np.arange(side)
    if density == "paper":
        table = 1 / (np.maximum(k, 1) * (shell + 1))
    elif density == "coherence":
        table = 1 / (np.maximum(k, 1) * 4.0 ** (octave(np.maximum(shell, 1)) - 1))
    elif density == "printed":
        table = 1 / np.maximum(k * (shell + 1), 1)
    else:
        table = np.ones((n_opd, side))
    return np.asarray(table / np.sum(table * (2 * shell + 1)))


def reading_count(ratio: float, n_opd: int, side: int) -> int:
    """The number of readings nearest to `ratio` times the slots of a full scan."""
    check_positive("ratio", ratio)
    wanted = ratio * n_opd * side**2
    if wanted > MAX_READINGS:
        raise LimitError(f"ratio {ratio:g} is past the limit of {MAX_READINGS:,} readings")
    if round(wanted) < 1:
        raise InputError(f"ratio {ratio:g} of {n_opd * side**2:,} slots gives no reading")
    return round(wanted)


def ratio_warnings(ratios: Iterable[float | None]) -> list[str]:
    return [
        f"ratio {ratio:g} is {ratio:g} full scans. If you meant {ratio:g}%, give {ratio / 100:g}."
        for ratio in ratios
        if ratio is not None and 2 <= ratio <= 100
    ]


def draw_slots(
    density: str,
    n_opd: int,
    side: int,
    count: int,
    rng: np.random.Generator,
    light: Light | None = None,
) -> Drawn:
    """Draw `count` slots with repeats, shuffled unless `per-opd`. Only `designed` uses `light`."""
    check_choice("density", density, DENSITIES)
    if density == "designed":
        return _draw_designed(n_opd, side, count, rng, light or Light())
    table = shell_pmf(density, n_opd, side)
    mass = table * (2 * np.arange(side) + 1)
    if density == "per-opd":
        extra = rng.choice(n_opd, count % n_opd, replace=False)
        step = np.concatenate([np.repeat(np.arange(n_opd), count // n_opd), extra])
        shell = rng.choice(side, count, p=mass[0] * n_opd)
    else:
        cells = np.repeat(np.arange(mass.size), rng.multinomial(count, mass.ravel()))
        step, shell = np.divmod(rng.permutation(cells), side)
    place = rng.integers(2 * shell + 1)
    row = np.minimum(place, shell)
    col = np.minimum(2 * shell - place, shell)
    return Drawn(step - n_opd // 2, row, col, table[step, shell])


def _draw_designed(
    n_opd: int, side: int, count: int, rng: np.random.Generator, light: Light
) -> Drawn:
    # The scan's last sample has one sign only, and holds no signal if the interferogram is real.
    stops = (n_opd + 1) // 2 + (light.interferogram == "complex")
    table, classes = expected_counts(count, side, stops, light, shape_for(count, side))
    pattern, k = rng.permutation(draw_systematically(table, classes, count, rng), axis=1)
    chance = table[classes[pattern], k] / np.where((k > 0) & (2 * k < n_opd), 2, 1) / count
    return Drawn(alternating_signs(pattern, k, rng), *np.divmod(pattern, side), chance)


def draw_distinct_slots(
    density: str, n_opd: int, side: int, count: int, rng: np.random.Generator
) -> Drawn:
    """Draw `count` slots without replacement: the first distinct ones of an endless draw.

    The probability is a slot's chance to be among them, divided by `count`.
    """
    if density == "designed":
        raise InputError(
            "density designed needs repeats: it measures the best slots more than once"
        )
    table, pixels = shell_pmf(density, n_opd, side), side**2
    if count > n_opd * pixels:
        raise InputError("ratio must be at most 1 when slots may not repeat")
    shell = np.maximum.outer(np.arange(side), np.arange(side)).ravel()
    if density == "per-opd":
        shares = count // n_opd + (rng.permutation(n_opd) < count % n_opd)
        step = np.repeat(np.arange(n_opd), shares)
        pattern = np.concatenate([rng.choice(pixels, n, replace=False) for n in shares])
        return Drawn(step - n_opd // 2, *np.divmod(pattern, side), table[step, shell[pattern]])
    # Each slot is first drawn after an exponential wait. Keep only the earliest, to bound memory.
    waits, slots, latest = np.empty(0), np.empty(0, np.int64), np.inf
    for number, pmf in enumerate(table):
        wait = rng.standard_exponential(pixels) / pmf[shell]
        early = np.flatnonzero(wait < latest)
        waits, slots = np.append(waits, wait[early]), np.append(slots, number * pixels + early)
        if len(waits) > 2 * count or number == n_opd - 1:
            first = np.argpartition(waits, count - 1)[:count]
            waits, slots, latest = waits[first], slots[first], waits[first].max()
    step, pattern = np.divmod(slots, pixels)
    chance = -np.expm1(-latest * table[step, shell[pattern]])
    return Drawn(step - n_opd // 2, *np.divmod(pattern, side), chance / count)
