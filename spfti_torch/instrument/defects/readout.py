"""`ReadoutDefect`, the base class of the defects of masks and detectors."""

import math
from typing import ClassVar, Self

from ...core.arrays import Array
from ..masks import Mirrors
from ..response import Response
from ..stream import Stream
from .base import Defect, Figures


class ReadoutDefect(Defect):
    """A defect that can be fitted from the masks' raw readings, with no model of the spectra.

    Repeats must agree, and a mask passes half of what all-on does. Calibration corrects these
    defects first, by a regression with the evidence test of `Defect`. Their values are in raw
    units.

    Attributes:
        early: How many of its `readout_shapes` are tried at once. The others wait for that fit.
        starts: Weights of its first shape to start from, if its effect is far from linear.
        usual: True if most benches have it, so that it needs half the evidence.
    """

    lasting = False
    early: ClassVar[float] = math.inf
    starts: ClassVar[tuple[float, ...]] = ()
    usual: ClassVar[bool] = False

    @classmethod
    def readout_shapes(cls, stream: Stream) -> Self | None:
        """Return the basis for that regression, as `shapes` does, or None if it is undetectable."""
        return None

    def shape(self, mirrors: Mirrors) -> None:
        """Apply the defect to the projected masks, in place."""

    def act(self, response: Response) -> None:
        self.shape(response.mirrors)
        if type(self).detected is not ReadoutDefect.detected:
            response.readout.append(self.detected)

    def bounded(self) -> Self:
        """Return the defect with its values clipped to what is physically possible."""
        return self

    def detected(self, readings: Array) -> Array:
        """Apply the detector's distortion to readings in time order."""
        return readings

    def undone(self, readings: Array) -> Array:
        """The inverse of `detected`."""
        return readings

    def measured(self, stream: Stream) -> Figures:
        """Return the numbers for the report. Called only if the defect was found."""
        raise NotImplementedError
