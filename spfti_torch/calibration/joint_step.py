"""One Gauss–Newton step for the spectra and the instrument together, given the images.

Fitting the instrument to a finished cube fails, because the cube has taken up the defects. Here
the change of the components' interferograms at the stops,

    ΔF = (wavelets) Δc + (phase shapes) Δθ + F′ δ + F γ,

is solved for in one piece. The position errors `δ` and the flutter `γ` have Gaussian priors and
belong to one stop each, so a Schur complement removes them. A second one removes the wavelet
coefficients `c`, and leaves the small system on which `Terms` chooses what to keep.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack

from ..core.arrays import Array
from .equations import Equations
from .instrument import Fringes
from .spectra import Spectra
from .terms import GAIN, PHASE, Terms

# The dense system holds this many coefficients at most. The cost grows with its cube.
_MOST_COEFFICIENTS = 440
# A coefficient is left out while its prior variance is this small a share of its noise.
_INVISIBLE = 0.1
# The largest step that the linear model is trusted for: radians of phase (RMS), OPD steps, and
# log gain.
_PHASE_STEP, _SHIFT_STEP, _GAIN_STEP = 0.4, 0.3, 0.4
# The largest variances of the position error and the flutter.
_MOST_JITTER = (1.0, 0.04)
_LEAST_PAIRS = 6


class Jitter(NamedTuple):
    """Each stop's position error and flutter as `(stops, 2)`, and the two prior variances.

    `evidence` is the log of the odds that each kind is there at all.
    """

    values: Array
    variance: Array
    evidence: Array


class Step(NamedTuple):
    """The last two are computed only when they are called. See `Fit` for their meaning."""

    spectra: Spectra
    terms: Terms
    jitter: Jitter
    unseen: Callable[[], float]
    band_doubt: Callable[[], Array]


def joint_step(
    equations: Equations,
    fringes: Fringes,
    spectra: Spectra,
    terms: Terms,
    jitter: Jitter,
    stops: Array,
) -> Step:
    """`stops` are counted from the burst."""
    values = spectra.values
    atoms = spectra.atoms.rows[:, :-1] @ fringes.cosine
    atoms[-1] = 1
    normal, gradient, cross, terms_normal, terms_gradient = equations
    prior = spectra.prior
    reach = np.einsum("jrr->rj", normal) @ (atoms**2).T
    component, wavelet = _active(prior * reach)

    # The step starts from no jitter, and from no coefficients but the active ones.
    start = spectra.coefficients[component, wavelet]
    idle = spectra.coefficients.copy()
    idle[component, wavelet] = 0
    shapes = np.stack([fringes.slope(values).T, fringes.of(values).T], axis=2)
    undone = (idle @ atoms).T + _times(shapes, jitter.values)
    gradient = gradient + _times(normal, undone)
    terms_gradient = terms_gradient + np.einsum("jrt,jr->t", cross, undone)

    # Eliminate the jitter, in units of its prior.
    shapes = shapes * np.sqrt(jitter.variance)
    own_doubt = np.linalg.inv(shapes.mT @ normal @ shapes + np.eye(2))
    follow = own_doubt @ shapes.mT
    taken = shapes @ follow
    left = np.eye(len(values)) - normal @ taken
    flat = cross.reshape(-1, cross.shape[2])
    terms_normal = terms_normal - flat.T @ (taken @ cross).reshape(flat.shape)
    terms_gradient = terms_gradient - flat.T @ _times(taken, gradient).ravel()

    # Eliminate the coefficients, in units of their prior too.
    spread = np.sqrt(prior[component, wavelet])
    design = atoms[wavelet] * spread[:, None]
    owners = [slice(*np.searchsorted(component, [r, r + 1])) for r in range(len(values))]
    covariance = _inverse_normal(design, left @ normal, owners)
    sides = left @ np.concatenate([cross, gradient[..., None]], axis=2)
    sides = np.vstack([design[own] @ sides[:, r] for r, own in enumerate(owners)])
    sides[:, -1] -= start / spread
    solved = covariance @ sides
    terms_normal = terms_normal - sides[:, :-1].T @ solved[:, :-1]
    terms_gradient = terms_gradient - sides[:, :-1].T @ solved[:, -1]

    now = terms.weights[: len(terms_normal)]
    aim = terms.chosen_by_evidence(terms_normal, terms_gradient + terms_normal @ now)
    aim = _damped(terms, aim, values)
    change = aim.weights[: len(now)] - now
    moved = np.zeros_like(idle)
    moved[component, wavelet] = spread * (solved[:, -1] - solved[:, :-1] @ change)
    rest = gradient - _times(normal, (moved @ atoms).T) - cross @ change
    found = _times(follow, rest)

    doubt = _interferogram_doubt(design, covariance, owners)
    pull = follow @ normal
    remaining = np.einsum("jaa->ja", own_doubt + pull @ doubt @ pull.mT)
    doubt = left.mT @ doubt @ left + taken

    coefficients, determined = spectra.coefficients - idle + moved, prior * reach
    determined /= 1 + determined
    # An idle coefficient is given what it would get alone, so that it can come back.
    trial = (_times(left, rest).T @ atoms.T) * prior * (1 - determined)
    trial[component, wavelet] = coefficients[component, wavelet]
    determined[component, wavelet] = np.clip(1 - np.diag(covariance), 1e-12, 1)
    envelope = spectra.next_envelope(trial**2 / prior, determined, prior * reach)
    freedom = np.bincount(component, determined[component, wavelet], len(values))

    def parts(own: slice) -> Array:
        return np.asarray(spectra.atoms.rows[wavelet[own]][:, :-1].toarray() * spread[own, None])

    def unseen() -> float:
        added = covariance - _inverse_normal(design, normal, owners)
        used = np.flatnonzero(aim.chosen[: len(now)])
        precision = terms_normal[np.ix_(used, used)] + np.diag(aim.spread[used] ** -2.0)
        added += solved[:, used] @ np.linalg.solve(precision, solved[:, used].T)
        return max(
            sum(np.sum(added[own, own] * (parts(own) @ parts(own).T)) for own in owners), 0.0
        )

    def band_doubt() -> Array:
        first = parts(owners[0])
        variance = np.sum(first * (covariance[owners[0], owners[0]] @ first), axis=0)
        return np.asarray(np.sqrt(np.abs(variance)))

    updated = Spectra(spectra.atoms, coefficients, envelope, freedom, doubt)
    jitter = _updated(jitter, found, remaining, 1 - np.einsum("jaa->ja", own_doubt), stops)
    return Step(updated, aim, jitter, unseen, band_doubt)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("jrs,js->jr", matrices, vectors))


def _active(visibility: Array) -> tuple[Array, ...]:
    """The components and wavelets of the coefficients to solve for, sorted by component."""
    ranked = np.sort(visibility, axis=None)[::-1]
    least = max(_INVISIBLE, ranked[min(_MOST_COEFFICIENTS, len(ranked) - 1)])
    return np.nonzero((visibility > least) | (visibility == visibility.max(1, keepdims=True)))


def _inverse_normal(design: Array, normal: Array, owners: list[slice]) -> Array:
    """The coefficients' posterior covariance, in units of their prior."""
    precision = np.eye(len(design))
    for r, own in enumerate(owners):
        for s, other in enumerate(owners[: r + 1]):
            precision[own, other] += (design[own] * normal[:, r, s]) @ design[other].T
    precision[np.diag_indices(len(design))] *= 1 + 1e-11
    factor = lapack.dtrtri(cholesky(precision, True, check_finite=False), lower=1)[0]
    return np.asarray(factor.T @ factor)


def _interferogram_doubt(design: Array, covariance: Array, owners: list[slice]) -> Array:
    doubt = np.empty((design.shape[1], len(owners), len(owners)))
    for r, own in enumerate(owners):
        for s, other in enumerate(owners[: r + 1]):
            both = np.einsum("aj,aj->j", design[own], covariance[own, other] @ design[other])
            doubt[:, r, s] = doubt[:, s, r] = both
    return doubt


def _damped(terms: Terms, aim: Terms, values: Array) -> Terms:
    power = np.sum(values[:, :-1] ** 2, axis=0)
    turn = (aim.weights - terms.weights)[PHASE] @ terms.phases
    size = np.sqrt(power @ turn**2 / (power.sum() + 1e-300))
    size = max(size / _PHASE_STEP, np.abs(aim.warp - terms.warp).max() / (2 * _SHIFT_STEP))
    size = max(size, np.abs(aim.weights - terms.weights)[GAIN].sum() / _GAIN_STEP)
    if size <= 1:
        return aim
    weights = terms.weights + (aim.weights - terms.weights) / size
    return replace(aim, weights=weights, chosen=aim.chosen | terms.chosen)


def _updated(jitter: Jitter, found: Array, remaining: Array, seen: Array, stops: Array) -> Jitter:
    """`found` and its variance `remaining` are in units of the prior.

    Signal that the components miss is the same at `+k` and `−k`, and could pass for jitter. So the
    variances are also learned from the half of the jitter that makes `+k` and `−k` differ, and the
    smaller answer counts. `seen` is how well each value would be known were the spectra exact.
    """
    remaining = np.clip(remaining, 1e-12, 1)
    evidence = 0.5 * np.sum(found**2 / remaining + np.log(remaining), axis=0)
    growth = np.sum(found**2, axis=0) / (np.sum(1 - remaining, axis=0) + 1e-9)
    opposite = np.searchsorted((stops[1:] + stops[:-1]) / 2, -stops)
    paired = (stops > 0.25) & (np.abs(stops[opposite] + stops) < 0.75)
    weight = np.minimum(seen, seen[opposite]) * paired[:, None]
    asymmetric = np.sum(weight * (found + found[opposite] * (1, -1)) ** 2, axis=0)
    expected = np.sum(weight * (seen + seen[opposite]), axis=0) + 1e-9
    if paired.sum() >= _LEAST_PAIRS:
        growth = np.minimum(growth, asymmetric / expected * (1 + 2 / np.sqrt(expected + 1)))
    else:
        evidence[1] = 0
    step = np.clip(found * np.sqrt(jitter.variance) - jitter.values, -_SHIFT_STEP, _SHIFT_STEP)
    variance = np.minimum(jitter.variance * np.clip(growth, 0.02, 10), _MOST_JITTER)
    return Jitter(jitter.values + step, variance, evidence)
