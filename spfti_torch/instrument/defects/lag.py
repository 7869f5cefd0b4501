"""A slow detector carries part of the earlier masks' light into each reading."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
import scipy

from ...core.arrays import Array
from ..stream import Stream
from .base import Figures, Scene, Setting
from .readout import ReadoutDefect

# A fit looks back over this many masks.
TAPS = 3


class Lag(ReadoutDefect):
    """Detector lag. The true reading is `y[n] + Σ_j values[j] · (y[n] − y[n − 1 − j])`.

    One value is a plain low-pass filter. Steady light is read as it is.
    """

    name, place, largest = "lag", 77, 100
    settings: ClassVar = {"lag": Setting(0, 0.9)}

    @property
    def _filter(self) -> Array:
        return np.append(1 + self.values.sum(), -self.values)

    @property
    def is_well_formed(self) -> bool:
        return 0 < len(self.values) <= TAPS and bool(np.all(np.abs(np.roots(self._filter)) < 1))

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.array([sizes["lag"] / (1 - sizes["lag"])]))

    @classmethod
    def readout_shapes(cls, stream: Stream) -> Self | None:
        """Return one shape for each tap, or None without split pairs or enough repeats."""
        repeats = np.bincount(stream.slot)
        shown = stream.masks.count == 2 or np.sum(repeats > 1) > TAPS
        return cls(np.diag(0.5 ** np.arange(TAPS))) if shown else None

    def detected(self, readings: Array) -> Array:
        return np.asarray(
            scipy.signal.lfilter([1], self._filter, readings - readings[0]) + readings[0]
        )

    def undone(self, readings: Array) -> Array:
        return np.asarray(
            np.convolve(readings - readings[0], self._filter)[: len(readings)] + readings[0]
        )

    def measured(self, stream: Stream) -> Figures:
        return {"lag": 1 - 1 / self._filter[0]}

    @classmethod
    def words(cls, figures: Figures) -> str:
        return f"the detector lags: a reading keeps {figures['lag']:.1%} of those before it"
