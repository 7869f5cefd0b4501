"""Messages and progress on standard error, and escaping of control characters in all output."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from ..core.printable import printable


class _Printable:
    """A stream that escapes control characters, except the leading CR of a progress bar."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # Click detects binary streams by trying to write bytes.
            raise TypeError("this stream takes text")
        rest = text.lstrip("\r")
        self._stream.write("\r" * (rest != text) + printable(rest, lines=True))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def guarded_terminal() -> Iterator[None]:
    """Escape control characters on stdout and stderr, so that no input can control the terminal."""
    out, err = (stream and _Printable(stream) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield


def say(*messages: str) -> None:
    for message in messages:
        print(printable(message), file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        say(f"warning: {message}")


class SolveProgress:
    """A BPDN callback that prints the iteration and duality gap, at most every two seconds."""

    def __init__(self) -> None:
        self._last: float | None = None

    def __call__(self, iteration: int, gap: float) -> None:
        now = time.monotonic()
        if self._last is None:
            self._last = now
        elif now - self._last >= 2:
            self._last = now
            say(f"bpdn: iteration {iteration}, gap {gap:.1e}")
