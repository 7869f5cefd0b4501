"""The steps that are under way, for a front end that shows progress."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_UNDER_WAY: list[tuple[str, float]] = []


@contextmanager
def doing(activity: str) -> Iterator[None]:
    """Name the work of a block or a function, as in `doing("reading the table")`."""
    _UNDER_WAY.append(entry := (activity, time.monotonic()))
    try:
        yield
    finally:
        _UNDER_WAY.remove(entry)


def under_way() -> list[tuple[str, float]]:
    """The name of each unfinished step and its seconds so far, with the latest step first."""
    return [(name, time.monotonic() - start) for name, start in _UNDER_WAY[::-1]]
