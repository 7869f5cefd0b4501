"""The components' images, as a Gaussian belief about each pattern's coefficients."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.algebra import power
from ..core.arrays import Array
from .scan import Scan
from .spectra import Spectra

# The common shape of the levels' covariances counts for as much as this many patterns.
_PRIOR_PATTERNS = 3.0


class Images(NamedTuple):
    """`mean` is `(patterns, rank)`, and `covariance` is `(patterns, rank, rank)`.

    Attributes:
        base: The part of every `mean` that a 0/1 mask adds, which is the all-on pattern's own.
        prior: The covariance of the rest at each spatial level.
    """

    mean: Array
    covariance: Array
    base: Array
    prior: Array


def refit_images(
    scan: Scan, rows: Array, target: Array, weight: Array, doubt: Array, prior: Array
) -> Images:
    """The posterior for `target ≈ rows · coefficients`, and an EM step of the prior.

    `doubt` is the covariance of the rows at each stop.
    """
    rank, level = rows.shape[1], scan.level_of_pattern
    products = (rows[:, :, None] * rows[:, None]).reshape(len(scan), -1)
    normal = scan.by_pattern(weight) @ products + scan.table(weight) @ doubt.reshape(-1, rank**2)
    normal, moment = normal.reshape(-1, rank, rank), scan.by_pattern(weight * target) @ rows
    precision = power(prior, -1)[level]
    covariance, base = np.linalg.inv(normal + precision), np.zeros(rank)
    if scan.binary:  # All-on reads twice the base, and every other pattern scatters about it.
        passed = precision[1:] @ covariance[1:]
        evidence = 4 * (normal[0] + precision[0]) + np.sum(passed @ normal[1:], axis=0)
        base = np.linalg.solve(evidence, 2 * moment[0] + np.einsum("prs,ps->r", passed, moment[1:]))
        moment[1:] += precision[1:] @ base
        moment[0] = 2 * (normal[0] + precision[0]) @ base
    mean = np.einsum("prs,ps->pr", covariance, moment)

    own = mean - base * (level > 0)[:, None]
    member = np.equal.outer(np.arange(len(prior)), level) * (np.trace(normal, 0, 1, 2) > 0)
    totals = np.tensordot(member, own[:, :, None] * own[:, None] + covariance, 1)
    counts = member.sum(axis=1)[:, None, None]
    totals = np.where(counts > 0, totals, prior)
    size = np.trace(totals, 0, 1, 2)[:, None, None]
    common = np.average(totals / size, 0, np.sqrt(counts[:, 0, 0] + 1e-9))
    totals += _PRIOR_PATTERNS * common * size / np.maximum(counts, 1)
    return Images(mean, covariance, base, totals / (counts + _PRIOR_PATTERNS))


def principal_axes(
    scan: Scan, images: Images, spectra: Spectra, keep: int
) -> tuple[Images, Spectra]:
    """The same fit with orthonormal images and orthogonal spectra, cut to the `keep` strongest."""
    mean, covariance, base, prior = images
    seen = np.bincount(scan.pattern) > 0
    own = (mean - base)[seen]
    pooled = own.T @ own + covariance[seen].sum(axis=0)
    root = power(pooled, 0.5)
    fringes, level = np.hsplit(root @ spectra.coefficients, [-1])
    # A level counts for little here, or it would hide the order of the fringes' strengths.
    level *= min(0.01 * np.linalg.norm(fringes) / (np.linalg.norm(level) + 1e-300), 1)
    axes = np.linalg.eigh(fringes @ fringes.T + level @ level.T)[1][:, ::-1].T[:keep]
    turn, back = axes @ power(pooled, -0.5), axes @ root
    turned = replace(
        spectra,
        coefficients=back @ spectra.coefficients,
        freedom=np.sort(spectra.freedom)[::-1][:keep],
        doubt=back @ spectra.doubt @ back.T,
    )
    return Images(
        mean @ turn.T, turn @ covariance @ turn.T, turn @ base, turn @ prior @ turn.T
    ), turned
