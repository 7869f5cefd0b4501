"""Prometheus metrics, and one log line a request."""

import json
import logging
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from re import Pattern

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# The status that proxies log for a client that left before its answer.
HUNG_UP = 499
_BUCKETS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)
_log = logging.getLogger("spfti.serve")


class Metrics:
    """The Prometheus metrics. Labels have fixed sets of values, so clients cannot add series."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter(
            "spfti_requests", "Requests answered.", ["route", "status"], registry=registry
        )
        self.request_seconds = Histogram(
            "spfti_request_seconds",
            "From a request's first byte to its reply's last.",
            ["route"],
            registry=registry,
            buckets=_BUCKETS,
        )
        self.solve_seconds = Histogram(
            "spfti_solve_seconds",
            "From loaded acquisition to cube.",
            ["method"],
            registry=registry,
            buckets=_BUCKETS,
        )
        self.places = Gauge("spfti_places", "Workers plus queue length.", registry=registry)
        self.places_taken = Gauge("spfti_places_taken", "Places in use.", registry=registry)
        self.restarts = Gauge("spfti_worker_restarts", "Workers replaced.", registry=registry)


class Monitor:
    """Middleware that times, counts and logs requests. Routes add fields in `request.state.log`."""

    def __init__(self, app: ASGIApp, metrics: Metrics, paths: Mapping[str, Pattern[str]]) -> None:
        self._app, self._metrics, self._paths = app, metrics, paths

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start, status = time.perf_counter(), 500
        extra: dict[str, object] = {}
        scope["state"] = {"log": extra}

        async def watched(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self._app(scope, receive, watched)
        finally:
            seconds = time.perf_counter() - start
            fitting = (name for name, form in self._paths.items() if form.match(scope["path"]))
            route = next(fitting, "other")
            self._metrics.requests.labels(route, status).inc()
            self._metrics.request_seconds.labels(route).observe(seconds)
            line = {
                "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
                "client": (scope.get("client") or [None])[0],
                "request": f"{scope['method']} {scope['path']}"[:200],
                "status": status,
                "seconds": round(seconds, 4),
            }
            # As JSON, whatever a client put in the path stays on its one line.
            _log.info(json.dumps(line | extra))
