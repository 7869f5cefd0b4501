"""Excel workbooks and LabVIEW measurement files, as the plain text tables that they hold."""

import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from decimal import Decimal
from numbers import Real
from typing import IO, Any

from ..core.errors import InputError, LimitError
from .npz import reading
from .numerals import POINT_DECLARED

# A workbook's XML is many times the size of the same table as text, and is slow to parse.
_XML_PER_BYTE, _MOST_XML_BYTES, _MOST_COLUMNS = 4, 2**29, 4097
# A sheet with fewer rows that start with a number holds settings or notes.
_LEAST_ROWS = 5
_ROW = re.compile(r"[\t, ]*(?:[-+.\d]|NaN\b|Inf\b)")


def is_workbook(stream: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(stream) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except Exception:  # noqa: BLE001 - whatever is wrong with it, its own reader will say
        return False
    finally:
        stream.seek(0)


def workbook_text(stream: IO[bytes], name: str, most_rows: int, most_bytes: int) -> str:
    """The one sheet that holds a table, with tabs between its cells."""
    import openpyxl

    most = min(_XML_PER_BYTE * most_bytes, _MOST_XML_BYTES, 400 * most_rows + 2**22)
    with reading(name, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(stream) as archive:
            members = archive.infolist()
        if (size := sum(member.file_size for member in members)) > most:
            raise LimitError(f"{name} unpacks to {size:,} bytes, past the limit of {most:,}")
        if any(member.compress_type > zipfile.ZIP_DEFLATED for member in members):
            raise InputError(f"{name} uses a compression that Excel does not write")
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
            sheets = {s.title: [*_lines(s, name, most_rows, most)] for s in book.worksheets}
    counts = {
        title: sum(bool(re.match(r"\t*-?\d", x)) for x in rows) for title, rows in sheets.items()
    }
    tables = [title for title, count in counts.items() if count >= _LEAST_ROWS]
    if len(tables) > 1:
        raise InputError(
            f"{name} has tables on several sheets ({', '.join(tables):.200}); save the one that "
            "you want as a file of its own"
        )
    return "\n".join(sheets[max(counts, key=counts.__getitem__)] if counts else ())


def _lines(sheet: Any, name: str, most_rows: int, most_bytes: int) -> Iterator[str]:
    sheet.reset_dimensions()  # The declared ones are often wrong.
    size = 0
    for number, cells in enumerate(sheet.iter_rows(values_only=True)):
        line = "\t".join(map(_cell, cells[: _MOST_COLUMNS + 1])).rstrip("\t")
        size += max(len(line), len(cells))
        if size > most_bytes or (line and number > 2 * most_rows + 10_000) or number > 2**20:
            raise LimitError(
                f"{name} is past the limit of {most_rows:,} rows or {most_bytes:,} bytes"
            )
        if len(cells) > _MOST_COLUMNS and any(cell is not None for cell in cells[_MOST_COLUMNS:]):
            raise LimitError(f"{name} is past the limit of {_MOST_COLUMNS} columns")
        yield line


def _cell(value: object) -> str:
    """A number is written with no decimal mark, so that no choice of that mark can change it."""
    if isinstance(value, float) and math.isfinite(value):
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(value, Real):
        return repr(value)
    return "" if value is None else re.sub(r'[\t\r\n"]', " ", str(value))


def is_labview(text: str) -> bool:
    return text.startswith("LabVIEW Measurement")


def labview_text(text: str) -> str:
    """Headers and special blocks become empty lines, so lines keep their number.

    The rows lose their comments, and a decimal mark that the file declares becomes a point.
    """
    lines, separator = text.split("\n"), "," if text.startswith("LabVIEW Measurement,") else "\t"
    declared = re.search(r"^Decimal_Separator[\t,]([.,])", text[:4096], re.M)
    after_rows, special, columns = 0, False, None
    for number, line in enumerate(lines):
        if special := special or line.startswith("***Start_Special"):
            lines[number], special = "", not line.startswith("***End_Special")
        elif line.startswith("***End_of_Header"):  # A segment's header may open with any field.
            lines[after_rows : number + 1] = [""] * (number + 1 - after_rows)
            after_rows = number + 1
        elif line.startswith("X_Value"):
            names = line.rstrip(separator).split(separator)
            columns, after_rows = len(names) - (names[-1] == "Comment"), number + 1
            lines[number] = separator.join(names[:columns])
        elif after_rows and _ROW.match(line):
            line, after_rows = separator.join(line.split(separator)[:columns]), number + 1
            lines[number] = line.replace(",", ".") if declared and declared[1] == "," else line
    lines[0] = POINT_DECLARED if declared else ""
    return "\n".join(lines)
