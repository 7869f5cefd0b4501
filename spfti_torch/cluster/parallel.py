"""Independent tasks, run in this process or on a Dask cluster."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any, TypeVar

from ..core.errors import InputError
from .remote import packed, unpacked

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_SECONDS = 10.0
_POLL_SECONDS = 2.0
# Enough to keep every thread busy, and few enough that tasks and results do not pile up in memory.
_TASKS_PER_THREAD = 2
_log = logging.getLogger(__name__)


def run_tasks(
    function: Callable[[Task], Result], tasks: Iterable[Task], scheduler: str | None = None
) -> Iterator[tuple[Task, Result]]:
    """Yield `(task, function(task))` once for each task, as each one finishes.

    Tasks are taken lazily. An exception in `function` is raised here and ends the run, so
    `function` must catch any error that the run should survive.

    Args:
        scheduler: The address of a running Dask scheduler, or None for this process. On a
            cluster the order is not fixed, `function` and the tasks must pickle, and the task of
            a lost worker runs again, so it must be safe to repeat.
    """
    if scheduler is None:
        for task in tasks:
            yield task, function(task)
        return
    with _connect(scheduler) as client:
        try:
            yield from _distribute(client, function, iter(tasks))
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                raise InputError(f"scheduler: lost the connection to {scheduler}") from error
            raise


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("scheduler: Dask is missing; pip install '.[dask]'") from None
    # Dask reads an empty address as "start a cluster here".
    if not scheduler.strip():
        raise InputError("scheduler must be an address such as tcp://HOST:8786, not empty")
    connect: Any = Client
    try:
        return connect(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"scheduler: cannot reach a Dask scheduler at {scheduler:.80} ({error})"
        ) from error


def _distribute(
    client: Any, function: Callable[[Task], Result], tasks: Iterator[Task]
) -> Iterator[tuple[Task, Result]]:
    from distributed import KilledWorker

    running: dict[Any, Task] = {}
    threads = None
    while True:
        before, threads = threads, sum(client.nthreads().values())
        room = max(threads, 1) * _TASKS_PER_THREAD - len(running)
        for task in islice(tasks, max(room, 0)):
            running[_submit(client, function, task)] = task
        if not running:
            return
        if threads == 0 and before != 0:
            _log.warning("the Dask scheduler has no workers; waiting for one to join")
        for future in _finished(list(running)):
            task = running.pop(future)
            try:
                result = unpacked(future.result())
            except KilledWorker as error:
                raise InputError(
                    f"scheduler: every worker that took this task died, perhaps for lack of "
                    f"memory: {task!s:.200}"
                ) from error
            yield task, result


def _submit(client: Any, function: Callable[[Task], Result], task: Task) -> Any:
    with warnings.catch_warnings():
        # Dask suggests scattering large inputs, but scattered data dies with its worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(packed(function, task), pure=False)


def _finished(futures: list[Any]) -> list[Any]:
    # Dask's own `wait` needs a default client, and the user's must not be replaced by ours.
    deadline = time.monotonic() + _POLL_SECONDS
    while not any(future.done() for future in futures) and time.monotonic() < deadline:
        time.sleep(0.005)
    return [future for future in futures if future.done()]
