"""Where the mirror stood for each reading, when, and which way it had moved."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..core.arrays import Array, Indices
from ..core.subbands import pattern_places


class Schedule(Protocol):
    """A `Plan` or an `Acquisition`."""

    @property
    def opd(self) -> Indices: ...
    @property
    def row(self) -> Indices: ...
    @property
    def col(self) -> Indices: ...


class Stops(NamedTuple):
    """The distinct states of the mirror.

    Attributes:
        opd: The OPD index that it was sent to.
        position: Its recorded position in steps, or else `opd`.
        backward: 1 if it came from above, and 0 if from below.
    """

    opd: Indices
    position: Array
    backward: Indices


@dataclass(frozen=True, eq=False, kw_only=True)
class Visits:
    """The pattern, mirror stop and time of each reading.

    Attributes:
        pattern: Counted along `pattern_order`, from coarse to fine.
        stop: An index into `stops`.
        time: From −½ at the start of the measurement to ½ at its end.
    """

    side: int
    stops: Stops
    pattern: Indices
    stop: Indices
    time: Array

    def __len__(self) -> int:
        return len(self.stop)

    @property
    def position(self) -> Array:
        return self.stops.position[self.stop]

    def select(self, chosen: Array | slice) -> Self:
        """Return the `chosen` readings, with only the stops that they visit."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        columns = {k: v[chosen] for k, v in columns.items() if isinstance(v, np.ndarray)}
        used = np.bincount(columns["stop"], minlength=len(self.stops.opd)) > 0
        columns["stop"] = (np.cumsum(used) - 1)[columns["stop"]]
        return replace(self, stops=Stops(*(part[used] for part in self.stops)), **columns)


def visits_of(slots: Schedule, side: int, span: tuple[float, float] = (0.0, 1.0)) -> Visits:
    """Return the `Visits` of these slots, which take the part `span` of the whole measuring time.

    Without recorded times, the readings are taken to be evenly spaced in time, in their order.
    """
    opd, position, clock = slots.opd, getattr(slots, "position", None), getattr(slots, "time", None)
    order = np.arange(len(opd)) if clock is None else np.argsort(clock, kind="stable")
    clock = order if clock is None else clock
    move = np.diff(opd[order], prepend=opd[order[0]])
    # Until its next move the mirror counts as moving the same way, and likewise before its first.
    last = np.maximum.accumulate(np.where(move != 0, np.arange(len(opd)), np.argmax(move != 0)))
    backward = np.empty(len(opd), np.int64)
    backward[order] = move[last] < 0
    place = opd if position is None else np.unique(position, return_inverse=True)[1]
    key = 2 * (place - place.min()) + backward
    stop = (np.cumsum(np.bincount(key) > 0) - 1)[key]
    example = np.empty(stop.max() + 1, np.int64)
    example[stop] = np.arange(len(opd))
    position = (opd if position is None else position)[example].astype(np.float64)
    passed = (clock - clock.min()) / (np.ptp(clock) or 1)
    return Visits(
        side=side,
        stops=Stops(opd[example], position, backward[example]),
        pattern=pattern_places(side)[slots.row * side + slots.col],
        stop=stop,
        time=span[0] - 0.5 + (span[1] - span[0]) * passed,
    )
