"""A service of the benchmark's own, on a free loopback port."""

import re
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from typing import NamedTuple

import psutil


class Service(NamedTuple):
    port: int
    pid: int
    ready_seconds: float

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
        parent = psutil.Process(self.pid)
        return sum(p.memory_info().rss for p in (parent, *parent.children())) / 1e6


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
            threading.Thread(target=process.stderr.read, daemon=True).start()
            service = Service(int(found[1]), process.pid, 0)
            while service.ask("/readyz")[0] != 200 and time.perf_counter() < start + 60:
                time.sleep(0.02)
            yield service._replace(ready_seconds=time.perf_counter() - start)
        finally:
            process.terminate()
