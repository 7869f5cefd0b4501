"""How far readings scatter about a fit: their variance, and which of them are spikes."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..subbands import octave
from .scan import Scan

# The kinds of variance. The last two are signal that the few components leave out.
DETECTOR, FLICKER, LIKE_SIGNAL, GRAIN = range(4)
# A reading this many standard deviations from what the others predict counts half.
SPIKE_SIGMAS = 5.0
_ROUNDS = 4
# A pattern is taken to be like the others of its level, with the weight of this many readings.
_TYPICAL_READINGS = 2.0


def variance_shapes(scan: Scan, signal: Array, fringes: Array, zpd: float) -> Array:
    """`(4, readings)`: the variance of each kind, up to a factor.

    `signal` is the fitted reading, and `fringes` the same without its constant level.
    """
    distance = octave((np.abs(scan.position - zpd).astype(np.int64) + 1) ** 2 // 4)
    by_distance = np.bincount(distance, fringes**2)
    by_level = np.bincount(scan.level, fringes**2)
    # The power of a cell is taken as a factor for its level times one for its distance.
    falloff = np.ones(len(by_distance))
    for _ in range(2):
        power = by_level / (np.bincount(scan.level, falloff[distance]) + 1e-300)
        share = fringes**2 / (power[scan.level] + 1e-300)
        falloff = np.bincount(distance, share) / np.maximum(np.bincount(distance), 1)
    shapes = [scan.variance, signal**2, power[scan.level] * falloff[distance], falloff[distance]]
    return np.stack(shapes)


class Surprise(NamedTuple):
    """Each reading less its prediction from all the others, and that prediction's variance."""

    miss: Array
    doubt: Array

    @classmethod
    def of(cls, residual: Array, doubt: Array, weight: Array) -> "Surprise":
        """From a fit that saw the reading with this `weight`, and left this `doubt` about it."""
        free = np.maximum(1 - weight * doubt, 1e-3)
        return cls(residual / free, doubt / free)

    def sigmas(self, variance: Array) -> Array:
        return np.asarray(np.abs(self.miss) / np.sqrt(variance + self.doubt))


def trust(sigmas: Array) -> Array:
    """The weight of a reading: 1 well inside `SPIKE_SIGMAS`, and 0 well outside."""
    return np.asarray(1 / (1 + np.square(np.square(np.square(sigmas / SPIKE_SIGMAS)))))


def refit_busyness(
    busyness: Array, pattern: Array, left: Array, noise: Array, surprise: Surprise
) -> Array:
    """Each pattern's factor on `left`, the variance of the signal that the fit leaves behind.

    Where spectra vary along one direction of the image, a few patterns hold most of that signal.
    """
    for _ in range(_ROUNDS):
        own = busyness[pattern] * left
        total = noise + own + surprise.doubt
        ratio = np.minimum(surprise.miss**2 / total, SPIKE_SIGMAS**2)
        found = np.bincount(pattern, own / total * ratio, len(busyness))
        expected = np.bincount(pattern, own / total, len(busyness))
        busyness = (busyness * found + _TYPICAL_READINGS) / (expected + _TYPICAL_READINGS)
    return busyness


def refit_factors(factors: Array, shapes: Array, surprise: Surprise) -> Array:
    """Multiplicative steps towards the likeliest factors of `shapes`, with spikes left out."""
    for _ in range(_ROUNDS):
        total = factors @ shapes + surprise.doubt
        ratio = surprise.miss**2 / total
        weight = trust(np.sqrt(ratio)) / total
        growth = (shapes @ (weight * ratio) + 1e-300) / (shapes @ weight + 1e-300)
        factors = factors * np.clip(growth, 0.01, 100) ** 1.3
    # No kind drops so low that it could not come back.
    least = 1e-3 / (np.max(shapes / (factors @ shapes), axis=1) + 1e-300)
    return np.asarray(np.maximum(factors, np.minimum(least, 1e100)))
