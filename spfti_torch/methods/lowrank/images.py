"""The Hadamard coefficients of the components' images, given their spectra.

Those of one pattern are Gaussian, with one covariance for each spatial level. What the components
leave is treated as further noise, whose variance is a factor for the level times one for the
frequency.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...core.algebra import inverse, power, triangle, weighted_sums
from ...core.arrays import Array, Indices
from ...core.subbands import octave
from .slots import Slots
from .spectra import Spectra

# The common shape counts for as much as this many patterns of a level.
_PRIOR_PATTERNS = 4.0


class Evidence(NamedTuple):
    """The slots' precisions and their products with the means, as `(patterns, bands)`."""

    weight: csr_array
    weighted: csr_array

    @classmethod
    def of(cls, slots: Slots, leftover: Array) -> "Evidence":
        weight = 1 / (1 / slots.weight + leftover[slots.level, slots.frequency])
        return cls(slots.table(weight), slots.table(weight * slots.mean))


@dataclass(frozen=True, eq=False)
class Images:
    """A Gaussian belief about each pattern's coefficients. Patterns are on the last axis.

    Attributes:
        normal: The precision that the data give, without the prior's.
    """

    mean: Array
    covariance: Array
    normal: Array


def fit_images(evidence: Evidence, levels: list[slice], spectra: Spectra, prior: Array) -> Images:
    normal = weighted_sums(spectra.second_moment, evidence.weight.T)
    moment = np.ascontiguousarray((evidence.weighted @ spectra.folded.T).T)
    total = normal.copy()
    for level, precision in zip(levels, power(prior, -1), strict=False):
        total[..., level] += precision[..., None]
    covariance = inverse(total)
    return Images(np.einsum("rsp,sp->rp", covariance, moment), covariance, normal)


def update_prior(slots: Slots, images: Images, prior: Array) -> Array:
    """MacKay's update of the `(levels, rank, rank)` covariances, drawn towards a common shape."""
    levels, counts = slots.levels, slots.counts
    power_of = np.stack([images.mean[:, at] @ images.mean[:, at].T for at in levels])
    doubt = np.stack([images.covariance[..., at].sum(axis=2) for at in levels])
    size = np.einsum("grr->g", prior)[:, None, None]
    common = size * np.average(prior / size, 0, np.minimum(counts, 200) ** 0.5)
    root, whiten = power(prior, 0.5), power(prior, -0.5)
    seen = (counts + _PRIOR_PATTERNS)[:, None, None] * np.eye(
        len(images.mean)
    ) - whiten @ doubt @ whiten
    change = root @ power(seen, -0.5, _PRIOR_PATTERNS) @ whiten
    return np.asarray(change @ (power_of + _PRIOR_PATTERNS * common) @ np.swapaxes(change, 1, 2))


def predicted_variance(slots: Slots, spectra: Spectra, images: Images, share: float) -> Array:
    """Of the fit at each slot, where the images have this `share` of their covariance."""
    rows, cols, _ = triangle(len(images.mean))
    products = spectra.folded[rows] * spectra.folded[cols] * np.where(rows == cols, 1, 2)[:, None]
    by_pattern = np.vstack([images.covariance[rows, cols], images.mean**2])
    return slots.sample(by_pattern, np.vstack([share * products, spectra.variance]))


class Residuals(NamedTuple):
    """Each slot's precision, with its squared residual in that unit, as found and as expected."""

    slots: Slots
    leftover: Array
    weight: Array
    found: Array
    expected: Array

    @classmethod
    def of(cls, slots: Slots, spectra: Spectra, images: Images, leftover: Array) -> "Residuals":
        weight = 1 / (1 / slots.weight + leftover[slots.level, slots.frequency])
        error = slots.mean - slots.sample(images.mean, spectra.folded)
        doubt = predicted_variance(slots, spectra, images, 1)
        return cls(slots, leftover, weight, weight * error**2, np.maximum(1 - weight * doubt, 0.02))

    @property
    def _group(self) -> Indices:
        """Frequencies are pooled by half octaves."""
        return octave((np.arange(self.slots.bands) + 1) ** 2 // 4)

    def _pooled(self, values: Array) -> Array:
        return np.asarray(self.slots.totals(values) @ np.eye(self._group[-1] + 1)[self._group])

    def rescaled_leftover(self) -> Array:
        """MacKay's update of the `(levels, bands)` variance of what the components leave."""
        share = self.leftover[self.slots.level, self.slots.frequency] * self.weight
        found, expected = self._pooled(share * self.found), self._pooled(share * self.expected)
        overall = (found.sum() + 1e-9) / (expected.sum() + 1e-9)
        by_level = (found.sum(1) + overall) / (expected.sum(1) + 1)
        by_group = (found.sum(0) + 1) / (by_level @ expected + 1)
        change = np.clip(np.outer(by_level, by_group[self._group]), 1e-3, 1e3)
        return np.asarray(self.leftover * change)

    def missed_leftover(self) -> Array:
        """The variance that the residuals show beyond doubt, and the model lacks.

        MacKay's update creeps where the variance is far below the noise. This is a scoring step.
        """
        information = self._pooled((self.weight * self.expected) ** 2) + 1e-100
        excess = self._pooled(self.weight * (self.found - self.expected))
        sure = excess - 2.5 * np.sqrt(2 * information)
        enough = self._pooled(self.expected) >= 100
        return np.asarray((enough * np.maximum(sure, 0) / information)[:, self._group])
