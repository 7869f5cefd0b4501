"""Zero path difference (ZPD) is not where the OPD indices say."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from ...core.arrays import Array
from ..response import Response
from ..signal import Signal
from .base import Defect, Figures, Scene, Setting, length, length_words, values_in


class Zpd(Defect):
    """An offset of ZPD from OPD index 0. One value, in steps."""

    name, place, tried_from = "zpd", 10, 0
    settings: ClassVar = {"zpd": Setting(-2048, 2048)}

    def act(self, response: Response) -> None:
        response.shift -= self.values[0]

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.array([sizes["zpd"]]))

    @classmethod
    def shapes(cls, signal: Signal) -> Self:
        return cls(np.array([[float(signal.response.bands)]]))

    def derivative(self, signal: Signal) -> Array:
        return -np.outer(signal.slope, self.values)

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        return length(signal, "zpd", values_in(signal, cls)[0] + signal.instrument.opd_origin)

    @classmethod
    def words(cls, figures: Figures) -> str:
        return f"zero path difference is at {length_words(figures, 'zpd')}"
