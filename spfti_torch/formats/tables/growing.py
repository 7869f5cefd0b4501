"""A text file that another program is still writing."""

import io
import os
import time
from pathlib import Path

from ...core.errors import InputError, LimitError
from ..npz import as_input_error
from ..text import whole_lines, wide_encoding
from .reading import MAX_TEXT_BYTES, is_plain_text

# A file counts as only appended to if this many bytes at both ends of the old part are unchanged.
_COMPARED = 4096


class GrowingFile:
    """A file's content as of the last `poll`. A file that does not exist counts as empty.

    Attributes:
        whole: Its bytes up to the last line end. `tail` is the rest.
        lines: The number of line ends.
        version: Goes up whenever the bytes change.
        restarts: Goes up whenever lines already read change: the file was truncated or replaced.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.exists = path, False
        self.whole, self.tail = bytearray(), b""
        self.lines = self.version = self.restarts = 0
        self.encoding: str | None = None
        self._changed, self._stamp = time.monotonic(), (0, 0, 0)

    @property
    def quiet_seconds(self) -> float:
        return time.monotonic() - self._changed

    def content(self) -> io.BytesIO:
        return io.BytesIO(self.whole + self.tail)

    def poll(self, thorough: bool = False) -> None:
        """Read what is new. `thorough` also finds a change in the middle of the old lines."""
        with as_input_error(str(self.path), "a file"):
            try:
                if self.path.exists() and not self.path.is_file():
                    raise InputError(f"cannot follow {self.path}: it is not a regular file")
                with self.path.open("rb") as stream:
                    self.exists, status = True, os.fstat(stream.fileno())
                    stamp = (status.st_ino, status.st_size, status.st_mtime_ns)
                    if stamp != self._stamp or thorough:
                        same_file, self._stamp = stamp[0] == self._stamp[0], stamp
                        self._read(stream, status.st_size, thorough or not same_file)
            except FileNotFoundError:
                self.exists, self._stamp = False, (0, 0, 0)
                self._read(io.BytesIO(), 0, True)

    def _read(self, stream: io.BufferedReader | io.BytesIO, size: int, thorough: bool) -> None:
        if size > MAX_TEXT_BYTES:
            raise LimitError(f"{self.path} is past the limit of {MAX_TEXT_BYTES:,} bytes")
        known, kept = len(self.whole), True
        length = known if thorough else min(known, _COMPARED)
        for start in {0, known - length}:
            stream.seek(start)
            kept &= stream.read(length) == self.whole[start : start + length]
        if not kept:
            self.whole, self.lines, self.restarts = bytearray(), 0, self.restarts + 1
        stream.seek(len(self.whole))
        new = stream.read(max(size - len(self.whole), 0))
        if kept and new == self.tail:
            return
        if not self.whole:
            if not is_plain_text(io.BytesIO(new)):
                raise InputError(f"cannot follow {self.path}: it is not a text table")
            self.encoding = wide_encoding(new)
        end = whole_lines(new, self.encoding)
        if b"\n" not in new and self.whole.rfind(b"\n", -_COMPARED) >= 0:
            end = 0  # A CR here is the first half of CRLF.
        self.whole += new[:end]
        self.lines += new.count(b"\n", 0, end) or new.count(b"\r", 0, end)
        self.tail, self.version, self._changed = new[end:], self.version + 1, time.monotonic()
