"""Checking the tags of a MATLAB 5 file, and reading the fields of its structs.

SciPy trusts the tags, and crashes on a damaged one. It also loads a struct whole, whatever its
size. So a struct's fields are found here, and each goes to SciPy as a file of its own.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

from ..core.errors import LimitError

_HEADER_BYTES, _HEAD_BYTES, _PIECE = 128, 4096, 2**20
_MATRIX, _COMPRESSED, _COMPLEX, _STRUCT, _OPAQUE = 14, 15, 0x800, 2, 17
_DATA_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_NUMBERS = range(6, 16)
# The only classes that are loaded: text and numbers.
_LOADED_CLASSES = (4, *_NUMBERS)
# A compressed struct must be unpacked, piece by piece, to find its fields.
_MOST_STRUCT_BYTES, _DEEPEST, _MOST_FIELDS = 2**31 + 2**24, 8, 1000


def _order(stream: IO[bytes]) -> str:
    stream.seek(0)
    return "<" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">"


def _element(head: bytes, at: int, order: str) -> tuple[int, int, int]:
    """The type of the element at offset `at`, and where its padded data start and stop."""
    kind, size = struct.unpack_from(f"{order}II", head, at)
    if kind >> 16:  # A small element has its size in its type's word, and its data in the next.
        return kind & 0xFFFF, at + 4, at + 8
    return kind, at + 8, at + 8 - -size // 8 * 8


def check_tags(stream: IO[bytes]) -> None:
    """Check that each variable's tags are consistent, and rewind the stream.

    A damaged file raises `ValueError`, `struct.error` or `zlib.error`.
    """
    order = _order(stream)
    while tag := stream.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end, head = stream.tell() + size, tag + stream.read(min(size, _HEAD_BYTES))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head[8:], _HEAD_BYTES)
        _, total, _, _, flags = struct.unpack_from(f"{order}5I", head)
        if flags & 0xFF != _OPAQUE:
            _, start, at = _element(head, 24, order)
            shape = struct.unpack_from(f"{order}{(at - start) // 4}i", head, start)
            count = math.prod(shape[: struct.unpack_from(f"{order}I", head, 28)[0] // 4])
            if (at := _element(head, at, order)[2]) > _HEAD_BYTES:
                raise ValueError("a variable's name is too long")
        if flags & 0xFF in _LOADED_CLASSES:
            kind, start, stop = _element(head, at, order)
            is_whole = stop + (stop - at) * bool(flags & _COMPLEX) == total + 8
            if kind not in _DATA_TYPES or not is_whole or stop - start > 8 * count + 8:
                raise ValueError("a variable's tags contradict each other")
        stream.seek(end)
    stream.seek(0)


class _Variable:
    """A forward-only reader of the variable at offset `start`. It decompresses if need be."""

    def __init__(self, stream: IO[bytes], start: int) -> None:
        self.order, self.at, self._stream = _order(stream), 0, stream
        stream.seek(start)
        kind, size = struct.unpack(f"{self.order}II", stream.read(8))
        self.next = start + 8 + size
        self._unpacker = zlib.decompressobj() if kind == _COMPRESSED else None
        stream.seek(start + 8 * (kind == _COMPRESSED))

    def read(self, size: int) -> bytes:
        content = bytearray()
        while len(content) < size:
            if self._unpacker is None:
                source = piece = self._stream.read(size - len(content))
            else:
                source = self._unpacker.unconsumed_tail or self._stream.read(_PIECE)
                piece = self._unpacker.decompress(source, size - len(content))
            if not (source or piece):
                raise ValueError("a struct ends early")
            content += piece
        self.at += size
        return bytes(content)

    def skip_to(self, place: int) -> None:
        if place < self.at:
            raise ValueError("a struct's tags contradict each other")
        while self.at < place:
            self.read(min(place - self.at, _PIECE))

    def element(self) -> bytes:
        tag = self.read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:
            return tag[4 : 4 + (kind >> 16)]
        if size > _PIECE:
            raise ValueError("a name or a shape is too long")
        return self.read(-(-size // 8) * 8)[:size]


class Field(NamedTuple):
    """A struct's numeric field, at the bytes `data` within the variable at file offset `start`."""

    key: str
    shape: tuple[int, ...]
    flags: bytes
    start: int
    data: range

    def as_file(self, stream: IO[bytes]) -> IO[bytes]:
        """An in-memory MATLAB file that holds only this field, as the variable `v`."""
        if len(self.data) > 16 * math.prod(self.shape) + 32:
            raise ValueError("a field is larger than its shape")
        variable = _Variable(stream, self.start)
        variable.skip_to(self.data.start)
        data, order, count = variable.read(len(self.data)), variable.order, len(self.shape)
        head = struct.pack(f"{order}II8sII", 6, 8, self.flags, 5, 4 * count)
        head += struct.pack(f"{order}{count}i{count % 2 * 4}xI4s", *self.shape, 2**16 + 1, b"v")
        stream.seek(0)
        tag = struct.pack(f"{order}II", _MATRIX, len(head) + len(data))
        check_tags(file := io.BytesIO(b"".join([stream.read(_HEADER_BYTES), tag, head, data])))
        return file


def struct_fields(stream: IO[bytes]) -> Iterator[Field]:
    """Yield all structs' numeric fields, keyed like `scan/data`. Arrays of structs are skipped."""
    start, size = _HEADER_BYTES, stream.seek(0, io.SEEK_END)
    while start < size:
        variable = _Variable(stream, start)
        yield from [*_walk(variable, start, [])]
        start = variable.next


def _walk(variable: _Variable, start: int, path: list[str]) -> Iterator[Field]:
    order = variable.order
    _, total = struct.unpack(f"{order}II", variable.read(8))
    end = variable.at + total
    if total and (
        kind := struct.unpack_from(f"{order}I", flags := variable.element())[0] & 0xFF
    ) in (
        _STRUCT,
        *_NUMBERS,
    ):
        shape = tuple(n for (n,) in struct.iter_unpack(f"{order}i", variable.element()))
        name = variable.element().decode("latin-1")
        if kind in _NUMBERS and path:
            yield Field("/".join(path), shape, flags, start, range(variable.at, end))
        elif kind == _STRUCT and math.prod(shape) == 1 and len(path) < _DEEPEST:
            if total > _MOST_STRUCT_BYTES:
                raise LimitError(f"the struct {name:.60} is past the limit of 2 GiB")
            (width,), names = struct.unpack(f"{order}i", variable.element()), variable.element()
            for at in range(0, len(names), width)[:_MOST_FIELDS]:
                field = names[at : at + width].partition(b"\0")[0].decode("latin-1")
                yield from _walk(variable, start, [*(path or [name]), field])
    if path:
        variable.skip_to(end)
