"""Finding the readings and their times in tables that have no column called `value`."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, LimitError
from ..formats.tables.clocks import seconds
from ..formats.tables.reading import ArrayTable, Table, plain
from .positions import names_position

_PATTERN = re.compile(r"(?:p|pat|pattern|h|mask)?[\s_#]*(\d{1,7})", re.I)
_ROW_AND_COL = re.compile(r"r(?:ow)?[\s_]*(\d{1,4})[\s_,]*c(?:ol)?[\s_]*(\d{1,4})", re.I)
_BOOKKEEPING = re.compile(r"|xvalue|comments?|index|n|no|sample(number|index)?|unnamed\d*|t|date")
_LEAST_PATTERNS, _MOST_CLOCK_PLACES = 4, 64


def wide_to_long(table: Table, side: int, most_rows: int, notes: list[str]) -> Table | None:
    """Reshape a wide table, with a column for each pattern, to one row for each reading.

    Return None if the table is not of that form.
    """
    if table.names is None:
        if table.width != side**2 + 1 or table.width <= 5:  # Five are those of split patterns.
            return None
        names, places, numbers = ["opd", "pattern"], [*range(table.width)], np.c_[: side**2]
    else:
        form = _ROW_AND_COL if any(map(_ROW_AND_COL.fullmatch, table.names)) else _PATTERN
        found = {n: match for n, name in enumerate(table.names) if (match := form.fullmatch(name))}
        others = [n for n in range(table.width) if n not in found]
        if len(found) < _LEAST_PATTERNS or not others:
            return None
        titles = table.titles
        axis = next(
            (n for n in others if "opd" in plain(titles[n]) or names_position(titles[n])), others[0]
        )
        names = [titles[axis] or "opd", *(["pattern"] if form is _PATTERN else ["row", "col"])]
        places, numbers = [axis, *found], np.array([m.groups() for m in found.values()], int)
    try:
        cells = table.numbers(places, max(most_rows // len(numbers), 1), blanks=True)
    except LimitError:
        raise LimitError(f"{table.name} is past the limit of {most_rows:,} readings") from None
    row, column = np.nonzero(~np.isnan(cells[:, 1:]))
    empty = cells[:, 1:].size - len(row)
    notes.append(
        f"took {len(numbers)} columns as one pattern each"
        + f", and {empty:,} cells with no number as not measured" * bool(empty)
    )
    columns = [cells[row, 0], *numbers[column].T, cells[row, column + 1]]
    return ArrayTable(table.name, [*names, "value"], columns, origin=lambda n: table.place(row[n]))


def picked(table: Table, column: str, count: int, flag: str = "--column") -> list[int]:
    """The indices of the `count` columns that `column` names, by header or by number from 1."""
    names = table.names or []
    wanted = [column] if count == 1 or column in names else column.split(",")
    if len(wanted) > count:
        raise InputError(f"{flag} names {len(wanted)} columns, where {count} are needed")
    places = []
    for word in map(str.strip, wanted):
        exact = [n for n, name in enumerate(names) if name == word]
        found = exact or [n for n, name in enumerate(names) if plain(name) == plain(word)]
        if not exact and re.fullmatch("[0-9]{1,6}", word):
            found = [int(word) - 1] * (1 <= int(word) <= table.width)
        if len(found) != 1:
            raise InputError(f"{flag} {word:.40} is not one column of {_listed(table)}")
        places += found
    return places


def _listed(table: Table) -> str:
    names = ", ".join(dict.fromkeys(filter(None, table.names or ())))
    return f"{table.name}, which has {names or f'{table.width} columns':.200}"


def only_signal(table: Table, known: Collection[int], most_rows: int) -> int:
    """The index of the one column that is neither `known` nor a clock or a counter."""
    if table.names is None:
        rest = [n for n in range(table.width) if not (table.is_clock(n) or table.is_blank(n))]
        if len(rest) == table.width:
            rising = np.diff(table.numbers([0], most_rows)[:, 0].real) > 0
            rest = [1] if table.width == 2 and rising.all() else []
    else:
        named = ((n, plain(name)) for n, name in enumerate(table.names) if n not in known)
        rest = [n for n, name in named if not (_BOOKKEEPING.fullmatch(name) or table.is_text(n))]
        rest = [n for n in rest if not table.is_blank(n)] or rest
    if len(rest) != 1:
        raise InputError(
            f"there is no column value in {_listed(table)}; pass --column with the name or the "
            "number of the one that holds the readings"
        )
    return rest[0]


def clock_times(table: Table, notes: list[str]) -> Array | None:
    """Each row's time in seconds, from a column of timestamps of any name, or None."""
    places = [n for n in range(min(table.width, _MOST_CLOCK_PLACES)) if table.is_clock(n)]
    if isinstance(table, ArrayTable) or not places:
        return None
    # A date may have a column of its own, which changes less. Excel adds a time of 0 to it.
    columns = {n: table.texts(n) for n in places[:2]}
    place, *other = sorted(columns, key=lambda n: -len({*columns[n]}))
    for dates in map(columns.__getitem__, other):
        days = (day.removesuffix("T00:00:00.000") for day in dates)
        with suppress(ValueError):
            return seconds([f"{a} {b}" for a, b in zip(days, columns[place], strict=True)])
    try:
        return seconds(columns[place])
    except ValueError as error:
        title = table.names[place] if table.names else str(place + 1)
        notes.append(f"the column {title:.40} {error}, so the rows' order stands for it")
        return None
