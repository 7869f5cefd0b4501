"""The one reader of tables: readings, plans and dye spectra, as text or in binary files."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, LimitError
from ...core.geometry import MAX_ROWS
from ..named_arrays import container_kind, is_workbook, open_container
from ..npz import Source, opened
from ..text import decode
from .delimited import IsHeader, TextTable
from .excel import workbook_text
from .labview import is_labview, labview_text
from .numerals import LARGEST
from .tdms import is_tdms, open_tdms

MAX_TEXT_BYTES = 2**30
_MOST_COLUMNS = 32


@dataclass
class ArrayTable:
    """A table whose columns were stored as arrays, with the same interface as `TextTable`."""

    name: str
    names: list[str] | None
    columns: list[Array]
    preamble: list[str] = field(default_factory=list)
    origin: Callable[[int], str] | None = None

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def titles(self) -> list[str]:
        return self.names or []

    def is_text(self, column: int) -> bool:
        return self.columns[column].dtype.kind not in "biufc"

    def row_count(self) -> int:
        return len(self.columns[0])

    def is_blank(self, column: int) -> bool:
        return False

    def is_clock(self, column: int) -> bool:
        return False

    def place(self, row: int) -> str:
        return self.origin(row) if self.origin else f"{self.name}, row {row + 1}"

    def numbers(self, columns: Sequence[int], most_rows: int, blanks: bool = False) -> Array:
        chosen = [self.columns[n] for n in columns]
        if any(column.dtype.kind not in "biufc" or column.ndim != 1 for column in chosen):
            raise InputError(f"{self.name} must hold one number in each cell")
        if len({len(column) for column in chosen}) > 1:
            lengths = ", ".join(str(len(column)) for column in chosen)
            raise InputError(f"{self.name}: its columns differ in length ({lengths})")
        if not 0 < len(chosen[0]) <= most_rows:
            raise InputError(f"{self.name} must have from 1 to {most_rows:,} rows")
        return np.stack(chosen, axis=1, dtype=np.result_type(np.float64, *chosen))


Table = TextTable | ArrayTable


def plain(name: str) -> str:
    """A column's name without its case, unit, spaces and punctuation."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\S)\s*[(\[].*", "", name)).casefold()


def read_table(
    source: Source,
    name: str,
    is_header: IsHeader,
    *,
    decimal: str | None = None,
    one_column: bool = False,
    most_rows: int = MAX_ROWS,
    most_bytes: int = MAX_TEXT_BYTES,
) -> Table:
    """Open a table. Its numbers are parsed when they are asked for.

    Args:
        is_header: Whether these cells name the columns that the caller wants.
        one_column: A lone comma in each line is a decimal comma.
    """
    if (text := text_of(source, name, most_rows, most_bytes)) is not None:
        return text_table(text, name, is_header, decimal, one_column)
    with opened(source) as stream:
        return _stored_table(stream, name, is_header, most_rows)


def is_plain_text(stream: IO[bytes]) -> bool:
    """Whether the file is none of the binary table formats: NumPy, MATLAB, HDF5, TDMS or Excel."""
    return not (container_kind(stream) or is_tdms(stream) or is_workbook(stream))


def text_of(source: Source, name: str, most_rows: int, most_bytes: int) -> str | None:
    """The text of a text file or an Excel workbook, or None if the file holds arrays."""
    with opened(source) as stream:
        if container_kind(stream) or is_tdms(stream):
            return None
        if stream.seek(0, os.SEEK_END) > most_bytes:
            raise LimitError(f"{name} is past the limit of {most_bytes:,} bytes")
        if is_workbook(stream):
            return workbook_text(stream, name, most_rows, most_bytes)
        text = decode(stream.read(), name)
    # Twice, since some programs leave an empty line after each row.
    if text.count("\n") > 2 * most_rows + 10_000:
        raise LimitError(f"{name} is past the limit of {most_rows:,} rows")
    return text


def text_table(
    text: str,
    name: str,
    is_header: IsHeader,
    decimal: str | None = None,
    one_column: bool = False,
    any_footer: bool = False,
) -> TextTable:
    """Open a text as a table. A LabVIEW file's own decimal mark overrides `decimal`."""
    if is_labview(text):
        text, decimal = labview_text(text, name), "point"
    return TextTable(text, name, is_header, decimal, one_column, any_footer)


def _stored_table(stream: IO[bytes], name: str, is_header: IsHeader, most_rows: int) -> ArrayTable:
    if is_tdms(stream):
        with open_tdms(stream, name) as channels:
            if len(channels) > _MOST_COLUMNS or max(map(len, channels.values())) > most_rows:
                limit = f"{_MOST_COLUMNS} channels of {most_rows:,} readings"
                raise LimitError(f"{name} is past the limit of {limit}")
            return ArrayTable(name, [*channels], [channel[:] for channel in channels.values()])
    with open_container(stream, name) as container:
        found = {key: entry for key, entry in container.arrays.items() if entry.size > 1}
        found = found or container.arrays
        vectors = [key for key, entry in found.items() if entry.size in (*entry.shape, 1)]
        names = [key.rpartition("/")[2] for key in vectors]  # They may be a struct's fields.
        if len(found) > 1 and is_header(names):
            if len(vectors) > _MOST_COLUMNS:
                raise LimitError(f"{name} is past the limit of {_MOST_COLUMNS} variables")
            columns = [found[key].read(f"{name}: {key}", most_rows).ravel() for key in vectors]
            return ArrayTable(name, names, columns)
        if len(found) != 1:
            raise InputError(
                f"{name} must hold one matrix, or one vector for each column by name; it has "
                f"{', '.join(found) or 'no numeric array':.200}"
            )
        (entry,) = found.values()
        if len(entry.shape) > 2:
            raise InputError(f"{name} holds an array of shape {entry.shape}, which is no table")
        array = entry.read(name, 8 * most_rows)
    if array.dtype.names:
        return ArrayTable(name, list(array.dtype.names), [array[n] for n in array.dtype.names])
    array = np.atleast_2d(array.T).T
    columns = list(array if array.shape[1] > max(len(array), 8) else array.T)
    if not 0 < len(columns) <= _MOST_COLUMNS:
        raise InputError(f"{name} must have from 1 to {_MOST_COLUMNS} columns, not {len(columns)}")
    return ArrayTable(name, None, columns)


def named_columns(
    table: Table, wanted: dict[str, str], apart: Sequence[int] = ()
) -> dict[str, int]:
    """Column indices by key. `wanted` maps spellings to keys, and indices `apart` are skipped."""
    places: dict[str, int] = {}
    for place, title in enumerate(table.names or ()):
        if place in apart:
            continue
        if (key := wanted.get(plain(title))) in places:
            raise InputError(f"{table.name} has two columns for {key}")
        if key is not None:
            places[key] = place
    return places


def read_columns(table: Table, places: dict[str, int], most_rows: int) -> dict[str, Array]:
    """Read finite columns by key. Only `value` may be complex, and indices must be integers."""
    numbers, columns = table.numbers(list(places.values()), most_rows), {}
    for key, column in zip(places, numbers.T, strict=True):
        require(table, key, column, np.isfinite(column), "finite, not NaN or infinite")
        require(table, key, column, np.abs(column) <= LARGEST, f"at most {LARGEST:g} in size")
        if key != "value":
            require(table, key, column, column.imag == 0, "real")
            column = column.real
        if key in ("opd", "row", "col", "pattern"):
            whole = (column == np.round(column)) & (np.abs(column) < 2**31)
            require(table, key, column, whole, "an index, which is a whole number")
            column = column.astype(np.int64)
        columns[key] = column
    return columns


def require(table: Table, key: str, column: Array, valid: Array, wanted: str) -> None:
    """Raise an `InputError` that names the first row that is not `valid`, if there is one."""
    if not valid.all():
        row = int(np.argmin(valid))
        raise InputError(f"{table.place(row)}: {key} is {column[row]:g}; it must be {wanted}")
