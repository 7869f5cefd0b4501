"""Rewriting every reading as an ideal instrument would have made it.

Each pattern's spectrum is estimated by Bayesian regression through the fitted instrument. A reading
then becomes

    what the ideal instrument would read of that spectrum + (the reading's residual) / gain.

So whatever the regression misses stays in the data, for the method to find. The regressors are the
fit's few spectra. Where those leave signal behind, as in a sample whose spectra vary continuously,
wavelets are added.
"""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from ..core.algebra import power
from ..core.arrays import Array, Indices
from ..core.subbands import octave
from .fit import Fit
from .instrument import Fringes, waves
from .scan import Scan
from .scatter import DETECTOR, FLICKER, SPIKE_SIGMAS, Surprise, refit_factors

# A level's variances are learned on a sample of this many readings or patterns, in these rounds.
_SAMPLE_READINGS, _SAMPLE_PATTERNS, _ROUNDS = 4000, 256, 3
# The most values in one batch of design matrices.
_BATCH = 2**18
_THREADS = 2
# Images keep about this share of their power from one level to the next finer.
_FINER = 0.15
# Wavelets are added where the signal left behind is this share of the noise, or more...
_LEFT_BEHIND = 0.5
# ...and a pattern was read at this many stops, so that one reading says something of another.
_LEAST_STOPS, _MOST_WAVELETS = 20, 256
_SPIKE_ROUNDS, _HEAVY_TAILS = 12, 3.0


class Corrected(NamedTuple):
    """One entry for each reading of the scan, in its order.

    Attributes:
        value: As the ideal instrument would read it.
        fitted: The regression's value for the real instrument.
        sigmas: How far the reading lies from what the others predict, in standard deviations.
        leverage: The share of `fitted` that comes from the reading itself.
        guessed: The variance of the part of `value` that rests on the regression.
        doubt: The regression's own squared error in the cube, shared out among the readings.
        sign: −1 if the ideal samples were turned over, to look more like the real ones.
    """

    value: Array
    fitted: Array
    sigmas: Array
    leverage: Array
    guessed: Array
    doubt: Array
    sign: int


@dataclass(frozen=True, eq=False)
class _Regression:
    """One level's regressors, with their prior and the variance left at each distance from ZPD."""

    fit: Fit
    fringes: Fringes
    spectra: Array
    prior: Array
    left: Array

    def distance(self, scan: Scan) -> Indices:
        """Octaves of the distance from ZPD."""
        steps = np.abs(scan.position - self.fit.centre).astype(np.int64)
        return np.minimum(octave(steps // 4), len(self.left) - 1)

    def noise(self, scan: Scan) -> Array:
        signal = scan.value - self.fit.instrument.dark
        factors = self.fit.scatter.factors
        return np.asarray(factors[DETECTOR] * scan.variance + factors[FLICKER] * signal**2)

    def solve(self, scan: Scan, ideal: Array | None = None) -> "_Solution":
        """`ideal` holds the regressors' ideal readings, one row for each reading."""
        instrument, rank = self.fit.instrument, len(self.fit.spectra.coefficients)
        gains = instrument.gains(scan)
        rows = instrument.responses(scan, self.fringes, self.spectra) * gains[:, None]
        known = instrument.dark + rows[:, :rank] @ self.fit.images.base
        layout = _Layout(scan.pattern)
        design, target = layout.padded(rows), layout.padded(scan.value - known)
        noise, left = self.noise(scan), self.left[self.distance(scan)]
        variance = layout.padded(noise + left, 1.0)
        weight, precision = layout.padded(1 / (noise + left)), np.linalg.inv(self.prior)
        # Signal that is left behind has heavier tails than noise, so a spike must stand out more.
        tolerance = layout.padded(1 + _HEAVY_TAILS * left / (noise + left), 1.0)
        mean = np.empty((len(design), len(precision)))
        covariance = np.empty((len(design), *precision.shape))
        miss, doubt = np.empty((2, *target.shape))
        todo: Array | slice = slice(None)
        for _ in range(_SPIKE_ROUNDS):
            weighted = (design[todo] * weight[todo, :, None]).mT
            covariance[todo] = np.linalg.inv(weighted @ design[todo] + precision)
            mean[todo] = (covariance[todo] @ (weighted @ target[todo, :, None]))[..., 0]
            residual = target[todo] - (design[todo] @ mean[todo, :, None])[..., 0]
            unsure = np.einsum("pnk,pnk->pn", design[todo] @ covariance[todo], design[todo])
            miss[todo], doubt[todo] = Surprise.of(residual, np.maximum(unsure, 0), weight[todo])
            # One spike makes its pattern's other readings look wrong, so the worst go first.
            unexplained = doubt * (len(precision) > rank) / (variance + doubt)
            sigmas = Surprise(miss, doubt).sigmas(variance)
            sigmas /= np.maximum(tolerance, 1 + _HEAVY_TAILS * unexplained)
            worst = np.max(sigmas * (weight > 0), axis=1, keepdims=True)
            share = np.where(doubt > 0.1 * variance, 0.999, 0.3)
            wild = (weight > 0) & (sigmas > np.maximum(SPIKE_SIGMAS, share * worst))
            if not len(todo := np.flatnonzero(wild.any(axis=1))):
                break
            weight[wild] = 0
        fitted = known + layout.flat((design @ mean[..., None])[..., 0])
        surprise = Surprise(layout.flat(miss), layout.flat(doubt))
        value = guessed = fitted
        if ideal is not None:
            step = layout.padded(ideal) - design / layout.padded(gains, 1.0)[..., None]
            value = (scan.value - known) / gains + layout.flat((step @ mean[..., None])[..., 0])
            # Add what makes the same regression, run on the ideal slots, give the same answer.
            slots, scale = layout.padded(ideal), layout.padded(gains, 1.0)
            residual = weight * scale * (target - (design @ mean[..., None])[..., 0])
            normal = (slots * (weight * scale**2)[..., None]).mT @ slots + precision
            extra = np.linalg.solve(normal, -step.mT @ residual[..., None])
            value = value + layout.flat((slots @ extra)[..., 0])
            guessed = layout.flat(np.einsum("pnk,pnk->pn", step @ covariance, step))
        return _Solution(mean, covariance, fitted, surprise, layout.flat(sigmas), value, guessed)

    def learned(self, sample: Scan) -> "_Regression":
        """With the prior and the leftover variance fitted to these readings."""
        current, rank = self, len(self.fit.spectra.coefficients)
        cells = np.equal.outer(np.arange(len(self.left)), self.distance(sample))
        noise = self.noise(sample)
        for _ in range(_ROUNDS):
            mean, covariance, _, surprise, *_ = current.solve(sample)
            surprise = Surprise(surprise.miss, surprise.doubt + noise)
            left = refit_factors(current.left, cells + 1e-9, surprise)
            prior = np.zeros_like(current.prior)
            own = slice(rank)
            prior[own, own] = _covariance(
                current.prior[own, own], mean[:, own], covariance[:, own, own]
            )
            variance = np.diag(current.prior)[rank:]
            found = np.sum(mean[:, rank:] ** 2, axis=0) / variance
            seen = np.sum(1 - np.einsum("pkk->pk", covariance)[:, rank:] / variance, axis=0)
            overall = (found.sum() + 1e-9) / (seen.sum() + 1e-9)
            prior[rank:, rank:] = np.diag(variance * (found + 4 * overall) / (seen + 4))
            current = replace(current, prior=prior, left=left)
        return current

    def with_wavelets(self, sample: Scan) -> "_Regression":
        """Hand what is left behind to the wavelets where the sample emits, if that is worth it."""
        left = self.left[self.distance(sample)]
        stops = len(np.unique(sample.pattern * len(sample.stops) + sample.stop))
        stops //= len(np.unique(sample.pattern))
        if stops < _LEAST_STOPS or left.mean() < _LEFT_BEHIND * np.median(self.noise(sample)):
            return self
        # What is left behind is rougher than the spectra themselves.
        envelope = np.sqrt(self.fit.spectra.envelope[:-1])
        count = min(2 * stops, _MOST_WAVELETS, int(np.sum(envelope > 2e-3 * envelope.max())))
        best = np.argsort(-envelope)[:count]
        extra, variance = self.fit.spectra.atoms.rows[best].toarray(), envelope[best]
        reach = variance @ self.fringes.of(extra)[:, sample.stop] ** 2
        variance = variance * left.sum() / reach.sum()
        if self.fit.has_level:
            extra = np.vstack([extra, np.eye(1, sample.bands + 1, sample.bands)])
            variance = np.append(variance, left.mean())
        prior = np.diag(np.append(np.zeros(len(self.prior)), variance))
        prior[: len(self.prior), : len(self.prior)] = self.prior
        spectra = np.vstack([self.spectra, extra])
        return replace(self, spectra=spectra, prior=prior, left=self.left / 10).learned(sample)


class _Solution(NamedTuple):
    mean: Array
    covariance: Array
    fitted: Array
    surprise: Surprise
    sigmas: Array
    value: Array
    guessed: Array


class _Layout:
    """Between one entry per reading and `(patterns, most readings of one pattern)`."""

    def __init__(self, pattern: Indices) -> None:
        first, which, counts = np.unique(pattern, True, True, True)[1:]
        self._shape = (len(first), int(counts.max()))
        self._place = which * self._shape[1] + np.arange(len(pattern)) - first[which]

    def padded(self, values: Array, fill: float = 0.0) -> Array:
        result = np.full((np.prod(self._shape), *values.shape[1:]), fill)
        result[self._place] = values
        return result.reshape(*self._shape, *values.shape[1:])

    def flat(self, values: Array) -> Array:
        return values.take(self._place)


def _covariance(prior: Array, mean: Array, covariance: Array) -> Array:
    """MacKay's update, in which the old prior counts for as much as two patterns."""
    root, whiten = power(prior, 0.5), power(prior, -0.5)
    seen = (len(mean) + 2) * np.eye(len(prior)) - whiten @ covariance.sum(axis=0) @ whiten
    change = root @ power(seen, -0.5, 2) @ whiten
    return power(change @ (mean.T @ mean + 2 * prior) @ change.T, 1)


def correct(scan: Scan, fit: Fit, opd: Indices, sign: int) -> Corrected:
    """`opd` is the ideal slot that each reading of `scan` is to stand in."""
    fringes = fit.instrument.fringes(scan.stops)
    ideal = sign * waves(np.arange(scan.bands + 1.0), scan.bands).real
    result = Corrected._make([*np.empty((6, len(scan))), sign])

    def fill(regression: _Regression, table: Array, at: slice) -> None:
        some = scan.select(at)
        solution = regression.solve(some, table.take(np.abs(opd[at]), axis=0))
        result.value[at], result.fitted[at] = solution.value, solution.fitted
        result.sigmas[at], result.guessed[at] = solution.sigmas, solution.guessed
        variance = regression.noise(some) + regression.left[regression.distance(some)]
        result.leverage[at] = solution.surprise.doubt / (solution.surprise.doubt + variance)
        which, readings = np.unique(some.pattern, False, True, True)[1:]
        gram = regression.spectra[:, :-1] @ regression.spectra[:, :-1].T
        result.doubt[at] = (np.tensordot(solution.covariance, gram) / readings)[which]

    def batches(regression: _Regression, at: slice) -> list[Future[None]]:
        part = scan.select(at)
        regression = regression.with_wavelets(_sample(part))
        table = np.ascontiguousarray((regression.spectra[:, :-1] @ ideal).T)
        counts = np.bincount(part.pattern - part.pattern[0])
        size = max(_BATCH // (len(table[0]) * max(counts.max(), len(table[0]))), 1)
        cuts = np.unique(np.append(np.append(0, np.cumsum(counts))[::size], len(part))) + at.start
        return [pool.submit(fill, regression, table, slice(*pair)) for pair in pairwise(cuts)]

    # The batches are independent, and NumPy lets go of the interpreter while it works on one.
    with ThreadPoolExecutor(_THREADS) as pool:
        levels = [pool.submit(batches, *level) for level in _levels(scan, fit, fringes)]
        for batch in [batch for level in levels for batch in level.result()]:
            batch.result()
    if not np.isfinite(result.value).all():
        raise FloatingPointError("the correction overflowed")
    return result


def _levels(scan: Scan, fit: Fit, fringes: Fringes) -> Iterator[tuple[_Regression, slice]]:
    """Each spatial level's regression on the fit's spectra, and its readings."""
    priors, edges = fit.images.prior, np.searchsorted(scan.level, np.arange(scan.level[-1] + 2))
    prior = priors[0]
    for level, at in enumerate(starmap(slice, pairwise(edges))):
        if at.start == at.stop:
            continue
        sample = _sample(scan.select(at))
        prior = priors[level] if level < len(priors) else _FINER * prior
        noise = np.median(sample.variance) * fit.scatter.factors[DETECTOR]
        left = np.full(octave(np.array(scan.bands // 4)) + 1, noise)
        regression = _Regression(fit, fringes, fit.spectra.values, power(prior, 1), left)
        regression = regression.learned(sample)
        prior = regression.prior
        yield regression, at


def _sample(part: Scan) -> Scan:
    """Evenly spaced patterns of one level."""
    patterns = np.unique(part.pattern)
    wanted = np.clip(_SAMPLE_READINGS * len(patterns) // len(part), 12, _SAMPLE_PATTERNS)
    return part.select(np.isin(part.pattern, patterns[:: len(patterns) // wanted | 1]))
