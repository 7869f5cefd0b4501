"""The detector or its converter saturates."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from ...core.arrays import Array
from ...core.variances import LEAST_SPARE
from ..response import Response
from ..stream import Stream
from .base import Figures, Scene, Setting
from .readout import ReadoutDefect

# As shares of the largest reading: closer readings are equal, and larger differences are noise.
_EQUAL, _ROUNDING = 1e-9, 1e-6
# A clipping limit has at least this many times as many readings as any of the next values.
_PILED = 3


def pinned(stream: Stream) -> Array:
    """Return a mask of the clipped readings: those piled up at the maximum or the minimum.

    Noiseless readings can be equal without clipping, so repeats or `±k` pairs must show noise.
    """
    value = stream.value
    largest, found = np.abs(value).max(), np.zeros(len(value), bool)
    for size in (value, -value):
        pile = size >= size.max() - _EQUAL * largest
        if pile.sum() < _PILED or 2 * pile.sum() > len(pile) or size.max() < largest / 2:
            continue
        rest, beside = size[~pile], 0
        for _ in range(_PILED):
            equal = rest >= rest.max(initial=-np.inf) - _EQUAL * largest
            rest, beside = rest[~equal], max(beside, equal.sum())
        twin = stream.twin
        example = np.empty(twin.max() + 1)
        example[twin] = value
        noisy = np.sum(np.abs(value - example[twin]) > _ROUNDING * largest) >= LEAST_SPARE
        if noisy and pile.sum() >= _PILED * beside:
            found |= pile
    return found


class Clipping(ReadoutDefect):
    """Saturation of the detector. One value: the largest magnitude of a raw reading."""

    name, place, largest = "clipping", 79, 1e100
    settings: ClassVar = {"clipping": Setting(0.01, 1, 1)}

    def act(self, response: Response) -> None:
        response.limit = min(response.limit, abs(self.values[0]))

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.array([sizes["clipping"] * scene.peak]))

    def measured(self, stream: Stream) -> Figures:
        limit = self.values[0]
        clipped = int(np.sum(np.abs(stream.value) >= limit - _EQUAL * stream.peak))
        return {"clipped": clipped, "clipping_level": limit}

    @classmethod
    def words(cls, figures: Figures) -> str:
        return (
            f"the detector saturates at {figures['clipping_level']:.4g}: {figures['clipped']:,} "
            "readings were clipped, and are left out"
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(np.minimum(self.values, other.values))
