"""Reference readings: subtracting them from raw readings, and putting them back.

Two instruments need one. A single port reads `(v₀ + v_k) / 2`, so its reference is the same pattern
at zero path difference. A 0/1 mask passes `(all_on + v) / 2`, so its reference is the all-on
pattern at the same OPD. Either way `value = 2 · reading − the reference's mean`, and a reference
keeps its own reading. The references stay among the values, which is why this can be undone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError


class Reference(NamedTuple):
    """A kind of reference reading.

    `of` maps slots, numbered `opd · pixels + pattern`, to their references' slots. `need` is the
    error text for a missing one.
    """

    of: Callable[[Indices, int], Indices]
    need: str


AT_ZPD = Reference(
    lambda slot, pixels: slot % pixels,
    "without calibration, detector single-port needs each pattern at zero path difference",
)
ALL_ON = Reference(
    lambda slot, pixels: slot - slot % pixels,
    "a 0/1 mask (patterns binary or alternate) needs the all-on pattern at each OPD",
)


class SlotGroups:
    """Readings grouped by their slot."""

    def __init__(self, opd: Indices, row: Indices, col: Indices, side: int) -> None:
        self.side, self.pattern = side, row * side + col
        self.key = opd * side**2 + self.pattern
        self.distinct, self.which, self.counts = np.unique(self.key, False, True, True)

    def means(self, values: Array) -> Array:
        if np.iscomplexobj(values):
            return self.means(values.real) + 1j * self.means(values.imag)
        return np.bincount(self.which, values) / self.counts

    def find(self, reference: Reference) -> tuple[Indices, Array]:
        """Return the index of each reading's reference in `distinct`, and whether it exists."""
        keys = reference.of(self.key, self.side**2)
        places = np.searchsorted(self.distinct, keys).clip(max=len(self.distinct) - 1)
        return places, self.distinct[places] == keys

    def places(self, reference: Reference) -> Indices:
        """Return the indices that `find` gives, or raise `InputError` for a missing reference."""
        places, found = self.find(reference)
        if len(missing := np.unique(reference.of(self.key[~found], self.side**2))):
            opd, pattern = divmod(int(missing[0]), self.side**2)
            raise InputError(
                f"a reference is missing: {reference.need}, but there is none at opd {opd}, row "
                f"{pattern // self.side}, col {pattern % self.side} "
                f"({len(missing):,} missing in all)"
            )
        return places

    def flipped(self, sign: Indices, value: Array) -> Array:
        """Replace each value whose `sign` is −1 by its complement: all-on minus the value."""
        return np.where(sign < 0, self.means(value)[self.places(ALL_ON)] - value, value)

    def subtract(
        self, references: Sequence[Reference], value: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Return the values with their references subtracted, and their variance.

        `value` is scaled as `restore` returns it: its fringes already have their final amplitude.
        """
        value, own = value / 2 ** len(references), variance / 4 ** len(references)
        shared = np.zeros(len(own))
        for at in map(self.places, references):
            uses = at != self.which
            inherited = (self.means(own) / self.counts + self.means(shared))[at]
            value = np.where(uses, 2 * value - self.means(value)[at], value)
            own, shared = np.where(uses, [4 * own, 4 * shared + inherited], [own, shared])
        return value, own + shared

    def restore(
        self, references: Sequence[Reference], value: Array, variance: Array
    ) -> tuple[Array, Array]:
        """The inverse of `subtract`."""
        for at in map(self.places, reversed(references)):
            uses, inherited = at != self.which, (self.means(variance) / self.counts)[at]
            value = value + np.where(uses, self.means(value)[at], value)
            variance = np.where(uses, np.maximum(variance - inherited, variance / 2), 4 * variance)
        return value, variance
