"""A pool of worker processes, each supervised by a thread of the service.

Threads alone would not do. Importing torch holds the GIL for most of a second, which would stall
the event loop, and a thread can neither be killed at a deadline nor run out of memory alone.
"""

import asyncio
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import IO, Any, Self, TypeVar, cast

from spfti_torch.core.errors import LimitError
from spfti_torch.core.threads import usable_cores

from .limits import Limits
from .worker import STOP, AbandonedError, Check, Work, WorkerError, send

T = TypeVar("T")
_POLL_SECONDS = 0.05
# Abandoned work gets this long to stop by itself, which keeps its worker's models loaded.
_STOP_SECONDS = 3.0
_START_SECONDS = 120.0
_RESTART_PAUSE_SECONDS = 1.0
_DIED = object()


@dataclass
class _Task:
    work: Work | None
    future: Future[Any] = field(default_factory=Future)

    def settle(self, outcome: object) -> None:
        with suppress(InvalidStateError):  # Cancelled meanwhile.
            if isinstance(outcome, Exception):
                self.future.set_exception(outcome)
            else:
                self.future.set_result(outcome)


class _Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        self._process = subprocess.Popen(
            # -P keeps the folder that the service was started in off the import path.
            [sys.executable, "-P", "-c", f"from {__package__}.worker import main; main()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            process_group=0,
        )
        self._calls = cast(IO[bytes], self._process.stdin)
        self._outcomes: SimpleQueue[object] = SimpleQueue()
        threading.Thread(target=self._listen, args=(self._process.stdout,), daemon=True).start()

    def _listen(self, stream: IO[bytes]) -> None:
        try:
            with stream, suppress(EOFError, pickle.UnpicklingError):
                while True:
                    self._outcomes.put(pickle.load(stream))
        finally:
            self._outcomes.put(_DIED)

    def _send(self, message: object) -> None:
        with suppress(OSError):  # The listener reports the death that broke the pipe.
            send(self._calls, message)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._calls.close()

    def perform(self, work: Work, seconds: float, abandoned: Callable[[], bool]) -> object:
        """Run `work`, and return its result or exception. Kill the worker if it overruns."""
        self._send(work)
        deadline, stopping = time.monotonic() + seconds, False
        while time.monotonic() < deadline:
            with suppress(Empty):
                outcome = self._outcomes.get(timeout=_POLL_SECONDS)
                if outcome is not _DIED:
                    return outcome
                self.kill()
                return WorkerError(f"the worker died with status {self._process.returncode}")
            if not stopping and abandoned():
                self._send(STOP)
                deadline, stopping = min(deadline, time.monotonic() + _STOP_SECONDS), True
        self.kill()
        if stopping:
            return AbandonedError()
        return LimitError(f"the work was stopped at the service's time limit of {seconds:g} s")


class Pool:
    """Runs work in order of arrival, and replaces a worker that dies. Use it in a `with`."""

    def __init__(self, limits: Limits, warm_up: Work) -> None:
        self.restarts = 0
        self._seconds = limits.max_seconds + limits.grace_seconds
        self._warm_up = warm_up
        self._tasks: SimpleQueue[_Task] = SimpleQueue()
        self._closing = threading.Event()
        self._started: set[_Worker] = set()
        self._warm: set[_Worker] = set()
        self._threads = [threading.Thread(target=self._tend) for _ in range(limits.workers)]
        self._environment = dict(os.environ)
        share = max(usable_cores() // limits.workers, 1)
        self._environment.setdefault("OMP_NUM_THREADS", str(share))

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        for worker in list(self._started):
            worker.kill()
        for thread in self._threads:
            thread.join()

    @property
    def ready(self) -> bool:
        return bool(self._warm)

    async def run(self, work: Callable[[Check], T]) -> T:
        """Await `work(check)` in a worker. Cancelling stops it, or takes it off the queue."""
        task = _Task(work)
        self._tasks.put(task)
        try:
            return cast(T, await asyncio.wrap_future(task.future))
        finally:
            task.work = None  # A cancelled task stays queued, but its upload must not.

    def _tend(self) -> None:
        while not self._closing.is_set():
            try:
                self._serve_with(_Worker(self._environment))
            except (OSError, WorkerError) as error:
                # Without this, requests would wait for ever on a worker that cannot start.
                with suppress(Empty):
                    task = self._tasks.get_nowait()
                    task.settle(WorkerError(f"a worker could not start: {error}"))
                self._closing.wait(_RESTART_PAUSE_SECONDS)
            self.restarts += 1

    def _serve_with(self, worker: _Worker) -> None:
        self._started.add(worker)
        try:
            outcome = worker.perform(self._warm_up, _START_SECONDS, self._closing.is_set)
            if isinstance(outcome, Exception):
                raise WorkerError(outcome)
            self._warm.add(worker)
            while worker.alive and not self._closing.is_set():
                with suppress(Empty):
                    self._perform(worker, self._tasks.get(timeout=2 * _POLL_SECONDS))
        finally:
            self._warm.discard(worker)
            self._started.discard(worker)
            worker.kill()

    def _perform(self, worker: _Worker, task: _Task) -> None:
        if not worker.alive:  # It died while idle, which is no fault of this task's.
            self._tasks.put(task)
        elif (work := task.work) is not None:
            task.settle(worker.perform(work, self._seconds, task.future.cancelled))
