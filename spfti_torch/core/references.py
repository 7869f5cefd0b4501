"""Reference readings: subtracting them from raw readings, and putting them back.

Two instruments need one. A single port reads `(v₀ + v_k) / 2`, so its reference is the same pattern
at zero path difference. A 0/1 mask passes `(all_on + v) / 2`, so its reference is the all-on
pattern at the same OPD. Either way `value = 2 · reading − the reference's mean`, and a reference
keeps its own reading. The references stay among the values, which is why this can be undone.
"""

from typing import NamedTuple

import numpy as np

from .acquisition import Acquisition
from .arrays import Array, Indices
from .errors import InputError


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

    def find(self, keys: Indices) -> tuple[Indices, Array]:
        """The place of each key among the distinct slots, and whether it is there at all."""
        places = np.searchsorted(self.distinct, keys).clip(max=len(self.distinct) - 1)
        return places, self.distinct[places] == keys

    def _references(self, keys: Indices, need: str) -> Indices:
        places, found = self.find(keys)
        if len(missing := np.unique(keys[~found])):
            opd, pattern = divmod(int(missing[0]), self.side**2)
            raise InputError(
                f"a reference is missing: {need}, but there is none at opd {opd}, row "
                f"{pattern // self.side}, col {pattern % self.side} "
                f"({len(missing):,} missing in all)"
            )
        return places

    def at_zpd(self) -> Indices:
        need = "detector single-port needs each pattern at zero path difference"
        return self._references(self.pattern, f"without calibration, {need}")

    def all_on(self) -> Indices:
        need = "patterns binary needs the all-on pattern at each OPD"
        return self._references(self.key - self.pattern, need)


class Noisy(NamedTuple):
    """Values, with the variance that is each one's own and the variance that it shares."""

    value: Array
    own: Array
    shared: Array

    def less_reference(self, slots: SlotGroups, at: Indices) -> "Noisy":
        uses = at != slots.which
        inherited = (slots.means(self.own) / slots.counts + slots.means(self.shared))[at]
        return Noisy(
            np.where(uses, 2 * self.value - slots.means(self.value)[at], self.value),
            np.where(uses, 4 * self.own, self.own),
            np.where(uses, 4 * self.shared + inherited, self.shared),
        )


def with_references(acquisition: Acquisition) -> tuple[Array, Array | None]:
    """The readings before any reference was subtracted, and their variance if it is known.

    They are in the units of `value`, so a pattern's fringes have the same size in both.
    """
    value, sigma = acquisition.value, acquisition.sigma
    variance = np.broadcast_to(np.square(0.0 if sigma is None else sigma), value.shape)
    binary = acquisition.patterns == "binary"
    single_port = acquisition.detector == "single-port" and acquisition.level_removed
    if binary or single_port:
        slots = SlotGroups(acquisition.opd, acquisition.row, acquisition.col, acquisition.shape[1])
        for find in (slots.all_on,) * binary + (slots.at_zpd,) * single_port:
            at = find()
            uses, inherited = at != slots.which, (slots.means(variance) / slots.counts)[at]
            value = value + np.where(uses, slots.means(value)[at], value)
            variance = np.where(uses, np.maximum(variance - inherited, variance / 2), 4 * variance)
    return value, None if sigma is None else variance
