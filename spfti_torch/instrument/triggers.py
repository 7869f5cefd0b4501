"""Lost and doubled triggers: which reading belongs to which mask.

A reading differs from the one before by little if its mask is a repeat, and by more the coarser the
patterns are. The two masks of a split pair also have a steady sum. Viterbi's algorithm finds the
shifts under which the readings follow that best.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices
from ..core.variances import EVIDENCE, MEDIAN_OF_CHI_SQUARE, SPIKE_SIGMAS
from .burst import medians
from .stream import Stream, numbered

# Readings may be this many rows out of step. A table may be this many short or long besides.
_MOST_SHIFT, MOST_MISSING = 3, 8
# The scan is searched in this many blocks, and a slip is then placed within two of them.
_BLOCKS = 1000
_LEAST_MASKS, _STANDARD_ERRORS = 64, 3.0


class Slip(NamedTuple):
    """From about `row` on, counted from 1, the readings come `masks` later than before it.

    Attributes:
        rows: The first and the last row at which it may have happened.
    """

    row: int
    masks: int
    rows: tuple[int, int]


class Alignment(NamedTuple):
    """`source` is the index of each mask's reading, or −1 if it has none that is sure.

    Attributes:
        start: How many masks late the first readings are.
        fits: Whether the readings clearly follow this plan at all.
    """

    source: Indices
    start: int
    slips: list[Slip]
    fits: bool


class _Costs:
    """Minus the log likelihood of each mask's step, under a shift, by Student's t."""

    def __init__(self, stream: Stream, values: Array, margin: int) -> None:
        count, size = stream.masks.count, len(stream)
        self.size, self.margin = size, margin
        padded = np.pad(values, (margin + 2 * count, margin + max(size - len(values), 0)), "edge")
        step = (padded[count:] - padded[:-count])[count - 1 :]
        before = np.maximum(np.arange(size) - count, 0)
        moved, level = stream.stop != stream.stop[before], stream.level
        kind = np.minimum(level, level[before])
        if stream.masks.sums_pixels:
            kind = kind * ~(moved & (np.mean(moved) < 0.5))
        repeat = (stream.pattern == stream.pattern[before]) & ~moved
        kind = np.where(repeat, -1 - (level == 0), kind)
        if count == 1:
            self.parts = [self._part(step[1:] ** 2, kind, stream)]
        else:  # The steps of a pair's difference and of its sum, at its second mask.
            both = ((np.diff(step), kind), (step[1:] + step[:-1], ~moved * (1 + repeat)))
            parts = (self._part(steps**2, kinds, stream) for steps, kinds in both)
            self.parts = [(s, np.where(stream.sign < 0, v, np.inf)) for s, v in parts]
        self.noise = np.quantile(self.parts[0][1], 0.1)

    def _part(self, squares: Array, kind: Indices, stream: Stream) -> tuple[Array, Array]:
        own, rings = squares[self.margin :][: self.size], stream.ring.max() + 1
        cell = numbered(
            (kind * rings + stream.ring) * 2 + (stream.sign < 0) * (stream.masks.count > 1)
        )
        variance = medians(cell, own)[cell] / MEDIAN_OF_CHI_SQUARE
        # The largest steps are those to and from all-on, wherever the rows now have them.
        for ring in np.unique(stream.ring[kind == 0]):
            at = (inside := stream.ring == ring) & (kind == 0)
            largest = np.sort(own[inside])[-(at.sum() + 1) // 2]
            variance[at] = np.maximum(variance[at], largest / 4)
        return squares, variance + 1e-12 * own.mean() + np.finfo(np.float32).tiny

    def of(self, shift: int, at: slice = slice(None)) -> Array:
        first = self.margin + shift
        ratios = (s[first : first + self.size][at] / variance[at] for s, variance in self.parts)
        return np.asarray(sum(2 * np.log1p(ratio / 3) for ratio in ratios))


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


def _is_sure(gains: Array) -> bool:
    """The costs' model is rough, so a gain must also be large beside its own scatter."""
    return bool(gains.sum() > _STANDARD_ERRORS * np.linalg.norm(gains))


def align(stream: Stream, values: Array) -> Alignment:
    """`values` are the readings in time order, which may be a few more or fewer than the masks."""
    size, extra = len(stream), len(values) - len(stream)
    if size < _LEAST_MASKS:
        return Alignment(np.arange(size), 0, [], False)
    reach = _MOST_SHIFT * stream.masks.count
    shifts = np.arange(min(extra, 0) - reach, max(extra, 0) + reach + 1)
    costs = _Costs(stream, values / (np.abs(values).max() or 1), int(np.abs(shifts).max()))
    edges = np.arange(0, size, width := size // _BLOCKS + 1)
    blocks = np.array([np.add.reduceat(costs.of(int(shift)), edges) for shift in shifts]).T
    penalty = 2 * (EVIDENCE + np.log(size))
    last = int(extra - shifts[0]) if extra else None
    path = _path(blocks, penalty / 2 * (shifts != 0), penalty, last)
    own = blocks[np.arange(len(blocks)), path[1:]]
    fits = _is_sure(blocks.mean(axis=1) - own)
    if not (extra or _is_sure(blocks[:, -shifts[0]] - own)):
        return Alignment(np.arange(size), 0, [], fits)

    path = shifts[path]
    shift, sure, slips = np.full(size, path[0]), np.ones(size, bool), []
    changes = np.flatnonzero(np.diff(path))
    bounds = [0, *(changes[1:] + changes[:-1] + 1) // 2 * width, size]
    for block, low, high in zip(changes, bounds, bounds[1:], strict=False):
        old, new = path[block : block + 2]
        total = np.cumsum(np.append(0, costs.of(old, at := slice(low, high)) - costs.of(new, at)))
        near = low + np.flatnonzero(total < total.min() + EVIDENCE)[[0, -1]]
        shift[(place := low + int(total.argmin())) :] = new
        # Where it is not clear which of two readings is a mask's, they must at least agree.
        span = np.arange(max(near[0] - reach - abs(new - old), 0), min(near[1] + reach, size))
        apart = np.subtract(*(values.take(span + each, mode="clip") for each in (old, new)))
        sure[span] &= (apart / np.abs(values).max()) ** 2 < SPIKE_SIGMAS * costs.noise
        sure[place : place + max(old - new, 0)] = False
        row, *rows = (int(stream.row[min(n, size - 1)]) + 1 for n in (place, *near))
        slips.append(Slip(row, int(new - old), (rows[0], rows[1])))
    source = np.arange(size) + shift
    sure &= (source >= 0) & (source < len(values))
    return Alignment(np.where(sure, source, -1), int(path[0]), slips, fits)


def slip_warnings(found: Alignment, masks: int) -> list[str]:
    """`masks` is how many a row has."""

    def amount(count: int) -> str:
        number, unit = (count / masks, "row") if count % masks == 0 else (count, "mask")
        return f"{abs(number):g} {unit}{'s' * (abs(number) > 1)}"

    said = [
        f"the readings were {amount(found.start)} out of step with their plan "
        f"({'late' if found.start > 0 else 'early'}), and were moved into step. Check the trigger."
    ] * bool(found.start)
    for row, change, (first, last) in found.slips:
        doubt = f" (somewhere from {first:,} to {last:,})" * (last - first > _MOST_SHIFT)
        said.append(
            f"a trigger was {'doubled' if change > 0 else 'lost'} at row {row:,}{doubt}, which put "
            f"the later readings {amount(change)} out of step. They were moved into step."
        )
    return said
