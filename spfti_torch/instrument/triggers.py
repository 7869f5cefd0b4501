"""Lost and doubled triggers: which reading belongs to which mask.

A reading differs from the one before by little if its mask is a repeat, and by more the coarser the
patterns are. The two masks of a split pair also have a steady sum. Viterbi's algorithm finds the
shifts under which the readings follow that best.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices
from ..core.subbands import octave, pattern_order
from ..core.variances import EVIDENCE, SPIKE_SIGMAS
from .stream import Stream

# Readings may be this many rows out of step. A table may be this many short or long besides.
_MOST_SHIFT, MOST_MISSING = 3, 8
# The scan is searched in this many blocks, and a slip is then placed within two of them.
_BLOCKS = 1000
_LEAST_MASKS, _STANDARD_ERRORS = 64, 3.0
_GEOMETRIC_MEAN_OF_CHI_SQUARE = 0.281


class Slip(NamedTuple):
    """A lost or doubled trigger: from about `row` (counted from 1), readings come `masks` later.

    Attributes:
        rows: The first and the last row at which it may have happened.
    """

    row: int
    masks: int
    rows: tuple[int, int]


class Alignment(NamedTuple):
    """The match of readings to masks. `source` is each mask's reading index, or −1 if unsure.

    Attributes:
        start: How many masks late the first readings are.
        fits: Whether the readings clearly follow this plan, and slips explain any miscount.
    """

    source: Indices
    start: int
    slips: list[Slip]
    fits: bool


class _Costs:
    """The negative log likelihood (Student's t) of successive differences, for each shift.

    Differences of one kind, at about one distance from ZPD, share a *cell* and a variance.
    """

    def __init__(self, stream: Stream, values: Array, margin: int) -> None:
        count, size = stream.masks.count, len(stream)
        padded = np.pad(values, (margin + 2 * count, margin + max(size - len(values), 0)), "edge")
        step = (padded[count:] - padded[:-count])[count - 1 :]
        # A row is judged at its last mask.
        self.at, self.margin, self.size = np.arange(count - 1, size, count), margin, size
        pattern, stop = stream.pattern[self.at], stream.stop[self.at]
        level = octave(np.array(np.divmod(pattern_order(stream.side), stream.side))).sum(0)[pattern]
        moved, kind = stop != np.roll(stop, 1), np.minimum(level, np.roll(level, 1))
        repeat = (pattern == np.roll(pattern, 1)) & ~moved
        repeat &= stream.sign[self.at] == np.roll(stream.sign[self.at], 1)
        if stream.masks.sums_pixels and np.mean(moved) < 0.5:
            kind = kind * ~moved
        kind = np.where(repeat, 0, 1 + kind)
        parts = [(step[1:], kind)]
        if count == 2:  # The steps of a pair's difference, and of its sum.
            parts = [(np.diff(step), kind), (step[1:] + step[:-1], ~moved * (1 + repeat))]
        self.ring = (2 * stream.ring + (stream.opd > 0))[self.at]
        floor = 1e-12 + 1e-3 * np.median(step**2)
        self.parts = [
            (steps**2, np.log(steps**2 + floor), kinds * (self.ring.max() + 1) + self.ring)
            for steps, kinds in parts
        ]

    def variances(self, shift: Indices | int) -> list[Array]:
        """Estimate each cell's variance from its mean log, shrunk towards that of its ring."""
        found = []
        for _, logs, cell in self.parts:
            own = logs[self.margin + self.at + shift]
            around = (np.bincount(self.ring, own) / np.bincount(self.ring).clip(1))[self.ring]
            mean = (np.bincount(cell, own)[cell] + around) / (np.bincount(cell)[cell] + 1)
            found.append(np.exp(mean) / _GEOMETRIC_MEAN_OF_CHI_SQUARE)
        return found

    def of(self, shift: Indices | int, variances: list[Array]) -> Array:
        costs = np.zeros(self.size)
        for (squares, *_), variance in zip(self.parts, variances, strict=True):
            ratio = squares[self.margin + self.at + shift] / variance
            costs[self.at] += 2 * np.log1p(ratio / 3) + np.log(variance) / 2
        return costs

    def total(self, shift: Indices) -> float:
        """The cost of one shift for each mask, under the variances that suit it best."""
        return float(self.of(shift[self.at], self.variances(shift[self.at])).sum())


def _path(costs: Array, first: Array, penalty: float, last: int | None) -> Indices:
    """Viterbi's cheapest way through `(blocks, shifts)` costs. Each change costs the `penalty`."""
    total, came, own = first, [], np.arange(len(first))
    for row in costs:
        came.append(np.where(total > total.min() + penalty, total.argmin(), own))
        total = np.minimum(total, total.min() + penalty) + row
    path = [int(total.argmin()) if last is None else last]
    for step in reversed(came):
        path.append(step[path[-1]])
    return np.array(path[::-1])


def _disagreement(stream: Stream, values: Array, known: Array) -> float:
    """Return the summed absolute differences among each mask's repeats at `+k` and `−k`."""
    twin = stream.twin[known]
    order = np.argsort(twin, kind="stable")
    return float(np.abs(np.diff(values[known][order])[np.diff(twin[order]) == 0]).sum())


def align(stream: Stream, values: Array) -> Alignment:
    """Match the readings to the masks, allowing for lost and doubled triggers.

    `values` are the readings in time order, which may be a few more or fewer than the masks.
    """
    size, extra = len(stream), len(values) - len(stream)
    if size < _LEAST_MASKS:
        return Alignment(np.arange(size), 0, [], False)
    reach = _MOST_SHIFT * stream.masks.count
    shifts = np.arange(min(extra, 0) - reach, max(extra, 0) + reach + 1)
    costs = _Costs(stream, values / (np.abs(values).max() or 1), int(np.abs(shifts).max()))
    edges = np.arange(0, size, width := size // _BLOCKS + 1)
    penalty, last = 2 * (EVIDENCE + np.log(size)), int(extra - shifts[0]) if extra else None

    def searched(variances: list[Array] | None) -> tuple[Array, Indices]:
        each = (costs.of(shift, variances or costs.variances(shift)) for shift in shifts.tolist())
        blocks = np.array([np.add.reduceat(cost, edges) for cost in each]).T
        return blocks, _path(blocks, penalty / 2 * (shifts != 0), penalty, last)

    def beats(rival: Array) -> bool:
        """Whether the path costs less than `rival` by several empirical standard errors."""
        gains = rival - blocks[np.arange(len(blocks)), path[1:]]
        return bool(gains.sum() > _STANDARD_ERRORS * np.linalg.norm(gains))

    # At first each shift has variances of its own, so that none is favoured. Then all have those
    # of the path that was found, and it must win both times.
    blocks, path = searched(None)
    in_step = Alignment(np.arange(size), 0, [], beats(blocks.mean(axis=1)))
    if not (extra or beats(blocks[:, -shifts[0]])):
        return in_step
    blocks, path = searched(variances := costs.variances(shifts[path[1:]][costs.at // width]))
    if not (extra or beats(blocks[:, -shifts[0]])):
        return in_step

    path = shifts[path]
    shift, sure, slips = np.full(size, path[0]), np.ones(size, bool), []
    changes = np.flatnonzero(np.diff(path))
    bounds = [0, *(changes[1:] + changes[:-1] + 1) // 2 * width, size]
    for block, low, high in zip(changes, bounds, bounds[1:], strict=False):
        old, new = path[block : block + 2]
        gains = costs.of(old, variances) - costs.of(new, variances)
        total = np.cumsum(np.append(0, gains[low:high]))
        near = low + np.flatnonzero(total < total.min() + EVIDENCE)[[0, -1]]
        unslipped, place = shift.copy(), low + int(total.argmin())
        shift[place:] = new
        # Where it is not clear which of two readings is a mask's, they must at least agree.
        span = np.arange(max(near[0] - reach - abs(new - old), 0), min(near[1] + reach, size))
        apart = np.subtract(*(values.take(span + each, mode="clip") for each in (old, new)))
        noise = np.quantile(variances[0], 0.1) * np.abs(values).max() ** 2
        sure[span] &= apart**2 < SPIKE_SIGMAS * noise
        sure[place : place + max(old - new, 0)] = False
        row, *rows = (int(stream.row[min(n, size - 1)]) + 1 for n in (place, *near))
        slips.append(Slip(row, int(new - old), (rows[0], rows[1])))
    # A table that was cut off, or ran on, forces a last slip on the path, which may not be real.
    if extra and slips and costs.total(unslipped) - costs.total(shift) < penalty / 2:
        return in_step._replace(fits=False)
    source = np.arange(size) + shift
    sure &= (source >= 0) & (source < len(values))
    if not extra and _disagreement(stream, values[source * sure], sure) > _disagreement(
        stream, values, sure
    ):
        return in_step
    if len(slips) > 2 * MOST_MISSING:  # So many slips could fit any readings.
        return in_step._replace(fits=False)
    return Alignment(np.where(sure, source, -1), int(path[0]), slips, in_step.fits)


def slip_warnings(found: Alignment, masks: int) -> list[str]:
    """Return a warning for a shifted start and for each slip. `masks` is the number per row."""

    def amount(count: int) -> str:
        number, unit = (count / masks, "row") if count % masks == 0 else (count, "mask")
        return f"{abs(number):g} {unit}{'s' * (abs(number) > 1)}"

    said = [
        f"the readings were {amount(found.start)} out of step with their plan "
        f"({'late' if found.start > 0 else 'early'}), and were moved into step. Check the trigger."
    ] * bool(found.start)
    for row, change, (first, last) in found.slips:
        remark = f" (somewhere from {first:,} to {last:,})" * (last - first > _MOST_SHIFT)
        said.append(
            f"a trigger was {'doubled' if change > 0 else 'lost'} at row {row:,}{remark}, which "
            f"put the later readings {amount(change)} out of step. They were moved into step."
        )
    return said
