"""Counting the usable cores, and limiting BLAS's threads."""

import math
import os
from contextlib import AbstractContextManager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController


def _quota(root: Path) -> float:
    """The CPU quota of this process's cgroup and its ancestors, in cores. Infinite if none."""
    least, lines = math.inf, []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    # Each line is "number:controllers:path". Version 2 names no controllers.
    for _, controllers, path in (line.split(":", 2) for line in [*lines, "0::/", "0:cpu:/"]):
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for group in (own := Path(path.lstrip("/")), *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / group
            with suppress(OSError, ValueError, ZeroDivisionError):
                time, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                least = min(least, time / period) if time > 0 else least
    return least


def usable_cores(root: Path = Path("/")) -> int:
    """The number of cores that the CPU affinity and a container's quota allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(cores or 1, _quota(root))), 1)


def thread_count() -> int:
    """`OMP_NUM_THREADS` if the user has set it, or else the usable cores."""
    given = os.environ.get("OMP_NUM_THREADS", "")
    return int(given) if given.isdecimal() and int(given) else usable_cores()


def fit_threads_to_cores() -> None:
    """Limit threads to the CPU quota at start-up. BLAS and torch only know of the affinity."""
    if "OMP_NUM_THREADS" not in os.environ and math.isfinite(_quota(Path("/"))):
        os.environ["OMP_NUM_THREADS"] = str(cores := usable_cores())
        ThreadpoolController().limit(limits=cores)


@cache
def thread_pools() -> Any:
    """The cached thread pool controller. It is slow to make, so call this before any timing."""
    import_module("scipy.linalg")  # It has a BLAS of its own.
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread for small matrices. Idle ones would spin on a network's cores."""
    limit: AbstractContextManager[Any] = thread_pools().limit(limits=1, user_api="blas")
    return limit
