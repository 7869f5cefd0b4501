"""Quick tests of whether the instrument is ideal. They assume nothing about the sample's spectra.

An ideal instrument reads the same at `+k`, at `−k` and in every repeat, and its fringes die away to
zero at long path differences. If no test objects, nothing is fitted and nothing is changed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, pdtrc, stdtr

from ..core.acquisition import Acquisition
from ..core.arrays import Array, Indices
from ..core.subbands import octave

# The chance with which each test objects to an ideal instrument. That costs time, and no more.
_FALSE_ALARM = 2e-5
# The symmetry test looks at the coarsest patterns, up to about this many readings.
_MOST_COMPARED = 12_000
# It needs this much energy at `±k`, over the noise variance, to see a defect of a few tenths.
_LEAST_COMPARED_ENERGY = 300.0
# With fewer true repeats than this, dim readings at `±k` must stand in for them.
_LEAST_REPEATS = 24
_SPIKE_SIGMAS, _MOST_SPIKE_RATE = 6.0, 0.01
_MOST_SUSPECTS = 24
# Levels matter from this share of the power that readings have far from ZPD.
_LEAST_LEVEL_SHARE = 0.02
# Differences below this share of the largest reading are rounding, as in a table of six digits.
ROUNDING = 1e-5


class Symmetry(NamedTuple):
    """How far the readings of one slot, at `+k` and `−k` alike, disagree.

    Attributes:
        excess: Their scatter beyond the noise, as a share of their energy. 0 if chance explains it.
        tested: Whether enough light was compared across ZPD for a defect to show.
        noise: The noise variance that dim slots show, as a multiple of the one given.
        repeats: Whether `noise` comes from true repeats, which no defect of the optics swells.
        only_spikes: The bright slots disagree no more often than the dim ones' spikes explain.
    """

    excess: float
    tested: bool
    noise: float | None
    repeats: bool = False
    only_spikes: bool = False


class Suspicion(NamedTuple):
    symmetry: Symmetry
    level: bool
    dark: bool
    spikes: bool
    inverted: bool

    @property
    def found(self) -> bool:
        return bool(self.symmetry.excess) or any(self[1:])


def symmetry(acquisition: Acquisition, value: Array, variance: Array | None) -> Symmetry:
    """An F-test of the scatter in the brightest slots against the noise."""
    shell = np.maximum(acquisition.row, acquisition.col)
    corner = max(int(np.searchsorted(np.cumsum(np.bincount(shell)), _MOST_COMPARED)), 2)
    at = np.flatnonzero(shell < corner)
    if len(at) < 2:
        return Symmetry(0.0, False, None)
    opd, value = acquisition.opd[at], value[at]
    key = (acquisition.row[at] * corner + acquisition.col[at]) * acquisition.n_opd + np.abs(opd)
    slot, which = np.unique(key, return_inverse=True)
    rounding = (ROUNDING * np.abs(value).max()) ** 2 + 1e-300
    weight = np.ones(len(at)) if variance is None else 1 / (variance[at] + rounding)

    def scatter_in(group: Indices, size: int) -> tuple[Array, Array, Array]:
        """Each group's mean, its squared deviations and their degrees of freedom."""
        mean = np.bincount(group, weight * value, size) / (
            np.bincount(group, weight, size) + 1e-300
        )
        squares = np.bincount(group, weight * (value - mean[group]) ** 2, size)
        return mean, squares, np.maximum(np.bincount(group, None, size) - 1, 0)

    mean, scatter, spare = scatter_in(which, len(slot))
    repeats, repeats_spare = (
        part.reshape(-1, 2).sum(axis=1)
        for part in scatter_in(2 * which + (opd > 0), 2 * len(slot))[1:]
    )
    pattern, crossed = slot // acquisition.n_opd, spare > repeats_spare
    level = np.bincount(pattern, mean) / np.maximum(np.bincount(pattern), 1)
    fringe = mean - level[pattern]
    energy = np.bincount(which, weight) * fringe**2

    # A defect scales with the fringes, so it shows in bright slots, and dim ones show the noise.
    paired = np.flatnonzero(spare)
    paired = paired[np.argsort(-np.abs(fringe[paired]), kind="stable")]
    dim = paired[len(paired) // 2 :]
    freedom, dim_scatter = float(repeats_spare[dim].sum()), repeats[dim].sum()
    if not (repeated := freedom >= _LEAST_REPEATS):
        freedom, dim_scatter = float(spare[dim].sum()), scatter[dim].sum()
    shown = float(dim_scatter / freedom) if freedom >= 4 else None
    if variance is not None and (shown is None or shown < 1 + 3 * np.sqrt(2 / freedom)):
        noise, freedom = 1.0, 1e9
    elif shown is None:
        return Symmetry(0.0, False, None)
    else:
        noise = shown + rounding * (variance is None)
    found, expected = np.cumsum(scatter[paired]), np.cumsum(spare[paired])
    cuts = [n for n in (1, 7, 31, 127, 511) if n < len(paired) // 2] + [len(paired) // 2 - 1]
    chances = [
        fdtrc(expected[n], freedom, found[n] / expected[n] / noise) for n in cuts if n >= 0
    ] or [1]
    excess = 0.0
    if min(chances) < _FALSE_ALARM:
        excess = max(np.max(found - noise * expected) / (energy[paired].sum() + 1e-300), 1e-12)
    tested = bool(energy[crossed].sum() > _LEAST_COMPARED_ENERGY * noise)
    # No defect of the optics can set true repeats apart, but a spike can.
    dim = dim[repeats_spare[dim] > 0]
    spiked = np.sum(chdtrc(repeats_spare[dim], repeats[dim] / noise) < 1e-9)
    rate = spiked / (np.sum(repeats_spare[dim] + 1) + 1)
    only_spikes = spiked >= 2 and _chance_explains(scatter[paired] / noise, spare[paired], rate)
    return Symmetry(float(excess), tested, shown, repeated, bool(only_spikes))


def _chance_explains(scatter: Array, spare: Array, spike_rate: float) -> bool:
    """Whether slots, from the brightest on, disagree no more often than spikes would make them."""
    found = np.cumsum(chdtrc(spare, scatter) < 1e-3)
    expected = np.cumsum(1e-3 + 1.5 * min(spike_rate, _MOST_SPIKE_RATE) * (spare + 1))
    return bool(np.min(pdtrc(np.maximum(found - 1, 0), expected) + (found == 0)) > 1e-3)


def screen(acquisition: Acquisition, raw: Array, raw_variance: Array | None) -> Suspicion:
    """`raw` are the readings before any reference was subtracted."""
    found = symmetry(acquisition, raw, raw_variance)
    value, side = acquisition.value, acquisition.shape[1]
    pattern, distance = acquisition.row * side + acquisition.col, np.abs(acquisition.opd)
    outer = np.flatnonzero(distance > distance.max() // 8)
    all_on = np.flatnonzero(pattern == 0)
    largest = max(value.max(), -value.min())
    rounding = ROUNDING * largest
    # Light is never negative, so no reading exceeds the all-on one at ZPD.
    peak = value[all_on[distance[all_on] == 0]]
    stated = acquisition.sigma
    if stated is None:
        stated = np.sqrt(found.noise or 0.0)
    return Suspicion(
        found,
        level=_has_levels(pattern[outer], distance[outer], value[outer], largest),
        dark=_has_offset(acquisition.opd[outer], value[outer], rounding),
        spikes=_has_spikes(acquisition, pattern, distance, np.maximum(stated, rounding)),
        inverted=bool(len(peak)) and bool(peak.mean() < -0.7 * largest),
    )


def _has_offset(opd: Indices, value: Array, rounding: float) -> bool:
    """A t-test of the mean, in which each OPD sample counts as one observation."""
    if len(opd) == 0:
        return False
    mean, step = value.mean(), opd - opd.min()
    counts = np.bincount(step)
    error = np.linalg.norm(np.bincount(step, value) - counts * mean) / len(value)
    freedom = len(value) ** 2 / np.sum(counts**2.0) - 1
    return bool(freedom > 2 and 2 * stdtr(freedom, -abs(mean) / (error + rounding)) < _FALSE_ALARM)


def _has_levels(pattern: Indices, distance: Indices, value: Array, largest: float) -> bool:
    """Whether each pattern's readings stay at a level of their own, far from ZPD."""
    if len(value) == 0:
        return False
    own = value[pattern == 0]
    if len(own) >= 6:
        level = np.median(own)
        lifted = abs(level - np.median(value[pattern > 0][:1000])) if pattern.any() else abs(level)
        if min(lifted, abs(level)) > max(5 * np.median(np.abs(own - level)), 0.01 * largest):
            return True
    # Fringes would not give a pattern the same mean in two stretches of the scan.
    cell, size = 2 * pattern + (distance > distance.max() // 3), 2 * pattern.max() + 2
    centred = value - np.median(value[:: len(value) // 4096 + 1])
    counts, sums, squares = (
        np.bincount(cell, weight, size).reshape(-1, 2) for weight in (None, centred, centred**2)
    )
    both = counts.all(axis=1)
    shared = sums[both].prod(axis=1) / (np.sqrt((squares * counts)[both].prod(axis=1)) + 1e-300)
    return bool(shared.sum() > max(5 * np.linalg.norm(shared), _LEAST_LEVEL_SHARE * both.sum()))


def _has_spikes(
    acquisition: Acquisition, pattern: Indices, distance: Indices, sigma: Array
) -> bool:
    """Whether a reading towers over those of similar slots, and over its own pattern's others."""
    power, steps = acquisition.value**2, octave(np.arange(acquisition.shape[0] + 1) ** 2)
    shells = octave(np.arange(acquisition.shape[1])) * (steps[-1] + 1)
    cell = shells[np.maximum(acquisition.row, acquisition.col)] + steps[distance]
    counts, totals, far = np.bincount(cell), np.bincount(cell, power), _SPIKE_SIGMAS**2
    # The most that a reading may reach, judged against the mean of the others in its cell.
    bound = np.where(counts > 16, far * totals / (counts + far), np.inf)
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
        elif (len(others) > 2 and distance[suspect] > 12) or power[suspect] > 4 * bound[
            cell[suspect]
        ]:
            heights.append(power[suspect] / (power[others].max(initial=0) + 1e-300))
    # Where repeats confirm that this sample gives towering readings, one more proves little.
    return max(heights) > (3 if confirmed < 3 else 100)
