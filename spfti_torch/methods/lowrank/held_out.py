"""Holdout validation: choosing slots to hold out, and judging a fit or a blend on them."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...subspace.fit import Subspace
from ...subspace.images import Images, predicted_variance
from ...subspace.slots import Slots

# The largest share of slots that is held out. More gives a steadier check, but a worse fit.
_SHARE = 0.08
# In the cube's error a measured slot counts this much less than an unmeasured one.
_MEASURED_DISCOUNT = 0.9
# With fewer held-out slots than this a check says nothing.
LEAST_HELD = 8
# A plain image holds out at least this many, as long as they are no more than this share.
_HELD_OF_AN_IMAGE, _MOST_OF_AN_IMAGE = 32, 0.35
# A floor on the measured share in `importance`, so that no one slot's noise dominates.
_LEAST_FILL = 0.003
# A share near 0 or 1 gains little and is risky. So one below the first number is rounded to 0, and
# one above the second to 1, unless that multiplies the held-out error by more than the third.
_LEAST_SHARE, _MOST_SHARE, _MOST_COST = 0.1, 0.7, 1.2
# The model's own expectation of its error counts for as much as this many readings.
_PRIOR_READINGS = 3.0


def _cells(slots: Slots) -> tuple[Array, Array]:
    """Return the measured share and the chance of being held out, for each level and frequency.

    Held-out slots represent unmeasured ones. So few are taken where nearly all are measured, and
    none of the coarsest patterns, on which the spectra depend most.
    """
    fill = slots.measured / slots.counts[:, None]
    fine = np.arange(len(fill))[:, None] >= min(3, len(fill) - 1)
    chance = _SHARE * (1 - _MEASURED_DISCOUNT * fill) * fine
    if slots.bands == 1:  # An image has few slots, and its one spectrum needs few of them.
        wanted = _HELD_OF_AN_IMAGE / (np.sum(chance * slots.measured) or 1)
        chance = np.minimum(chance * max(wanted, 1), _MOST_OF_AN_IMAGE)
    return fill, chance


def can_be_held(some: Slots, slots: Slots) -> Array:
    return some.each(_cells(slots)[1] > 0)


def split(slots: Slots) -> tuple[Slots, Slots]:
    """The slots to fit, and those to check on. Whole slots move, so no repeat leaks across."""
    held = np.random.default_rng(0).random(len(slots)) < slots.each(_cells(slots)[1])
    return slots.select(~held), slots.select(np.flatnonzero(held))


def misfit(held: Slots, predicted: Array) -> float:
    """The mean squared error in units of the noise variance: 1 if noise is all that is left."""
    return float(np.mean(held.weight * (held.mean - predicted) ** 2))


def importance(held: Slots, slots: Slots) -> Array:
    """The importance weights: how many of the cube's slots each held-out one represents."""
    fill, chance = map(held.each, _cells(slots))
    return np.asarray((1 - _MEASURED_DISCOUNT * fill) / (chance * np.maximum(fill, _LEAST_FILL)))


def expected_at(held: Slots, subspace: Subspace, mean: Array, covariance: Array) -> Array:
    """The squared error that the model expects at each slot, without the noise."""
    expected = predicted_variance(held, subspace.spectra, mean, covariance)
    return np.asarray(np.maximum(expected, 1e-30) + held.each(subspace.leftover))


def error_factor(held: Slots, slots: Slots, predicted: Array, expected: Array) -> float:
    """The held-out slots' squared error, less their noise, as a multiple of the `expected`.

    Slots count by their importance, and less where noise hides their error.
    """
    noise, stands_for = 1 / held.weight, importance(held, slots)
    excess, factor = (held.mean - predicted) ** 2 - noise, 1.0
    for _ in range(3):
        total = factor * expected + noise
        weight = stands_for * expected / total
        readings = (factor * weight @ expected) ** 2 / np.sum((weight * total) ** 2)
        found = max(weight @ excess / (weight @ expected), 0)
        factor = float((readings * found + _PRIOR_READINGS) / (readings + _PRIOR_READINGS))
    return factor


def expected_error(
    slots: Slots, subspace: Subspace, images: Images, share: float
) -> tuple[float, float]:
    """The model's own squared error over the whole cube, and the part that no component has."""
    spectra = subspace.spectra
    inside = np.sum(images.covariance.sum(axis=2) * (spectra.folded @ spectra.folded.T))
    leftover = subspace.leftover
    outside = slots.counts @ leftover.sum(axis=1)
    outside -= np.sum(leftover**2 * slots.totals(slots.weight_with(leftover)))
    of_spectra = np.sum(images.mean**2, axis=1) @ spectra.variance.sum(axis=1)
    return float(share * inside + of_spectra + outside), float(outside)


class Blend(NamedTuple):
    """The best `share` of the second estimate, and how much of the first's error is left."""

    share: float
    remaining: float


def best_blend(
    held: Slots, slots: Slots, first: Array, second: Array, forecast: float = 0.0
) -> Blend:
    """Choose the share of `second` by weighted least squares on both predictions of `held`.

    A share of at least `_LEAST_SHARE` is raised by its standard error, and a smaller one is 0.
    Where the predictions differ by less than noise lets one see, it is at least the `forecast`.
    """
    weight, step, miss = importance(held, slots), second - first, held.mean - first
    if (reach := float(weight @ step**2)) == 0:
        return Blend(0.0, 1.0)
    share = float(weight @ (step * miss)) / reach
    if share < _LEAST_SHARE:
        return Blend(0.0, 1.0)
    share += float(np.linalg.norm(weight * step * (miss - share * step))) / reach
    if reach < (unseen := np.linalg.norm(weight / held.weight)):
        share = max(share, forecast)

    def error(residual: Array) -> float:
        """Squared error minus the noise variance, floored at that estimate's standard error."""
        return float(max(weight @ (residual**2 - 1 / held.weight), unseen))

    whole = error(miss - step) <= _MOST_COST * error(miss - share * step)
    share = 1.0 if share > 1 or (share > _MOST_SHARE and whole) else share
    return Blend(share, min(error(miss - share * step) / error(miss), 1.0))
