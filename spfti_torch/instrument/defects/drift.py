"""All the light changes during the scan, as the lamp drifts or the sample bleaches.

A gain that is the same at `+k` and `−k` looks like a broader spectrum. It shows only among repeats,
or in a constant level.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Self, TypeVar

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy.linalg import eigh
from scipy.sparse import csr_array

from ...core.arrays import Array
from ..response import Response
from ..signal import Signal
from .base import Defect, Figures, Scene, Setting, values_in
from .position import at_samples, single_samples

_FITTED_DEGREE, _SIMULATED_DEGREE = 12, 40
# A gain is fitted only if this share of it shows between readings that should agree.
_VISIBLE = 0.25

D = TypeVar("D", bound=Defect)


def _polynomials(time: Array, count: int) -> Array:
    """Return `(times, count)` Legendre polynomials from degree 1, shifted to 0 in mid-scan."""
    return np.asarray(legendre.legvander(2 * time, count) - legendre.legvander(0.0, count))[:, 1:]


def drift_is_detectable(signal: Signal) -> bool:
    """Whether a drift is detectable, because fringes that should agree were read far apart."""
    return _visible(Drift(np.ones((1, 1))), signal, in_fringes=True) is not None


def _visible(shapes: D, signal: Signal, in_fringes: bool = False) -> D | None:
    """Return the combinations of gain `shapes` that repeats or a constant level reveal, or None."""
    visits, logs, power = signal.response.visits, shapes.derivative(signal), signal.value**2
    distance = np.round(np.abs(visits.position - signal.zpd)).astype(np.int64)

    def scatter(group: Array) -> Array:
        totals = csr_array(
            (power, (group := np.unique(group, False, True)[1], np.arange(len(group))))
        )
        centred = logs - (totals @ logs)[group] / (
            totals.sum(axis=1)[group, None] + np.finfo(float).tiny
        )
        return np.asarray((centred.T * power) @ centred)

    whole = scatter(visits.pattern)
    seen = (
        whole
        if abs(signal.response.level) > _VISIBLE and not in_fringes
        else scatter(distance * visits.side**2 + visits.pattern)
    )
    guard = np.finfo(np.float32).eps * np.trace(whole) + np.finfo(float).tiny
    shares, sums = eigh(seen, whole + guard * np.eye(len(whole)))
    if shares[-1] < _VISIBLE:
        return None
    return replace(shapes, values=np.linalg.qr(sums[:, shares >= _VISIBLE])[0].T @ shapes.values)


class Drift(Defect):
    """A slow change of the gain, as Legendre coefficients of its log over time, from degree 1.

    The gain is 1 in mid-scan. Calibration fits only a slope here, and leaves curves to `Waver`.
    """

    name, place, largest, lasting, scales_light, tried_from = "drift", 70, 16, False, True, 0
    settings: ClassVar = {"drift": Setting(-0.9, 0.9), "bleaching": Setting(0, 0.99)}
    advice = "Record the lamp (column monitor)."

    @property
    def is_well_formed(self) -> bool:
        return 0 < len(self.values) <= _SIMULATED_DEGREE

    def act(self, response: Response) -> None:
        series = np.append(0, self.values)
        logs = legendre.legval(2 * response.visits.time, series) - legendre.legval(0, series)
        response.gain *= np.exp(logs)

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        time, lamp = legendre.leggauss(_SIMULATED_DEGREE + 1)[0] / 2, sizes["drift"]
        gain = (1 - sizes["bleaching"]) ** time * (1 + 2 * lamp / (2 + lamp) * time)
        return cls(legendre.legfit(2 * time, np.log(gain), _SIMULATED_DEGREE if lamp else 1)[1:])

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        return _visible(cls(np.ones((1, 1))), signal)

    def derivative(self, signal: Signal) -> Array:
        return _polynomials(signal.response.visits.time, self.values.shape[1]) @ self.values.T

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        """The change of all the light, from the first reading to the last."""
        response = signal.response
        ends = [response.visits.time.argmin(), response.visits.time.argmax()]
        opd = response.visits.stops.opd[response.visits.stop[ends]]
        logs = np.log(response.gain[ends]) - at_samples(values_in(signal, Flutter), opd)
        return {"drift": np.expm1(logs[1] - logs[0] + signal.fading)}

    @classmethod
    def words(cls, figures: Figures) -> str:
        return f"the light changes by {figures['drift']:+.1%} over the scan" * bool(
            figures["drift"]
        )


class Waver(Drift):
    """A `Drift` whose log gain is curved, fitted with polynomials of higher degree."""

    place, tried_from = 71, 1
    settings: ClassVar = {}

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        return _visible(cls(np.diag(1 / np.arange(1, _FITTED_DEGREE + 1) ** 2)), signal)


class Vignetting(Defect):
    """A gain that depends on the OPD: its log at ZPD, and the change from there to a scan's end.

    A drift also looks like this if the table was sorted, and has no times.
    """

    name, place, largest, lasting, scales_light = Drift.name, 72, 16, False, True
    advice = Drift.advice

    def act(self, response: Response) -> None:
        response.gain *= np.exp(
            polynomial.polyval(response.visits.position / response.bands, self.values)
        )

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        """Return a ramp over the OPD, which is 0 where a single sweep would be in mid-scan."""
        visits = signal.response.visits
        middle = np.interp(0, np.sort(visits.time), np.sort(visits.position))
        return _visible(cls(np.array([[-middle / signal.response.bands, 1]])), signal)

    def derivative(self, signal: Signal) -> Array:
        position = signal.response.visits.position / signal.response.bands
        return np.asarray(polynomial.polyvander(position, 1) @ self.values.T)


class Flutter(Defect):
    """An independent gain at each OPD sample from `−bands` to `bands`, as its logarithm."""

    name, place, largest, lasting, scales_light, tried_from = Drift.name, 73, 16, False, True, 2
    advice = Drift.advice

    @property
    def is_well_formed(self) -> bool:
        return super().is_well_formed and len(self.values) % 2 == 1

    def act(self, response: Response) -> None:
        visits = response.visits
        response.gain *= np.exp(at_samples(self.values, visits.stops.opd))[visits.stop]

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        return _visible(cls(0.1 * single_samples(signal, signal.value)), signal)

    def derivative(self, signal: Signal) -> Array:
        visits = signal.response.visits
        return np.ascontiguousarray(at_samples(self.values, visits.stops.opd).T)[visits.stop]

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        values = values_in(signal, cls)
        return {"flutter": np.sqrt(np.sum(values**2) / max(np.count_nonzero(values), 1))}

    @classmethod
    def words(cls, figures: Figures) -> str:
        flutter = figures.get("flutter", 0)
        return f"the light flutters by {flutter:.1%} between OPD samples" * bool(flutter)
