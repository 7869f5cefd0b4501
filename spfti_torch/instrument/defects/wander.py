"""The lamp wanders at random, over tens to thousands of masks."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
import scipy

from ...core.arrays import Array
from ..stream import Stream
from .base import Figures, Scene, Setting
from .readout import ReadoutDefect


class Wander(ReadoutDefect):
    """Random drift of the lamp. Two values: the gain's RMS, and its correlation time in masks.

    It is noise, so only the simulator draws it, and each scan has its own.
    """

    name, place, largest = "wander", 76, 1e6
    settings: ClassVar = {"wander": Setting(0, 0.2), "wander_masks": Setting(1, 1e6, 100)}

    @property
    def is_well_formed(self) -> bool:
        return len(self.values) == 2 and self.values[1] > 0 and abs(self.values[0]) <= 16

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self | None:
        return cls(np.array([sizes["wander"], sizes["wander_masks"]])) if sizes["wander"] else None

    def drawn(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the gains of `count` successive masks. Their logarithm is an AR(1) process."""
        kept, steps = np.exp(-1 / self.values[1]), rng.standard_normal(count)
        steps[1:] *= np.sqrt(1 - kept**2)
        return np.asarray(np.exp(self.values[0] * scipy.signal.lfilter([1], [1, -kept], steps)))

    def measured(self, stream: Stream) -> Figures:
        return {"wander": self.values[0], "wander_masks": self.values[1]}

    @classmethod
    def words(cls, figures: Figures) -> str:
        return (
            f"the lamp wanders by {figures['wander']:.2%} RMS, over about "
            f"{figures['wander_masks']:.0f} masks"
        )

    def __add__(self, other: Self) -> Self:
        power = np.square([self.values[0], other.values[0]])
        length = np.average([self.values[1], other.values[1]], weights=power + 1e-300)
        return type(self)(np.array([np.sqrt(power.sum()), length]))
