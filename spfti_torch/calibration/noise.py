"""How far readings scatter about a fit: the one noise model of calibration.

A reading's variance is *noise* plus *misfit*. Noise is what repeats show: the detector's, the
photons' and the lamp's flicker. Without repeats it is the same in all readings. Whatever else the
fit leaves is misfit, which follows the fringes. So a misfit cannot be mistaken for noise.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..core.arrays import Array, Indices
from ..core.subbands import half_octave
from ..core.variances import (
    EVIDENCE,
    MEDIAN_OF_CHI_SQUARE,
    SPIKE_SIGMAS,
    fit_variance,
    repeat_scatter,
)
from ..instrument.burst import medians
from ..instrument.masks import MASKS
from ..instrument.model import Instrument
from ..instrument.signal import lit_bands
from .scan import Scan

# Fewer repeats than this do not pin the noise down.
LEAST_REPEATS = 100
# Variance fits take this many of the first readings, and up to as many of the others.
_SAMPLE = 2**13
# A residual's spectrum is averaged over pieces of this many readings.
_PIECE = 16
# The share of the fringes that a first fit is not asked to explain.
SLACK = 0.05


class Noise(NamedTuple):
    """A noise model: factors on a reading's stated variance, its light and its light squared."""

    detector: float = 1.0
    photons: float = 0.0
    flicker: float = 0.0

    def variance(self, scan: Scan, light: Array) -> Array:
        own = self.detector * scan.variance + np.abs(light) * self.photons
        return np.asarray(own + self.flicker * light**2)


def noise_of_repeats(
    scan: Scan, value: Array, light: Array, bench: Instrument, has_level: bool, stretches: int = 1
) -> Noise | None:
    """Fit the noise model to the scatter of `value` among repeats. None if there are too few."""
    # Only a reading that is all the light, and not a difference, says how many photons it had.
    counts_photons = has_level and bool(MASKS[bench.patterns].combined[0] or bench.side == 1)
    later, squares = repeat_scatter(scan.groups(stretches), value)
    if len(later) < LEAST_REPEATS:
        return None
    some = sample_of(len(later))
    at = later[some]
    shapes = np.stack([scan.variance[at], np.abs(light[at]) * counts_photons, light[at] ** 2])
    return Noise(*fit_variance(squares[some], shapes))


def sample_of(count: int) -> Array:
    """Indices of a subsample: the first readings (the coarsest patterns) and a spread of others."""
    return np.asarray(np.r_[: min(_SAMPLE, count), _SAMPLE : count : count // _SAMPLE + 1])


class LeaveOneOut(NamedTuple):
    """Each reading's squared leave-one-out residual, and the variance of that prediction."""

    squares: Array
    variance: Array

    @classmethod
    def of(cls, residual: Array, variance: Array, weight: Array) -> "LeaveOneOut":
        """Convert a fit's residuals, given each reading's `weight` and the fit's `variance`."""
        free = np.maximum(1 - weight * variance, 1e-3)
        return cls((residual / free) ** 2, variance / free)


def misfit_shapes(scan: Scan, fringes: Array, centre: float) -> Array:
    """`(3, readings)`: the forms that a misfit's variance can take.

    It may follow the envelope of the pattern's own fringes, as a wrong instrument's does. It may
    have that envelope in all patterns alike, as fine texture does. Or it may follow the pattern's
    power throughout the scan, as fine spectral detail does.
    """
    distance = half_octave(np.abs(scan.stops.position - centre).astype(np.int64) // 2)[scan.stop]
    squares, falloff = fringes**2 + np.finfo(np.float32).tiny, np.ones(len(scan))
    for _ in range(2):
        totals = (np.bincount(scan.pattern, part)[scan.pattern] for part in (squares, falloff))
        power = np.divide(*totals)
        falloff = np.divide(*(np.bincount(distance, part)[distance] for part in (squares, power)))
    return np.stack([power * falloff, falloff, power])


def spike_sigmas(
    scan: Scan, surprise: LeaveOneOut, variance: Array, weight: Array, shapes: Array, centre: float
) -> Array:
    """Each reading's outlier score: its leave-one-out residual in standard deviations.

    A spike comes alone. Where the next readings of its pattern are off too, or the other bright
    patterns at its distance from ZPD, the fault is the model's.

    Args:
        variance: The expected value of `surprise.squares`.
        weight: Each reading's weight in the fit.
        shapes: The `misfit_shapes`.
    """
    ratio = surprise.squares / variance
    if len(wild := np.flatnonzero(ratio > SPIKE_SIGMAS)) and len(ratio) > 2:
        # A spike in the fit makes its pattern's other readings look wrong, by at most this much.
        pattern, sway = scan.pattern[wild], np.minimum(surprise.variance * weight, 1)[wild]
        worst = np.zeros((2, scan.side**2))
        np.maximum.at(
            worst[0], pattern, pushed := ratio[wild] * np.minimum(weight * variance, 1)[wild]
        )
        np.maximum.at(worst[1], pattern, pushed * sway)
        leak = (
            worst[1, pattern]
            * (surprise.variance / variance)[wild]
            * (ratio[wild] < worst[0, pattern])
        )
        ratio[wild] /= 1 + 2 * leak
        ratio[wild] /= np.maximum(
            _expected_outlier_ratio(scan, ratio, wild, shapes, variance, centre), 1
        )
    return np.sqrt(ratio)


def _folded(scan: Scan, centre: float) -> tuple[Indices, Indices]:
    """Each reading's steps from ZPD, and a key that it shares with its twins.

    Its twins are its repeats, and its mirror images across ZPD.
    """
    distance = np.round(np.abs(scan.stops.position - centre)).astype(np.int64)[scan.stop]
    return distance, scan.pattern * (distance.max() + 1) + distance


def _expected_outlier_ratio(
    scan: Scan, ratio: Array, wild: Indices, shapes: Array, variance: Array, centre: float
) -> Array:
    """The `ratio` to expect of each outlier in `wild`, from its neighbours and its repeats."""
    distance, slot = _folded(scan, centre)

    def others(group: Indices, values: Array) -> Array:
        return np.asarray(np.bincount(group, values)[group[wild]] - values[wild])

    clipped, share = np.minimum(ratio, SPIKE_SIGMAS**4), shapes[-1] / variance
    beside = ratio[np.abs(wild[:, None] + [-2, -1, 1, 2]).clip(max=len(ratio) - 2)]
    expected = np.abs(others(distance, share**2)) + (share[wild] / SPIKE_SIGMAS) ** 2
    nearby = 1 + share[wild] * others(distance, share * (clipped - 1)) / expected
    related = np.flatnonzero(np.isin(slot, slot[wild]))
    slot = np.unique(slot[related], return_inverse=True)[1]
    own, counts = slot[np.searchsorted(related, wild)], np.bincount(slot)
    twins = (np.bincount(slot, np.sqrt(ratio[related]))[own] - np.sqrt(ratio[wild])) / (
        counts[own] - 1
    ).clip(1)
    usual = np.maximum.reduce([np.sort(beside, axis=1)[:, 1], nearby, twins**2])
    # Spikes strike at random. If outliers often come in a row, they are signal that the model
    # misses, unless a twin says otherwise.
    far = wild[ratio[wild] > SPIKE_SIGMAS**2]
    in_a_row, by_chance = np.sum(np.diff(far) <= 2), 2 * len(far) ** 2 / len(ratio)
    is_signal = in_a_row > 3 * by_chance + len(far) / 10 + EVIDENCE
    contradicted = (counts[own] > 1) & (ratio[wild] > SPIKE_SIGMAS**4 * twins**2)
    return np.where(is_signal & ~contradicted, ratio[wild] / SPIKE_SIGMAS, usual)


def trust(sigmas: Array) -> Array:
    """The weight of a reading: 1 well inside `SPIKE_SIGMAS`, and 0 well outside."""
    return np.asarray(1 / (1 + np.square(np.square(np.square(sigmas / SPIKE_SIGMAS)))))


def spikes_of(scan: Scan, sigmas: Array, centre: float) -> Array:
    """Which readings are spikes, given their `spike_sigmas`. None are, if chance explains all.

    Spikes strike readings with and without twins alike. A sample's sharp detail looks like a spike
    only where no twin confirms it. So if nearly all outliers lack a twin, they are such detail, and
    a spike must stand out from them too.
    """
    if sigmas.max(initial=0) ** 2 / 2 - np.log(len(sigmas) + 1) <= EVIDENCE:
        return np.zeros(len(sigmas), bool)
    _, slot, counts = np.unique(_folded(scan, centre)[1], return_inverse=True, return_counts=True)
    spikes, twinned = sigmas > SPIKE_SIGMAS, counts[slot] > 1
    alone = spikes & ~twinned
    chance = scipy.special.bdtr(np.sum(spikes & twinned), spikes.sum(), twinned.mean())
    if chance < np.exp(-EVIDENCE):
        detail = np.sqrt(np.median(sigmas[alone] ** 2) / MEDIAN_OF_CHI_SQUARE)
        spikes[alone] = sigmas[alone] > SPIKE_SIGMAS * detail
    return spikes


def rough_fringes(scan: Scan, value: Array) -> Array:
    """Estimate the fringes without a fit, as each reading less the median of its pattern."""
    pattern = np.unique(scan.pattern, return_inverse=True)[1]
    return np.asarray(value - medians(pattern, value)[pattern])


def rough_spread(scan: Scan, value: Array, centre: float) -> tuple[Array, Array]:
    """Estimate a generous variance and a `trust` weight for each reading, without a fit.

    A spike stands out from its neighbouring readings. So does the burst of white light, which is
    why the readings beside ZPD are not judged.
    """
    fringes = rough_fringes(scan, value)
    usual = (
        scipy.ndimage.median_filter(fringes**2, 7, mode="mirror") / MEDIAN_OF_CHI_SQUARE
        + scan.variance
    )
    trusted = trust(np.abs(fringes) / np.sqrt(usual) * (np.abs(scan.position - centre) > 2))
    return scan.variance + SLACK**2 * misfit_shapes(scan, trusted * fringes, centre)[0], trusted


def white_part(residual: Array, light: Array) -> tuple[float, float]:
    """The shares of a residual's variance that may be noise, and that its quietest frequency has.

    Noise is white, and a misfit lies in the lit bands. So where the residual has clearly more power
    in those than in the dark ones, the excess is misfit.
    """
    pieces = residual[: len(residual) // _PIECE * _PIECE].reshape(-1, _PIECE)[:_SAMPLE]
    if not pieces.any() or len(light) < _PIECE:
        return 1.0, 1.0
    power = np.mean(np.abs(np.fft.rfft(pieces * np.hanning(_PIECE + 2)[1:-1])) ** 2, axis=0)[1:]
    lit = scipy.ndimage.maximum_filter1d(lit_bands(light).reshape(len(power), -1).any(axis=1), 2)
    dark = power[~lit].mean() if not lit.all() else np.inf
    beyond_chance = 1 + np.sqrt(2 * EVIDENCE * 2 / len(pieces))
    share = dark / power.mean() if power[lit].mean() > beyond_chance * dark else 1.0
    return float(share), float(min(power.min() / power.mean() * beyond_chance, share))
