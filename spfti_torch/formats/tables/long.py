"""Tables that are too long for memory. Their columns go to temporary files, a piece at a time."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, LimitError
from ..named_arrays import container_kind, is_workbook
from ..npz import as_input_error, read_header
from ..text import decode
from .delimited import IsHeader
from .numerals import LARGEST
from .reading import ArrayTable, Table, read_table, text_table
from .tdms import is_tdms, open_tdms

MAX_SAMPLES = 2**28
_PIECE_BYTES, _MOST_CHANNELS = 2**22, 32
# A piece of text ends between two lines that both start with a number.
_CUT = re.compile(rb"\n[ \t]*[-+.\d][^\n]*\n(?=[ \t]*[-+.\d])")

Choice = Callable[[Table], Sequence[int]]
Pieces = Iterator[tuple[int, Array]]


class Column:
    """A column of finite real numbers in a temporary file, with its minimum and maximum."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self._name, self._size = file, name, 0
        self.low, self.high = np.inf, -np.inf

    def __len__(self) -> int:
        return self._size

    def extend(self, values: Array) -> None:
        _check_length(self._size + len(values), self._name)
        if not (valid := (np.abs(values) <= np.float64(LARGEST)) & (values.imag == 0)).all():
            place = self._size + int(valid.argmin()) + 1
            raise InputError(f"{self._name}: sample {place:,} is not a finite, real number")
        values = values.real.astype(np.float64)
        self.low, self.high = values.min(initial=self.low), values.max(initial=self.high)
        self._file.write(values.tobytes())
        self._size += len(values)

    def read(self, first: int, count: int) -> Array:
        self._file.seek(8 * first)
        return np.frombuffer(self._file.read(8 * count))


def _check_length(samples: int, name: str) -> None:
    if samples > MAX_SAMPLES:
        raise LimitError(f"{name} is past the limit of {MAX_SAMPLES:,} samples")


@contextmanager
def long_columns(
    stream: IO[bytes], name: str, is_header: IsHeader, decimal: str | None, choose: Choice
) -> Iterator[list[Column]]:
    """Copy to temporary files the columns that `choose` picks from the table's first rows.

    TDMS, `.npy` and text in UTF-8 or a code page are streamed. Other tables are read whole.
    """
    head = stream.read(_PIECE_BYTES)
    stream.seek(0)
    if is_tdms(stream):
        pieces = _of_tdms(stream, name, choose)
    elif head.startswith(b"\x93NUMPY") and len(head) == _PIECE_BYTES:
        pieces = _of_npy(stream, name, choose)
    elif container_kind(stream) or is_workbook(stream) or b"\0" in head or not _CUT.search(head):
        table = read_table(stream, name, is_header, decimal=decimal)
        pieces = enumerate(table.numbers(choose(table), MAX_SAMPLES).T)
    else:
        pieces = _of_text(stream, name, is_header, decimal, choose)
    with ExitStack() as files:
        columns: dict[int, Column] = {}
        for place, values in pieces:
            if place not in columns:
                columns[place] = Column(files.enter_context(TemporaryFile()), name)
            columns[place].extend(values)
        if len({*map(len, columns.values())}) > 1:
            raise InputError(f"{name}: its channels differ in length")
        yield [*columns.values()]


def _of_tdms(stream: IO[bytes], name: str, choose: Choice) -> Pieces:
    with open_tdms(stream, name) as channels:
        each = [*channels.values()]
        _check_length(max(map(len, each)), name)
        for place, at in enumerate(choose(ArrayTable(name, [*channels], [c[:64] for c in each]))):
            yield from ((place, chunk[:]) for chunk in each[at].data_chunks())


def _of_npy(stream: IO[bytes], name: str, choose: Choice) -> Pieces:
    with as_input_error(name, "a .npy file"):
        shape, dtype, fortran = read_header(stream, name)
    names = [*dtype.names] if dtype.names else None
    kinds = {dtype[key].kind for key in names} if names else {dtype.kind}
    rows, width = (*sorted(shape, reverse=True), 1, 1)[:2]
    if not kinds <= {*"biuf"} or len(shape) > 2 - bool(names) or not 0 < width <= _MOST_CHANNELS:
        raise InputError(f"{name} must hold up to {_MOST_CHANNELS} columns of real numbers")
    _check_length(rows, name)
    start, step = stream.tell(), _PIECE_BYTES // (width * dtype.itemsize) + 1
    if stream.seek(0, os.SEEK_END) < start + rows * width * dtype.itemsize:
        raise InputError(f"{name} is cut off")

    def items(first: int, count: int) -> Array:
        stream.seek(start + first * dtype.itemsize)
        return np.frombuffer(stream.read(count * dtype.itemsize), dtype)

    def columns(first: int) -> list[Array]:
        count = min(step, rows - first)
        if names:
            return [items(first, count)[key] for key in names]
        if (shape[0] == rows) == fortran:  # One whole column follows another.
            return [items(n * rows + first, count) for n in range(width)]
        return [*items(first * width, count * width).reshape(count, width).T]

    chosen = choose(ArrayTable(name, names, columns(0)))
    for piece in map(columns, range(0, rows, step)):
        yield from enumerate(piece[at] for at in chosen)


def _of_text(
    stream: IO[bytes], name: str, is_header: IsHeader, decimal: str | None, choose: Choice
) -> Pieces:
    """Yield the chosen columns piece by piece, parsing each under the first piece's header."""
    rest, header, skipped = b"", list[str](), 0
    chosen: Sequence[int] = ()
    while piece := rest + (more := stream.read(_PIECE_BYTES)):
        cut = _CUT.search(piece, max(len(piece) - 2**16, 0)) if len(more) == _PIECE_BYTES else None
        if cut is None and len(piece) > 4 * _PIECE_BYTES:
            raise InputError(f"{name} does not go on as rows of numbers")
        if cut is None and len(more) == _PIECE_BYTES:
            rest = piece
            continue
        piece, rest = (piece[: cut.end()], piece[cut.end() :]) if cut else (piece, b"")
        text = "\n".join([*header, decode(piece, name)])
        table = text_table(text, name, is_header, decimal)
        table.skipped_lines = skipped
        if not chosen:
            chosen, lines = choose(table), len(table.preamble)
            header = text.split("\n", lines)[:lines]
        yield from enumerate(table.numbers(chosen, MAX_SAMPLES).T)
        skipped += text.count("\n") - len(header)
