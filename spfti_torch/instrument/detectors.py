"""The kinds of detector. An interferometer's two ports get `(level ± fringes) / 2`."""

from typing import NamedTuple

from .references import AT_ZPD, Reference


class DetectorKind(NamedTuple):
    """A kind of detector. `signs` gives the sign of each port's light in a reading."""

    signs: tuple[int, int]
    reference: Reference | None = None

    @property
    def fringes(self) -> float:
        """The factor on the fringes in a reading: 1 if balanced, and ½ for a single port."""
        return (self.signs[0] - self.signs[1]) / 2

    @property
    def level(self) -> float:
        """The constant level as a multiple of the burst: 0 if balanced, 1 for a single port."""
        return sum(self.signs) / 2 / self.fringes


DETECTOR_KINDS = {"balanced": DetectorKind((1, -1)), "single-port": DetectorKind((1, 0), AT_ZPD)}
DETECTORS = tuple(DETECTOR_KINDS)
