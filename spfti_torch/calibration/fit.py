"""The state of an instrument's fit, and one round of it.

The readings are a few smooth spectra times their images, seen through the instrument. Variational
EM alternates between the images, the scatter that is left, and `joint_step`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.arrays import Array
from .equations import Prediction, normal_equations
from .images import Images, principal_axes, refit_images
from .instrument import Fringes, Instrument
from .joint_step import Jitter, joint_step
from .scan import Scan
from .scatter import Scatter, Surprise, variance_shapes
from .spectra import Spectra, lit_bands, slow_bands
from .start import Burst, group_delay
from .terms import DELAY, FADING, GAIN, PHASE, WARP, Terms, visible_gains

_MAX_RANK = 8
# The rounds in which the lit bands are fixed, from which weak defects are dropped, and from which a
# flexible defect must do more than the fit misses.
_RELAID, _SETTLED, PROVED = 3, 5, 8
# The fit has settled once a round changes its cost by less than this, and its gain by a third.
_CALM = 0.01
# The log odds that position errors or flutter must reach.
_JITTER_EVIDENCE = 8.0
# Their standard deviations at the start. Too small a start lets the spectra take them up.
_FIRST_JITTER = (0.08, 0.01)
# The share of the brightest band from which a one-sided burst's bands count as lit.
_ONE_SIDED_LIT = 0.1


@dataclass(eq=False)
class Fit:
    """A round replaces the fields and changes none in place, so a shallow copy keeps a state.

    Attributes:
        unseen: Gives the squared error that doubt about the instrument adds to the cube.
        band_doubt: Gives the standard deviation of the strongest spectrum in each band.
        cost: Minus twice the log likelihood of a reading, given the others, on average.
    """

    scan: Scan
    has_level: bool
    instrument: Instrument
    terms: Terms
    jitter: Jitter
    spectra: Spectra
    images: Images
    scatter: Scatter
    unseen: Callable[[], float] = float
    band_doubt: Callable[[], Array] | None = None
    rounds: int = 0
    cost: float = np.inf

    @classmethod
    def starting_at(cls, scan: Scan, burst: Burst, terms: Terms, has_level: bool) -> Self:
        still = np.zeros((len(scan.stops), 2))
        instrument = terms.instrument(still, False)
        own = np.column_stack([(burst.spectra * np.exp(-1j * instrument.phase)).real, burst.levels])
        mix, sizes, _ = np.linalg.svd(own, full_matrices=False)
        rank = int(np.clip(np.sum(sizes > 1e-9 * sizes[0]), 1, _MAX_RANK))
        light = np.linalg.norm(burst.spectra, axis=0)
        spectra = Spectra.starting_at(
            mix[:, :rank].T @ own,
            # On one side alone, only the dark bands can tell a phase from a change of the spectra.
            light >= _ONE_SIDED_LIT * light.max() * burst.one_sided,
            has_level * slow_bands(light),
            16 * np.abs(scan.value).max() ** 2 if has_level else 1e-100,
            len(scan.stops),
        )
        prior = 0.25 ** np.arange(scan.level[-1] + 1)[:, None, None] * np.eye(rank)
        signal = fringe = scan.value - instrument.dark
        if has_level:
            counts = np.maximum(np.bincount(scan.pattern), 1)
            fringe = signal - (np.bincount(scan.pattern, signal) / counts)[scan.pattern]
        own_share = 0.1 if scan.binary else 1
        shapes = variance_shapes(
            scan, signal, own_share * fringe, scan.binary * fringe, burst.centre
        )
        return cls(
            scan=scan,
            has_level=has_level,
            instrument=instrument,
            terms=terms,
            jitter=Jitter(still, np.square(_FIRST_JITTER) * terms.allowed[DELAY], np.zeros(2)),
            spectra=spectra,
            images=Images(np.zeros((1, rank)), np.zeros((1, rank, rank)), np.zeros(rank), prior),
            scatter=Scatter.starting_at(scan, shapes, burst.suspect),
        )

    @property
    def all_on(self) -> Array:
        """The spectrum of the all-on pattern with its level, or the strongest if that is unseen."""
        values = self.spectra.values
        spectrum = (self.images.mean[0] - self.images.base) @ values
        return np.asarray(spectrum if self.sees_all_on else values[0])

    @property
    def sees_all_on(self) -> bool:
        """Whether the all-on pattern's fringes stand well above their uncertainty."""
        mean, covariance = self.images.mean[0] - self.images.base, self.images.covariance[0]
        return bool(mean[0] ** 2 > 25 * covariance[0, 0])

    @property
    def centre(self) -> float:
        """Where the burst is, in steps."""
        return group_delay(self.instrument.phase, self.all_on[:-1])

    def advance(self) -> bool:
        """One round. Returns whether it changed next to nothing."""
        before, in_use, gain = self.cost, self._in_use(), self.instrument.gain
        fringes = self.instrument.fringes(self.scan.stops)
        prediction = self.refit(fringes)
        self._widen_the_model(prediction)
        equations = normal_equations(
            self.scan,
            prediction,
            self.images,
            self.spectra.values,
            self.instrument,
            fringes,
            self.terms,
        )
        stops = self.scan.stops - self.centre
        step = joint_step(equations, fringes, self.spectra, self.terms, self.jitter, stops)
        self.spectra, self.terms, self.jitter, self.unseen, self.band_doubt = step
        self.rounds += 1
        if self.rounds > _SETTLED:
            self._drop_weak_defects(fringes)
        by_opd, by_time = self.terms.chosen[GAIN][:2]
        with_opd = bool((by_opd and not by_time) or not self.terms.allowed[GAIN][1])
        if with_opd != self.instrument.fades_with_opd:
            self.terms = self.terms.set(FADING, 0)
        self.instrument = self.terms.instrument(self.jitter.values, with_opd)
        change = max(abs(before - self.cost), 3 * np.abs(self.instrument.gain - gain).max())
        return change < _CALM and np.array_equal(in_use, self._in_use())

    def refit(self, fringes: Fringes | None = None) -> Prediction:
        """Bring the images and the scatter up to date with the spectra and the instrument."""
        scan, instrument = self.scan, self.instrument
        fringes = fringes or instrument.fringes(scan.stops)
        gains, target = instrument.gains(scan), scan.value - instrument.dark
        rows = instrument.responses(scan, fringes, self.spectra.values)
        weight = self.scatter.weight * gains**2
        images = refit_images(
            scan, rows, target / gains, weight, self.spectra.doubt, self.images.prior
        )
        # While the instrument is rough, a faint component cannot show its worth.
        idle = (self.spectra.freedom <= 1) & (self.rounds > _RELAID)
        keep = max(int(np.sum(~idle)) + self.has_level, 1)
        self.images, self.spectra = principal_axes(scan, images, self.spectra, keep)

        rows = instrument.responses(scan, fringes, self.spectra.values) * gains[:, None]
        own = self.images.mean.take(scan.pattern, axis=0)
        signal, base = np.einsum("mr,mr->m", rows, own), rows @ self.images.base
        doubt = _quadratic(self.images.covariance, scan.pattern, rows)
        both = doubt + gains**2 * _quadratic(self.spectra.doubt, scan.stop, own)
        levels = self.spectra.values[:, -1]
        shared = base - gains * (self.images.base @ levels)
        fringe = signal - gains * (own @ levels) - shared
        shapes = variance_shapes(scan, signal, fringe, shared, self.centre)
        surprise = Surprise.of(target - signal, both, self.scatter.weight)
        self.scatter, self.cost = self.scatter.refitted(scan, shapes, surprise)
        return Prediction(signal, base, doubt, gains, self.scatter.weight)

    def _in_use(self) -> Array:
        kinds = [self.terms.chosen[at].any() for at in (PHASE, WARP, GAIN, FADING)]
        return np.append(kinds, self.jitter.variance > 0)

    def _widen_the_model(self, prediction: Prediction) -> None:
        """Flexible defects could hide a poor first phase, so they are let in one after another."""
        scan, terms, light = self.scan, self.terms, self.all_on
        if self.rounds in (0, _RELAID + 1) and terms.allowed[DELAY]:
            power = prediction.weight * prediction.signal**2
            shown_by_level = self.spectra.atoms.slow > 0
            visible = visible_gains(scan, power, self.centre, shown_by_level)
            visible[2:] &= shown_by_level or self.rounds > 0
            visible[0] &= self.rounds > 0 or not visible[1]
            terms = terms.allow(GAIN, visible).allow(WARP, self.rounds > 0 and terms.warps.any())
        if self.rounds == 0:
            terms = terms.allow(FADING, terms.allowed[GAIN][:2].any())
        if self.rounds == _RELAID and self.band_doubt is not None:
            self.spectra = self.spectra.within(lit_bands(self.spectra.values, self.band_doubt()))
            # A rough fit hides jitter, whose variance may have collapsed meanwhile.
            least = np.square(_FIRST_JITTER) / 4 * terms.allowed[DELAY]
            self.jitter = self.jitter._replace(variance=np.maximum(self.jitter.variance, least))
            terms = terms.centred_on(np.abs(light[:-1]))
        if terms.allowed[FADING].any():  # The fading is fitted anew in each round.
            terms = terms.fading_anew(self.spectra.values, light)
        self.terms = terms

    def _drop_weak_defects(self, fringes: Fringes) -> None:
        """Position errors and flutter have so many values that they take up part of any misfit."""
        scan, own = self.scan, self.images.mean[self.scan.pattern]
        slope, fringe = (
            np.einsum("mr,mr->m", own, response(self.spectra.values).T[scan.stop]) ** 2
            for response in (fringes.slope, fringes.of)
        )
        (shift, flutter), warp = self.jitter.values[scan.stop].T, self.terms.warp[scan.stop]
        effects = np.array([slope @ shift**2, fringe @ flutter**2, slope @ warp**2 / 3])
        stands_out = (effects > self.scatter.missed) | (self.rounds < PROVED)
        needed = _JITTER_EVIDENCE if self.rounds >= PROVED else 0
        kept = (self.jitter.evidence > needed) & stands_out[:2]
        self.jitter = Jitter(*(part * kept for part in self.jitter))
        self.terms = self.terms.allow(WARP, self.terms.allowed[WARP] & stands_out[2])
        self.terms = self.terms.allow(FADING, self.terms.chosen[FADING].any())


def _quadratic(matrices: Array, which: Array, vectors: Array) -> Array:
    """`vᵀ M v` for each vector, with its own one of the matrices."""
    halfway = np.einsum("mrs,ms->mr", matrices.take(which, axis=0), vectors)
    return np.asarray(np.maximum(np.einsum("mr,mr->m", halfway, vectors), 0))
