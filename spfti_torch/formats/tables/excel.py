"""Converting Excel workbooks to text tables. The work is bounded by the file's size."""

import math
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from decimal import Decimal
from typing import IO, Any
from xml.parsers import expat

from ...core.errors import InputError, LimitError
from ..npz import as_input_error

# A workbook's XML is many times the size of the same table as text, and is slow to parse.
_XML_PER_BYTE, _MOST_XML_BYTES, _MOST_COLUMNS = 4, 2**29, 4097
# A byte of a real workbook unpacks to some 10 bytes of XML, and to less than one element.
_MOST_PACKING, _MOST_ELEMENTS_PER_BYTE, _SMALL_BYTES = 100, 4, 2**22
# openpyxl streams these elements one by one, and holds all others of an XML part in memory.
_RECORDS, _MOST_HELD = {"worksheet": "row", "sst": "si"}, 2**17
_PIECE_BYTES, _LONGEST_TEXT, _MOST_SHEETS, _MOST_LINES = 2**20, 1000, 1000, 2**21
# Twice what Excel allows. openpyxl parses a number format in time quadratic in its length.
_LONGEST_FORMAT = 510
# A sheet with fewer rows that start with a number holds settings or notes.
_LEAST_ROWS = 5
_ADVICE = "save the table as .csv"


class _CheckedArchive(zipfile.ZipFile):
    """A zip archive that limits each part's XML elements before openpyxl builds their objects."""

    def __init__(self, stream: IO[bytes], name: str, size: int) -> None:
        super().__init__(stream)
        self._name, self._uses = name, Counter[str]()
        self._elements_left = 2 * _MOST_HELD + _MOST_ELEMENTS_PER_BYTE * size

    def open(self, name: Any, *args: Any, **options: Any) -> IO[bytes]:
        self._uses[name] += 1
        if self._uses[name] > 2:  # A sheet is opened for its size, and then for its rows.
            raise ValueError(f"{name} is listed more than once")
        if self._uses[name] == 1:
            self._check(name)
        return super().open(name, *args, **options)

    def _check(self, part: str) -> None:
        record, held = None, 0

        def count(tag: str, attributes: dict[str, str]) -> None:
            nonlocal record, held
            if record is None:  # The root says which kind of part this is.
                space, colon, root = tag.rpartition(":")
                record = space + colon + _RECORDS.get(root, " ")
            cost = 1 + attributes.get("sqref", "").count(" ")  # Each range becomes an object.
            held = 0 if tag == record else held + cost
            self._elements_left -= cost
            is_slow = len(attributes.get("formatCode", "")) > _LONGEST_FORMAT
            if held > _MOST_HELD or self._elements_left < 0 or is_slow:
                raise LimitError(
                    f"{self._name} is past the limit of cells or styles in {part:.60}; {_ADVICE}"
                )

        def refuse_entities(*_: object) -> None:
            raise ValueError(f"{part} declares a document type")

        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.StartDoctypeDeclHandler = count, refuse_entities
        with super().open(part) as xml:
            while piece := xml.read(_PIECE_BYTES):
                before = self._elements_left
                try:
                    parser.Parse(piece)
                except expat.ExpatError as error:
                    raise ValueError(f"{part}: {error}") from None
                if before == self._elements_left and len(piece) == _PIECE_BYTES:
                    raise LimitError(f"{self._name} is past the limit of 1 MiB for one text")


def workbook_text(stream: IO[bytes], name: str, most_rows: int, most_bytes: int) -> str:
    """The tab-separated text of the workbook's one sheet that holds a table."""
    size = stream.seek(0, os.SEEK_END)
    most = min(_XML_PER_BYTE * most_bytes, _MOST_XML_BYTES, 400 * most_rows + _SMALL_BYTES)
    most = min(most, _MOST_PACKING * size + _SMALL_BYTES)
    sheets: dict[str, list[str]] = {}
    with (
        as_input_error(name, "an Excel workbook"),
        warnings.catch_warnings(action="ignore"),
        _CheckedArchive(stream, name, size) as archive,
    ):
        if (unpacked := sum(member.file_size for member in archive.infolist())) > most:
            raise LimitError(
                f"{name} unpacks to {unpacked:,} bytes, past the limit of {most:,}; {_ADVICE}"
            )
        if any(member.compress_type > zipfile.ZIP_DEFLATED for member in archive.infolist()):
            raise InputError(f"{name} uses a compression that Excel does not write")
        try:
            for title, line in _lines(_sheets(stream, archive, name), name, most_rows, most):
                sheets.setdefault(title, []).append(line)
        except AttributeError as error:  # openpyxl raises it on a missing element.
            raise ValueError(error) from None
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


def _sheets(stream: IO[bytes], archive: zipfile.ZipFile, name: str) -> list[Any]:
    """Open the worksheets as `load_workbook` does, but skip charts, links and properties."""
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.styles.stylesheet import apply_stylesheet

    reader: Any = ExcelReader(stream, read_only=True, data_only=True, keep_links=False)
    reader.archive, reader.read_chartsheet = archive, lambda *_: None
    reader.read_manifest()
    reader.read_strings()
    reader.read_workbook()
    if len(reader.parser.sheets) > _MOST_SHEETS:
        raise LimitError(f"{name} is past the limit of {_MOST_SHEETS:,} sheets")
    apply_stylesheet(archive, reader.wb)
    reader.read_worksheets()
    return list(reader.wb.worksheets)


def _lines(
    sheets: list[Any], name: str, most_rows: int, most_bytes: int
) -> Iterator[tuple[str, str]]:
    """Yield each row's sheet title and tab-separated text. The limits cover all sheets together."""
    size = lines = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # The declared ones are often wrong.
        for number, cells in enumerate(sheet.iter_rows(values_only=True)):
            if not cells and (lines := lines + 1) < _MOST_LINES:
                yield sheet.title, ""
                continue
            texts = ("" if cell is None else _cell(cell) for cell in cells[:_MOST_COLUMNS])
            line = "\t".join(texts).rstrip("\t")
            size, lines = size + max(len(line), len(cells)), lines + 1
            too_long = lines > _MOST_LINES or (line and number > 2 * most_rows + 10_000)
            if size > most_bytes or too_long:
                raise LimitError(
                    f"{name} is past the limit of {min(most_rows, 2**20):,} rows or "
                    f"{most_bytes:,} bytes; {_ADVICE}"
                )
            if (beyond := cells[_MOST_COLUMNS:]).count(None) < len(beyond):
                raise LimitError(f"{name} is past the limit of {_MOST_COLUMNS} columns")
            yield sheet.title, line


def _cell(value: object) -> str:
    """A cell as text. Numbers get no decimal mark, so that `--decimal` cannot alter them."""
    if isinstance(value, float) and math.isfinite(value):
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(value, timedelta):
        value = (datetime.min + value % timedelta(1)).time()
    elif isinstance(value, datetime) and value.year <= 1904:  # A time that ran past midnight.
        value = value.time()
    if isinstance(value, datetime | time):
        return value.isoformat(timespec="milliseconds")
    return re.sub(r'[\t\r\n"]', " ", str(value)[:_LONGEST_TEXT])
