"""Variational EM for a few spectra times their images, from the measured slots alone."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .algebra import congruent, outer, power, weighted_sums
from .images import Evidence, Images, Residuals, fit_images, update_prior
from .slots import Slots
from .spectra import Atoms, Spectra, first_envelope, fit_spectra, strengths

MAX_RANK = 12
# Rounds at each resolution. The coarse patterns are the best sampled, and the cheapest.
_SCHEDULE = ((8, 5), (16, 4), (32, 2))
_FIRST_ROUNDS = 4
# A component is dropped once its energy is this small a share of the expected error.
_FAINT = 0.01


@dataclass(frozen=True, eq=False)
class Model:
    """The spectra, the images' covariance at each level, and the variance that is left over."""

    spectra: Spectra
    prior: Array
    leftover: Array

    @property
    def rank(self) -> int:
        return len(self.spectra.folded)

    def images(self, slots: Slots) -> Images:
        return fit_images(Evidence.of(slots, self.leftover), slots.levels, self.spectra, self.prior)


def fit_model(slots: Slots, basis: Atoms) -> Model:
    model = _first_model(slots.coarse(4), basis)
    # Each finer level gets one round to learn its own variances.
    finer = [(2**level, 1) for level in range(6, slots.side.bit_length())]
    for side, rounds in (*_SCHEDULE, *finer):
        part = slots.coarse(side)
        new_levels = len(part.levels) > len(model.prior)
        model = _extended(model, len(part.levels))
        for number in range(rounds):
            images = model.images(part)
            model = refit_variances(model, part, images)
            if number or not new_levels:
                model = refit_spectra(model, basis, part, images.mean, images.covariance)
    return model


def _first_model(corner: Slots, basis: Atoms) -> Model:
    """Fit each of the coarsest patterns a spectrum of its own, and keep what they share."""
    weight, mean = corner.table(corner.weight).toarray(), corner.table(corner.mean).toarray()
    normal = np.eye(len(mean))[..., None] * weight
    strength = np.sum(mean**2, axis=1) + 1e-3 * np.sum(mean**2) + 1e-9
    coefficients, envelope = np.zeros_like(mean), first_envelope(corner.bands)
    for _ in range(_FIRST_ROUNDS):
        own = fit_spectra(basis, normal, weight * mean, strength, envelope, coefficients, 2)
        envelope, coefficients = own.envelope, own.coefficients
        strength = strengths(coefficients, envelope, own.freedom)
    mix = np.linalg.svd(coefficients, full_matrices=False)[0][:, :MAX_RANK].T
    folded = mix @ own.folded
    spectra = Spectra(mix @ coefficients, folded, 0 * folded, envelope, mix**2 @ own.freedom)
    fade = 4.0 ** -np.arange(len(corner.levels))
    leftover = np.outer(fade, 1e-3 * strength.mean() * envelope @ basis.squared)
    return Model(spectra, fade[:, None, None] * np.eye(len(mix)), leftover)


def _extended(model: Model, levels: int) -> Model:
    """A first guess at finer levels: images lose about this much power in each."""
    source = np.minimum(np.arange(levels), len(model.prior) - 1)
    fade = 0.12 ** (np.arange(levels) - source)
    prior = model.prior[source] * fade[:, None, None]
    return replace(model, prior=prior, leftover=model.leftover[source] * fade[:, None] ** 0.5)


def refit_variances(model: Model, slots: Slots, images: Images) -> Model:
    return replace(
        model,
        prior=update_prior(slots, images, model.prior),
        leftover=Residuals.of(slots, model.spectra, images, model.leftover).rescaled_leftover(),
    )


def refit_spectra(
    model: Model, basis: Atoms, slots: Slots, mean: Array, covariance: Array
) -> Model:
    """Turn the components to their principal axes, drop those without evidence, and refit."""
    old, second = model.spectra, outer(mean) + covariance
    pooled = second.sum(axis=2)
    scaled = power(pooled, 0.5) @ old.coefficients
    energy, axes = np.linalg.eigh(scaled @ scaled.T)
    error = np.sum(covariance.sum(axis=2) * (old.folded @ old.folded.T))
    keep = max(min(np.sum(old.freedom > 1), np.sum(energy > _FAINT * error)), 1)
    axes = axes[:, ::-1].T[:keep]
    turn, start = axes @ power(pooled, -0.5), axes @ scaled
    strength = strengths(start, old.envelope, np.sort(old.freedom)[::-1][:keep])
    evidence = Evidence.of(slots, model.leftover)
    normal = congruent(turn, weighted_sums(second, evidence.weight))
    moment = turn @ (mean @ evidence.weighted)
    spectra = fit_spectra(basis, normal, moment, strength, old.envelope, start, len(start))
    return replace(model, spectra=spectra, prior=turn @ model.prior @ turn.T)
