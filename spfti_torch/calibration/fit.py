"""Fitting an instrument to the coarsest patterns, which are the brightest and the best sampled.

The readings are a few smooth spectra times their images, seen through the instrument. Variational
EM alternates between the images, the scatter that is left, and `joint_step`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..subspace.algebra import power
from .instrument import Fringes, Instrument, gain_basis
from .joint_step import Equations, Jitter, joint_step
from .scan import Scan, level_of
from .scatter import LIKE_SIGNAL, Surprise, refit_busyness, refit_factors, trust, variance_shapes
from .spectra import NO_LEVEL, Spectra
from .start import Burst, find_burst, group_delay, less_phase, pure_delay, smooth_phase
from .terms import DARK, DELAY, FADING, GAIN, PHASE, WARP, Terms, phase_basis, ramps, visible_gains

MAX_RANK = 8
# The fit takes at most this many repeats of a slot, this many readings and this many patterns.
_MOST_REPEATS, _MOST_READINGS, _MOST_PATTERNS = 3, 12_000, 512
_TRIAL_ROUNDS, _LEAST_ROUNDS, _MOST_ROUNDS = 3, 9, 18
# The fit has settled once a round changes its cost by less than this.
_CALM = 0.004
# No reading counts as surer than this multiple of its pattern's mean misfit.
_TAIL_DOUBT = 2.0
# From this round on the spectra are good enough to judge the finer defects by.
_SETTLED = 5
# From this round on a flexible defect must do this many times as much as the fit misses.
_PROVED, _STANDS_OUT = 8, 1.0
# In this round the lit bands are found again, since the burst showed them only roughly.
_RELAID = 3
# The steps on either side of ZPD that a first look at the phase needs.
_BURST_WIDTH = 12
# The log odds that position errors or flutter must reach.
_JITTER_EVIDENCE = 8.0
# Their standard deviations at the start. Too small a start lets the spectra take them up.
_FIRST_JITTER = (0.08, 0.01)
# The common shape of the images' covariances counts for as much as this many patterns.
_PRIOR_PATTERNS = 3.0


class Freedom(NamedTuple):
    """What the fit may find. `optics` covers ZPD, phase, position errors and drift.

    `phase` is that of a saved calibration, or None.
    """

    level: bool
    optics: bool
    dark: bool
    polarity: bool
    phase: Array | None


class Images(NamedTuple):
    """Each pattern's coefficients, `(patterns, rank)`, with their covariance.

    `base` is the part of `mean` that a 0/1 mask adds, which is the all-on pattern's own.
    """

    mean: Array
    covariance: Array
    base: Array


@dataclass(eq=False)
class Fit:
    """The state of the fit. `prior` is the images' covariance at each spatial level.

    `missed` is the energy of the signal that the components miss, and `left_behind` the same as a
    multiple of the noise's.
    """

    scan: Scan
    has_level: bool
    instrument: Instrument
    terms: Terms
    jitter: Jitter
    spectra: Spectra
    prior: Array
    factors: Array
    busyness: Array
    weight: Array
    images: Images
    unseen: Callable[[], Array]
    rounds: int = 0
    cost: float = np.inf
    missed: float = np.inf
    left_behind: float = np.inf

    @property
    def centre(self) -> float:
        """Where the burst is, in steps."""
        return group_delay(self.instrument.phase, self.all_on[:-1])

    @property
    def all_on(self) -> Array:
        """The spectrum of the all-on pattern, with its level."""
        return np.asarray((self.images.mean[0] - self.images.base) @ self.spectra.values)

    @property
    def _in_use(self) -> Array:
        return np.append(self.terms.chosen, self.jitter.variance > 0)

    def advance(self) -> bool:
        """One round. Returns whether the fit has settled."""
        scan, fringes = self.scan, self.instrument.fringes(self.scan.stops)
        gains = self.instrument.gains(scan)
        before, in_use = self.cost, self._in_use
        self._refit_images(fringes, gains)
        self._turn_to_principal_axes()
        signal, doubt = self._predict(fringes, gains)
        if self.rounds in (0, _RELAID + 1) and self.terms.allowed[DELAY]:
            visible = visible_gains(scan, self.weight * signal**2, self.centre, self.has_level)
            # A curved gain could hide a poor first phase, so it waits unless a level shows it.
            visible[2:] &= self.has_level or self.rounds > 0
            warps = self.rounds > 0 and self.terms.warps.any()
            self.terms = self.terms.allow(GAIN, visible).allow(WARP, bool(warps))
        if self.rounds == 1:
            self.terms = self.terms.allow(FADING, self.terms.allowed[GAIN][:2].any())
        if self.rounds == _RELAID:
            self._lay_out_anew()
        equations = self._equations(fringes, gains, signal, doubt)
        step = joint_step(
            equations, fringes, self.spectra, self.terms, self.jitter, scan.stops - self.centre
        )
        self.spectra, self.terms, self.jitter = step.spectra, step.terms, step.jitter
        self.unseen = step.unseen
        self.rounds += 1
        if self.rounds > _SETTLED:
            *standing_out, warped = self._standing_out(fringes) | (self.rounds < _PROVED)
            kept = (self.jitter.evidence > _JITTER_EVIDENCE) & standing_out
            self.terms = self.terms.allow(WARP, self.terms.allowed[WARP] & warped)
            self.jitter = Jitter(*(part * kept for part in self.jitter))
            self.terms = self.terms.allow(FADING, self.terms.chosen[FADING].any())
        self.instrument = self.terms.instrument(self.jitter.values, self.instrument.fades_with_opd)
        return abs(before - self.cost) < _CALM and np.array_equal(in_use, self._in_use)

    def _refit_images(self, fringes: Fringes, gains: Array) -> None:
        scan, rank = self.scan, len(self.spectra.coefficients)
        rows = self.instrument.responses(scan, fringes, self.spectra.values)
        weight = self.weight * gains**2
        products = (rows[:, :, None] * rows[:, None]).reshape(len(scan), -1)
        normal = scan.by_pattern(weight) @ products
        normal += scan.table(weight) @ self.spectra.doubt.reshape(-1, rank**2)
        normal = normal.reshape(-1, rank, rank)
        moment = scan.by_pattern(self.weight * gains * (scan.value - self.instrument.dark)) @ rows
        level = level_of(np.arange(scan.patterns))
        precision = power(self.prior, -1)[level]
        covariance = np.linalg.inv(normal + precision)
        base = covariance[0] @ moment[0] / 2 * scan.binary
        moment[1:] += precision[1:] @ base
        self.images = Images(np.einsum("prs,ps->pr", covariance, moment), covariance, base)

        own = self.images.mean - base * (level > 0)[:, None]
        second = own[:, :, None] * own[:, None] + covariance
        member = np.equal.outer(np.arange(len(self.prior)), level) * (np.trace(normal, 0, 1, 2) > 0)
        totals, counts = np.tensordot(member, second, 1), member.sum(axis=1)[:, None, None]
        totals = np.where(counts > 0, totals, self.prior)
        size = np.trace(totals, 0, 1, 2)[:, None, None]
        common = np.average(totals / size, 0, np.sqrt(counts[:, 0, 0] + 1e-9))
        self.prior = totals + _PRIOR_PATTERNS * common * size / np.maximum(counts, 1)
        self.prior /= counts + _PRIOR_PATTERNS

    def _turn_to_principal_axes(self) -> None:
        """Make the images uncorrelated and the spectra orthogonal, and drop idle components."""
        mean, covariance, base = self.images
        own, old = mean - base, self.spectra
        seen = np.bincount(self.scan.pattern, minlength=len(mean)) > 0
        pooled = own[seen].T @ own[seen] + covariance[seen].sum(axis=0)
        root = power(pooled, 0.5)
        scaled = root @ old.coefficients
        # A level counts for little here, or it would hide the order of the fringes' strengths.
        balance = np.linalg.norm(scaled[:, :-1]) / (np.linalg.norm(scaled[:, -1]) + 1e-300)
        ranked = np.column_stack([scaled[:, :-1], scaled[:, -1] * min(0.01 * balance, 1)])
        keep = max(np.sum(old.freedom > 1) + self.has_level, 1)
        axes = np.linalg.eigh(ranked @ ranked.T)[1][:, ::-1].T[:keep]
        turn, back = axes @ power(pooled, -0.5), axes @ root
        self.spectra = Spectra(
            old.atoms,
            back @ old.coefficients,
            old.envelope,
            np.sort(old.freedom)[::-1][:keep],
            back @ old.doubt @ back.T,
        )
        self.images = Images(mean @ turn.T, turn @ covariance @ turn.T, turn @ base)
        self.prior = turn @ self.prior @ turn.T

    def _predict(self, fringes: Fringes, gains: Array) -> tuple[Array, Array]:
        """The fitted readings and the images' doubt about them. This also refits the weights."""
        scan, values = self.scan, self.spectra.values
        rows = self.instrument.responses(scan, fringes, values) * gains[:, None]
        own = self.images.mean.take(scan.pattern, axis=0)
        signal = np.einsum("mr,mr->m", rows, own)
        doubt = _quadratic(self.images.covariance, scan.pattern, rows)
        both = doubt + gains**2 * _quadratic(self.spectra.doubt, scan.stop, own)
        residual = scan.value - self.instrument.dark - signal
        shapes = variance_shapes(scan, signal, signal - gains * (own @ values[:, -1]), self.centre)
        surprise = Surprise.of(residual, both, self.weight)
        left = shapes[LIKE_SIGNAL:].copy()
        shapes[LIKE_SIGNAL:] *= self.busyness[scan.pattern]
        self.factors = refit_factors(self.factors, shapes, surprise)
        noise = self.factors[:LIKE_SIGNAL] @ shapes[:LIKE_SIGNAL]
        left = self.factors[LIKE_SIGNAL:] @ left
        self.busyness = refit_busyness(self.busyness, scan.pattern, left, noise, surprise)
        variance = noise + self.busyness[scan.pattern] * left
        self.missed = float(np.sum(variance - noise))
        self.left_behind = self.missed / float(np.sum(noise))
        sigmas = surprise.sigmas(variance)
        # Misfit is no noise. Were the quiet tails trusted fully, the fit would give up the burst.
        typical = np.bincount(scan.pattern, variance - noise) / np.maximum(
            np.bincount(scan.pattern), 1
        )
        self.weight = trust(sigmas) / np.maximum(
            variance, noise + _TAIL_DOUBT * typical[scan.pattern]
        )
        # The mean of minus twice the log likelihood of each reading, given the others.
        self.cost = float(np.mean(np.minimum(sigmas**2, 25) + np.log(variance + surprise.doubt)))
        return signal, doubt

    def _standing_out(self, fringes: Fringes) -> Array:
        """Whether position errors, flutter and the smooth error each do more than the fit misses.

        They have so many values that they would take up a part of any misfit.
        """
        scan, values, own = self.scan, self.spectra.values, self.images.mean[self.scan.pattern]
        slope, fringe = (
            np.bincount(
                scan.stop, np.einsum("mr,rm->m", own, f(values)[:, scan.stop]) ** 2, len(scan.stops)
            )
            for f in (fringes.slope, fringes.of)
        )
        shift, flutter = self.jitter.values.T
        effects = np.array([slope @ shift**2, fringe @ flutter**2, slope @ self.terms.warp**2 / 3])
        return np.asarray(effects > _STANDS_OUT * self.missed)

    def _lay_out_anew(self) -> None:
        old = self.spectra
        light = np.linalg.norm(old.values[:, :-1], axis=0)
        new = Spectra.starting_at(old.values, light, old.envelope[-1], len(old.doubt))
        self.spectra = replace(
            new,
            coefficients=old.values @ new.atoms.rows.T,
            freedom=np.minimum(new.freedom, old.freedom),
        )
        self.terms = self.terms.centred_on(np.abs(self.all_on[:-1]))

    def _equations(self, fringes: Fringes, gains: Array, signal: Array, doubt: Array) -> Equations:
        scan, (mean, covariance, _), values = self.scan, self.images, self.spectra.values
        residual, own = scan.value - self.instrument.dark - signal, mean.take(scan.pattern, axis=0)
        second = mean[:, :, None] * mean[:, None] + covariance
        fades = bool(self.terms.allowed[FADING].any())
        if fades:  # The fading is fitted anew in each round.
            if (old := self.instrument.fading) is not None:
                faded = np.einsum("mr,rm->m", own, fringes.of(values @ old)[:, scan.stop])
                residual = residual + gains * self.instrument.clock(scan) * faded
            by_opd, by_time = self.terms.chosen[GAIN][:2]
            with_opd = bool((by_opd and not by_time) or not self.terms.allowed[GAIN][1])
            self.instrument = replace(self.instrument, fades_with_opd=with_opd)
            self.terms = self.terms.fading_anew(values, self.all_on)

        # A gain that is constant within a pattern is that pattern's own brightness.
        shapes = gain_basis(scan.time, scan.position, scan.bands)
        within = scan.by_pattern(self.weight * signal**2)
        shapes -= ((within @ shapes) / (within.sum(axis=1)[:, None] + 1e-300))[scan.pattern]
        jacobian = np.column_stack([signal[:, None] * shapes, np.ones(len(scan))])
        own_gradient = (self.weight * residual) @ jacobian
        own_gradient[:-1] -= (self.weight * doubt) @ shapes
        own_normal = (jacobian.T * self.weight) @ jacobian
        own_normal[:-1, :-1] += (shapes.T * (self.weight * doubt)) @ shapes

        def summed(factor: Array, matrices: Array) -> Array:
            table = scan.table(self.weight * gains**2 * factor).T
            return (table @ matrices.reshape(len(mean), -1)).reshape(-1, *matrices.shape[1:])

        def at_stops(factor: Array) -> tuple[Array, Array, Array]:
            """The equations of a change that each reading sees times `factor`."""
            weight = self.weight * gains * factor
            gradient = scan.by_stop(weight * residual) @ own
            gradient -= np.einsum("jrs,sj->jr", summed(factor, covariance), fringes.of(values))
            cross = np.stack([scan.by_stop(weight * one) @ jacobian for one in own.T], axis=1)
            return summed(factor, second), gradient, cross

        def total(left: Array, right: Array) -> Array:
            return np.asarray(np.tensordot(left, right, ((0, 1), (0, 1))))

        normal, gradient, cross = at_stops(np.ones(len(scan)))
        phase = self.terms.optical_shapes(fringes, values)
        cross = np.concatenate([normal @ phase, cross], axis=2)
        top = total(phase, cross)
        terms_normal = np.block([[top], [top[:, WARP.stop :].T, own_normal]])
        terms_gradient = np.append(total(phase, gradient), own_gradient)
        if fades:
            clock, fading = self.instrument.clock(scan), self.terms.fading_shapes(fringes, values)
            mixed, timed_gradient, timed_cross = at_stops(clock)
            side = total(fading, np.concatenate([mixed @ phase, timed_cross], axis=2))
            corner = total(fading, summed(clock**2, second) @ fading)
            terms_normal = np.block([[terms_normal, side.T], [side, corner]])
            terms_gradient = np.append(terms_gradient, total(fading, timed_gradient))
            cross = np.concatenate([cross, mixed @ fading], axis=2)
        return Equations(normal, gradient, cross, terms_normal, terms_gradient)

    def finish(self) -> None:
        """Bring the images and the weights up to date with the last step."""
        fringes, gains = self.instrument.fringes(self.scan.stops), self.instrument.gains(self.scan)
        self._refit_images(fringes, gains)
        self._predict(fringes, gains)


def _quadratic(matrices: Array, which: Array, vectors: Array) -> Array:
    """`vᵀ M v` for each vector, with its own one of the matrices."""
    halfway = np.einsum("mrs,ms->mr", matrices.take(which, axis=0), vectors)
    return np.asarray(np.maximum(np.einsum("mr,mr->m", halfway, vectors), 0))


def brightest(scan: Scan) -> Scan:
    """The part of a scan that the fit looks at."""
    scan = scan.before(_MOST_PATTERNS)
    key = scan.pattern * len(scan.stops) + scan.stop
    first, which, counts = np.unique(key, True, True, True)[1:]
    # Repeats are thinned evenly, so that they still span their time.
    spacing = -(-counts // _MOST_REPEATS)
    scan = scan.select((np.arange(len(scan)) - first[which]) % spacing[which] == 0)
    return (
        scan.before(max(scan.pattern[_MOST_READINGS], 16)) if len(scan) > _MOST_READINGS else scan
    )


def fit_instrument(whole: Scan, freedom: Freedom) -> Fit:
    """Try the likely phases, and carry the best of them through."""
    scan = brightest(whole)
    dark = _first_dark(whole, freedom.level) if freedom.dark else 0.0
    burst = find_burst(scan, freedom.level, dark)
    light = np.abs(burst.all_on)
    known = np.zeros(scan.bands) if freedom.phase is None else freedom.phase
    warps = ramps(scan.stops - burst.centre)
    terms = Terms.of(known, phase_basis(light), warps, np.abs(scan.value).max())
    terms = terms.allow(slice(DARK), freedom.optics).allow(WARP, False)
    # Under constant levels a dark offset does no harm, and only the finest patterns show it.
    terms = replace(terms, known_dark=dark) if freedom.level else terms.set(DARK, dark)
    terms = terms.allow(DARK, freedom.dark and not freedom.level)
    starts = [terms]
    if freedom.optics:
        rest = less_phase(burst, known)
        found = [
            terms.set(DELAY, pure_delay(rest)),
            terms.set(PHASE, smooth_phase(rest, terms.phases)),
        ]
        # A burst that is cut off on one side shows its phase poorly.
        one_sided = min(burst.centre - scan.stops[0], scan.stops[-1] - burst.centre) < _BURST_WIDTH
        starts = _distinct([terms] * bool(one_sided or freedom.phase is not None) + found, light)
    fits = [_first_fit(scan, freedom, burst, start) for start in starts]
    if len(fits) > 1:
        for fit in fits:
            for _ in range(_TRIAL_ROUNDS):
                fit.advance()
    fit = min(fits, key=lambda fit: fit.cost)
    while not (fit.advance() and fit.rounds >= _LEAST_ROUNDS) and fit.rounds < _MOST_ROUNDS:
        pass
    fit.finish()
    return fit


def _distinct(starts: list[Terms], light: Array) -> list[Terms]:
    """Without those whose phase is nearly that of an earlier one."""
    kept: list[Terms] = []
    for start in starts:
        turns = [(start.weights - other.weights)[PHASE] @ start.phases for other in kept]
        if all(abs(light**2 @ np.cos(turn)) < 0.995 * np.sum(light**2) for turn in turns):
            kept.append(start)
    return kept


def _first_dark(scan: Scan, has_level: bool) -> float:
    """Far from ZPD a signed pattern reads about 0, and a 0/1 mask half of what all-on does."""
    far = np.abs(scan.position) >= np.median(np.abs(scan.position))
    finest = scan.level >= max(scan.level[-1], 1)
    all_on, others = scan.value[far & (scan.pattern == 0)], scan.value[far & finest]
    if not has_level or len(others) == 0:
        return float(np.median(scan.value[far]))
    dark = np.median(others)
    if scan.binary and len(all_on):
        dark = 2 * dark - np.median(all_on)
    patterns = len(np.unique(scan.pattern[far & finest]))
    error = np.median(np.abs(others - np.median(others))) / np.sqrt(patterns)
    return float(dark) if abs(dark) > 12 * error * (1 + scan.binary) else 0.0


def _first_fit(scan: Scan, freedom: Freedom, burst: Burst, terms: Terms) -> Fit:
    has_level, stops = freedom.level, len(scan.stops)
    instrument = terms.instrument(np.zeros((stops, 2)), False)
    own = (burst.spectra * np.exp(-1j * instrument.phase)).real
    own = np.column_stack([own, burst.levels])
    mix, sizes, _ = np.linalg.svd(own, full_matrices=False)
    rank = min(MAX_RANK, int(np.sum(sizes > 1e-9 * sizes[0])))
    level_variance = 16 * np.abs(scan.value).max() ** 2 if has_level else NO_LEVEL
    light = np.linalg.norm(burst.spectra, axis=0)
    spectra = Spectra.starting_at(mix[:, :rank].T @ own, light, level_variance, stops)
    levels = int(scan.level[-1]) + 1
    prior = 0.25 ** np.arange(levels)[:, None, None] * np.eye(rank)
    signal, level = scan.value - instrument.dark, np.zeros(len(scan))
    if has_level:
        level = (scan.by_pattern(np.ones(len(scan))) @ signal) / np.maximum(
            np.bincount(scan.pattern), 1
        )
        level = level[scan.pattern]
    shapes = variance_shapes(scan, signal, signal - level, burst.centre)
    factors = np.array([1, 1e-3, 1e-2, np.mean(scan.variance) * 0.1])
    return Fit(
        scan=scan,
        has_level=has_level,
        instrument=instrument,
        terms=terms,
        jitter=Jitter(np.zeros((stops, 2)), np.square(_FIRST_JITTER) * freedom.optics, np.zeros(2)),
        spectra=spectra,
        prior=prior,
        factors=factors,
        busyness=np.ones(scan.patterns),
        weight=~burst.suspect / (factors @ shapes),
        images=Images(np.zeros((1, rank)), np.zeros((1, rank, rank)), np.zeros(rank)),
        unseen=lambda: np.zeros(rank),
    )
