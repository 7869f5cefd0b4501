"""The detector reads something with no light."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from ...core.arrays import Array
from ..masks import MASKS
from ..response import Response
from ..signal import Signal
from ..stream import Stream
from .base import Figures, Scene, Setting
from .readout import ReadoutDefect


class Dark(ReadoutDefect):
    """The offset of a raw reading: one for all masks, or one for each of a split pair."""

    name, place, largest, tried_from = "dark", 80, 1e100, 0
    acts_on_spectra = False
    settings: ClassVar = {"dark": Setting(-1e9, 1e9)}

    @property
    def is_well_formed(self) -> bool:
        return len(self.values) in (1, 2)

    def act(self, response: Response) -> None:
        response.dark = response.dark + self.values

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.array([sizes["dark"] * scene.noise]))

    @classmethod
    def of(cls, offset: float, masks: int) -> Self:
        """Put `offset` on the first mask alone, since one that a split pair shares cancels."""
        return cls(offset * np.eye(masks)[0])

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        """Return one offset, or None for a single pixel, where it mimics a constant level."""
        if signal.instrument.side == 1 and signal.response.level:
            return None
        largest = (np.abs(signal.value).max() + abs(signal.dark)) * signal.unit
        return cls(cls.of(largest, MASKS[signal.instrument.patterns].count).values[None])

    @classmethod
    def readout_shapes(cls, stream: Stream) -> Self | None:
        """Return one offset, or None to leave it to the spectral fit, as for signed patterns."""
        shape = np.full((1, stream.masks.count), stream.peak)
        return cls(shape) if stream.can_test_linearity else None

    def __add__(self, other: Self) -> Self:
        return type(self)(self.values + other.values)

    def detected(self, readings: Array) -> Array:
        return np.asarray(readings + self.values[-1])

    def undone(self, readings: Array) -> Array:
        return np.asarray(readings - self.values[-1])

    def measured(self, stream: Stream) -> Figures:
        return {"dark": self.values[-1]}

    def derivative(self, signal: Signal) -> Array:
        return np.full((len(signal.value), 1), self.values[0, 0] / signal.unit)

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        return {"dark": signal.dark * signal.unit}

    @classmethod
    def words(cls, figures: Figures) -> str:
        return f"the dark offset is {figures['dark']:.3g}"
