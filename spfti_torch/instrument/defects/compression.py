"""The detector's response is not linear, as when it compresses or a counter has a dead time."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from numpy.polynomial import polynomial

from ...core.arrays import Array
from ..stream import Stream
from .base import Figures, Scene, Setting
from .readout import ReadoutDefect

# The loss at the peak that a fit finds plausible, and the most that it ever undoes.
_PLAUSIBLE, _MOST = 0.1, 0.9
_ROUNDS = 30


class Compression(ReadoutDefect):
    """A nonlinear detector, which reads `y` for the light `y / (1 − Σ_j values[j] · |y|^(j + 1))`.

    With one value that is the law of a counter's dead time. Faint light is read as it is.
    """

    name, place, largest = "response", 78, 1e300
    settings: ClassVar = {"compression": Setting(0, 1)}

    def _kept(self, readings: Array) -> Array:
        lost = polynomial.polyval(np.abs(readings), np.append(0, self.values))
        return np.asarray(1 - np.clip(lost, -_MOST, _MOST))

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.array([sizes["compression"] / scene.peak]))

    @classmethod
    def readout_shapes(cls, stream: Stream) -> Self | None:
        """Return two polynomial terms, or None if masks cannot be compared with all-on."""
        sizes = _PLAUSIBLE * np.array([1, 0.5 / stream.peak]) / stream.peak
        return cls(np.diag(sizes)) if stream.can_test_linearity else None

    def detected(self, readings: Array) -> Array:
        first = self.values[0]
        found = readings / np.maximum(1 + first * np.abs(readings), 1 - _MOST)
        for _ in range(_ROUNDS * (len(self.values) > 1)):
            found = (found + readings * self._kept(found)) / 2
        return np.asarray(found)

    def undone(self, readings: Array) -> Array:
        return np.asarray(readings / self._kept(readings))

    def measured(self, stream: Stream) -> Figures:
        return {"compression": 1 / self._kept(np.array(stream.peak)) - 1}

    @classmethod
    def words(cls, figures: Figures) -> str:
        share = figures["compression"]
        verb = "compresses" if share > 0 else "expands"
        return f"the response is not linear: it {verb} the largest reading by {abs(share):.1%}"
