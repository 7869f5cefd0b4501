"""Merging two passes over one sample into one acquisition."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..instrument.acquisition import Acquisition, check_alike
from ..instrument.raw_values import converted, with_references
from ..instrument.references import SlotGroups

# `share_readings` compares the values at no more than this many matches of the slots.
_MOST_RERUNS = 1000


def share_readings(first: Acquisition, second: Acquisition) -> bool:
    """Whether the shorter acquisition is a copy of a part of the longer, noise included.

    The values are compared up to a gain and an offset, such as another dark level.
    """
    short, long = sorted((first, second), key=len)
    side = max(short.shape[1], long.shape[1])
    part, whole = (((s.opd * side + s.row) * side + s.col).tobytes() for s in (short, long))
    ours, theirs, at = with_references(short)[0], with_references(long)[0], -1
    for _ in range(_MOST_RERUNS):
        if (at := whole.find(part, at + 1)) < 0:
            break
        design = np.column_stack([theirs[at // 8 :][: len(ours)], np.ones(len(ours))])
        missed = ours - design @ np.linalg.lstsq(design, ours)[0]
        if len(ours) > 2 and np.linalg.norm(missed) <= 1e-9 * np.linalg.norm(ours):
            return True
    return False


def merged(first: Acquisition, second: Acquisition) -> Acquisition:
    """Join two passes into one acquisition, with `second` after `first` in order and in time."""
    check_alike(first, second)
    passes = first, second
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(scan, name) for scan in passes])
        for name in ("opd", "row", "col")
    }
    slots = SlotGroups(**columns, side=first.shape[1])
    if any(scan.position is not None for scan in passes):
        places = [scan.opd if scan.position is None else scan.position for scan in passes]
        columns["position"] = np.concatenate(places)
    for name in ("pairs", "sign"):
        parts = [getattr(scan, name) for scan in passes]
        columns[name] = None if any(part is None for part in parts) else np.concatenate(parts)
    columns["probability"] = _probability(first, second, slots)
    return replace(first, time=_time(first, second), **columns, **_values(first, second, slots))


def _values(first: Acquisition, second: Acquisition, slots: SlotGroups) -> dict[str, Any]:
    """The joined `value`, `sigma` and `level_removed`, with both passes' references pooled."""
    values, variances = zip(*map(with_references, (first, second)), strict=True)
    known = all(variance is not None for variance in variances)
    raw, variance = np.concatenate(values), np.concatenate(variances) if known else None
    return converted(first.instrument, slots, raw, variance, None)


def _probability(first: Acquisition, second: Acquisition, slots: SlotGroups) -> Array | None:
    """Each row's slot probability over both passes. A pass that did not draw a slot counts as 0."""
    expected = np.zeros((2, len(slots.distinct)))
    for row, scan, at in zip(
        expected, (first, second), np.split(slots.which, [len(first)]), strict=True
    ):
        if scan.probability is None:
            return None
        row[at] = len(scan) * scan.probability
    return np.asarray(expected.sum(axis=0)[slots.which] / len(slots.which)).clip(max=1)


def _time(first: Acquisition, second: Acquisition) -> Array | None:
    """The joined times. If the passes share no clock, each reading's rank in time replaces them."""
    if first.time is None and second.time is None:
        return None
    if first.time is not None and second.time is not None and second.time.min() >= first.time.max():
        return np.concatenate([first.time, second.time])
    before, after = (
        np.arange(len(scan)) if scan.time is None else scan.time.argsort(kind="stable").argsort()
        for scan in (first, second)
    )
    return np.concatenate([before, len(first) + after]).astype(np.float64)
