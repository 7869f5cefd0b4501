"""Timing a solve, excluding the time spent loading code and weights."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PAUSED = ContextVar("paused", default=0.0)


def working_time() -> float:
    """Seconds on a clock that stands still while this thread is `loading`."""
    return time.perf_counter() - _PAUSED.get()


@contextmanager
def loading() -> Iterator[None]:
    """Leave the time of this block out of `working_time`."""
    start = working_time()
    try:
        yield
    finally:
        _PAUSED.set(time.perf_counter() - start)
