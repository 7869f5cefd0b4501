"""The kinds of mask that display a signed pattern, and a model of imperfect micromirrors."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.bases import hadamard_matrix
from .references import ALL_ON, Reference


@dataclass(frozen=True)
class MaskKind:
    """How a signed pattern is displayed as one or two masks.

    Attributes:
        shown: Each mask that is shown, as a multiple of all-on plus a multiple of the pattern.
        signs: With which sign each mask's reading enters the signed value.
        sums_pixels: The masks hold zeros and ones. Otherwise the patterns are orthonormal.
        alternates: Each row has a `sign`, and shows the negative of its mask where that is −1.
    """

    shown: tuple[tuple[float, float], ...]
    signs: tuple[int, ...] = (1,)
    sums_pixels: bool = True
    reference: Reference | None = None
    alternates: bool = False

    @property
    def count(self) -> int:
        return len(self.shown)

    @property
    def combined(self) -> Array:
        """The multiples of all-on and of the pattern in the signed sum of the masks."""
        return np.asarray(np.array(self.signs) @ np.array(self.shown))

    def scale(self, side: int) -> int:
        """Return the ratio of a mask's reading to that of the same orthonormal pattern."""
        return side if self.sums_pixels else 1


MASKS = {
    "hadamard": MaskKind(((0, 1),), sums_pixels=False),
    "binary": MaskKind(((0.5, 0.5),), reference=ALL_ON),
    "split": MaskKind(((0.5, 0.5), (0.5, -0.5)), (1, -1)),
    "alternate": MaskKind(((0.5, 0.5),), reference=ALL_ON, alternates=True),
}
PATTERNS = tuple(MASKS)


class Mirrors:
    """The masks as projected on the sample. They start ideal, and defects change the attributes.

    A mask's amplitude is `(1 ± pattern) / 2`, and its light is the square of that.

    Attributes:
        shapes: `(patterns, pixels)` along one axis, with values of ±1 if they are sharp.
        leak: The share of its light that an "off" mirror passes.
        extra: `(side, side)`: what is added to each pattern's `half_light`.
    """

    def __init__(self, side: int) -> None:
        self.shapes = self._sharp = np.sign(hadamard_matrix(side))
        self.leak, self.extra = 0.0, np.zeros((side, side))

    @property
    def are_ideal(self) -> bool:
        return self.shapes is self._sharp and not (self.leak or self.extra.any())

    def terms(self, mix: tuple[float, float]) -> list[tuple[Array, Array]]:
        """Return the `(matrix, weights)` pairs that model a mask.

        `mix` holds its multiples of all-on and of the pattern. Its readings are the sum of `weights
        * (matrix @ image @ matrix.T)` over the pairs.
        """
        flat, root = np.ones_like(self.extra), np.sqrt(len(self.extra))
        squares = (1 + self.leak) / 2 * (self.shapes is not self._sharp)
        found = [
            (flat / root, mix[0] * (1 + self.leak - squares + self.extra)),
            (self.shapes**2 / root, mix[0] * squares * flat),
            (self.shapes / root, mix[1] * (1 - self.leak) * flat),
        ]
        return [term for term in found if term[1].any()]

    def half_light(self) -> Array:
        """Return `(mask + its negative) / all-on` for a uniform sample, as `(side, side)`."""
        power = np.mean(self.shapes**2, axis=1)
        return np.asarray((1 + self.leak) * (1 + np.outer(power, power)) / 2 + self.extra)
