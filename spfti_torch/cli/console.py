"""Messages and progress on standard error, and escaping of control characters in all output."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from ..core.activity import under_way
from ..core.printable import printable

# A step is named once it has run this many seconds in silence. Later reminders come more seldom,
# and at last after the second number.
_PATIENCE, _LONGEST_SILENCE = 5.0, 60.0


class _Printable:
    """A stream that escapes control characters, except the leading CR of a progress bar."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._written, self._mid_line = stream, time.monotonic(), False

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # Click detects binary streams by trying to write bytes.
            raise TypeError("this stream takes text")
        rest = text.lstrip("\r")
        self._stream.write("\r" * (rest != text) + printable(rest, lines=True))
        if text:
            self._written, self._mid_line = time.monotonic(), not text.endswith("\n")
        return len(text)

    def remind(self) -> None:
        """Name a step that has been silent for long, unless a progress bar holds the line."""
        for name, seconds in under_way():
            pause = min(max(_PATIENCE, seconds / 2), _LONGEST_SILENCE)
            if not self._mid_line and min(seconds, time.monotonic() - self._written) >= pause:
                self.write(f"still {name}, after {seconds:.0f} s\n")
                self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def guarded_terminal() -> Iterator[None]:
    """Escape control characters in all that is printed, and name any step that takes long."""
    out, err = (stream and _Printable(stream) for stream in (sys.stdout, sys.stderr))
    ended = threading.Event()

    def remind() -> None:
        while isinstance(err, _Printable) and not ended.wait(_PATIENCE / 5):
            err.remind()

    threading.Thread(target=remind, daemon=True).start()
    try:
        with redirect_stdout(out), redirect_stderr(err):
            yield
    finally:
        ended.set()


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
