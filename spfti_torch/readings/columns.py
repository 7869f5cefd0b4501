"""Identifying the columns of a table of readings, and reading them into `Raw`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError
from ..core.geometry import opd_count
from ..core.orders import to_paley
from ..formats.tables.numerals import is_number
from ..formats.tables.reading import Table, named_columns, plain, read_columns, require
from ..formats.units import split_length
from ..sampling.plans import Plan
from . import layouts, positions
from .partial import shares_of
from .raw import Raw, Setup
from .slips import match_to_plan
from .sweeps import laser_fringes
from .wedge import WedgeTable

_INDICES = ("opd", "row", "col")
_SPELLINGS = {
    **{key: key for key in (*_INDICES, "value", "positive", "negative", "probability", "sigma")},
    **{"opdindex": "opd", "column": "col", "values": "value", "imag": "imag", "real": "value"},
    **{"reading": "value", "readings": "value", "sign": "sign"},
}
_PATTERN = dict.fromkeys(("pattern", "patternindex", "patternnumber"), "pattern")
_EXTRAS = {
    **dict.fromkeys(("time", "times", "timems", "timestamp"), "time"),
    **dict.fromkeys(("monitor", "monitorv"), "monitor"),
}
_LASER = dict.fromkeys(("reference", "ref", "laser", "referencelaser", "hene"), "reference")
_SIGNALS = ("xvalue", "voltage", "signal", "current", "counts", "intensity")
# Every density favours index 0, so `side` times this many rows without it suggest 1-based indices.
_ROWS_TO_JUDGE = 8
_FARTHEST_POSITION = 2**30


def is_header(cells: list[str], column: str | None = None) -> bool:
    given = map(plain, (column or "").split(","))
    known = {*_SPELLINGS, *_EXTRAS, *_LASER, *_SIGNALS, *given} - {"", "sign"}
    named = (cell for cell in cells if not is_number(cell))
    return any(plain(cell) in known or positions.names_position(cell) for cell in named)


class TableOfReadings:
    """A reader that turns a table into `Raw` readings, through its method `raw`.

    Afterwards `setup` has the OPD step, `notes` say what was assumed, and `count` is the number of
    readings. `setup.partial` stays set only if the table is shorter than its plan.
    """

    def __init__(
        self,
        table: Table,
        setup: Setup,
        plan: Plan | None,
        wedge: WedgeTable | None,
        most_rows: int,
    ) -> None:
        self.notes: list[str] = []
        self.count = 0
        if setup.column is None and setup.patterns != "split" and setup.bands != 1:
            table = layouts.wide_to_long(table, setup.shape[1], most_rows, self.notes) or table
        self.table, self.setup, self.plan, self.most_rows = table, setup, plan, most_rows
        self.is_plain = setup.bands == 1
        self.indices = _INDICES[self.is_plain :]
        self.values = ["positive", "negative"] if setup.patterns == "split" else ["value"]
        indexed = any(
            _SPELLINGS.get(plain(title)) == "opd" and split_length(title)[1] is None
            for title in table.titles
        )
        self.by_laser, self.recorded = setup.reference_nm is not None, None
        if not self.by_laser:
            self.recorded = positions.position_column(
                table, wedge, not (indexed or self.is_plain) and plan is None
            )
        elif plan is not None or wedge is not None:
            raise InputError("--reference-nm gives the OPD, so it takes no plan and no wedge")

    def raw(self) -> Raw:
        table, plan = self.table, self.plan
        columns = read_columns(table, places := self._places(), self.most_rows)
        columns |= self._optional("time", places, "the rows' order stands for it")
        if "time" not in columns and (clock := layouts.clock_times(table, self.notes)) is not None:
            columns["time"] = clock
        columns |= self._optional("monitor", places, "it is passed over")
        self._check(columns)
        if self.values[0] in columns:
            readings = np.stack([columns[key] for key in self.values], axis=1)
        else:  # One column, in the order in which the masks were shown.
            readings, columns = columns["value"], {}
        self.count, partial = readings.size, bool(self.setup.partial)
        self.setup = replace(self.setup, partial=None)
        if plan is not None and readings.size != len(plan.opd) * plan.masks:
            found = match_to_plan(plan, readings, columns, table.name, self.notes, partial)
            if isinstance(found, Raw):
                return found
            plan, rows, self.setup = found, len(found.opd), replace(self.setup, partial=True)
            readings = readings.ravel()[: rows * plan.masks]
            columns = {key: column[:rows] for key, column in columns.items()}
        if readings.size % len(self.values):
            raise InputError(f"{table.name}: positive and negative readings must come in pairs")
        readings = readings.reshape(-1, len(self.values))
        row, col = self._patterns(columns, len(readings), plan)
        index = 0 * row if self.is_plain else None
        if plan is not None and np.array_equal([row, col], [plan.row, plan.col]):
            index, columns = plan.opd, ({} if plan.sign is None else {"sign": plan.sign}) | columns
        index = columns.get("opd", index)
        extras: dict[str, Any] = {
            key: columns.get(key) for key in ("probability", "sigma", "time", "monitor", "sign")
        }
        if self.by_laser:
            axis, sure = self._laser_axis(columns["reference"])
            return Raw(row=row, col=col, readings=readings, **axis, **extras).select(sure)
        raw = Raw(row=row, col=col, readings=readings, **self._axis(columns, index), **extras)
        return raw if plan is None else replace(raw, probability=self._planned(raw, plan))

    def _places(self) -> dict[str, int]:
        table, values, planned = self.table, self.values, self.plan is not None
        chosen: dict[str, int] = {}
        if self.setup.column is not None:
            found = layouts.picked(table, self.setup.column, len(values))
            chosen = dict(zip(values if len(found) > 1 else ["value"], found, strict=True))
        elif planned and table.width == 1 and not named_columns(table, _EXTRAS):
            return {"value": 0}
        if self.by_laser and (table.names is None or not named_columns(table, _LASER)):
            raise InputError(
                f"--reference-nm needs a column named reference, which {table.name} lacks"
            )
        if table.names is None:
            if self.setup.side == 1 and not planned and table.width <= len(_INDICES):
                given = chosen or dict(zip(values, range(1, table.width), strict=False))
                if len(given) == len(values) and (chosen or table.width == len(values) + 1):
                    return {"opd": 0} | given
            if chosen:
                return (
                    chosen if planned else {key: n for n, key in enumerate(self.indices)} | chosen
                )
            if planned and table.width not in (len(values), len(values) + len(self.indices)):
                place = layouts.only_signal(table, (), self.most_rows)
                self.notes.append(f"took column {place + 1} as the readings")
                return {"value": place}
            keys = values if planned and table.width == len(values) else [*self.indices, *values]
            if table.width != len(keys):
                raise InputError(
                    f"{table.name} has {table.width} column(s) and no header that names them. It "
                    f"needs {', '.join(keys)}, or just the readings with their --plan"
                )
            return {key: place for place, key in enumerate(keys)}
        apart = () if self.recorded is None else (self.recorded.place,)
        taken = {*chosen, *(values if chosen else ())}
        taken |= set() if self.setup.patterns == "alternate" else {"sign"}
        spellings = {word: key for word, key in _SPELLINGS.items() if key not in taken}
        places = named_columns(table, spellings, (*apart, *chosen.values())) | chosen
        if not places.keys() & {"row", "col"}:
            places |= named_columns(table, _PATTERN)
        places |= dict(zip(["position"], apart, strict=False))
        if self.by_laser:
            places = {k: at for k, at in places.items() if k != "opd"} | named_columns(
                table, _LASER
            )
        if not places.keys() & {"value", "positive", "negative"}:
            known = (*places.values(), *self._extras().values())
            places["value"] = place = layouts.only_signal(table, known, self.most_rows)
            self.notes.append(f"took the column {table.names[place]:.40} as the readings")
        if planned and places.keys() <= {"value"}:  # The two split masks then alternate.
            values = ["value"]
        needed = [*values]
        has_patterns = bool(places.keys() & {"row", "col", "pattern"})
        has_axis = self.is_plain or places.keys() & {"position", "reference"}
        if not has_axis and (has_patterns or not planned):
            needed.insert(0, "opd")
        if "pattern" not in places and (has_patterns or (self.setup.side != 1 and not planned)):
            needed += ["row", "col"]
        for key in needed:
            if key not in places:
                hint = "; for positive and negative pass --patterns split" * ("positive" in places)
                hint += "; for a plain image pass --bands 1" * (key == "opd" and has_patterns)
                hint += "; for one point pass --side 1" * (key == "row" and not has_patterns)
                raise InputError(f"{table.name} has no column {key}{hint}")
        unused = {"value", "positive", "negative"} - set(values)
        return {key: place for key, place in places.items() if key not in unused}

    def _check(self, columns: dict[str, Array]) -> None:
        table = self.table
        if "imag" in columns and "value" in columns:
            columns["value"] = columns["value"] + 1j * columns["imag"]
        if "value" in columns and self.setup.interferogram != "complex":
            real = columns["value"].imag == 0
            require(table, "value", columns["value"], real, "real, or pass --interferogram complex")
            columns["value"] = columns["value"].real
        if "sigma" in columns:
            require(table, "sigma", columns["sigma"], columns["sigma"] >= 0, "0 or more")
        if "probability" in columns:
            chance = columns["probability"]
            require(
                table, "probability", chance, (chance > 0) & (chance <= 1), "above 0, at most 1"
            )
        if "monitor" in columns:
            monitor = columns["monitor"]
            lit = monitor * np.sign(np.median(monitor)) > 1e-3 * np.median(np.abs(monitor))
            require(table, "monitor", monitor, lit, "well away from 0, with one sign throughout")

    def _extras(self) -> dict[str, int]:
        """The indices of the optional numeric columns, `time` and `monitor`."""
        table = self.table
        named = (n for n, title in enumerate(table.names or ()) if plain(title) in _EXTRAS)
        return named_columns(table, _EXTRAS, [n for n in named if table.is_clock(n)])

    def _optional(self, key: str, taken: dict[str, int], instead: str) -> dict[str, Array]:
        """Read an optional column. If it has gaps or is all zero, skip it with a note."""
        place = self._extras().get(key)
        if place is None or place in taken.values():
            return {}
        try:
            columns = read_columns(self.table, {key: place}, self.most_rows)
        except InputError:
            self.notes.append(f"the column {key} is not all numbers, so {instead}")
            return {}
        if not columns[key].any():
            self.notes.append(f"the column {key} is all zero, so {instead}")
            return {}
        return columns

    def _patterns(
        self, columns: dict[str, Array], count: int, plan: Plan | None
    ) -> tuple[Indices, Indices]:
        """Each reading's pattern, as `row` and `col` indices in Paley order."""
        table, setup, side = self.table, self.setup, self.setup.shape[1]
        keys, size = (["pattern"], side**2) if "pattern" in columns else (["row", "col"], side)
        if keys[0] not in columns:
            none = np.zeros(count, np.int64)
            return (none, none) if plan is None else (plan.row, plan.col)
        given = np.stack([columns[key] for key in keys])
        suspect = given.max() == size or (given.max() < size and count >= _ROWS_TO_JUDGE * side)
        if setup.index_base is None and given.min() >= 1 and suspect:
            raise InputError(
                f"{table.name}: {' and '.join(keys)} run from {given.min()} to {given.max()}, so "
                "they look 1-based. Pass --index-base 1, or --index-base 0 if they do count from 0"
            )
        base = setup.index_base or 0
        for key, column in zip(keys, given, strict=True):
            inside = (column >= base) & (column < size + base)
            require(table, key, column, inside, f"in the range {base} to {size + base - 1}")
        row, col = np.divmod(given[0] - base, side) if len(keys) == 1 else given - base
        paley = to_paley(setup.order or "paley", side)
        return paley[row], paley[col]

    def _laser_axis(self, reference: Array) -> tuple[dict[str, Any], Array]:
        """The OPD fields of `Raw` from a reference laser, and a mask of the reliable readings.

        The default OPD step is a quarter of the laser's wavelength.
        """
        setup, laser = self.setup, self.setup.reference_nm or 1
        fringes, sure = laser_fringes(reference, self.table.name)
        step = setup.opd_step_nm or laser / 4
        self.setup, steps = (
            replace(setup, opd_step_nm=step, zpd=setup.zpd or "auto"),
            fringes * laser / step,
        )
        if not np.abs(steps).max() < _FARTHEST_POSITION:
            raise InputError("--reference-nm is too many OPD steps; check it and --opd-step-nm")
        self.notes.append(
            f"the reference passes {np.ptp(fringes):.0f} fringes, which gives "
            f"{len(steps) / np.ptp(steps):.3g} readings for each step of {step:g} nm"
        )
        return {
            "opd": np.round(steps).astype(np.int64),
            "position": steps,
            "steps_per_unit": 1 / step,
        }, sure

    def _axis(self, columns: dict[str, Array], index: Indices | None) -> dict[str, Any]:
        """The fields of `Raw` that place each reading on the OPD axis."""
        table, setup, column = self.table, self.setup, self.recorded
        half = opd_count(setup.shape[0], setup.interferogram or "real") // 2
        remedy = "if zero path difference is not at 0, pass --zpd INDEX or --zpd auto"
        if "opd" in columns and setup.zpd is None:
            wanted = f"in the range {-half} to {half} for {setup.bands} bands; {remedy}"
            require(table, "opd", columns["opd"], np.abs(columns["opd"]) <= half, wanted)
        if column is None or "position" not in columns:
            return {"opd": index}
        recorded = columns["position"]
        require(table, column.title, recorded, np.abs(recorded) < 1e30, "a possible length")
        if (step := setup.opd_step_nm) is None:
            step = positions.infer_step(table, recorded * column.nm, index)
            self.setup = replace(setup, opd_step_nm=step)
            self.notes.append(f"the positions are about {step:.6g} nm apart, which sets the grid")
        steps = recorded * column.nm / step
        near = np.abs(steps) < _FARTHEST_POSITION
        require(table, column.title, recorded, near, "fewer steps from 0; check --opd-step-nm")
        if index is not None:
            return {
                "opd": index,
                "position": positions.align_with_indices(table, column, steps, index),
            }
        if np.ptp(steps) < 1 < len(np.unique(steps)):
            raise InputError(
                f"{table.name}: all of {column.title:.40} lies within one OPD step of {step:g} nm, "
                "which is contradictory. Check the unit in its header"
            )
        if setup.zpd is None and not (steps.min() - 1 <= 0 <= steps.max() + 1):
            raise InputError(
                f"{table.name}: {column.title:.40} runs from {recorded.min():g} to "
                f"{recorded.max():g}, which leaves out 0. Pass --zpd auto, or --zpd with the "
                "position of zero path difference in the same unit"
            )
        opd = np.round(steps).astype(np.int64)
        return {"opd": opd, "position": steps, "steps_per_unit": column.nm / step}

    def _planned(self, raw: Raw, plan: Plan) -> Array:
        """The plan's probabilities, in the order of the table's rows."""
        if raw.opd is plan.opd:
            return plan.probability
        if plan.frame is None:  # A part in another order may hold any of the plan's rows.
            plan = self.plan or plan
        # With a zero path difference to find, the table may count its OPD from anywhere.
        opd = raw.opd - (0 if self.setup.zpd is None else raw.opd.min() - plan.opd.min())
        theirs = (opd * plan.side + raw.row) * plan.side + raw.col
        ours = (plan.opd * plan.side + plan.row) * plan.side + plan.col
        their_order, our_order = np.argsort(theirs, kind="stable"), np.argsort(ours, kind="stable")
        theirs, ours = theirs[their_order], ours[our_order]
        repeat = np.arange(len(theirs)) - np.searchsorted(theirs, theirs)
        match = np.searchsorted(ours, theirs) + repeat
        if len(wrong := np.flatnonzero(match >= np.searchsorted(ours, theirs, "right"))):
            place = self.table.place(their_order[wrong[0]])
            raise InputError(f"{place}: the slots differ from the plan's")
        return shares_of(plan.probability[our_order[match]][np.argsort(their_order)], len(ours))
