"""Variational EM for a few spectra times their images, from the measured slots alone.

It maximises the evidence of `y[p, k] = Σ_r images[r, p] · spectra[r, k] + noise`. A round takes the
Gaussian posterior of the images, updates their variances, and takes the posterior of the spectra
(C. Bishop, "Variational principal components", ICANN 1999).
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.algebra import congruent, outer, roots, weighted_sums
from ..core.arrays import Array
from .images import Evidence, Images, Residuals, fit_images, update_prior
from .slots import Slots
from .spectra import Atoms, Spectra, fit_spectra, strengths

MAX_RANK = 12
# The most rounds at each resolution. The coarse patterns are the best sampled, and the cheapest.
_SCHEDULE = ((8, 14), (16, 12), (32, 2))
# A resolution is done once a round moves the fit by less than the error of this many patterns.
# The first rounds always run, since they move little while the variances are still guesses.
_SETTLED, _LEAST_ROUNDS = 4.0, 3
_FIRST_ROUNDS = 4
# A component is dropped once its energy is this small a share of the expected error.
_FAINT = 0.01
# A first guess at the ratio of the images' variance at one level to that at the next coarser.
_FINER = 0.12


@dataclass(frozen=True, eq=False)
class Subspace:
    """A low-rank model: spectra, their images' covariance at each level, and residual variance."""

    spectra: Spectra
    prior: Array
    leftover: Array

    @property
    def rank(self) -> int:
        return len(self.spectra.folded)

    def images(self, slots: Slots) -> Images:
        return fit_images(Evidence.of(slots, self.leftover), slots.levels, self.spectra, self.prior)


def fit_subspace(
    slots: Slots, basis: Atoms, schedule: tuple[tuple[int, int], ...] = _SCHEDULE
) -> Subspace:
    """Fit the low-rank model from coarse to fine. `schedule` holds `(side, most rounds)` pairs."""
    subspace = _first_subspace(slots.coarse(4), basis)
    # Each finer level gets one round to learn its own variances.
    finer = [(2**level, 1) for level in range(6, slots.side.bit_length())]
    for side, rounds in (*schedule, *finer):
        part = slots.coarse(side)
        new_levels = len(part.levels) > len(subspace.prior)
        subspace = extended(subspace, len(part.levels))
        fits = []
        for number in range(rounds):
            images = subspace.images(part)
            fits.append((images.mean, subspace.spectra.folded))
            settled = len(fits) >= _LEAST_ROUNDS and _has_settled(subspace, part, images, fits[-2])
            subspace = refit_variances(subspace, part, images)
            if number or not new_levels:
                subspace = refit_spectra(subspace, basis, part, images.mean, images.covariance)
            if settled:
                break
    return subspace


def _has_settled(
    subspace: Subspace, slots: Slots, images: Images, before: tuple[Array, Array]
) -> bool:
    """Whether the fitted values are near those of the images and spectra `before`."""
    spectra = subspace.spectra
    both, folded = np.vstack([images.mean, -before[0]]), np.vstack([spectra.folded, before[1]])
    moved = np.sum((both @ both.T) * (folded @ folded.T))
    error = np.sum(images.covariance.sum(axis=2) * (spectra.folded @ spectra.folded.T))
    error += np.sum(images.mean**2, axis=1) @ spectra.variance.sum(axis=1)
    error += np.sum((slots.counts[:, None] - slots.measured) * subspace.leftover)
    return bool(moved < _SETTLED * error / slots.side**2)


def _first_subspace(corner: Slots, basis: Atoms) -> Subspace:
    """The initial model: the principal components of spectra fitted to each coarse pattern."""
    weight, mean = corner.table(corner.weight).toarray(), corner.table(corner.mean).toarray()
    normal = np.eye(len(mean))[..., None] * weight
    strength = np.sum(mean**2, axis=1) + 1e-3 * np.sum(mean**2) + 1e-9
    coefficients, envelope = np.zeros((len(mean), len(basis.folded))), basis.envelope
    # Only two are solved exactly. Exact spectra for all would absorb an instrument's defects.
    for _ in range(_FIRST_ROUNDS):
        own = fit_spectra(basis, normal, weight * mean, strength, envelope, coefficients, 2)
        envelope, coefficients = own.envelope, own.coefficients
        strength = strengths(coefficients, envelope, own.freedom)
    mix = np.linalg.svd(coefficients, full_matrices=False)[0][:, :MAX_RANK].T
    folded = mix @ own.folded
    spectra = Spectra(mix @ coefficients, folded, 0 * folded, envelope, mix**2 @ own.freedom)
    fade = 4.0 ** -np.arange(len(corner.levels))
    leftover = np.outer(fade, 1e-3 * strength.mean() * envelope @ basis.squared)
    return Subspace(spectra, fade[:, None, None] * np.eye(len(mix)), leftover)


def extended(subspace: Subspace, levels: int) -> Subspace:
    """The model with its variances extrapolated to `levels` spatial levels, as a first guess."""
    source = np.minimum(np.arange(levels), len(subspace.prior) - 1)
    fade = _FINER ** (np.arange(levels) - source)
    prior = subspace.prior[source] * fade[:, None, None]
    return replace(subspace, prior=prior, leftover=subspace.leftover[source] * fade[:, None] ** 0.5)


def refit_variances(subspace: Subspace, slots: Slots, images: Images) -> Subspace:
    return replace(
        subspace,
        prior=update_prior(slots, images, subspace.prior),
        leftover=Residuals.of(
            slots, subspace.spectra, images, subspace.leftover
        ).rescaled_leftover(),
    )


def principal_axes(old: Spectra, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Rotate the components to orthonormal images and orthogonal spectra, and drop weak ones.

    Returns the matrix that transforms the images, and the new spectra's coefficients and strengths.
    """
    unresolved = covariance.sum(axis=2)
    root, whiten = roots(mean @ mean.T + unresolved)
    scaled = root @ old.coefficients
    energy, axes = np.linalg.eigh(scaled @ scaled.T)
    error = np.sum(unresolved * (old.folded @ old.folded.T))
    keep = max(min(np.sum(old.freedom > 1), np.sum(energy > _FAINT * error)), 1)
    axes = axes[:, ::-1].T[:keep]
    turn, start = axes @ whiten, axes @ scaled
    return turn, start, strengths(start, old.envelope, np.sort(old.freedom)[::-1][:keep])


def refit_spectra(
    subspace: Subspace, basis: Atoms, slots: Slots, mean: Array, covariance: Array
) -> Subspace:
    """Rotate the components to their principal axes, and refit their spectra."""
    old, second = subspace.spectra, outer(mean) + covariance
    turn, start, strength = principal_axes(old, mean, covariance)
    evidence = Evidence.of(slots, subspace.leftover)
    normal = congruent(turn, weighted_sums(second, evidence.weight))
    moment = turn @ (mean @ evidence.weighted)
    spectra = fit_spectra(basis, normal, moment, strength, old.envelope, start, len(start))
    return replace(subspace, spectra=spectra, prior=turn @ subspace.prior @ turn.T)
