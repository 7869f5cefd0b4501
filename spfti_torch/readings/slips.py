"""Realigning readings with their plan after a slip: a lost or doubled trigger."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..instrument.masks import MASKS
from ..instrument.raw_values import usable_rows
from ..instrument.stream import Stream
from ..instrument.triggers import MOST_MISSING, align, slip_warnings
from ..instrument.visits import visits_of
from ..sampling.plans import Plan, rows_of
from .partial import planned_part
from .raw import Raw

# A note that starts like this is a warning.
_WARNING = "warning: "


def split_warnings(notes: list[str]) -> tuple[list[str], list[str]]:
    """Separate an import's plain notes from its warnings."""
    plain = [note for note in notes if not note.startswith(_WARNING)]
    return plain, [note.removeprefix(_WARNING) for note in notes if note.startswith(_WARNING)]


def raise_warnings(notes: list[str]) -> None:
    for message in split_warnings(notes)[1]:
        warnings.warn(message, stacklevel=3)


def planned(plan: Plan, readings: Array, **columns: Any) -> Raw:
    """Build `Raw` from one reading for each of the plan's masks, in the plan's order."""
    names = ("opd", "row", "col", "probability", "sign", "frame")
    slots = {name: getattr(plan, name) for name in names}
    return Raw(readings=readings.reshape(len(plan.opd), plan.masks), **slots, **columns)


def may_have_slipped(plan: Plan, readings: Array) -> bool:
    return abs(readings.size / plan.masks - len(plan.opd)) <= MOST_MISSING


def miscounted(plan: Plan, readings: Array, name: str, reason: str = "") -> InputError:
    short = readings.size < len(plan.opd) * plan.masks
    return InputError(
        f"{name} has {readings.size / plan.masks:,.10g} readings, but the plan has "
        f"{len(plan.opd):,} rows{' of pairs' * (plan.masks == 2)}{reason}"
        + ". If the scan was cut short, --partial takes what is there"
        * short
    )


def match_to_plan(
    plan: Plan,
    readings: Array,
    columns: Mapping[str, Array],
    name: str,
    notes: list[str],
    partial: bool,
) -> Raw | Plan:
    """Match readings to a plan that has a different number of masks.

    Return the realigned readings if a slip explains the difference. Otherwise, with `partial`,
    return the part of the plan that they fill.
    """
    labelled = columns.keys() & {"opd", "row", "pattern", "position"}
    short = partial and readings.size < len(plan.opd) * plan.masks
    if not labelled and may_have_slipped(plan, readings) and (not short or _slips(plan, readings)):
        with suppress(*[InputError] * short):
            return realign(plan, readings, columns, name, notes)
    if not short:
        raise miscounted(plan, readings, name)
    return planned_part(plan, readings.size, name, notes)


def _stream(plan: Plan) -> Stream:
    blank = np.zeros((len(plan.opd), plan.masks))
    return Stream.of(visits_of(plan, plan.side), MASKS[plan.patterns], blank, plan.sign)


def _slips(plan: Plan, readings: Array) -> bool:
    """Whether slightly too few readings contain a slip, when aligned with the plan's first rows."""
    if not (rows := readings.size // plan.masks):
        return False
    found = align(_stream(rows_of(plan, slice(rows))), readings.ravel().real[: rows * plan.masks])
    return bool(found.slips or found.start)


def realign(
    plan: Plan, readings: Array, columns: Mapping[str, Array], name: str, notes: list[str]
) -> Raw:
    """Realign the readings and their `columns` with the plan, dropping rows that lost a reading."""
    stream, values = _stream(plan), readings.ravel().real
    if not (found := align(stream, values)).fits:
        raise miscounted(plan, readings, name, ", and they show no lost or doubled trigger")
    notes += [_WARNING + line for line in slip_warnings(found, plan.masks)]
    source = found.source.reshape(-1, plan.masks)
    extras = {
        key: columns[key][source[:, 0] * len(columns[key]) // len(values)]
        for key in columns.keys() & {"sigma", "time", "monitor"}
    }
    kept = usable_rows(plan, stream.masks, stream.whole_rows(found.source >= 0))
    return planned(plan, values[source], **extras).select(kept)
