"""Quick tests of whether the instrument is ideal. They assume nothing about the sample's spectra.

An ideal instrument reads the same at `+k`, at `−k` and in every repeat, and its fringes die away to
zero at long path differences. If every test passes, nothing is fitted and nothing is changed. A
false alarm only costs time, since the fit decides by itself what it has found.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr

from ..core.arrays import Array, Indices
from ..core.subbands import octave
from ..core.variances import EVIDENCE, LEAST_SPARE, SPIKE_SIGMAS
from ..instrument.acquisition import Acquisition
from .scan import rounding

# Each test's probability of a false alarm on an ideal instrument.
FALSE_ALARM = np.exp(-EVIDENCE) / 8
# The symmetry test looks at the coarsest patterns, up to about this many readings.
MOST_COMPARED = 12_000
# It needs this much energy at `±k`, over the noise variance, to see a defect of a few tenths.
_LEAST_COMPARED_ENERGY = 300.0
# At most this many suspected spikes are compared with the other readings of their pattern.
_MOST_SUSPECTS = 24


class Symmetry(NamedTuple):
    """How far the readings of one slot, at `+k` and `−k` alike, disagree.

    Attributes:
        excess: Their scatter beyond the noise, as a share of their energy. 0 if chance explains it.
        tested: Whether enough light was compared across ZPD for a defect to show.
        noise: The noise variance that dim slots show, as a multiple of the one given.
    """

    excess: float = 0.0
    tested: bool = False
    noise: float | None = None


class Suspicion(NamedTuple):
    """The outcome of each of the screen's tests."""

    symmetry: Symmetry
    level: bool
    dark: bool
    spikes: bool
    inverted: bool

    @property
    def found(self) -> bool:
        return bool(self.symmetry.excess) or any(self[1:])


def symmetry(pattern: Indices, opd: Indices, value: Array, variance: Array | None) -> Symmetry:
    """F-tests of whether repeats and `±k` agree, in the brightest slots and in the worst slot."""
    if len(value) < 2:
        return Symmetry()
    key = pattern * (span := np.abs(opd).max() + 1) + np.abs(opd)
    slot, which = np.unique(key, return_inverse=True)
    weight = np.ones(len(value)) if variance is None else 1 / (variance + rounding(value))
    total = np.bincount(which, weight)
    mean = np.bincount(which, weight * value) / total
    scatter, spare = np.bincount(which, weight * (value - mean[which]) ** 2), np.bincount(which) - 1
    pattern = slot // span
    fringe = mean - (np.bincount(pattern, mean) / np.bincount(pattern).clip(1))[pattern]
    crossed = np.bincount(which, opd > 0) * np.bincount(which, opd < 0) > 0

    # Most defects scale with the fringes, so bright slots show them, and dim ones show the noise.
    paired = np.flatnonzero(spare)
    paired = paired[np.argsort(-np.abs(fringe[paired]), kind="stable")]
    bright, dim = np.split(paired, [len(paired) // 2])
    freedom = float(spare[dim].sum())
    shown = float(scatter[dim].sum() / freedom) if freedom >= LEAST_SPARE / 2 else None
    if variance is not None and (shown is None or _by_chance(freedom, 1e9, shown)):
        noise, freedom = 1.0, 1e9
    elif shown is None:
        return Symmetry()
    else:
        noise = shown + rounding(value) * (variance is None)
    found, expected = np.cumsum(scatter[paired]), np.cumsum(spare[paired])
    cuts = np.unique(np.minimum(2 * 4 ** np.arange(6), len(bright)))[: len(bright)] - 1
    excess, energy = 0.0, total * fringe**2 + 1e-300
    # Light that leaks from a bright pattern into a dim one shows in a few slots of any brightness.
    right, apart = (np.bincount(which, weight * (opd > 0) * x) for x in (1, value - mean[which]))
    split = crossed * apart**2 / np.where(crossed, right * (1 - right / total), 1)
    alike = _by_chance(1, freedom, split.max() / noise, crossed.sum() + 1)
    if not (alike and _by_chance(expected[cuts], freedom, found[cuts] / expected[cuts] / noise)):
        excess = max(np.max(found - noise * expected) / energy[paired].sum(), np.finfo(float).eps)
    return Symmetry(
        float(excess), bool(energy[crossed].sum() > _LEAST_COMPARED_ENERGY * noise), shown
    )


def _by_chance(
    freedom: Array | float, noise_freedom: float, ratio: Array | float, tries: int = 1
) -> bool:
    return bool(np.all(tries * fdtrc(freedom, noise_freedom, ratio) > FALSE_ALARM))


def screen(acquisition: Acquisition, raw: Array, raw_variance: Array | None) -> Suspicion:
    """Run all the quick tests. `raw` holds the readings before any reference was subtracted."""
    value, opd, side = acquisition.value, acquisition.opd, acquisition.shape[1]
    pattern, distance = acquisition.row * side + acquisition.col, np.abs(opd)
    shell = np.maximum(acquisition.row, acquisition.col)
    at = shell < max(np.searchsorted(np.cumsum(np.bincount(shell)), MOST_COMPARED), 2)
    found = symmetry(
        pattern[at], opd[at], raw[at], None if raw_variance is None else raw_variance[at]
    )
    outer, all_on = np.flatnonzero(distance > distance.max() // 8), np.flatnonzero(pattern == 0)
    least, largest = (
        np.sqrt(rounding(value[at] if at.any() else value)),
        max(value.max(), -value.min()),
    )
    # Light is never negative, so all-on has the highest level, and no reading exceeds its burst.
    peak, lit = value[all_on[distance[all_on] == 0]], np.intersect1d(all_on, outer, True)
    others = outer[:MOST_COMPARED][pattern[outer[:MOST_COMPARED]] > 0]
    lifted = value[lit] - (np.median(value[others]) if len(others) else 0)
    sigma = np.sqrt(found.noise or 0.0) if acquisition.sigma is None else acquisition.sigma
    return Suspicion(
        found,
        level=all(_has_offset(opd[lit], part, least) for part in (lifted, value[lit]))
        and not _is_band_0(opd[lit] / acquisition.shape[0], lifted),
        dark=_has_offset(opd[outer], value[outer], least),
        spikes=_has_spikes(acquisition, pattern, distance, np.maximum(sigma, least)),
        inverted=bool(len(peak)) and bool(peak.mean() < -largest / 2),
    )


def _has_offset(opd: Indices, value: Array, least: float) -> bool:
    """Whether the mean differs from 0, by a t-test with one observation for each OPD sample."""
    if len(opd) == 0:
        return False
    mean, step = value.mean(), opd - opd.min()
    counts = np.bincount(step)
    error = np.linalg.norm(np.bincount(step, value) - counts * mean) / len(value)
    freedom = len(value) ** 2 / np.sum(counts**2.0) - 1
    return bool(freedom > 2 and 2 * stdtr(freedom, -abs(mean) / (error + least)) < FALSE_ALARM)


def _is_band_0(place: Array, value: Array) -> bool:
    """Whether an offset fades towards the ends of a full scan, as light in band 0 does."""
    flat, fading = (
        np.sum((value - shape * (shape @ value) / (shape @ shape)) ** 2)
        for shape in (np.ones(len(place)), np.cos(np.pi / 2 * place))
    )
    return bool(flat > fading * np.exp(EVIDENCE / len(value)))


def _has_spikes(
    acquisition: Acquisition, pattern: Indices, distance: Indices, sigma: Array
) -> bool:
    """Whether a reading far exceeds both those of similar slots and the rest of its pattern's."""
    power, steps = acquisition.value**2, octave(np.arange(acquisition.shape[0] + 1) ** 2)
    shells = octave(np.arange(acquisition.shape[1])) * (steps[-1] + 1)
    cell = shells[np.maximum(acquisition.row, acquisition.col)] + steps[distance]
    counts, totals, far = np.bincount(cell), np.bincount(cell, power), (SPIKE_SIGMAS + 1) ** 2
    # The most that a reading may reach, judged against the mean of the others in its cell.
    bound = np.where(counts > 2 * LEAST_SPARE, far * totals / (counts + far), np.inf)
    suspects = np.flatnonzero(power > bound[cell])
    suspects = suspects[power[suspects] > far * np.broadcast_to(sigma, power.shape)[suspects] ** 2]
    suspects = suspects[np.argsort(-power[suspects] / bound[cell[suspects]])[:_MOST_SUSPECTS]]
    if len(suspects) == 0:
        return False
    wanted = np.zeros(acquisition.shape[1] ** 2, bool)
    wanted[pattern[suspects]] = True
    related = np.flatnonzero(wanted[pattern])
    heights, confirmed = [0.0], 0
    for suspect in suspects:
        others = related[(pattern[related] == pattern[suspect]) & (related != suspect)]
        twins = others[distance[others] == distance[suspect]]
        if (power[twins] > power[suspect] / 2).any():
            confirmed += 1
        elif len(twins):
            return True
        # Near ZPD a bright pattern may have no other reading that shows how bright it is.
        elif (len(others) > 2 and distance[suspect] > LEAST_SPARE) or power[suspect] > 4 * bound[
            cell[suspect]
        ]:
            heights.append(power[suspect] / (power[others].max(initial=0) + 1e-300))
    # Where repeats confirm that this sample gives very large readings, one more proves little.
    return max(heights) > (3 if confirmed < 3 else far * 3)
