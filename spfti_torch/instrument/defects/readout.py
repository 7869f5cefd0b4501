"""What the defects of masks and detectors provide."""

import math
from typing import ClassVar, Self

from ...core.arrays import Array
from ..masks import Mirrors
from ..response import Response
from ..stream import Stream
from .base import Defect, Figures


class ReadoutDefect(Defect):
    """A defect that the masks' own readings show, with no model of the spectra.

    Repeats must agree, and a mask passes half of what all-on does. Calibration mends these defects
    first, by a regression with the same test of evidence. Their values are in raw readings.

    Attributes:
        early: How many of its `trials` are tried from the start. The others wait for that fit.
        starts: Weights of its first trial to start from, if its effect is far from linear.
        usual: Most benches have it, so it needs half the evidence.
    """

    lasting = False
    early: ClassVar[float] = math.inf
    starts: ClassVar[tuple[float, ...]] = ()
    usual: ClassVar[bool] = False

    @classmethod
    def trials(cls, stream: Stream) -> Self | None:
        """Like `shapes`, for that regression."""
        return None

    def shape(self, mirrors: Mirrors) -> None:
        """Change how the masks reach the sample."""

    def act(self, response: Response) -> None:
        self.shape(response.mirrors)
        if type(self).detected is not ReadoutDefect.detected:
            response.readout.append(self.detected)

    def bounded(self) -> Self:
        """The nearest one that is physically possible."""
        return self

    def detected(self, readings: Array) -> Array:
        """What the detector makes of readings that are in time order."""
        return readings

    def undone(self, readings: Array) -> Array:
        """The inverse of `detected`."""
        return readings

    def measured(self, stream: Stream) -> Figures:
        """For the report, if it was found."""
        raise NotImplementedError
