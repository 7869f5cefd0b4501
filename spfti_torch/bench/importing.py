"""Tables of readings, alone or with their plan."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, LimitError
from ..formats.acquisitions import load_within
from ..formats.containers import container_kind
from ..formats.npz import Source, opened, source_name
from ..formats.tables import Table, named_columns, plain, read_columns, read_table, require
from ..geometry import MAX_READINGS, MAX_ROWS, MAX_VOXELS, opd_count
from ..sampling.plans import Plan
from .conversion import Imported, convert
from .raw import Raw, Setup

_INDICES = ("opd", "row", "col")
_SPELLINGS = {
    **{key: key for key in (*_INDICES, "value", "positive", "negative", "probability", "sigma")},
    **{"opdindex": "opd", "column": "col", "values": "value", "imag": "imag", "real": "value"},
    **{"reading": "value", "readings": "value"},
}
# Every density makes index 0 likely, so among this many rows its absence is no accident.
_ROWS_TO_JUDGE = 8


def load_measurements(
    source: Source,
    setup: Setup,
    plan: Plan | None = None,
    name: str | None = None,
    max_voxels: int = MAX_VOXELS,
    max_readings: int = MAX_READINGS,
) -> Imported:
    """An acquisition file or a table of readings, told apart by content."""
    name = name or source_name(source)
    for_table = [key for key in setup.given() if key != "sigma"] + ["plan"] * (plan is not None)
    with opened(source) as stream:
        if container_kind(stream) == ".npz" or Path(name).suffix.lower() == ".npz":
            acquisition = load_within(stream, max_voxels, max_readings, name)
            if for_table:
                flag = for_table[0].replace("_", "-")
                raise InputError(f"--{flag} is for a table of readings; {name} is an acquisition")
            if setup.sigma is not None:
                acquisition = replace(acquisition, sigma=setup.sigma)
            return Imported(acquisition, [], [])
        if not for_table:
            raise InputError(
                f"{name} is not an .npz acquisition, or is damaged. If it is a table of readings, "
                "it needs --bands and --side, or its --plan"
            )
        setup = setup if plan is None else setup.following(plan)
        if np.prod(setup.shape) > max_voxels:
            raise LimitError(f"shape {setup.shape} is past the limit of {max_voxels:,} voxels")
        rows = min(max_readings, MAX_ROWS)
        table = read_table(
            stream,
            name,
            lambda cells: any(plain(cell) in _SPELLINGS for cell in cells),
            decimal=setup.decimal,
            one_column=plan is not None and setup.patterns != "split",
            most_rows=rows,
        )
    return convert(_raw(table, setup, plan, rows), setup)


def _places(table: Table, values: list[str], planned: bool) -> dict[str, int]:
    places = named_columns(table, _SPELLINGS)
    if planned and table.width == 1:
        return {"value": 0}
    if table.names is None:
        keys = values if planned and table.width == len(values) else [*_INDICES, *values]
        if table.width != len(keys):
            raise InputError(
                f"{table.name} has {table.width} columns and no header that names them. It needs "
                f"{', '.join(keys)}, or just the readings with their --plan"
            )
        return {key: place for place, key in enumerate(keys)}
    for key in values if planned and not places.keys() & set(_INDICES) else [*_INDICES, *values]:
        if key not in places:
            hint = "; for positive and negative pass --patterns split" * ("positive" in places)
            raise InputError(f"{table.name} has no column {key}{hint}")
    unused = {"value", "positive", "negative"} - set(values)
    return {key: place for key, place in places.items() if key not in unused}


def _raw(table: Table, setup: Setup, plan: Plan | None, most_rows: int) -> Raw:
    values = ["positive", "negative"] if setup.patterns == "split" else ["value"]
    columns = read_columns(table, _places(table, values, plan is not None), most_rows)
    if "imag" in columns and "value" in columns:
        columns["value"] = columns["value"] + 1j * columns["imag"]
    if "value" in columns and setup.interferogram != "complex":
        real = columns["value"].imag == 0
        require(table, "value", columns["value"], real, "real, or pass --interferogram complex")
        columns["value"] = columns["value"].real
    if "sigma" in columns:
        require(table, "sigma", columns["sigma"], columns["sigma"] >= 0, "0 or more")
    if "probability" in columns:
        chance = columns["probability"]
        require(table, "probability", chance, (chance > 0) & (chance <= 1), "above 0, at most 1")
    if values[0] in columns:
        readings = np.stack([columns[key] for key in values], axis=1)
    elif len(columns["value"]) % 2:
        raise InputError(f"{table.name}: positive and negative readings must come in pairs")
    else:  # One column, in the order in which the masks were shown.
        readings = columns["value"].reshape(-1, 2)
        columns.pop("sigma", None)
    if plan is not None and len(readings) != len(plan.opd):
        raise InputError(
            f"{table.name} has {len(readings):,} readings, but the plan has {len(plan.opd):,} rows"
        )
    if "opd" in columns:
        indices = _indices(table, columns, setup)
    else:
        assert plan is not None
        indices = {key: getattr(plan, key) for key in _INDICES}
    extras: dict[str, Any] = {key: columns.get(key) for key in ("probability", "sigma")}
    raw = Raw(readings=readings, **indices, **extras)
    return raw if plan is None else replace(raw, probability=_planned(table, raw, plan, setup))


def _planned(table: Table, raw: Raw, plan: Plan, setup: Setup) -> Array:
    """The plan's probabilities, in the order of the table's rows."""
    # With a zero path difference to find, the table may count its OPD from anywhere.
    shift = 0 if setup.zpd is None else raw.opd.min() - plan.opd.min()
    theirs = ((raw.opd - shift) * plan.side + raw.row) * plan.side + raw.col
    ours = (plan.opd * plan.side + plan.row) * plan.side + plan.col
    their_order, our_order = np.argsort(theirs, kind="stable"), np.argsort(ours, kind="stable")
    if len(wrong := np.flatnonzero(theirs[their_order] != ours[our_order])):
        raise InputError(f"{table.place(their_order[wrong[0]])}: the slots differ from the plan's")
    return np.asarray(plan.probability[our_order][np.argsort(their_order)])


def _indices(table: Table, columns: dict[str, Array], setup: Setup) -> dict[str, Array]:
    bands, side, _ = setup.shape
    opd, both = columns["opd"], np.stack([columns["row"], columns["col"]])
    suspect = both.max() == side or (both.max() < side and len(opd) >= _ROWS_TO_JUDGE * side)
    if setup.index_base is None and both.min() >= 1 and suspect:
        raise InputError(
            f"{table.name}: row and col run from {both.min()} to {both.max()}, so they look "
            "1-based. Pass --index-base 1, or --index-base 0 if they do count from 0"
        )
    base = setup.index_base or 0
    for key, column in zip(("row", "col"), both, strict=True):
        inside = (column >= base) & (column < side + base)
        require(table, key, column, inside, f"in the range {base} to {side + base - 1}")
    if setup.zpd is None:
        half = opd_count(bands, setup.interferogram or "real") // 2
        remedy = "if zero path difference is not at 0, pass --zpd INDEX or --zpd auto"
        wanted = f"in the range {-half} to {half} for {bands} bands; {remedy}"
        require(table, "opd", opd, np.abs(opd) <= half, wanted)
    return {"opd": opd, "row": both[0] - base, "col": both[1] - base}
