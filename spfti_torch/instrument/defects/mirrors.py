"""A mask does not pass half the light: "off" mirrors leak, and fine masks lose some."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
import scipy
from numpy.polynomial import polynomial

from ...core.arrays import Array
from ...core.orders import from_paley
from ..masks import Mirrors
from ..stream import Stream
from .base import Figures, Scene, Setting
from .readout import ReadoutDefect

# The largest leak that a fit finds plausible. Any more is fitted as `Throughput`.
_PLAUSIBLE_LEAK = 0.01
_DEGREE = 3
# The blur kernel's radius in pixels. Its σ may be up to a third of that.
_REACH = 12


class Leak(ReadoutDefect):
    """Light leaking through "off" mirrors. One value: the share that such a mirror passes."""

    name, place, largest, usual = "leak", 63, 0.5, True
    settings: ClassVar = {"leak": Setting(0, 0.5)}

    def shape(self, mirrors: Mirrors) -> None:
        mirrors.leak += self.values[0]

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.array([sizes["leak"]]))

    @classmethod
    def readout_shapes(cls, stream: Stream) -> Self | None:
        return cls(np.array([[_PLAUSIBLE_LEAK]])) if stream.masks.sums_pixels else None

    def measured(self, stream: Stream) -> Figures:
        return {"leak": self.values[0]}

    @classmethod
    def words(cls, figures: Figures) -> str:
        if (leak := figures["leak"]) < 0:
            return f"a mask passes {-leak:.2%} less than half of all-on's light"
        return f'"off" mirrors pass {leak:.2%} of their light'


class Blur(ReadoutDefect):
    """A Gaussian blur of the masks' amplitude by `σ` pixels. One value: `exp(−1 / 2σ²)`.

    Coherent light cancels at a mask's edges, so the finest masks pass half of what they should.
    """

    name, place, largest = "blur", 64, np.exp(-4.5 / _REACH**2)
    starts = (0.3, 0.9, 1.5)
    settings: ClassVar = {"blur": Setting(0, _REACH / 3)}

    def shape(self, mirrors: Mirrors) -> None:
        kernel = np.clip(self.values[0], 0, self.largest) ** np.arange(-_REACH, _REACH + 1) ** 2
        mirrors.shapes = scipy.ndimage.convolve1d(
            mirrors.shapes, kernel / kernel.sum(), 1, mode="reflect"
        )

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.exp([-0.5 / max(sizes["blur"], 0.1) ** 2]))

    @classmethod
    def readout_shapes(cls, stream: Stream) -> Self | None:
        return cls(np.array([[0.5]])) if stream.masks.sums_pixels and stream.side > 2 else None

    def bounded(self) -> Self:
        return type(self)(self.values.clip(0, 0.99 * self.largest))

    def measured(self, stream: Stream) -> Figures:
        return {"blur_pixels": np.sqrt(-0.5 / np.log(self.values[0]))}

    @classmethod
    def words(cls, figures: Figures) -> str:
        return f"the masks are blurred by {figures['blur_pixels']:.2f} pixels (σ)"

    def __add__(self, other: Self) -> Self:
        """Add the values. That is accurate for slight blurs, which are what a fit adds."""
        return type(self)(np.minimum(self.values + other.values, self.largest))


class Throughput(ReadoutDefect):
    """Any other relative change of the light that a mask passes, ideally half of all-on's.

    The values are a polynomial in a pattern's two sequencies, which run from 0 to 1. That could
    mimic a blur, so at first only its constant is tried.
    """

    name, place, axes, largest, early = "throughput", 65, 2, 1e3, 1
    settings: ClassVar = {"throughput": Setting(0, 2, 1)}

    @property
    def is_well_formed(self) -> bool:
        return self.values.shape == (_DEGREE + 1, _DEGREE + 1)

    def _changes(self, side: int) -> Array:
        sequency = from_paley("sequency", side) / max(side - 1, 1)
        return np.asarray(polynomial.polygrid2d(sequency, sequency, self.values))

    def shape(self, mirrors: Mirrors) -> None:
        mirrors.extra.flat[1:] += self._changes(len(mirrors.extra)).flat[1:]

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        """Build a throughput that runs linearly from 1 to the given value at the finest mask."""
        values = np.zeros((_DEGREE + 1, _DEGREE + 1))
        values[0, 1] = values[1, 0] = (sizes["throughput"] - 1) / 2
        return cls(values)

    @classmethod
    def readout_shapes(cls, stream: Stream) -> Self | None:
        degree = np.add(*np.indices((_DEGREE + 1, _DEGREE + 1))).ravel()
        shapes = np.diag(0.5**degree)[degree <= _DEGREE].reshape(-1, _DEGREE + 1, _DEGREE + 1)
        return cls(shapes) if stream.masks.sums_pixels and stream.side > 2 else None

    def measured(self, stream: Stream) -> Figures:
        changes = self._changes(stream.side)
        finest = changes.flat[from_paley("sequency", stream.side).argmax() * (stream.side + 1)]
        return {"throughput_coarse": 1 + changes[0, 0], "throughput_fine": 1 + finest}

    @classmethod
    def words(cls, figures: Figures) -> str:
        return (
            f"coarse masks read {figures['throughput_coarse'] / 2:.1%} of all-on, and the finest "
            f"{figures['throughput_fine'] / 2:.1%}, where 50% is ideal"
        )
