"""Two checks that hold for any sample: repeats agree, and each mask passes half the light."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Indices
from ...core.variances import (
    EVIDENCE,
    LEAST_SPARE,
    MEDIAN_OF_CHI_SQUARE,
    SPIKE_SIGMAS,
    fit_variance,
)
from ...instrument.burst import medians
from ...instrument.stream import Stream, numbered
from ..noise import sample_of, trust
from ..scan import rounding

# A cell's variance is drawn towards the product form as if by this many further residuals.
_POOLED = 8
_EXACT = 1e-4


def mean_in(group: Indices, values: Array, weight: Array) -> Array:
    """The weighted mean of each group."""
    return np.asarray(np.bincount(group, weight * values) / (np.bincount(group, weight) + 1e-300))


def by_cell(squares: Array, weight: Array, level: Indices, ring: Indices) -> Array:
    """The mean of `squares` for each level and OPD ring, shrunk towards a separable model."""
    squares, falloff = squares + np.finfo(np.float32).tiny, np.ones(len(squares))
    for _ in range(3):
        size = mean_in(level, squares / falloff, weight)[level] + 1e-150
        falloff = mean_in(ring, squares / size, weight)[ring] + 1e-150
    cell = level * (ring.max() + 1) + ring
    totals, counts = (np.bincount(cell, weight * x)[cell] for x in (squares, 1))
    return np.asarray((totals + _POOLED * size * falloff) / (counts + _POOLED))


@dataclass(frozen=True, eq=False)
class Repeats:
    """Statistics of each slot's repeats, which differ by noise alone. `usable` is 0 or 1."""

    stream: Stream
    value: Array
    usable: Array

    @cached_property
    def usual(self) -> Array:
        return medians(self.stream.slot, self.value)[self.stream.slot]

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        order = np.argsort(self.stream.slot, kind="stable")
        order = order[self.usable[order] > 0]
        same = np.diff(self.stream.slot[order]) == 0
        return order[:-1][same], order[1:][same]

    @cached_property
    def variance(self) -> Array:
        """Each reading's noise variance, or 0 if there are too few repeats."""
        earlier, later = (part[sample_of(len(part))] for part in self._pairs)
        if len(later) < 4 * LEAST_SPARE:
            return np.zeros(len(self.value))
        shapes = np.stack([np.ones(len(self.value)), np.abs(self.usual), self.usual**2])
        squares = (self.value[later] - self.value[earlier]) ** 2 / 2
        return np.asarray(fit_variance(squares, shapes[:, later]) @ shapes + rounding(self.value))

    @cached_property
    def trusted(self) -> Array:
        """Each reading's robust weight, which is 0 for a spike."""
        if not self.variance.any():
            return self.usable
        slot, squares = self.stream.slot, (self.value - self.usual) ** 2
        # Two readings that disagree lie equally far from their median. They stay. So does the first
        # of some repeats, which a slow detector leaves between the mask before and its own.
        spread = np.maximum(self.variance, medians(slot, squares)[slot] / MEDIAN_OF_CHI_SQUARE)
        before = np.roll(self.usual, 1)
        step = before - medians(slot, before)[slot]
        return np.asarray(
            self.usable * trust(np.sqrt(squares / (spread + (step / SPIKE_SIGMAS) ** 2)))
        )


class HalfLightFit:
    """A fit of each stop's half-light level (half of all-on), with the masks' residuals from it.

    Each mask reads a `share` of that level, plus its pattern's value. That value is as likely above
    0 as below, and the two masks of a split pair cancel it. So the readings are averaged in
    *groups*: one for each pattern at each stop, and one for all-off.

    Attributes:
        first: One reading of each group.
        level, level_variance: The half-light level of each visit.
        residual, variance, weight: One value for each group.
    """

    def __init__(self, repeats: Repeats, share: Array) -> None:
        stream, trusted = repeats.stream, repeats.trusted
        paired = (stream.pattern > 0) & (stream.masks.count == 2)
        key = (stream.visit * stream.side**2 + stream.pattern) * 2 + ((stream.sign < 0) & ~paired)
        self.first, self.group = np.unique(key, True, True)[1:]
        if stream.masks.count == 2:  # Half a pair says nothing of the sum.
            trusted = np.where(paired, trusted.reshape(-1, 2).min(axis=1).repeat(2), trusted)
        self.trusted, self.share = trusted, share[self.first]
        self.visit, self.pattern = numbered(stream.visit[self.first]), stream.pattern[self.first]
        count = np.bincount(self.group, trusted)
        self.mean, seen = self.means(repeats.value), count > 0.5
        noise = self.means(repeats.variance) / np.maximum(count, 0.5)
        level, ring, others = stream.level[self.first], stream.ring[self.first], self.pattern > 0

        # Under single masks, all-on's own noise makes a spot just as a leak does, unless other
        # stops average it out. So it is not allowed to explain a mismatch.
        exact = stream.masks.count == 1 and not (noise.any() and self.visit.any())
        self.weight = seen * 4.0**level
        for _ in range(3):
            self.residual = self.centred(self.mean)
            total = np.bincount(self.visit, self.weight * self.share**2)[self.visit] + 1e-300
            free = (1 - self.weight * self.share**2 / total) * seen * others
            squares = self.residual**2 / np.maximum(free, 0.1)
            usual = by_cell(squares, free, level, ring)
            usual = by_cell(np.minimum(squares, SPIKE_SIGMAS**2 * usual), free, level, ring)
            own = noise if noise.any() else usual[others].min()
            own = own * (_EXACT if exact else 1)
            self.variance = np.where(others, np.maximum(usual, noise), own)
            self.variance = self.variance + rounding(repeats.value)
            far = trust(np.abs(self.residual) / np.sqrt(self.variance) * others)
            self.weight = seen * far / self.variance
        self.residual = self.centred(self.mean)
        self.level_variance = 1 / (np.bincount(self.visit, self.weight * self.share**2) + 1e-300)
        self.level = self.level_of(self.mean)

    def means(self, values: Array) -> Array:
        return mean_in(self.group, values, self.trusted)

    def level_of(self, means: Array, chosen: Array | float = 1.0) -> Array:
        weight = chosen * self.weight * self.share
        total = np.bincount(self.visit, weight * self.share) + 1e-300
        return np.asarray(np.bincount(self.visit, weight * means) / total)

    def centred(self, means: Array) -> Array:
        """The groups' `means` less what their stop's half-light level explains."""
        return np.asarray(means - self.share * self.level_of(means)[self.visit])

    @property
    def beyond_all_on(self) -> Array:
        """For each visit, the half-light level from the other masks less that from all-on.

        A part that follows the level is always taken, as a leak too slight to report would give.
        The rest is taken where it is beyond chance.
        """
        parts = (self.pattern > 0, self.pattern == 0)
        totals = [np.bincount(self.visit, each * self.weight * self.share**2) for each in parts]
        weight = totals[0] * totals[1] / (totals[0] + totals[1] + 1e-300)
        apart = np.subtract(*(self.level_of(self.mean, each) for each in parts)) * (weight > 0)
        level = self.level * weight
        steady = self.level * (level @ apart) / (level @ self.level + 1e-300)
        chance = 2 * EVIDENCE / (weight + 1e-100)
        rest = (apart - steady) * (1 - chance / np.maximum((apart - steady) ** 2, chance))
        return np.asarray(steady + rest)

    @property
    def sure_level(self) -> Array:
        """The half-light level at each reading, shrunk to 0 where it may be noise."""
        chance = SPIKE_SIGMAS**2 * self.level_variance
        kept = 1 - chance / np.maximum(self.level**2, chance)
        return np.asarray((self.level * kept)[self.visit][self.group])
