"""The kinds of mask: what each one shows, and the way from its readings to a signed value."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from .references import ALL_ON, Reference


@dataclass(frozen=True)
class MaskKind:
    """How a signed pattern is shown.

    Attributes:
        shown: Each mask that is shown, as a multiple of all-on plus a multiple of the pattern.
        signs: With which sign each mask's reading enters the signed value.
        sums_pixels: The masks hold zeros and ones. Otherwise the patterns are orthonormal.
    """

    shown: tuple[tuple[float, float], ...]
    signs: tuple[int, ...] = (1,)
    sums_pixels: bool = True
    reference: Reference | None = None

    @property
    def count(self) -> int:
        return len(self.shown)

    @property
    def combined(self) -> Array:
        """The multiples of all-on and of the pattern in the signed sum of the masks."""
        return np.asarray(np.array(self.signs) @ np.array(self.shown))

    def scale(self, side: int) -> int:
        """A mask's reading over that of the same orthonormal pattern."""
        return side if self.sums_pixels else 1


MASKS = {
    "hadamard": MaskKind(((0, 1),), sums_pixels=False),
    "binary": MaskKind(((0.5, 0.5),), reference=ALL_ON),
    "split": MaskKind(((0.5, 0.5), (0.5, -0.5)), (1, -1)),
}
PATTERNS = tuple(MASKS)
