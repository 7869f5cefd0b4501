"""The readings as the fit takes them: sorted by pattern, and grouped by where the mirror stood."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array, Indices
from ..core.subbands import pattern_levels, pattern_order

# Recorded positions that all differ are grouped into stops this many to a step. A reading's
# offset from its stop is then small enough for a Taylor series of second order.
_STOPS_PER_STEP = 8
_COLUMNS = ("source", "pattern", "level", "stop", "offset", "time", "value", "variance")


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """One entry for each reading, but for `stops`.

    Attributes:
        stops: The distinct mirror positions, in OPD steps.
        binary: Each reading of a pattern also holds the all-on pattern, as under a 0/1 mask.
        least_noise: The fit's noise variance is at least this multiple of `variance`.
        source: The reading's index in the acquisition.
        pattern: Ascending, and counted along `pattern_order`.
        level: The pattern's spatial level.
        stop, offset: The reading was taken at `stops[stop] + offset`.
        time: From −½ at the start of the scan to ½ at its end.
        variance: Of the detector's noise, as far as it is known before the fit.
    """

    bands: int
    side: int
    stops: Array
    binary: bool
    least_noise: float = 0.0
    source: Indices
    pattern: Indices
    level: Indices
    stop: Indices
    offset: Array
    time: Array
    value: Array
    variance: Array

    def __len__(self) -> int:
        return len(self.value)

    def select(self, chosen: Array | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[chosen] for name in _COLUMNS})

    def joined(self, later: "Scan") -> Self:
        both = {name: np.append(getattr(self, name), getattr(later, name)) for name in _COLUMNS}
        return replace(self, **both)  # type: ignore[arg-type]

    def before(self, pattern: int) -> Self:
        """The readings of the `pattern` coarsest patterns."""
        return self.select(slice(np.searchsorted(self.pattern, pattern)))

    @property
    def patterns(self) -> int:
        """One more than the last pattern that has a reading."""
        return int(self.pattern[-1]) + 1

    @cached_property
    def position(self) -> Array:
        return np.asarray(self.stops[self.stop] + self.offset)

    @cached_property
    def level_of_pattern(self) -> Indices:
        """A pattern with no reading counts with the next one that has."""
        return self.level[self._starts[:-1]]

    @cached_property
    def _starts(self) -> Indices:
        return np.searchsorted(self.pattern, np.arange(self.patterns + 1))

    def table(self, values: Array) -> csr_array:
        """One value per reading as a sparse `(patterns, stops)`, in which repeats add up."""
        return csr_array((values, self.stop, self._starts), (self.patterns, len(self.stops)))

    def by_pattern(self, weight: Array) -> csr_array:
        """The `(patterns, readings)` matrix that takes a weighted sum over each pattern."""
        return csr_array((weight, np.arange(len(self)), self._starts), (self.patterns, len(self)))

    def by_stop(self, weight: Array) -> csr_array:
        """The `(stops, readings)` matrix that takes a weighted sum over each stop."""
        shape = (len(self), len(self.stops))
        return csr_array((weight, self.stop, np.arange(len(self) + 1)), shape).T


def make_scan(
    shape: tuple[int, int, int],
    flat_pattern: Indices,
    position: Array,
    time: Array | None,
    value: Array,
    variance: Array,
    binary: bool,
) -> Scan:
    """Without `time`, the readings are taken to be evenly spaced in time, in their order."""
    bands, side, _ = shape
    stops, stop = np.unique(position, return_inverse=True)
    if len(stops) > 4 * bands + 2:
        stop = np.unique(np.round(position * _STOPS_PER_STEP), return_inverse=True)[1]
        stops = np.bincount(stop, position) / np.bincount(stop)
    clock = np.arange(len(value)) if time is None else time
    place = np.argsort(pattern_order(side))[flat_pattern]
    order = np.lexsort((stop, place))
    return Scan(
        bands=bands,
        side=side,
        stops=stops.astype(np.float64),
        binary=binary,
        source=np.arange(len(value)),
        pattern=place,
        level=pattern_levels(side)[flat_pattern],
        stop=stop,
        offset=position - stops[stop],
        time=(clock - clock.min()) / (np.ptp(clock) or 1) - 0.5,
        value=value,
        variance=variance,
    ).select(order)
