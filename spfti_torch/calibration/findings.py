"""A fitted instrument, with the readings as an ideal one would have made them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.acquisition import Acquisition
from ..core.arrays import Array, Indices
from ..core.variances import fit_variance, repeat_scatter
from .correction import Corrected, correct
from .fit import Fit
from .instrument import waves
from .saved import SavedCalibration
from .scan import Scan
from .scatter import SPIKE_SIGMAS
from .search import Freedom, fit_instrument

# With fewer repeats than this, the noise is judged from the fit's residuals.
_LEAST_REPEATS = 300
# Readings count as spikes only if one of them is this far out, which chance never gives.
_SURE_SPIKE = 7.0
# A fit that leaves less signal than this share of the noise can vouch for a spike by itself.
_CLEAN = 1.0
_STEADIED_SHARE = 0.03
# A given sigma gives way once the readings show this many times its variance.
_UNDERSTATED = 1.25
# Measured on simulated scans: the cube's error grows by about these multiples of the variance that
# the correction guesses, and of the variance that the fit expects from unseen position errors.
_COST_OF_GUESS, _COST_OF_UNSEEN = 2.0, 2.5
# A learned prior seldom leaves less than this share of the regression's own error.
_LEAST_SHARE_OF_DOUBT = 0.4


@dataclass(frozen=True, eq=False)
class Findings:
    """`scan` is in units of `unit`, which makes its noise about 1.

    Attributes:
        opd: The ideal sample that each reading of `scan` stands in. ZPD moves by whole steps.
        polarity: −1 if the burst points down.
    """

    scan: Scan
    unit: float
    fit: Fit
    corrected: Corrected
    opd: Indices
    polarity: int

    @classmethod
    def of(
        cls,
        scan: Scan,
        unit: float,
        opd: Indices,
        freedom: Freedom,
        polarity: int | None,
        declared: bool,
    ) -> "Findings":
        """Fit and correct. `polarity` is given if a saved calibration knows it.

        A level is `declared` if the detector is known to be a single port.
        """
        fit = fit_instrument(scan, freedom)
        burst = abs(fit.all_on[:-1].sum()) / np.sqrt(scan.bands)
        slow = np.abs(fit.all_on[0]) > 0.1 * np.abs(fit.all_on[:-1]).max()
        if freedom.level and not declared and slow and abs(fit.all_on[-1]) < burst / 4:
            # What looked like a small level is light at the longest wavelengths.
            fit = fit_instrument(scan, freedom._replace(level=False))
        spectrum, phase = fit.all_on[:-1], fit.instrument.phase
        # Light is never negative. A spectrum of mixed signs is no reason to turn it over.
        upright = np.sum(spectrum * np.abs(spectrum)) / (np.sum(spectrum**2) + 1e-300)
        if freedom.polarity and fit.sees_all_on and abs(upright) > 0.6:
            polarity = int(np.sign(upright))
        polarity = polarity or 1
        # The ideal samples that look most like the real ones lose the least in the correction.
        trials = np.round(fit.centre) + np.arange(-4.0, 5)
        match = ((spectrum**2 * np.exp(1j * phase)) @ waves(trials, scan.bands)).real
        best = np.argmax(np.abs(match) * (1 - 0.02 * np.abs(trials - fit.centre)))
        opd = opd[scan.source] - int(trials[best])
        sign = 1 if match[best] >= 0 else -1
        corrected = correct(scan, fit, opd.clip(-scan.bands, scan.bands), sign)
        corrected = corrected._replace(value=corrected.value * polarity * sign)
        return cls(scan, unit, fit, corrected, opd, polarity)

    @cached_property
    def gains(self) -> Array:
        return self.fit.instrument.gains(self.scan)

    def _repeats(self, among: Array) -> tuple[Indices, Array]:
        """`repeat_scatter` of the residuals of these readings."""
        at, slot = np.flatnonzero(among), self.scan.pattern * len(self.scan.stops) + self.scan.stop
        later, squares = repeat_scatter(slot[at], (self.scan.value - self.corrected.fitted)[at])
        return at[later], squares

    @cached_property
    def spikes(self) -> Array:
        """Which readings are spikes, and not signal that the regression misses."""
        sigmas, pattern = self.corrected.sigmas, self.scan.pattern
        wild = sigmas > SPIKE_SIGMAS
        # A slot's other readings confirm its signal, but not its spike.
        slot = pattern * (4 * self.scan.bands) + np.abs(self.opd)
        contradicted = np.isin(slot, slot[sigmas < 3])
        # Where a pattern's other readings are missed too, a wild one may be signal.
        squares = np.minimum(sigmas, SPIKE_SIGMAS) ** 2
        others = np.bincount(pattern, squares)[pattern] - squares
        unrest = np.maximum(others / np.maximum(np.bincount(pattern)[pattern] - 1, 1) - 1, 1)
        standing_out = np.where(contradicted, sigmas, sigmas / unrest)
        proven = contradicted | (self.fit.scatter.missed < _CLEAN * self.fit.scatter.noise)
        sure = np.max(standing_out * proven) > _SURE_SPIKE
        return np.asarray(wild & (standing_out > SPIKE_SIGMAS) & sure)

    @cached_property
    def noise_factors(self) -> Array:
        """Of the detector's variance, of the light (photons) and of its square (flicker)."""
        tame = self.corrected.sigmas <= SPIKE_SIGMAS
        later, squares = self._repeats(tame)
        if len(later) < _LEAST_REPEATS:
            later = np.flatnonzero(tame & (self.corrected.leverage < 0.9))
            later = later if len(later) else np.arange(len(self.scan))
            squares = (self.scan.value - self.corrected.fitted)[later] ** 2
            squares /= 1 - np.minimum(self.corrected.leverage[later], 0.9)
            # Misfit follows the fringes from stop to stop, and differences remove it. Noise stays.
            residual = (self.scan.value - self.corrected.fitted) / np.sqrt(self.scan.variance)
            pattern, stop = self.scan.pattern, self.scan.stop
            run = (pattern[4:] == pattern[:-4]) & (stop[4:] - stop[:-4] == 4)
            if run.sum() > _LEAST_REPEATS:
                rough = np.diff(residual, 4)[run] ** 2 / 70
                if np.median(rough) < 0.5 * np.median(squares / self.scan.variance[later]):
                    return np.append(fit_variance(rough, np.ones((1, len(rough)))), [0, 0])
        return fit_variance(squares, self._noise_shapes[:, later])

    @cached_property
    def _noise_shapes(self) -> Array:
        light = np.abs(self.corrected.fitted - self.fit.instrument.dark)
        # Balanced fringes say nothing of how much light there was.
        counted = light * (self.fit.has_level and (self.scan.binary or self.scan.side == 1))
        return np.stack([self.scan.variance, counted, light**2])

    @cached_property
    def noise(self) -> Array:
        """`(3, readings)`: the variance of each of those kinds."""
        return np.asarray(self.noise_factors[:, None] * self._noise_shapes)

    def ideal_acquisition(
        self, acquisition: Acquisition, sigma_is_known: bool, steady: bool
    ) -> Acquisition:
        """`acquisition` gives the slots' patterns and probabilities.

        To `steady` the readings is to take the flicker out of them.
        """
        scan, corrected, (detector, photons, flicker) = self.scan, self.corrected, self.noise
        variance = detector + photons
        if (
            sigma_is_known
            and not self.noise_factors[1:].any()
            and self.noise_factors[0] < _UNDERSTATED
        ):
            variance = scan.variance
        variance = np.maximum(variance, 1e-6 * scan.variance)
        # Where flicker is huge in a few bright readings, it would swell BPDN's ε for all. It is
        # scaled down there, since the regression has already averaged it.
        total = variance + steady * flicker
        variance = np.minimum(total, np.maximum(variance, np.quantile(total, 1 - _STEADIED_SHARE)))
        residual = (scan.value - corrected.fitted) / self.gains * corrected.sign * self.polarity
        value = corrected.value - residual * (1 - np.sqrt(variance / total))
        kept = np.flatnonzero(~self.spikes & (np.abs(self.opd) <= scan.bands))
        kept = kept[np.argsort(scan.source[kept])]
        at, sigma = scan.source[kept], (np.sqrt(variance) / self.gains)[kept] * self.unit
        return Acquisition(
            shape=acquisition.shape,
            opd=self.opd[kept],
            row=acquisition.row[at],
            col=acquisition.col[at],
            value=value[kept] * self.unit,
            probability=None if acquisition.probability is None else acquisition.probability[at],
            sigma=sigma if np.ptp(sigma) else sigma[0],
            opd_step_nm=acquisition.opd_step_nm,
            band_wavelengths_nm=acquisition.band_wavelengths_nm,
        )

    @property
    def energy(self) -> float:
        """Of the coarse patterns' part of the cube."""
        images = self.fit.images
        return (
            float(np.sum(((images.mean - images.base) @ self.fit.spectra.values[:, :-1]) ** 2))
            * self.unit**2
        )

    @cached_property
    def unseen_error(self) -> float:
        """The cube's squared error from defects that the scan does not pin down."""
        fit = self.fit
        slopes = fit.instrument.fringes(fit.scan.stops).slope(fit.spectra.values)
        # The hidden half of a smooth position error does about as much as the half that shows.
        hidden = np.sum((slopes * fit.terms.warp) ** 2)
        return float(_COST_OF_UNSEEN * fit.unseen() + hidden) * self.unit**2

    @property
    def error(self) -> float:
        """All the squared error that calibration adds to the cube, roughly."""
        guessed = _COST_OF_GUESS * float(self.corrected.guessed.sum()) * self.unit**2
        return guessed + self.unseen_error

    @property
    def least_error(self) -> float:
        """What no method is expected to beat, whatever its own check says."""
        return _LEAST_SHARE_OF_DOUBT * float(self.corrected.doubt.sum()) * self.unit**2

    def saved(self, acquisition: Acquisition, earlier: SavedCalibration | None) -> SavedCalibration:
        """For use on other scans. `earlier` is the calibration that this fit started from."""
        scan, origin = self.scan, acquisition.opd_origin
        stops, shift = scan.stops, self.fit.instrument.shift
        if earlier is not None:  # The scan's stops already hold the earlier errors.
            moved = replace(earlier, stops=earlier.stops + earlier.shift)
            known = moved.shift_at(stops, origin)
            stops, first = np.unique(stops - known, return_index=True)
            shift = (shift + known)[first]
        return SavedCalibration(
            opd_step_nm=acquisition.opd_step_nm,
            opd_origin=origin,
            phase=self.fit.instrument.phase,
            polarity=self.polarity,
            stops=stops if shift.any() else stops[:0],
            shift=shift if shift.any() else shift[:0],
        )
