"""Each mask's own raw reading, in the order in which the masks were shown."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..core.arrays import Array, Indices
from ..core.subbands import half_octave, level_of
from .masks import MaskKind
from .visits import Visits


@dataclass(frozen=True, eq=False, kw_only=True)
class Stream:
    """Raw readings in time order. Each array has one entry for each mask that was shown.

    Attributes:
        sign: 1 for a pattern's 0/1 mask, −1 for its negative, and 0 for a signed pattern.
        row: The reading's row in the acquisition.
        pattern, stop, time: As in `Visits`.
        opd: The OPD index.
        visit: A label for each pair of an OPD index and a sweep direction.
    """

    side: int
    masks: MaskKind
    value: Array
    sign: Indices
    row: Indices
    pattern: Indices
    stop: Indices
    time: Array
    opd: Indices
    visit: Indices

    @classmethod
    def of(cls, visits: Visits, masks: MaskKind, readings: Array, sign: Indices | None) -> Self:
        """Sort `(rows, masks)` readings by time. `sign` is −1 for rows that showed the negative."""
        order = np.argsort(visits.time, kind="stable")
        row, stops = np.repeat(order, masks.count), visits.stops
        signs = np.tile(masks.signs, len(order)) * masks.sums_pixels
        return cls(
            side=visits.side,
            masks=masks,
            value=readings[order].ravel(),
            sign=signs if sign is None else signs * sign[row],
            row=row,
            pattern=visits.pattern[row],
            stop=(stop := visits.stop[row]),
            time=visits.time[row],
            opd=stops.opd[stop],
            visit=numbered(2 * stops.opd + stops.backward)[stop],
        )

    def __len__(self) -> int:
        return len(self.value)

    def select(self, chosen: Array | slice) -> Self:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[chosen] for k, v in columns.items() if np.ndim(v)})

    def whole_rows(self, known: Array) -> Array:
        """For each row in time order, whether all its masks are `known`."""
        return np.asarray(known.reshape(-1, self.masks.count).all(axis=1))

    @cached_property
    def slot(self) -> Indices:
        """A label for each reading, shared by the repeats of one mask at one stop."""
        return numbered((self.stop * self.side**2 + self.pattern) * 2 + (self.sign < 0))

    @cached_property
    def twin(self) -> Indices:
        """A label for each reading, shared by the repeats of one mask at OPD `+k` and `−k`."""
        return numbered((np.abs(self.opd) * self.side**2 + self.pattern) * 2 + (self.sign < 0))

    @cached_property
    def level(self) -> Indices:
        """The spatial level of each pattern."""
        return level_of(self.pattern)

    @cached_property
    def ring(self) -> Indices:
        """Each reading's distance from ZPD, in bins of half an octave."""
        return half_octave(np.abs(self.opd) // 2)

    @property
    def can_test_linearity(self) -> bool:
        """Whether masks can be compared with all-on at several light levels, to test linearity."""
        return self.masks.sums_pixels and (self.masks.count == 2 or bool(np.ptp(self.opd)))

    @cached_property
    def peak(self) -> float:
        """The largest absolute reading, from all-on where possible so that few spikes count."""
        all_on = self.value[self.pattern == 0]
        return float(np.abs(all_on if all_on.any() else self.value).max()) or 1.0


def numbered(keys: Indices) -> Indices:
    """Return consecutive labels from 0, one for each distinct key."""
    return np.unique(keys, return_inverse=True)[1]


def runs(keys: Indices) -> Indices:
    """Return consecutive labels from 0, one for each run of equal keys."""
    return np.cumsum(np.diff(keys, prepend=keys[0]) != 0)
