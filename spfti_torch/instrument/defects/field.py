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
    """Each pixel's ZPD and phase, as the steps that they come to in the brightest light."""
    zpd, phase = signal.response.field
    return np.asarray(zpd - phase / np.average(signal.angles, weights=signal.light**2))


class Field(Defect):
    """`(2, n, n)` Legendre coefficients along rows and columns: of the ZPD, and of the phase."""

    name, place, axes, largest = "field", 60, 3, 16
    settings: ClassVar = {
        "field_tilt_nm": Setting(-1000, 1000),
        "field_curve_nm": Setting(-1000, 1000),
        "field_phase": Setting(-10, 10),
    }
    advice = "Align the interferometer, so that the whole field has one ZPD."

    @property
    def is_well_formed(self) -> bool:
        return self.values.shape == (2, _DEGREE + 1, _DEGREE + 1)

    def act(self, response: Response) -> None:
        response.field += _maps(self.values, response.visits.side)

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        """The ZPD changes from left to right and from the middle outwards, the phase downwards."""
        values = np.zeros((2, _DEGREE + 1, _DEGREE + 1))
        values[0, 0, 1] = sizes["field_tilt_nm"] / scene.step_nm / 2
        values[0, 0, 2] = values[0, 2, 0] = sizes["field_curve_nm"] / scene.step_nm / 3
        values[1, 1, 0] = sizes["field_phase"] / 2
        return cls(values)

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        kind, row, col = np.indices((2, _DEGREE + 1, _DEGREE + 1)).reshape(3, -1)
        degree, side = row + col, signal.response.visits.side
        sizes = _FALL ** (degree - 2.0) / np.where(kind, 2, 1)
        kept = (degree > 0) & (degree <= _DEGREE) & (np.maximum(row, col) < side)
        shapes = np.diag(sizes)[kept].reshape(-1, 2, _DEGREE + 1, _DEGREE + 1)
        return cls(shapes) if kept.any() else None

    def derivative(self, signal: Signal) -> Array:
        zpd, phase = _maps(self.values, signal.response.visits.side).swapaxes(0, 1)
        return signal.across(zpd, -1j * signal.angles) + signal.across(phase, 1j)

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        change = path_differences(signal)
        side = max(len(change), 2)
        return length(signal, "field_zpd", np.ptp(change) * side / (side - 1))

    @classmethod
    def words(cls, figures: Figures) -> str:
        return (
            f"zero path difference varies by {length_words(figures, 'field_zpd')} across the field"
        )
