"""A fitted instrument, with the readings as an ideal one would have made them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.bases import waves
from ..core.errors import InputError
from ..core.variances import EVIDENCE, SPIKE_SIGMAS, cost_of, fit_variance
from ..instrument.acquisition import Acquisition
from ..instrument.defects import Defect
from ..instrument.defects.level import Level
from ..instrument.defects.phase import Phase, Polarity, as_defects, total_phase
from ..instrument.defects.zpd import Zpd
from ..instrument.model import Instrument, raw_unit, with_defects
from ..instrument.signal import Signal
from .correction import correct, ideal_samples
from .fit import Fit
from .noise import (
    LeaveOneOut,
    Noise,
    noise_of_repeats,
    sample_of,
    spike_sigmas,
    spikes_of,
    white_part,
)
from .scan import Scan, averaged, brightest, coarse_part
from .screen import MOST_COMPARED, symmetry

# The spectra are refitted to this many readings in this many rounds. The whole scan then takes as
# many rounds to learn its images' prior, its noise and its spikes.
_POLISHED, _ROUNDS = 2**14, 2
# A given sigma is replaced once the readings show this many times its variance.
_UNDERSTATED = 1.25
# Flicker's variance is capped at this quantile, since more would swell BPDN's ε for all readings.
_STEADY = 0.97
# Measured on simulated scans: the cube's error grows by about this multiple of the variance that
# calibration leaves, and a learned prior seldom leaves less than this share of the regression's.
_COST_OF_GUESS, _LEAST_SHARE = 2.0, 0.3


class Findings:
    """A `coarse` fit applied to the whole scan: its corrected readings, noise and spikes.

    Args:
        scan: The readings, with their stated variance.
        whole: The same readings, with the variance estimated from repeats.

    Attributes:
        opd, sign: Each reading's ideal OPD index, and a sign that is −1 if it is inverted.
        misfit_variance: The variance that no instrument, cube or `noise` explains.
        sigmas: Each reading's distance from the fit, in standard deviations.
    """

    def __init__(self, coarse: Fit, scan: Scan, whole: Scan) -> None:
        part = averaged(coarse_part(whole, coarse.known))
        fit = coarse.on(brightest(part, coarse.centre, _POLISHED))
        for _ in range(_ROUNDS):
            fit = fit.polished()
        fit = fit.on(whole)
        for _ in range(_ROUNDS):
            fit = fit.reweighted()
        self.coarse, self.fit, self.scan = coarse, fit, scan
        self.scale = fit.unit / raw_unit(fit.known)
        self.opd, self.sign = ideal_samples(fit)
        gain, light, at = fit.signal.response.gain, fit.signal.value, sample_of(len(scan))
        noise = noise_of_repeats(scan, scan.value - light, light, fit.known, bool(fit.sample.level))
        repeats = None if noise is None else noise.variance(scan, light)
        self.corrected = corrected = correct(fit, self.opd, self.sign, repeats)

        self.residual, weight = corrected.residual * gain, corrected.weight / gain**2
        surprise = LeaveOneOut.of(self.residual, corrected.variance * gain**2, weight)
        shapes = np.vstack([scan.variance, fit.apart(fit.shapes[:2])])
        known = surprise.variance + (0 if repeats is None else repeats)
        factors = fit_variance(surprise.squares[at], shapes[:, at], known[at])
        # Without repeats the noise is what all readings share, as far as that is white.
        self.noise, self._quietest = noise or Noise(0.0), 1.0
        if noise is None:
            standard = self.residual / np.sqrt(known + factors @ shapes)
            share, quietest = white_part(
                standard.clip(-SPIKE_SIGMAS, SPIKE_SIGMAS), fit.signal.light
            )
            self.noise, self._quietest = Noise(share * factors[0]), quietest / share
            known, factors[0] = known + self.noise.detector * shapes[0], (1 - share) * factors[0]
        costs = [
            cost_of(surprise.squares[at], (known + f * shapes[0])[at]) for f in (0, factors[0])
        ]
        factors[0] *= costs[0] - costs[1] > EVIDENCE
        self.misfit_variance = factors @ shapes
        judged = (surprise, known + factors @ shapes, weight, fit.shapes, fit.centre)
        # What the few spectra's fit already took for signal is no spike.
        self.sigmas = np.minimum(spike_sigmas(scan, *judged), 2 * fit.sigmas)
        self.spikes = spikes_of(scan, self.sigmas, fit.centre)

    @cached_property
    def _free(self) -> Array:
        """The share of each reading's noise that is left in its residual."""
        return np.asarray(1 - self.corrected.weight * self.corrected.variance).clip(1e-3)

    @cached_property
    def residual_share(self) -> float:
        """The energy that the fit leaves, noise included, as a share of that of the fringes."""
        return float(np.sum(self.residual[~self.spikes] ** 2) / np.sum(self.fit.fringes**2))

    @cached_property
    def leftover(self) -> float:
        """The residual's energy beyond the noise, as a share of the fringes' energy."""
        if not self.misfit_variance.any():
            return 0.0
        noise = self._free * self.noise.variance(self.scan, self.fit.signal.value)
        excess = (self.residual**2 - noise)[~self.spikes].sum()
        return max(float(excess / np.sum(self.fit.fringes**2)), 0.0)

    @cached_property
    def misfit(self) -> float:
        """`leftover`, or 0 if `+k` and `−k` now agree, since it is then the sample's detail."""
        signal, at = self.fit.signal, np.flatnonzero(~self.spikes[:MOST_COMPARED])
        value = self.sign * (self.corrected.ideal + self.corrected.scatter)
        variance = self.noise.variance(self.scan, signal.value) / signal.response.gain**2
        seen = symmetry(self.scan.pattern[at], self.opd[at], value[at], variance[at])
        return self.leftover * bool(seen.excess or not seen.tested)

    @cached_property
    def steady_variance(self) -> Array:
        """The noise variance without flicker, or coloured noise that the spectra absorbed."""
        variance = self.noise._replace(flicker=0.0).variance(self.scan, self.fit.signal.value)
        return np.maximum(self._quietest * variance, 1e-6 * self.scan.variance)

    def ideal_acquisition(self, acquisition: Acquisition, sigma_is_known: bool) -> Acquisition:
        """The corrected acquisition, without spikes. `acquisition` is the original one."""
        scan, signal, noise, steady = self.scan, self.fit.signal, self.noise, self.steady_variance
        if sigma_is_known and not any(noise[1:]) and noise.detector < _UNDERSTATED:
            steady = scan.variance
        flicker = noise.flicker * signal.value**2
        variance = steady + np.minimum(flicker, np.quantile(flicker, _STEADY))
        # The regression has averaged the rest of a reading's scatter, so only its noise is kept.
        # What `+k` and `−k` agree on is the sample's, and stays whole.
        misfit = self.misfit_variance * bool(self.misfit)
        found = np.maximum(noise.variance(scan, signal.value) + misfit, variance)
        value = self.corrected.ideal + self.corrected.scatter * np.sqrt(variance / found)
        kept = np.flatnonzero(~self.spikes & (np.abs(self.opd) <= acquisition.shape[0]))
        if not len(kept):
            raise InputError("the calibration puts zero path difference far outside this scan")
        kept = kept[np.argsort(scan.source[kept])]
        at, sigma = scan.source[kept], (np.sqrt(variance) / signal.response.gain)[kept] * self.scale
        return Acquisition(
            shape=acquisition.shape,
            opd=self.opd[kept],
            row=acquisition.row[at],
            col=acquisition.col[at],
            value=(self.sign * value)[kept] * self.scale,
            probability=None if acquisition.probability is None else acquisition.probability[at],
            sigma=sigma if np.ptp(sigma) else sigma[0],
            opd_step_nm=acquisition.opd_step_nm,
            band_wavelengths_nm=acquisition.band_wavelengths_nm,
        )

    def filled(self, ideal: Acquisition, gaps: tuple[int, ...]) -> Acquisition:
        """Add the fit's all-on values at the OPD indices `gaps`, where dark bands fix them."""
        if not gaps:
            return ideal
        moved = np.unique(self.opd - self.scan.stops.opd[self.scan.stop])
        opd = np.unique(np.add.outer(gaps, moved).clip(-ideal.shape[0], ideal.shape[0]))
        value = self.fit.signal.all_on[:-1] @ waves(1.0 * opd, ideal.shape[0]).real * self.scale
        more: dict[str, Any] = {"opd": opd, "row": 0 * opd, "col": 0 * opd, "value": value}
        for name in ("probability", "sigma"):
            if np.ndim(column := getattr(ideal, name)):
                more[name] = np.full(len(opd), column.max())
        more = {name: np.append(getattr(ideal, name), column) for name, column in more.items()}
        return replace(ideal, **more)

    @cached_property
    def instrument(self) -> Instrument:
        """The fitted instrument, with its ZPD, polarity and level in the form for the report."""
        signal, bench = self.fit.signal, self.fit.instrument
        burst = signal.all_on[:-1].sum() / np.sqrt(bench.bands)
        tidied: list[Defect] = [
            d for d in bench.defects if not isinstance(d, Zpd | Phase | Polarity)
        ]
        tidied += as_defects(total_phase(bench.defects, bench.bands), signal.light)
        if self.fit.sample.level and burst > 0:
            tidied.append(Level(np.array([signal.all_on[-1] / burst])))
        flicker, spikes = float(np.sqrt(self.noise.flicker)), float(self.spikes.mean())
        return with_defects(replace(bench, defects=(), flicker=flicker, spikes=spikes), tidied)

    @property
    def signal(self) -> Signal:
        """The fitted signal under `instrument`, from which the report takes its numbers."""
        return self.fit.signal.with_images(self.fit.signal.images, self.instrument)

    @property
    def energy(self) -> float:
        return float(self.fit.signal.power.sum()) * self.scale**2

    @cached_property
    def unseen(self) -> dict[type[Defect], float]:
        """For each defect, the squared error that its uncertainty adds to the cube."""
        shares = {} if self.coarse.step is None else self.coarse.step.unseen
        return {kind: _COST_OF_GUESS * share * self.scale**2 for kind, share in shares.items()}

    @property
    def error(self) -> float:
        """All the squared error that calibration adds to the cube, roughly."""
        guessed = _COST_OF_GUESS * float(self.corrected.guessed.sum()) * self.scale**2
        return guessed + sum(self.unseen.values())

    @property
    def least_error(self) -> float:
        """An expected lower bound on the cube's squared error, for any method."""
        return _LEAST_SHARE * float(self.corrected.error.sum()) * self.scale**2
