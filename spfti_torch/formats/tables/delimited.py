"""Parsing text tables, with detection of the delimiter, the header and the rows of numbers."""

import csv
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, LimitError
from ..spectral_axis import declared_unit, is_spectral_unit
from .clocks import glued, is_clock
from .numerals import decimal_mark, is_number, to_number

IsHeader = Callable[[list[str]], bool]
# None is any run of blanks, and a line end stands for a table of one column.
_DELIMITERS = ("\t", ";", ",", "|", None, "\n")
_COMMENTS = ("#", "%", "//")
_SAMPLE_LINES, _MOST_COLUMNS, _LONGEST_LINE = 1000, 2**16 + 1, 2**21
_SAMPLE_CHARACTERS, _LAST_LINES, _LONGEST_CELL, _TELLING_CELLS = 300_000, 200, 200, 4096
_TIMED = re.compile(r"\d[:T]\d\d|\d[-/.]\d\d?[-/.]\d\d")
_MISSING = ("", "na", "n/a", "#n/a", "null", "none", "-", "--", "—", "–")
_UNIT = re.compile(r"[(\[].*|counts?|cps|a\.?u\.?|%|m?v|\w*amps?|[µun]?a|pixels?|", re.I)
_CLOSING = re.compile(r"\D*\b(end|eof)(\b|_)\D*", re.I)


class NoRowsError(InputError):
    """A text holds no row of numbers."""


def _split(line: str, delimiter: str | None) -> list[str]:
    """Split a line into cells. Their length and number are capped, to bound all later work."""
    if len(line) > _LONGEST_LINE:
        cells = [line]
    elif '"' not in line:
        cells = line.split(delimiter, _MOST_COLUMNS)
    elif delimiter == "\n":
        cells = [line.strip().strip('"')]
    else:
        rows = csv.reader([line.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True)
        try:
            cells = next(rows)[: _MOST_COLUMNS + 1]
        except csv.Error:  # A quotation mark is left open.
            cells = [line]
    return [cell.strip()[:_LONGEST_CELL] for cell in cells]


def _numeric(cells: list[str], clocks: bool) -> int:
    """How many cells are numbers, or 0 if the line is rather a title or a header.

    With `clocks`, a time or a date beside a number counts as one.
    """
    numbers = sum(map(is_number, cells))
    if clocks and numbers:
        cells = ["0" if is_clock(cell) else cell for cell in cells]
        numbers = sum(map(is_number, cells))
    surplus = 2 * numbers - sum(map(bool, cells))
    return (
        numbers
        if surplus > 0 or numbers > 3 or (surplus == 0 and numbers and is_number(cells[0]))
        else 0
    )


def _is_content(line: str) -> bool:
    content = line.lstrip(' \t,;|"\u00a0')
    # #N/A and its like are a spreadsheet's errors, and must not vanish as comments.
    return bool(content) and (
        not content.startswith(_COMMENTS) or bool(re.match(r"#(N/A|[A-Z/0]+[!?])", content))
    )


def _is_spoilt(cells: list[str]) -> bool:
    """Whether the cells are a row of numbers with a mistyped first cell, rather than a title."""
    first, rest = cells[0], [cell for cell in cells[1:] if cell]
    like_one = 2 * sum(map(str.isdigit, first)) > len(first) or first.casefold() in _MISSING
    return bool(rest) and all(map(is_number, rest)) and (like_one or first.startswith("#"))


def _hides_a_row(cells: list[str], below: list[str], under_header: bool) -> bool:
    """Whether the cells are a data row like the one `below`, except one cell such as `n/a`."""
    cells, below = [*filter(None, cells)], [*filter(None, below)]
    if len(cells) != len(below):
        return False
    odd = [(a, b) for a, b in zip(cells, below, strict=True) if is_number(b) and not is_number(a)]
    if len(odd) != 1:
        return False
    cell, model = unicodedata.normalize("NFKC", odd[0][0]), odd[0][1]
    if is_number(cell) or re.fullmatch(r"(?i)#.*|n/?a|null", cell):
        return True
    numbers = [word for word in cell.lstrip("<>~≈").split() if is_number(word)]
    if under_header or sum(map(is_number, below)) > 1:
        return bool(numbers)
    # A title over one column may end in a number too, but seldom with the column's decimals.
    decimals = [len(re.sub(r"^[^.,]*", "", number)) for number in (model, *numbers)]
    return decimals[0] > 2 and decimals[0] in decimals[1:]


def _is_in_step(cells: list[str], below: list[list[str]]) -> bool:
    """Whether the cells start with the number that is one step before the two rows `below`."""
    try:
        own, first, second = (float(row[0].replace(",", ".")) for row in (cells, *below))
    except ValueError:
        return False
    fits = len(cells) <= len(below[0]) and not _are_units(cells[1:])
    return fits and abs(own - 2 * first + second) < abs(second - first) / 2


def _are_units(cells: list[str]) -> bool:
    """Whether most of the cells are units. Not all need be, since some units are unknown here."""
    known = [
        is_spectral_unit(c) or bool(_UNIT.fullmatch(c.split("/")[0].strip())) for c in cells if c
    ]
    return 2 * sum(known) > len(known)


class TextTable:
    """A table in delimited text, whose numbers are parsed on demand.

    `names` is the header, if there is one, and `preamble` all the lines above the numbers. A
    closing line that says "end" is ignored. With `any_footer`, so is any closing text.
    `skipped_lines` counts the file's lines between the header and these rows, for error messages.
    """

    skipped_lines = 0

    def __init__(
        self,
        text: str,
        name: str,
        is_header: IsHeader,
        decimal: str | None,
        one_column: bool,
        any_footer: bool = False,
    ) -> None:
        self.name, self._decimal, self._size = name, decimal, len(text)
        self._lines = text.replace("\u2212", "-").split("\n")
        sample = list(islice(self._content(0), _SAMPLE_LINES))
        ends = np.cumsum([len(line) for _, line in sample])
        sample = sample[: max(int(np.searchsorted(ends, _SAMPLE_CHARACTERS)), 8)]
        timed = [bool(_TIMED.search(line)) for _, line in sample[-_LAST_LINES:]]
        self._has_clocks = 2 * sum(timed) > len(timed)
        self._delimiter = self._find_delimiter([line for _, line in sample], one_column)
        counts = {at: self._count(line, self._delimiter) for at, line in sample}
        if not any(counts.values()):
            raise NoRowsError(f"{name} holds no rows of numbers")
        # A title may be a lone number, but then it is narrower than the table.
        least = min(Counter(filter(None, counts.values())).most_common(1)[0][0], 2)
        self._first = next(at for at, count in counts.items() if count >= least)
        cells = _split(self._lines[self._first], self._delimiter)
        if len(cells) > 4 and not is_number(cells[0]) and is_header(cells[:1]):
            # It is a header whose other columns are named by numbers.
            self._first = next((at for at in counts if at > self._first), self._first)
        self.names, header_at = self._find_header(is_header)
        self._header = self._lines[header_at] if self.names else None
        self._keep_spoilt_rows([*counts], header_at)
        self._drop_footer(any_footer)
        first_row = self._lines[self._first].split()
        if (
            self._has_clocks
            and self._delimiter is None
            and 0 < len(self.names or ()) < len(first_row)
        ):
            self._lines[self._first :] = map(glued, self._lines[self._first :])
        sample = [(at, self._lines[at]) for at, _ in sample if at < len(self._lines)]
        self.titles = self._titles([line for at, line in sample if header_at < at < self._first])
        self.preamble = self._lines[: self._first]
        rows = [_split(line, self._delimiter) for at, line in sample if at >= self._first]
        self._rows_seen = rows
        filled = [max(n for n, cell in enumerate(["x", *row]) if cell) for row in rows]
        self.width = len(self.names) if self.names else Counter(filled).most_common(1)[0][0]
        if self.width > _MOST_COLUMNS:
            raise LimitError(f"{name} is past the limit of {_MOST_COLUMNS} columns")

    def _count(self, line: str, delimiter: str | None) -> int:
        return _numeric(_split(line, delimiter)[:_TELLING_CELLS], self._has_clocks)

    def _is_time(self, cell: str) -> bool:
        return self._has_clocks and is_clock(cell)

    def _keep_spoilt_rows(self, content: list[int], header_at: int) -> None:
        """Move the first row up over mistyped rows, which must be refused, not taken for titles."""
        for n in reversed(range(content.index(self._first))):
            if self.names and content[n] <= header_at:
                break
            cells, *below = (_split(self._lines[at], self._delimiter) for at in content[n : n + 3])
            under_header = bool(self.names) and content[n] == header_at + 1
            starts_as_row = self.names and (is_number(cells[0]) or self._is_time(cells[0]))
            like_next_row = content[n + 1] == self._first and (
                _is_spoilt(cells)
                or _hides_a_row(cells, below[0], under_header)
                or _is_in_step(cells, below)
            )
            if starts_as_row or like_next_row:
                self._first = content[n]

    def _drop_footer(self, any_footer: bool) -> None:
        while len(self._lines) > self._first + 1:
            line = self._lines[-1]
            if _is_content(line) and not _CLOSING.fullmatch(line[:200]):
                cells = _split(line, self._delimiter)
                first = next((cell for cell in cells if cell), "")
                if not any_footer or is_number(first) or _is_spoilt(cells):
                    return
            self._lines.pop()

    def _titles(self, below_header: list[str]) -> list[str]:
        """The column names, each with its unit of length or energy if a row of units follows."""
        titles = list(self.names or ())
        for line in below_header:
            for place, unit in enumerate(_split(line, self._delimiter)[: len(titles)]):
                if is_spectral_unit(unit) and declared_unit(titles[place]) in (None, "cm-1", "eV"):
                    titles[place] += f" ({unit.strip('()[]')})"
        return titles

    def _content(self, start: int) -> Iterator[tuple[int, str]]:
        lines = enumerate(islice(self._lines, start, None), start)
        return ((at, line) for at, line in lines if _is_content(line))

    def _is_row(self, line: str) -> bool:
        return line != self._header and _is_content(line)

    def _rows(self) -> Iterator[tuple[int, str]]:
        return (row for row in self._content(self._first) if row[1] != self._header)

    def _find_delimiter(self, lines: list[str], one_column: bool) -> str | None:
        def score(delimiter: str | None) -> tuple[bool, int, int]:
            counts = [self._count(line, delimiter) for line in lines[-_LAST_LINES:]]
            several = 2 * sum(count > 1 for count in counts) > sum(map(bool, counts))
            return several and delimiter in ("\t", ";"), sum(map(bool, counts)), sum(counts)

        best = max(_DELIMITERS, key=score)
        if best == "," and one_column and score("\n")[1] == score(",")[1] < score(",")[2]:
            starts = [line.partition(",")[0] for line in lines if is_number(line.strip())]
            counting = len(starts) > 2 and starts[-2:] in (
                [str(len(starts) - n - 1), str(len(starts) - n)] for n in (0, 1)
            )
            if self._decimal == "comma" or (self._decimal is None and not counting):
                return "\n"
        return best

    def _find_header(self, is_header: IsHeader) -> tuple[list[str] | None, int]:
        """The nearest line above the numbers that names columns. It may be a comment."""
        wide = len(_split(self._lines[self._first].rstrip(",;| \t"), self._delimiter))
        room = _SAMPLE_CHARACTERS
        for at in reversed(range(max(self._first - _SAMPLE_LINES, 0), self._first)):
            if room < 0:
                break
            line = self._lines[at].strip(" ").lstrip("#%/ ")
            room -= len(line)
            for delimiter in (self._delimiter, ",", None):
                cells = _split(line, delimiter)
                while cells and not cells[-1]:
                    cells.pop()
                fits = len(cells) >= wide if delimiter == self._delimiter else len(cells) == wide
                fits |= len(cells) > 1 and delimiter == self._delimiter
                if fits and is_header(cells[:_TELLING_CELLS] + cells[_TELLING_CELLS:][-8:]):
                    return self._above_units(cells, at, delimiter)
        return None, 0

    def _above_units(
        self, cells: list[str], at: int, delimiter: str | None
    ) -> tuple[list[str], int]:
        """The header's names and line: the line above `cells` if they are units under names."""
        above = _split(self._lines[at - 1].strip(" ").lstrip("#%/ "), delimiter) if at else []
        names = [cell for cell in above if cell]
        fits = len(names) >= len(cells) and not any(map(is_number, names))
        return (names, at - 1) if fits and _are_units(cells) else (cells, at)

    @cached_property
    def _mark(self) -> str:
        if self._decimal is not None:
            return "," if self._decimal == "comma" else "."
        lines = islice(self._lines, self._first, None)
        marked = (line for line in lines if ("." in line or "," in line) and self._is_row(line))
        rows = (_split(line, self._delimiter) for line in islice(marked, 20 * _SAMPLE_LINES))
        cells = (cell for row in rows for cell in row if is_number(cell))
        return decimal_mark(cells, self._delimiter, self.name)

    def is_text(self, column: int) -> bool:
        """Whether the column's first rows hold words and no number, as a column of remarks does."""
        cells = [row[column] for row in self._rows_seen if column < len(row)]
        words = any(cell.casefold() not in _MISSING for cell in cells)
        return words and not any(map(is_number, cells))

    def is_blank(self, column: int) -> bool:
        """Whether the column is empty in all of the first rows."""
        return all(row[column : column + 1] == [""] for row in self._rows_seen)

    def is_clock(self, column: int) -> bool:
        """Whether most of the column's first rows hold a time or a date."""
        clocks = sum(is_clock(row[column]) for row in self._rows_seen if column < len(row))
        return 2 * clocks > len(self._rows_seen)

    def row_count(self) -> int:
        return sum(1 for _ in self._rows())

    def texts(self, column: int) -> list[str]:
        rows = (_split(line, self._delimiter) for _, line in self._rows())
        return [row[column] if column < len(row) else "" for row in rows]

    def line_of(self, row: int) -> int:
        """The index of the text line that holds `row`. Both count from 0."""
        return next(islice(self._rows(), row, None))[0]

    def place(self, row: int) -> str:
        """The file's name and the row's line number, for error messages."""
        return f"{self.name}, line {self.line_of(row) + 1 + self.skipped_lines}"

    def numbers(self, columns: Sequence[int], most_rows: int, blanks: bool = False) -> Array:
        """Parse the columns to `(rows, columns)`. A missing cell is refused, or NaN if `blanks`."""
        header = self._header  # The same as `_rows`, and several times faster.
        lines = [
            line
            for line in self._lines[self._first :]
            if (line and line[0] in "0123456789-" and line != header) or self._is_row(line)
        ]
        if len(lines) > most_rows:
            raise LimitError(f"{self.name} is past the limit of {most_rows:,} rows")
        if len(lines) * len(columns) > _SAMPLE_CHARACTERS + 4 * self._size:
            raise InputError(f"{self.name}: most of its rows are far shorter than its header")
        comma = self._mark == ","
        with suppress(ValueError):
            return self._quickly(lines, columns, comma)
        return np.array([self._row(n, line, columns, blanks) for n, line in enumerate(lines)])

    def _quickly(self, lines: list[str], columns: Sequence[int], comma: bool) -> Array:
        """Parse the lines with `numpy.loadtxt`. Raise `ValueError` unless all rows are alike."""
        if comma:
            if self._delimiter == "," or any("." in line for line in lines):
                raise ValueError
            lines = [line.replace(",", ".") for line in lines]
        delimiter = None if self._delimiter == "\n" else self._delimiter
        first = _split(lines[0], delimiter)
        if any(first[self.width :]) or max(columns) >= len(first):
            raise ValueError
        # All columns are parsed, so that a row with too many is noticed.
        wanted = set(columns)
        kinds = [(str(n), "f8" if n in wanted else "U1") for n in range(len(first))]
        with warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(lines, kinds, None, delimiter, quotechar='"', ndmin=1)
        if any((table[str(n)] != "").any() for n in range(self.width, len(first))):
            raise ValueError
        return np.stack([table[str(n)] for n in columns], axis=1)

    def _row(self, row: int, line: str, columns: Sequence[int], blanks: bool) -> list[complex]:
        cells = _split(re.sub(r"\s#\s.*", "", line), self._delimiter)
        if any(cells[self.width :]):
            raise InputError(
                f"{self.place(row)}: it has more than {self.width} columns. If its numbers have "
                "decimal commas, save the table with semicolons or tabs between the columns"
            )
        numbers: list[complex] = []
        for column in columns:
            cell = cells[column] if column < len(cells) else ""
            missing = blanks and cell.casefold() in _MISSING
            try:
                numbers.append(np.nan if missing else to_number(cell, self._mark))
            except ValueError:
                label = self.names[column] if self.names else f"column {column + 1}"
                fault = f"is {cell!r:.40}, which is not a number" if cell else "is empty"
                raise InputError(f"{self.place(row)}: {label:.40} {fault}") from None
        return numbers
