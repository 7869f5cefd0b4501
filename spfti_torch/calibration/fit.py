"""The state of an instrument's fit, how well it predicts held-out readings, and one round of it."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..core.arrays import Array
from ..core.variances import EVIDENCE, cost_of, fit_variance
from ..instrument.defects import Defect
from ..instrument.model import Instrument, response_of, with_defects
from ..instrument.signal import Signal
from ..subspace.images import Images
from ..subspace.slots import Slots
from .noise import LeaveOneOut, misfit_shapes, sample_of, spike_sigmas, trust
from .sample import Sample, fitted_variance
from .scan import Scan
from .step import Step, Variances, joint_step

# A step is shortened to these shares, until it predicts no worse than the state before it. If none
# does, the best is taken all the same: it may escape a poor optimum, and the search can go back.
_SHARES = (1.0, 0.5, 0.2)
# A round may lower a reading's variance to this share. A fit that trusts the readings more than its
# own linear model deserves takes wild steps.
_COOLING = 0.03
# A change of the log likelihood by less than this for each reading is not worth another round.
_SETTLED = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """One state of the fit: an instrument, a sample, and the weight of each reading.

    Attributes:
        known: The fixed part of the instrument. The `fitted` defects add to it.
        unit: One unit of the scan, in raw readings.
        centre: Where the burst is, in steps.
        noise_is_known: The scan's variance is a floor, and not only a guess at its size.
        spread, trusted: Each reading's variance, and a factor on its weight that is 0 for a spike.
        variances: The prior variance of each fitted defect's weights.
        step: The Gauss–Newton step that led here. Its linear model gives leave-one-out residuals.
        tolerance: The images' allowed error over their variance. A step needs them almost exact.
        all_on_cap: A cap on the misfit that lowers all-on's weight, as a share of its fringes.
    """

    scan: Scan
    known: Instrument
    fitted: list[Defect]
    unit: float
    centre: float
    noise_is_known: bool
    sample: Sample
    spread: Array
    trusted: Array | float = 1.0
    variances: Variances = field(default_factory=dict)
    step: Step | None = None
    tolerance: float = 1e-8
    all_on_cap: float | None = None

    @cached_property
    def instrument(self) -> Instrument:
        return with_defects(self.known, self.fitted)

    @cached_property
    def weight(self) -> Array:
        return np.asarray((self.trusted + np.finfo(np.float32).eps ** 2) / self.spread)

    @cached_property
    def _seen(self) -> tuple[Signal, Sample, Slots, Images]:
        scan, response = self.scan, response_of(self.instrument, self.scan)
        spectra = self.sample.spectra(response)
        signal = Signal(self.instrument, response, spectra, np.empty(0), self.unit)
        sample = self.sample.through(signal.terms[0].table)
        slots = scan.slots(scan.value - signal.dark, self.weight, self.centre)
        images = sample.images(slots, signal, self.tolerance)
        return signal.with_images(images.mean), sample, slots, images

    @property
    def signal(self) -> Signal:
        return self._seen[0]

    @cached_property
    def fringes(self) -> Array:
        """The fitted readings without their constant level."""
        signal, response = self.signal, self.signal.response
        levels = response.constant(signal.spectra) @ response.shown(signal.images)
        return np.asarray(signal.value - response.gain * levels[self.scan.pattern])

    @cached_property
    def shapes(self) -> Array:
        return misfit_shapes(self.scan, self.fringes, self.centre)

    def apart(self, shapes: Array) -> Array:
        """Split each variance shape into all-on's part and the rest, if `all_on_cap` is set."""
        all_on = self.scan.pattern == 0
        return shapes if self.all_on_cap is None else np.vstack([shapes * ~all_on, shapes * all_on])

    @cached_property
    def surprise(self) -> LeaveOneOut:
        signal, *_, images = self._seen
        residual = self.scan.value - signal.dark - signal.value
        if (step := self.step) is None:
            return LeaveOneOut.of(residual, fitted_variance(signal, images), self.weight)
        # The linearisation's error counts too, but needs no leave-one-out correction.
        squares, variance = LeaveOneOut.of(step.residual, step.variance, self.weight)
        return LeaveOneOut(squares + (residual - step.residual) ** 2, variance)

    @cached_property
    def scatter(self) -> tuple[Array, Array]:
        """The variance of each reading's noise, and of its misfit."""
        scan, surprise, at = self.scan, self.surprise, sample_of(len(self.scan))
        shapes = np.vstack([scan.variance, self.apart(self.shapes)])
        floor = scan.variance * (self.noise_is_known or _COOLING**2)
        known = (floor + surprise.variance)[at]
        factors = fit_variance(surprise.squares[at], shapes[:, at], known, together=True)
        return floor + factors[0] * shapes[0], factors[1:] @ shapes[1:]

    @cached_property
    def cost(self) -> float:
        """Minus the log likelihood of the readings, were each one held out of the fit in turn."""
        return cost_of(self.surprise.squares, sum(self.scatter, self.surprise.variance))

    @property
    def margin(self) -> float:
        """The smallest change of `cost` that is worth another round."""
        return _SETTLED * len(self.scan) + EVIDENCE

    @property
    def has_misfit(self) -> bool:
        """Whether the residual may hold more than noise."""
        return not self.noise_is_known or bool(self.weight @ self.scatter[1] > 2 * self.margin)

    @cached_property
    def sigmas(self) -> Array:
        variance = sum(self.scatter, self.surprise.variance)
        judged = (self.surprise, variance, self.weight, self.shapes, self.centre)
        return spike_sigmas(self.scan, *judged)

    def reweighted(self) -> Self:
        """The fit with updated weights, and the images' prior re-estimated."""
        (_, sample, slots, images), (noise, misfit) = self._seen, self.scatter
        if self.all_on_cap is not None:
            most = np.where(self.scan.pattern == 0, self.all_on_cap**2 * self.shapes[0], np.inf)
            misfit = np.minimum(misfit, most)
        return replace(
            self,
            sample=sample.with_prior_of(slots, images),
            spread=np.maximum(noise + misfit, _COOLING * self.spread),
            trusted=trust(self.sigmas),
            step=None,
        )

    def on(self, scan: Scan) -> Self:
        """The fit with the same instrument and spectra, moved to other readings."""
        sample = self.sample.at_side(scan.side)
        fit = replace(self, scan=scan, sample=sample, spread=scan.variance, trusted=1.0)
        return replace(fit, step=None, tolerance=1.0)

    def polished(self) -> Self:
        """The fit with updated weights and refitted spectra, for the same instrument."""
        fit = self.reweighted()
        signal, sample, _, images = fit._seen
        return replace(fit, sample=sample.refitted(fit.scan, signal, images, fit.weight))

    def stepped(self, tried: Collection[type[Defect]]) -> Self:
        """The fit after one Gauss–Newton step, which also tests the `tried` kinds of defect."""
        fit = self.reweighted()
        sample, strength = fit.sample.turned(*self._seen[2:])
        fit = replace(fit, sample=sample)
        signal, sample, *_ = fit._seen
        # New kinds are tested first, so that those in use cannot absorb their effect.
        variances = {kind: 0.0 for kind in tried if kind not in self.variances} | self.variances
        step = joint_step(fit.scan, signal, sample, strength, fit.weight, fit.fitted, variances)
        old, new = sample.belief.coefficients, step.belief.coefficients
        tries = []
        for share in _SHARES:
            parts = [d.times(share) for d in step.defects]
            parts += [d.times(1 - share) for d in fit.fitted]
            fitted = list(with_defects(replace(fit.known, defects=()), parts).defects)
            belief = replace(step.belief, coefficients=old + share * (new - old))
            found = replace(
                fit,
                sample=replace(sample, belief=belief),
                fitted=fitted,
                variances={type(d): step.variances.get(type(d), 0.0) for d in fitted},
                step=step,
            )
            if self.step is None or found.cost < self.cost + self.margin:
                return found
            tries.append(found)
        return min(tries, key=lambda fit: fit.cost)
