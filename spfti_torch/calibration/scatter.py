"""How far readings scatter about a fit: their variance, and which of them are spikes."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.subbands import octave
from .scan import Scan

# The kinds of variance. The third is the error of an instrument that is not yet fitted, in the
# all-on fringes that every 0/1 mask lets through.
# The last two are signal that the few components leave out.
DETECTOR, FLICKER, UNSETTLED, LIKE_SIGNAL, GRAIN = range(5)
# A reading this many standard deviations from what the others predict counts half.
SPIKE_SIGMAS = 5.0
_ROUNDS = 4
# A pattern is taken to be like the others of its level, with the weight of this many readings.
_TYPICAL_READINGS = 2.0
# No reading counts as surer than this multiple of its pattern's mean misfit.
_TAIL_DOUBT = 2.0
# A round may lower a kind of variance to this share at most. A fit that trusts the readings more
# than its own linear model deserves takes wild steps.
_COOLING = 0.1


def variance_shapes(scan: Scan, signal: Array, fringes: Array, shared: Array, zpd: float) -> Array:
    """`(5, readings)`: the variance of each kind, up to a factor.

    `signal` is the fitted reading, `fringes` the pattern's own part of it without the constant
    level, and `shared` the all-on fringes under a 0/1 mask.
    """
    distance = octave((np.abs(scan.position - zpd).astype(np.int64) + 1) ** 2 // 4)
    by_level = np.bincount(scan.level, fringes**2)
    # The power of a cell is taken as a factor for its level times one for its distance.
    falloff = np.ones(distance.max() + 1)
    for _ in range(2):
        power = by_level / (np.bincount(scan.level, falloff[distance]) + 1e-300)
        share = fringes**2 / (power[scan.level] + 1e-300)
        falloff = np.bincount(distance, share) / np.maximum(np.bincount(distance), 1)
    unsettled = np.bincount(distance, shared**2) / np.maximum(np.bincount(distance), 1)
    shapes = [
        scan.variance,
        signal**2,
        unsettled[distance],
        power[scan.level] * falloff[distance],
        falloff[distance],
    ]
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


def _refit_busyness(
    busyness: Array, pattern: Array, left: Array, noise: Array, surprise: Surprise
) -> Array:
    """Each pattern's factor on `left`, the variance of the signal that the fit leaves behind.

    Where spectra vary along one direction of the image, a few patterns hold most of that signal.
    """
    for _ in range(_ROUNDS):
        own = busyness[pattern] * left
        total = noise + own + surprise.doubt
        ratio = np.minimum(surprise.miss**2 / total, SPIKE_SIGMAS**2)
        # A pattern's worst reading may be a spike, so it counts as an ordinary one.
        worst = np.zeros(len(busyness))
        np.maximum.at(worst, pattern, ratio)
        ratio = np.where(ratio == worst[pattern], np.minimum(ratio, 2), ratio)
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
        factors = factors * np.clip(growth, 0.01, 100)
    # No kind drops so low that it could not come back.
    least = 1e-3 / (np.max(shapes / (factors @ shapes), axis=1) + 1e-300)
    return np.asarray(np.maximum(factors, least * shapes.any(axis=1)))


class Scatter(NamedTuple):
    """The model of the residuals.

    Attributes:
        factors: Of each of the `variance_shapes`.
        busyness: Each pattern's factor on the signal that the components miss.
        weight: Of each reading, about 1 / its variance, and 0 for a spike.
        missed, noise: The energy of that signal, and of the noise.
    """

    factors: Array
    busyness: Array
    weight: Array
    missed: float = np.inf
    noise: float = 1.0

    @classmethod
    def starting_at(cls, scan: Scan, shapes: Array, suspect: Array) -> "Scatter":
        """Generous, since the first instrument is rough."""
        factors = np.array([1, 1e-6, 1e-4, 1e-2, 0.1 * np.mean(scan.variance)])
        return cls(factors, np.ones(scan.patterns), ~suspect / (factors @ shapes))

    def refitted(self, scan: Scan, shapes: Array, surprise: Surprise) -> tuple["Scatter", float]:
        """With the cost of the fit, which is minus twice the mean log likelihood."""
        busy = np.vstack([shapes[:LIKE_SIGNAL], shapes[LIKE_SIGNAL:] * self.busyness[scan.pattern]])
        factors = np.maximum(refit_factors(self.factors, busy, surprise), _COOLING * self.factors)
        factors[DETECTOR] = max(factors[DETECTOR], scan.least_noise)
        noise, left = (
            factors[at] @ shapes[at] for at in (slice(LIKE_SIGNAL), slice(LIKE_SIGNAL, None))
        )
        busyness = _refit_busyness(self.busyness, scan.pattern, left, noise, surprise)
        left = left * busyness[scan.pattern]
        sigmas = surprise.sigmas(noise + left)
        # Misfit is no noise. Were the quiet tails trusted fully, the fit would give up the burst.
        typical = np.bincount(scan.pattern, left) / np.maximum(np.bincount(scan.pattern), 1)
        # A spike comes alone. Where a stop's other readings are off too, its position is at fault.
        squares = np.minimum(sigmas, 4 * SPIKE_SIGMAS) ** 2
        others = np.bincount(scan.stop, squares)[scan.stop] - squares
        unrest = others / np.maximum(np.bincount(scan.stop)[scan.stop] - 1, 8)
        weight = trust(sigmas / np.sqrt(np.maximum(unrest - 2, 1)) ** (1 + (unrest > 100))) / (
            noise + np.maximum(left, _TAIL_DOUBT * typical[scan.pattern])
        )
        cost = np.minimum(sigmas, SPIKE_SIGMAS) ** 2 + np.log(noise + left + surprise.doubt)
        unsettled = factors[UNSETTLED] * shapes[UNSETTLED].sum()
        missed, rest = float(left.sum() + unsettled), float(noise.sum() - unsettled)
        return Scatter(factors, busyness, weight, missed, rest), float(cost.mean())
