"""A check of a MATLAB 5 file's tags. SciPy trusts them, and crashes on a damaged one."""

import struct
import zlib
from typing import IO

_HEADER_BYTES, _HEAD_BYTES = 128, 4096
_COMPRESSED, _COMPLEX = 15, 0x800
_DATA_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
# Text, and the classes of numbers: what is ever loaded.
_LOADED_CLASSES = (4, *range(6, 16))


def check_tags(stream: IO[bytes]) -> None:
    """Raises `ValueError`, `struct.error` or `zlib.error`, and leaves the stream at its start."""
    order = "<" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">"
    while tag := stream.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end, head = stream.tell() + size, tag + stream.read(min(size, _HEAD_BYTES))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head[8:], _HEAD_BYTES)
        _, total, _, _, flags = struct.unpack_from(f"{order}5I", head)
        if flags & 0xFF in _LOADED_CLASSES:
            at = 24
            for _ in ("dimensions", "name", "data"):
                kind, size = struct.unpack_from(f"{order}II", head, at)
                # A small element has its size in its type's word, and its data in the next.
                kind, length = (kind & 0xFFFF, 8) if kind >> 16 else (kind, 8 - -size // 8 * 8)
                at += length
            if kind not in _DATA_TYPES or at + length * bool(flags & _COMPLEX) != total + 8:
                raise ValueError("a variable's tags contradict each other")
        stream.seek(end)
    stream.seek(0)
