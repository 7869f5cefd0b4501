"""Progress through a known number of steps, with the time left, on standard error."""

import sys
import time
from datetime import timedelta
from typing import Any

_BAR = "{percentage:3.0f}% |{bar}| {n_fmt} of {total_fmt} {unit}, {remaining} left"


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, which can redraw a bar."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


class Count:
    """A progress bar, called as `count(done, total)`. To a log it writes a line now and then."""

    def __init__(self, unit: str, seconds_between_lines: float = 2) -> None:
        self._unit, self._pause = unit, seconds_between_lines
        self._first: int | None = None
        self._start = self._last = time.monotonic()
        self._bar: Any = None

    def say(self, line: str) -> None:
        """Write a line above the bar."""
        if self._bar is None:
            print(line, file=sys.stderr, flush=True)
        else:
            self._bar.write(line, sys.stderr)

    def __call__(self, done: int, total: int) -> None:
        now, line = time.monotonic(), f"{done} of {total} {self._unit}"
        if self._first is None:
            self._first, self._start, self._last = done, now, now
            if done or not is_watched():
                self.say(f"resuming: {line} are done" if done else line)
            if is_watched() and done < total:
                from tqdm import tqdm

                self._bar = tqdm(
                    total=total, initial=done, unit=self._unit, bar_format=_BAR, smoothing=0
                )
        elif self._bar is not None:
            self._bar.update(done - self._bar.n)
            if done == total:
                self.close()
        elif done == total:
            self.say(line)
        elif now - self._last >= self._pause and done > self._first:
            self._last = now
            left = (now - self._start) * (total - done) / (done - self._first)
            self.say(f"{line}, about {timedelta(seconds=round(left))} left")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
