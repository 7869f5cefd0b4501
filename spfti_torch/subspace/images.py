"""The Hadamard coefficients of the components' images, given their spectra.

Those of one pattern are Gaussian, with one covariance for each spatial level. What the components
leave is treated as further noise, whose variance is a factor for the level times one for the
frequency.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..core.algebra import inverse, power, roots, triangle, weighted_sums
from ..core.arrays import Array, Indices
from ..core.subbands import half_octave
from .slots import Slots
from .spectra import Spectra

# Each level's covariance is shrunk towards the levels' mean shape, weighted as this many patterns.
_PRIOR_PATTERNS = 4.0


class Evidence(NamedTuple):
    """The slots' precisions and their products with the means, as `(patterns, bands)`."""

    weight: csr_array
    weighted: csr_array

    @classmethod
    def of(cls, slots: Slots, leftover: Array) -> "Evidence":
        weight = slots.weight_with(leftover)
        return cls(slots.table(weight), slots.table(weight * slots.mean))


@dataclass(frozen=True, eq=False)
class Images:
    """The Gaussian posterior of the images' Hadamard coefficients. Patterns are the last axis.

    Attributes:
        normal: The precision that the data give, without the prior's.
    """

    mean: Array
    covariance: Array
    normal: Array


def fit_images(evidence: Evidence, levels: list[slice], spectra: Spectra, prior: Array) -> Images:
    normal = weighted_sums(spectra.second_moment, evidence.weight.T)
    moment = np.ascontiguousarray((evidence.weighted @ spectra.folded.T).T)
    return posterior(normal, moment, levels, prior)


def posterior(normal: Array, moment: Array, levels: list[slice], prior: Array) -> Images:
    """The images' posterior, from each pattern's normal equations and its level's prior."""
    total = normal.copy()
    for level, precision in zip(levels, power(prior, -1), strict=False):
        total[..., level] += precision[..., None]
    covariance = inverse(total)
    return Images(np.einsum("rsp,sp->rp", covariance, moment), covariance, normal)


def update_prior(slots: Slots, images: Images, prior: Array) -> Array:
    """MacKay's update of the `(levels, rank, rank)` covariances, drawn towards a common shape."""
    levels, counts = slots.levels, slots.counts
    power_of = np.stack([images.mean[:, at] @ images.mean[:, at].T for at in levels])
    unresolved = np.stack([images.covariance[..., at].sum(axis=2) for at in levels])
    size = np.einsum("grr->g", prior)[:, None, None]
    common = size * np.average(prior / size, 0, np.minimum(counts, 200) ** 0.5)
    root, whiten = roots(prior)
    seen = (counts + _PRIOR_PATTERNS)[:, None, None] * np.eye(
        len(images.mean)
    ) - whiten @ unresolved @ whiten
    change = root @ power(seen, -0.5, _PRIOR_PATTERNS) @ whiten
    return np.asarray(change @ (power_of + _PRIOR_PATTERNS * common) @ np.swapaxes(change, 1, 2))


def predicted_variance(slots: Slots, spectra: Spectra, mean: Array, covariance: Array) -> Array:
    """The variance of the fitted value at each slot, for images of this mean and covariance."""
    rows, cols, _ = triangle(len(mean))
    products = spectra.folded[rows] * spectra.folded[cols] * np.where(rows == cols, 1, 2)[:, None]
    by_pattern = np.vstack([covariance[rows, cols], mean**2])
    return slots.sample(by_pattern, np.vstack([products, spectra.variance]))


class Residuals(NamedTuple):
    """Each slot's precision, and its standardised squared residual, observed and expected."""

    slots: Slots
    leftover: Array
    weight: Array
    found: Array
    expected: Array

    @classmethod
    def of(cls, slots: Slots, spectra: Spectra, images: Images, leftover: Array) -> "Residuals":
        weight, found = slots.weight_with(leftover), slots.sample(images.mean, spectra.folded)
        found -= slots.mean
        found *= found
        found *= weight
        expected = predicted_variance(slots, spectra, images.mean, images.covariance)
        expected *= weight
        np.maximum(1 - expected, 0.02, out=expected)
        return cls(slots, leftover, weight, found, expected)

    @property
    def _group(self) -> Indices:
        """The half-octave group of each frequency, within which residuals are pooled."""
        distance = self.slots.distance
        return half_octave(np.arange(self.slots.bands) if distance is None else distance)

    def _pooled(self, values: Array, factor: Array | float = 1.0) -> Array:
        """Sum `values` by level and frequency group, with a `factor` per level and frequency."""
        group = self._group
        return np.asarray((factor * self.slots.totals(values)) @ np.eye(group.max() + 1)[group])

    def rescaled_leftover(self) -> Array:
        """MacKay's update of the `(levels, bands)` variance of what the components leave."""
        found, expected = (
            self._pooled(self.weight * squares, self.leftover)
            for squares in (self.found, self.expected)
        )
        overall = (found.sum() + 1e-9) / (expected.sum() + 1e-9)
        by_level = (found.sum(1) + overall) / (expected.sum(1) + 1)
        by_group = (found.sum(0) + 1) / (by_level @ expected + 1)
        change = np.clip(np.outer(by_level, by_group[self._group]), 1e-3, 1e3)
        return np.asarray(self.leftover * change)

    def missed_leftover(self) -> Array:
        """The significant residual variance beyond what the model expects, `(levels, bands)`.

        MacKay's update is slow where the variance is far below the noise. This is Fisher scoring.
        """
        information = self._pooled((self.weight * self.expected) ** 2) + 1e-100
        excess = self._pooled(self.weight * (self.found - self.expected))
        sure = excess - 2.5 * np.sqrt(2 * information)
        enough = self._pooled(self.expected) >= 100
        return np.asarray((enough * np.maximum(sure, 0) / information)[:, self._group])
