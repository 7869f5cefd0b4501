"""The kinds of detector. An interferometer's two ports get `(level ± fringes) / 2`."""

from typing import NamedTuple

from .references import AT_ZPD, Reference


class DetectorKind(NamedTuple):
    """`signs` says how each port's light enters a reading."""

    signs: tuple[int, int]
    reference: Reference | None = None

    @property
    def fringes(self) -> float:
        """The multiple of the fringes that it reads."""
        return (self.signs[0] - self.signs[1]) / 2

    @property
    def level(self) -> float:
        """Its constant level over its burst."""
        return sum(self.signs) / 2 / self.fringes


DETECTOR_KINDS = {"balanced": DetectorKind((1, -1)), "single-port": DetectorKind((1, 0), AT_ZPD)}
DETECTORS = tuple(DETECTOR_KINDS)
