"""Progress through a known number of steps, on standard error."""

import time
from datetime import timedelta

from .console import say


class Count:
    """Call it as `count(done, total)`. It writes a line at most every two seconds."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._first: int | None = None
        self._start = self._last = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        now, line = time.monotonic(), f"{done} of {total} {self._unit}"
        if self._first is None:
            self._first, self._start, self._last = done, now, now
            say(f"resuming: {line} are done" if done else line)
        elif done == total:
            say(line)
        elif now - self._last >= 2 and done > self._first:
            self._last = now
            left = (now - self._start) * (total - done) / (done - self._first)
            say(f"{line}, about {timedelta(seconds=round(left))} left")
