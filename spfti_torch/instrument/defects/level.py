"""The fringes sit on more or less of a constant level than the detector's kind implies."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from ..response import Response
from ..signal import Signal
from .base import Defect, Figures, Scene, Setting


class Level(Defect):
    """An extra constant level, as a multiple of the burst. Fringe contrast is 1 / total level."""

    name, place, largest, lasting, fitted = "level", 90, 1e9, False, False
    settings: ClassVar = {"contrast": Setting(0.001, 1, 1)}

    def act(self, response: Response) -> None:
        response.level += self.values[0]

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.array([scene.level * (1 / sizes["contrast"] - 1)]))

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        """Report the fringe contrast, or None if the level is negligible, as when balanced."""
        burst = abs(signal.all_on[:-1].sum()) / np.sqrt(signal.response.bands)
        level = abs(signal.response.constant(signal.all_on[None])[0])
        return {"contrast": burst / level if level > 0.01 * burst else None}

    @classmethod
    def words(cls, figures: Figures) -> str:
        contrast = figures["contrast"]
        ending = "" if contrast is None else f", with a fringe contrast of {contrast:.2f}"
        return f"each pattern has a constant level{ending}"
