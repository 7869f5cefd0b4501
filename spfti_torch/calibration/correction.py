"""Rewriting every reading as an ideal instrument would have made it.

Each pattern's spectrum is estimated by Gaussian regression through the fitted instrument. A reading
then becomes what the ideal instrument would read of that spectrum, plus its own noise. The
regressors are the fit's few spectra. Where those leave signal behind, as in a sample whose spectra
vary continuously, wavelets are added. This is the classical regression, with a better prior.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.algebra import power
from ..core.arrays import Array, Indices
from ..core.bases import waves
from ..core.variances import EVIDENCE, cost_of, fit_factors
from ..instrument.defects.phase import delay_of
from ..instrument.model import response_of
from ..instrument.response import own_rows
from .fit import Fit
from .noise import sample_of, trust
from .sample import wavelets

# The most values in one batch of design matrices, and the most products in one level's regression.
_BATCH, _MOST_WORK = 2**19, 2**35
# A wavelet is left out if its variance is this small a share of the noise on its coefficient.
_INVISIBLE = 0.02


class Corrected(NamedTuple):
    """The correction's results for each reading, in the scan's order and the cube's units.

    Attributes:
        ideal: What the ideal instrument would read of the pattern's spectrum.
        scatter: The reading's own deviation, which is added to `ideal`.
        residual: The reading less the regression's value for the real instrument.
        variance: The variance of the regression's value.
        guessed: The variance of the part of `ideal` that rests on the regression.
        error: The regression's own squared error in the cube, shared out among the readings.
    """

    ideal: Array
    scatter: Array
    residual: Array
    variance: Array
    guessed: Array
    error: Array
    weight: Array


def _further_spectra(fit: Fit, at: slice, residual: Array, noise: Array, measured: bool) -> Array:
    """Extra regressors for one level's residual: wavelets times their prior standard deviation.

    Their variance is a factor for the scale times the light nearby, and is fitted to the residuals.
    Unless the noise was `measured`, a part of the residuals may be further noise.
    """
    scan, signal, surprise = fit.scan, fit.signal, fit.surprise
    rows, scale, _ = wavelets(fit.known.bands, fit.sample.count)
    rows = np.pad(rows, ((0, 0), (0, 1)))
    rows[:, -1] = -signal.response.constant(rows)
    some = at.start + sample_of(at.stop - at.start)
    squares = (residual * (1 + fit.weight * surprise.variance))[some] ** 2
    known = (surprise.variance + noise)[some]
    further = (np.add(*fit.scatter) - noise)[some]
    if cost_of(squares, known) - cost_of(squares, known + further) < EVIDENCE:
        return rows[:0]
    light = rows**2 @ np.append(signal.light / signal.light.max() + 1e-3, 0)
    part = scan.select(some)
    reach = (
        response_of(fit.instrument, replace(part, side=1)).fringes(rows[:, :-1]) ** 2
        * light[:, None]
    )
    scales, scale = np.unique(scale, return_inverse=True)
    shapes = (np.equal.outer(np.arange(len(scales)), scale) @ reach)[:, part.stop]
    first = shapes.sum(axis=0) if measured else known
    factors = fit_factors(squares, np.vstack([first, shapes]), known * fit.noise_is_known)
    factors = factors[1:] + measured * factors[0]
    patterns = len(np.unique(scan.pattern[at]))
    each = (at.stop - at.start) / patterns
    seen = factors[scale] * (reach @ np.bincount(part.stop, 1 / known)) * each / len(some)
    most = min(3 * each, (_MOST_WORK / (patterns * each)) ** 0.5)
    best = np.argsort(-seen)[: min(int(most), np.sum(seen > _INVISIBLE))]
    return np.asarray(rows[best] * np.sqrt(factors[scale] * light)[best, None])


def _batches(pattern: Indices, width: int) -> Iterator[Indices]:
    """Indices of the readings as `(patterns, readings)`, with −1 to pad the shorter rows."""
    first, counts = np.unique(pattern, True, False, True)[1:]
    order = np.argsort(-counts, kind="stable")
    while len(order):
        longest = counts[order[0]]
        some, order = np.split(order, [max(_BATCH // (width * max(longest, width)), 1)])
        place = np.arange(longest)
        yield np.where(place < counts[some, None], first[some, None] + place, -1)


def _regression(
    real: Array, ideal: Array, target: Array, weight: Array, gram: Array, exact: bool
) -> list[Array]:
    """The fields of `Corrected` for a batch of patterns, by regression with a unit normal prior."""
    prior, weighted = np.eye(real.shape[2]), (real * weight[..., None]).mT
    covariance = np.linalg.inv(weighted @ real + prior)
    mean = covariance @ (weighted @ target[..., None])
    residual, step = target - (real @ mean)[..., 0], ideal - real
    # Add what makes the same regression, run on the ideal slots, give the same answer. That would
    # blow a misfit up, so it needs an `exact` model.
    extra = np.zeros_like(mean)
    if exact:
        normal = (ideal * weight[..., None]).mT @ ideal + prior
        extra = -np.linalg.solve(normal, step.mT @ (weight * residual)[..., None])
    variance, guessed = (np.einsum("pnk,pnk->pn", rows @ covariance, rows) for rows in (real, step))
    error = np.tensordot(covariance, gram)[:, None] * weight / weight.sum(axis=1, keepdims=True)
    return [
        (ideal @ mean)[..., 0],
        residual + (ideal @ extra)[..., 0],
        residual,
        variance,
        guessed,
        error,
        weight,
    ]


def ideal_samples(fit: Fit) -> tuple[Indices, Array]:
    """Each reading's best-matching ideal OPD index, and a sign that is −1 if it is inverted.

    The best match loses least in the correction. A sweep is shifted as a whole, to leave no gap.
    """
    signal, stops = fit.signal, fit.scan.stops
    opd, sign = stops.opd.copy(), np.ones(len(stops.opd))
    for way in np.unique(stops.backward):
        own = stops.backward == way
        late = np.median((stops.opd - stops.position - signal.response.shift)[own])
        phase = signal.response.phase[way] - signal.angles * late
        zpd = float(delay_of(phase, signal.light))
        trials = np.round(zpd) + np.arange(-4.0, 5)
        match = ((signal.light**2 * np.exp(1j * phase)) @ waves(trials, fit.known.bands)).real
        best = np.argmax(np.abs(match) * (1 - 0.02 * np.abs(trials - zpd)))
        opd[own], sign[own] = opd[own] - int(trials[best]), np.copysign(1, match[best])
    return opd[fit.scan.stop], sign[fit.scan.stop]


def _own_residual(fit: Fit) -> Array:
    """The fit's residual, less the error of all-on that all readings share under 0/1 masks."""
    scan, signal, mix = fit.scan, fit.signal, fit.signal.response.all_on
    residual = scan.value - signal.dark - signal.value
    if not mix:
        return np.asarray(residual)
    (noise, misfit), group, all_on = fit.scatter, scan.groups(), scan.pattern == 0
    share = 1 + all_on / mix
    weight = trust(fit.sigmas) * share / (noise + ~all_on * misfit * np.bincount(group)[group])
    totals, weights = (np.bincount(scan.stop, weight * part) for part in (residual, share))
    # It is shrunk, so that noise is not passed on.
    shared = np.maximum(totals**2 - 4 * weights, 0) * totals / (weights * totals**2 + 1e-300)
    return np.asarray(residual - shared[scan.stop])


def _without_level(ideal_waves: Array, reach: int) -> Array:
    """The ideal fringes less their constant level, which the lowest bands can imitate.

    Fringes die away from ZPD, so a constant that remains far from it counts as level.
    """
    bands = len(ideal_waves)
    tail = np.sin(np.pi * (np.arange(bands + 1) / reach).clip(max=1)) ** 2
    return np.asarray(ideal_waves - (ideal_waves @ tail)[:, None] / tail.sum())


def correct(fit: Fit, opd: Indices, sign: Array, repeats: Array | None) -> Corrected:
    """Estimate what an ideal instrument would read at the `opd` and `sign` of `ideal_samples`.

    `repeats` is the noise variance measured from repeats, if there were enough.
    """
    scan, signal, bands = fit.scan, fit.signal, fit.known.bands
    gain, ideal_waves = signal.response.gain, waves(np.arange(bands + 1.0), bands).real
    noise, misfit = fit.scatter
    if measured := repeats is not None:  # Further white variance is the sample's fine texture.
        noise, misfit = np.minimum(noise, repeats), misfit + np.maximum(noise - repeats, 0)
    if fit.sample.level:
        ideal_waves = _without_level(ideal_waves, np.abs(opd).max())
    own_residual = _own_residual(fit)
    result, trusted = np.empty((7, len(scan))), trust(fit.sigmas)
    edges = np.searchsorted(scan.pattern, [0, *4 ** np.arange(len(fit.sample.prior))])
    for prior, at in zip(fit.sample.prior, map(slice, edges, edges[1:]), strict=True):
        if at.start == at.stop:
            continue
        further = _further_spectra(
            fit, at, own_residual, noise * (fit.noise_is_known or 1e-3), measured
        )
        spectra, part = np.vstack([power(prior, 0.5) @ signal.spectra, further]), scan.select(at)
        response = response_of(fit.instrument, replace(part, side=1))
        terms = list(response.terms(spectra))
        ideal = ideal_waves.T @ spectra[:, :-1].T
        gram = 2 * ideal[:-1].T @ ideal[:-1] - np.outer(ideal[0], ideal[0])
        own = (power(prior, -0.5) @ signal.images).T
        # The extra wavelets explain most of the misfit, so the readings get more weight.
        weight = (
            trusted[at] * gain[at] ** 2 / (noise[at] + misfit[at] * (0.1 if len(further) else 1))
        )
        missed = own_residual[at] / gain[at]
        for index in _batches(part.pattern, len(spectra)):
            real = own_rows(terms, part.stop, index)
            # What other patterns add to a reading, as under 0/1 masks, stays subtracted.
            target = (
                missed[index]
                + (real[..., : own.shape[1]] @ own[part.pattern[index[:, 0]], :, None])[..., 0]
            )
            rows = ideal[np.abs(opd[at][index]).clip(max=bands)] * sign[at][index][..., None]
            found = _regression(
                real, rows, target, weight[index] * (index >= 0), gram, not fit.has_misfit
            )
            result[:, at.start + index[index >= 0]] = np.array(found)[:, index >= 0]
    if not np.isfinite(result).all():
        raise FloatingPointError("the correction overflowed")
    return Corrected(*result)
