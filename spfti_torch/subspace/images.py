"""The Hadamard coefficients of the components' images, given their spectra.

Those of one pattern are Gaussian, with one covariance for each spatial level. What the components
leave is treated as further noise, whose variance is a factor for the level times one for the
frequency.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..subbands import octave
from .algebra import inverse, outer, power, traces, weighted_sums
from .slots import Slots
from .spectra import Spectra

# The common shape counts for as much as this many patterns of a level.
_PRIOR_PATTERNS = 4.0


class Evidence(NamedTuple):
    """The slots' precisions and their products with the means, as `(patterns, bands)`."""

    weight: Array
    weighted: Array

    @classmethod
    def of(cls, slots: Slots, leftover: Array) -> "Evidence":
        weight = 1 / (1 / slots.weight + leftover[slots.level, slots.frequency])
        return cls(slots.table(weight), slots.table(weight * slots.mean))


@dataclass(frozen=True, eq=False)
class Images:
    """A Gaussian belief about each pattern's coefficients. Patterns are on the last axis.

    Attributes:
        normal, moment: The data's normal equations, without the prior.
    """

    mean: Array
    covariance: Array
    normal: Array
    moment: Array


def posterior_covariance(normal: Array, levels: list[slice], prior: Array) -> Array:
    total = normal.copy()
    for level, precision in zip(levels, power(prior, -1), strict=False):
        total[..., level] += precision[..., None]
    return inverse(total)


def fit_images(evidence: Evidence, levels: list[slice], spectra: Spectra, prior: Array) -> Images:
    normal = weighted_sums(spectra.second_moment, evidence.weight.T)
    moment = spectra.folded @ evidence.weighted.T
    covariance = posterior_covariance(normal, levels, prior)
    return Images(np.einsum("rsp,sp->rp", covariance, moment), covariance, normal, moment)


def update_prior(images: Images, levels: list[slice], prior: Array) -> Array:
    """MacKay's update of the `(levels, rank, rank)` covariances, drawn towards a common shape."""
    counts = np.array([level.stop - level.start for level in levels])
    power_of = np.stack([images.mean[:, at] @ images.mean[:, at].T for at in levels])
    doubt = np.stack([images.covariance[..., at].sum(axis=2) for at in levels])
    size = np.einsum("grr->g", prior)[:, None, None]
    common = size * np.average(prior / size, 0, np.minimum(counts, 200) ** 0.5)
    root, whiten = power(prior, 0.5), power(prior, -0.5)
    seen = (counts + _PRIOR_PATTERNS)[:, None, None] * np.eye(len(images.mean)) - whiten @ doubt @ whiten
    change = root @ power(seen, -0.5) @ whiten
    return np.asarray(change @ (power_of + _PRIOR_PATTERNS * common) @ np.swapaxes(change, 1, 2))


def update_leftover(slots: Slots, spectra: Spectra, images: Images, leftover: Array) -> Array:
    """MacKay's update of the `(levels, bands)` variance of what the components leave."""
    variance = leftover[slots.level, slots.frequency]
    weight = 1 / (1 / slots.weight + variance)
    error = slots.mean - (images.mean.T @ spectra.folded).take(slots.index)
    doubt = traces(images.covariance, outer(spectra.folded)).take(slots.index)
    doubt += (np.square(images.mean).T @ spectra.variance).take(slots.index)
    # Frequencies are pooled by half octaves.
    group = octave((np.arange(slots.bands) + 1) ** 2 // 4)
    cell, shape = slots.level * (group[-1] + 1) + group[slots.frequency], (-1, group[-1] + 1)
    size = len(leftover) * shape[1]
    share = variance * weight
    found = np.bincount(cell, share * weight * error**2, size).reshape(shape)
    expected = np.bincount(cell, share * np.maximum(1 - weight * doubt, 0.02), size).reshape(shape)
    overall = (found.sum() + 1e-9) / (expected.sum() + 1e-9)
    by_level = (found.sum(1) + overall) / (expected.sum(1) + 1)
    by_group = (found.sum(0) + 1) / (by_level @ expected + 1)
    return np.asarray(leftover * np.clip(np.outer(by_level, by_group[group]), 1e-3, 1e3))
