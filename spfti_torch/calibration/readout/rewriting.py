"""Rewriting the readings as ideal masks and an ideal detector would have made them."""

import numpy as np

from ...core.arrays import Array
from ...core.variances import MEDIAN_OF_CHI_SQUARE, fit_variance, repeat_scatter
from ...instrument.acquisition import Acquisition
from ...instrument.detectors import DETECTOR_KINDS
from ...instrument.model import raw_unit
from ...instrument.raw_values import with_mask_readings, with_references
from ...instrument.stream import Stream, numbered
from ..noise import LEAST_REPEATS
from .halves import HalfLightFit, Repeats, mean_in
from .lamp import Lamp
from .regression import Readout

# A half-light level below this share of the largest reading says little of a mask's throughput.
_DIM = 0.03


def ideal_readings(
    readout: Readout, repeats: Repeats, halves: HalfLightFit | None
) -> tuple[Array, Array]:
    """Each mask's corrected reading, and a flag for each row whose readings are all known."""
    stream, value, known = readout.stream, repeats.value, repeats.usable > 0
    if halves is not None:
        at, all_on = halves.visit[halves.group], stream.pattern == 0
        level, ideal = halves.level[at], 1 + all_on * stream.sign
        value = ideal * level + (value - readout.share * level) / (1 - readout.mirrors.leak)
        if stream.masks.count == 1:
            value = value - ~all_on * readout.share * halves.beyond_all_on[at]
        if stream.masks.alternates and np.ptp(readout.mirrors.half_light()):
            value = value - level * _own_shares(stream, value, level, repeats.trusted)
        # Where all-on is clipped, the other masks still give its value.
        stand_in = all_on & ~known & (halves.level_variance[at] < stream.peak**2)
        value, known = np.where(stand_in, ideal * level, value), known | stand_in
    return value, stream.whole_rows(known)


def _own_shares(stream: Stream, value: Array, level: Array, weight: Array) -> Array:
    """Each pattern's relative excess half-light level, from stops that showed both its masks."""
    pair = numbered(stream.stop * stream.side**2 + stream.pattern)
    weights = [weight * (stream.sign == sign) for sign in (1, -1)]
    excess = np.mean([mean_in(pair, value - level, each) for each in weights], axis=0)[pair]
    both = weight * (np.minimum(*(np.bincount(pair, each) for each in weights)) > 0.5)[pair]
    totals, power = (np.bincount(stream.pattern, both * level * x) for x in (excess, level))
    # Dim stops alone would pass their noise on to the bright ones.
    return np.asarray((totals / (power + (_DIM * stream.peak) ** 2))[stream.pattern])


def lost_since_all_on(stream: Stream, steady: Array, drift: Array) -> Array:
    """What each negative mask's reading lacks, because the light has drifted since all-on's.

    A negative is turned into its mask by taking it from all-on, which was read at another time.
    """
    stop, all_on = numbered(stream.opd), 1.0 * (stream.pattern == 0)
    light, then = (mean_in(stop, x, all_on)[stop] for x in (steady, drift))
    return np.asarray((stream.sign < 0) * light * (then - drift))


def noise_of_rows(stream: Stream, value: Array, known: Array, scan: Acquisition) -> Array | None:
    """The variance of each row's signed sum, if repeats show it. Flicker is left for later."""
    readings, kept = value.reshape(len(known), -1), np.flatnonzero(known)
    signed = readings @ stream.masks.signs
    later, squares = repeat_scatter(stream.slot[:: stream.masks.count][kept], signed[kept])
    if len(later) < LEAST_REPEATS:
        return None
    photons = stream.masks.sums_pixels * DETECTOR_KINDS[scan.detector].level
    light = np.abs(readings).sum(axis=1)
    # The lamp may change between the two masks of a pair, which is noise in their difference.
    shapes = [np.ones(len(known)), photons * light, (stream.masks.count - 1) * light**2, signed**2]
    if (stated := with_references(scan)[1]) is not None:
        shapes.insert(1, stated[stream.row[:: stream.masks.count]])
    return np.asarray(fit_variance(squares, np.array(shapes)[:, kept[later]])[:-1] @ shapes[:-1])


def noise_of_sums(halves: HalfLightFit, scan: Acquisition) -> Array | None:
    """A bound on each row's noise variance from the pairs' sums, or None if it gains little.

    A varying throughput inflates the stated variance. The bound is used if it halves that.
    """
    stated, others = with_references(scan)[1], halves.residual[halves.pattern > 0]
    bound = 4 * np.median(others**2) / MEDIAN_OF_CHI_SQUARE
    if stated is None or stated.mean() * raw_unit(scan.instrument) ** 2 < 2 * bound:
        return None
    return np.full(len(scan), bound)


def averaged_runs(
    stream: Stream, halves: HalfLightFit, lamp: Lamp, value: Array, known: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """Average each run of repeats into one reading, since they share the lamp gain's error."""
    count, run = stream.masks.count, lamp.run
    level = halves.level[halves.visit][halves.group]
    own = (stream.sign * (value - level)).reshape(-1, count)
    own = np.column_stack([mean_in(run, x, 1.0 * known)[run] for x in own.T])
    value = level + stream.sign * own.ravel()
    shared = lamp.gain_variance * (value.reshape(-1, count) @ stream.masks.signs) ** 2
    first = np.diff(run, prepend=-1) > 0
    return value, known & first, variance / np.bincount(run)[run] + shared


def rebuilt(
    acquisition: Acquisition, stream: Stream, value: Array, known: Array, variance: Array | None
) -> Acquisition:
    """The acquisition with new readings, and only the `known` rows. Arrays are in time order."""
    order = np.argsort(stream.row[:: stream.masks.count])
    readings = value.reshape(len(order), -1)[order]
    variance = None if variance is None else variance[order]
    return with_mask_readings(acquisition, readings, variance, known[order])
