"""The ZPD and the phase vary smoothly across the field, as under a tilted or curved mirror."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from numpy.polynomial import legendre

from ...core.arrays import Array
from ..response import Response
from ..signal import Signal
from .base import Defect, Figures, Scene, Setting, length, length_words

# The polynomials across the field go up to this degree, and each degree is this much smaller.
_DEGREE, _FALL = 4, 0.4


def _maps(coefficients: Array, side: int) -> Array:
    """Legendre coefficients `(..., n, n)` as maps `(..., side, side)`."""
    along = legendre.legvander((2 * np.arange(side) + 1) / side - 1, coefficients.shape[-1] - 1)
    return np.asarray(along @ coefficients @ along.T)


def path_differences(signal: Signal) -> Array:
    """Return each pixel's ZPD and phase as one OPD in steps, at the light's mean wavenumber."""
    zpd, phase = signal.response.field
    return np.asarray(zpd - phase / np.average(signal.angles, weights=signal.light**2))


class Field(Defect):
    """A ZPD that varies over the field, in steps, as `(n, n)` 2-D Legendre coefficients."""

    name, place, axes, largest = "field", 60, 2, 16
    acts_on_spectra = False
    settings: ClassVar = {
        "field_tilt_nm": Setting(-1000, 1000),
        "field_curve_nm": Setting(-1000, 1000),
    }
    advice = "Align the interferometer, so that the whole field has one ZPD."

    @property
    def is_well_formed(self) -> bool:
        return self.values.shape == (_DEGREE + 1, _DEGREE + 1)

    def act(self, response: Response) -> None:
        response.field[0] += _maps(self.values, response.visits.side)

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        """Build a tilt from left to right, plus a curvature from the middle outwards."""
        values = np.zeros((_DEGREE + 1, _DEGREE + 1))
        values[0, 1] = sizes["field_tilt_nm"] / scene.step_nm / 2
        values[0, 2] = values[2, 0] = sizes["field_curve_nm"] / scene.step_nm / 3
        return cls(values)

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        row, col = np.indices((_DEGREE + 1, _DEGREE + 1)).reshape(2, -1)
        degree, side = row + col, signal.response.visits.side
        kept = (degree > 0) & (degree <= _DEGREE) & (np.maximum(row, col) < side)
        shapes = np.diag(_FALL ** (degree - 2.0))[kept].reshape(-1, _DEGREE + 1, _DEGREE + 1)
        return cls(shapes) if kept.any() else None

    def derivative(self, signal: Signal) -> Array:
        return signal.across(_maps(self.values, signal.response.visits.side), -1j * signal.angles)

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        change = path_differences(signal)
        side = max(len(change), 2)
        return length(signal, "field_zpd", np.ptp(change) * side / (side - 1))

    @classmethod
    def words(cls, figures: Figures) -> str:
        size = length_words(figures, "field_zpd")
        return f"zero path difference varies by {size} across the field"


class FieldPhase(Field):
    """A phase that varies over the field. It mimics `Field` in narrow light, so is tried later."""

    place, tried_from = 61, 2
    settings: ClassVar = {"field_phase": Setting(-10, 10)}

    def act(self, response: Response) -> None:
        response.field[1] += _maps(self.values, response.visits.side)

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        """Build a phase ramp from top to bottom."""
        values = np.zeros((_DEGREE + 1, _DEGREE + 1))
        values[1, 0] = sizes["field_phase"] / 2
        return cls(values)

    def derivative(self, signal: Signal) -> Array:
        return signal.across(_maps(self.values, signal.response.visits.side), 1j)
