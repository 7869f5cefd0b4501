"""Backward and forward sweeps differ, through the stage's backlash and the detector's delay."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from ...core.arrays import Array
from ..response import Response
from ..signal import Signal
from .base import Defect, Figures, Scene, Setting, length, length_words, on_bands, values_in
from .phase import Phase


def _heading(response: Response) -> Array:
    """Return each stop's sweep direction: ½ forward, and −½ backward."""
    return 0.5 - response.visits.stops.backward


class Backlash(Defect):
    """The offset between the mirror's forward and backward sweeps. One value, in steps."""

    name, place = "backlash", 50
    settings: ClassVar = {"backlash_nm": Setting(-1e4, 1e4)}

    def act(self, response: Response) -> None:
        response.shift -= self.values[0] * _heading(response)

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.array([sizes["backlash_nm"] / scene.step_nm]))

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        both_ways = np.ptp(_heading(signal.response)) > 0
        return cls(np.array([[float(signal.response.bands)]])) if both_ways else None

    def derivative(self, signal: Signal) -> Array:
        heading = _heading(signal.response)[signal.response.visits.stop]
        return -np.outer(signal.slope * heading, self.values)

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        return length(signal, "backlash", values_in(signal, cls)[0])

    @classmethod
    def words(cls, figures: Figures) -> str:
        return f"the sweeps forward and back are {length_words(figures, 'backlash')} apart"


class SweepPhase(Defect):
    """The phase of each band in a sweep forward, less that in a sweep back."""

    name, place, tried_from = Backlash.name, 51, 2

    def act(self, response: Response) -> None:
        response.phase += np.outer([0.5, -0.5], on_bands(self.values, response.bands))

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        return None if Backlash.shapes(signal) is None else cls(Phase.shapes(signal).values)

    def derivative(self, signal: Signal) -> Array:
        heading = _heading(signal.response)[signal.response.visits.stop]
        return np.asarray(signal.modulated(1j * self.values) * heading[:, None])
