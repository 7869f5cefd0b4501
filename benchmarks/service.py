"""A service of the benchmark's own, on a free loopback port."""

import re
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from typing import NamedTuple

import psutil


class Service(NamedTuple):
    port: int
    pid: int
    ready_seconds: float
    log: list[str]

    def ask(self, path: str, body: bytes | None = None) -> tuple[int, bytes]:
        connection = HTTPConnection("127.0.0.1", self.port, timeout=120)
        try:
            connection.request("GET" if body is None else "POST", path, body)
            reply = connection.getresponse()
            return reply.status, reply.read()
        finally:
            connection.close()

    def megabytes(self) -> float:
        """Resident memory, with the workers'."""
        parent, total = psutil.Process(self.pid), 0
        for process in (parent, *parent.children()):
            with suppress(psutil.NoSuchProcess):
                total += process.memory_info().rss
        return total / 1e6


@contextmanager
def running(*flags: str, address_space: int | None = None) -> Iterator[Service]:
    def cap() -> None:
        if address_space:
            resource.setrlimit(resource.RLIMIT_AS, (address_space, address_space))

    start, command = (
        time.perf_counter(),
        [sys.executable, "-m", "spfti_torch", "serve", "--port", "0"],
    )
    with subprocess.Popen(
        [*command, *flags], stderr=subprocess.PIPE, text=True, preexec_fn=cap
    ) as process:
        try:
            assert process.stderr is not None
            line = process.stderr.readline()
            if (found := re.search(r"127\.0\.0\.1:(\d+)", line)) is None:
                sys.exit(f"the service did not start: {line}")
            service = Service(int(found[1]), process.pid, 0, [])
            reader = threading.Thread(
                target=service.log.extend, args=(process.stderr,), daemon=True
            )
            reader.start()
            while service.ask("/readyz")[0] != 200 and time.perf_counter() < start + 60:
                time.sleep(0.02)
            yield service._replace(ready_seconds=time.perf_counter() - start)
            process.terminate()
            reader.join(60)
        finally:
            process.terminate()
