"""The plan file: a table of slots, with the plan's settings in comment lines above it."""

import os
import re

import numpy as np

from ...core.atomic import check_output
from ...core.errors import InputError, check_choice, check_positive
from ...core.geometry import MAX_ROWS, check_shape
from ...core.orders import from_paley, to_paley
from ...instrument.acquisition import check_signs
from ...instrument.detectors import DETECTORS
from ...instrument.masks import PATTERNS
from ...sampling.plans import Plan, bands_for
from ..npz import Source, source_name
from ..tables.reading import Table, named_columns, plain, read_columns, read_table, require
from ..tables.writing import TEXT_SUFFIXES, save_table

FORMAT_VERSION = 4
_VERSION_KEY = "spfti_plan_version"
_COLUMNS = ("opd", "row", "col", "reference", "probability")
_SETTINGS = ("side", "opd_count", "opd_step_nm", "patterns", "detector")


def check_plan_path(path: str | os.PathLike[str]) -> None:
    if check_output(path).suffix.lower() not in TEXT_SUFFIXES:
        raise InputError(f"cannot write {path}: a plan ends in {', '.join(TEXT_SUFFIXES)}")


def version_of(plan: Plan) -> int:
    """The lowest format version for a plan: 2 adds order, 3 signs and plain images, 4 frames."""
    if plan.frame is not None:
        return 4
    if plan.sign is not None or plan.bands == 1:
        return 3
    return 1 if plan.order == "paley" else 2


def save_plan(path: str | os.PathLike[str], plan: Plan) -> None:
    check_plan_path(path)
    settings = {_VERSION_KEY: version_of(plan)} | {key: getattr(plan, key) for key in _SETTINGS}
    settings |= {"after": plan.after or None, "interval_s": plan.interval_s}
    columns = {key: getattr(plan, key) * 1 for key in _COLUMNS}
    if plan.sign is not None:
        columns["sign"] = plan.sign
    if plan.frame is not None:
        columns["frame"] = plan.frame
    if plan.bands == 1:
        del columns["opd"]
    if version_of(plan) > 1:
        row, col = from_paley(plan.order, plan.side)[[plan.row, plan.col]]
        settings["order"] = plan.order
        columns |= {"row": row, "col": col, "pattern": row * plan.side + col}
    # Seven digits are plenty for a weight, and read back twice as fast as seventeen.
    distinct, which = np.unique(plan.probability, return_inverse=True)
    columns["probability"] = np.array([float(f"{chance:.7g}") for chance in distinct])[which]
    save_table(path, columns, [f"{k}: {v}" for k, v in settings.items() if v is not None])


def plan_settings(table: Table) -> dict[str, str]:
    """The settings in the lines above the table's header, or `{}` if the table is not a plan."""
    found = (re.match(r'[#"\s]*(\w+):[\s,;]*([\w.+-]+)', line) for line in table.preamble)
    settings = {match[1].lower(): match[2] for match in found if match}
    return settings if _VERSION_KEY in settings else {}


def _is_header(cells: list[str]) -> bool:
    return bool({"opd", "probability"} & {*map(plain, cells)})


def load_plan(source: Source, name: str | None = None, most_rows: int = MAX_ROWS) -> Plan:
    name = name or source_name(source)
    table = read_table(source, name, _is_header, most_rows=most_rows)
    settings = plan_settings(table)
    if not settings:
        raise InputError(f"{name} is not a plan: its line '# {_VERSION_KEY}' is missing")
    if settings[_VERSION_KEY] not in ("1", "2", "3", "4"):
        raise InputError(
            f"{name}: {_VERSION_KEY} {settings[_VERSION_KEY]:.20} is unknown; "
            f"this release reads 1 to {FORMAT_VERSION}"
        )
    needed = (*_COLUMNS, *["frame"] * (settings[_VERSION_KEY] == "4"))
    places = named_columns(table, {key: key for key in (*needed, "sign")})
    optional = ("opd_step_nm", "opd" * (settings.get("opd_count") == "1"))
    for key in (*needed, *_SETTINGS):
        if key not in places | settings and key not in optional:
            raise InputError(f"the plan {name} lacks {key}")
    try:
        side, count = int(settings["side"]), int(settings["opd_count"])
        after = abs(int(settings.get("after", 0)))
        step, interval = (
            float(settings[key]) if key in settings else None
            for key in ("opd_step_nm", "interval_s")
        )
    except ValueError:
        raise InputError(
            f"{name}: side, opd_count, opd_step_nm, after and interval_s must be numbers"
        ) from None
    check_shape((bands_for(count), side, side))
    check_positive("opd_step_nm", 1 if step is None else step)
    check_positive("interval_s", 1 if interval is None else interval)
    check_choice("patterns", settings["patterns"], PATTERNS)
    check_choice("detector", settings["detector"], DETECTORS)
    columns = read_columns(table, places, most_rows)
    columns.setdefault("opd", 0 * columns["row"])
    for key, low, high in (
        ("opd", -(count // 2), count // 2),
        ("row", 0, side - 1),
        ("col", 0, side - 1),
    ):
        inside = (columns[key] >= low) & (columns[key] <= high)
        require(table, key, columns[key], inside, f"in the range {low} to {high}")
    if "frame" in columns:
        steps = np.diff(columns["frame"], prepend=0)
        counted = np.isin(steps, (0, 1)) & (columns["frame"] > 0)
        require(table, "frame", columns["frame"], counted, "counted up from 1, with no gap")
        columns["frame"] = columns["frame"].astype(np.int64)
    order = "paley" if settings[_VERSION_KEY] == "1" else settings.get("order")
    if order is None:
        raise InputError(
            f"{name}: {_VERSION_KEY} {settings[_VERSION_KEY]} is unknown without its line '# order'"
        )
    columns |= {key: to_paley(order, side)[columns[key]] for key in ("row", "col")}
    sign = check_signs(
        columns.pop("sign", None), settings["patterns"], columns["row"] + columns["col"]
    )
    return Plan(
        sign=sign,
        after=after,
        interval_s=interval,
        order=order,
        side=side,
        opd_count=count,
        opd_step_nm=step,
        patterns=settings["patterns"],
        detector=settings["detector"],
        **columns | {"reference": columns["reference"] != 0},
    )
