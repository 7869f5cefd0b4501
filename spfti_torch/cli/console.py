"""Messages and progress, all on standard error."""

import sys
import time
from collections.abc import Iterable


def say(*messages: str) -> None:
    for message in messages:
        print(message, file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        say(f"warning: {message}")


class SolveProgress:
    """A line every two seconds, so that short solves stay silent and logs stay readable."""

    def __init__(self) -> None:
        self._last: float | None = None

    def __call__(self, iteration: int, gap: float) -> None:
        now = time.monotonic()
        if self._last is None:
            self._last = now
        elif now - self._last >= 2:
            self._last = now
            say(f"bpdn: iteration {iteration}, gap {gap:.1e}")
