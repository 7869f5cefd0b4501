"""The page of `spfti watch`, served on loopback from a thread."""

import asyncio
import threading
import time
from typing import Any, Self

import uvicorn
from fastapi import FastAPI, Response
from starlette.datastructures import Headers
from starlette.types import Receive, Scope, Send

from spfti_torch.calibration.report import sentences
from spfti_torch.display.colours import true_colour
from spfti_torch.workflows.watching import Status

from .gate import HostRules
from .limits import Limits
from .page_files import PAGE_HEADERS, add_page_files
from .replies import refuse
from .server import listen
from .views import dye_parts, packed

_HOST = "127.0.0.1"
# A long poll's timeout, and its polling interval, which also caps the page's refresh rate.
_LONGEST_WAIT_SECONDS, _POLL_SECONDS = 20.0, 0.04
# At shutdown: the wait for one open page to fetch the last status, then for any other pages.
_FAREWELL_SECONDS, _STRAGGLER_SECONDS = 5.0, 0.3


class LivePage:
    """A context manager that serves a web page with the latest `Status` passed to `show`."""

    def __init__(self, port: int) -> None:
        self._listener = listen(_HOST, port, Limits())
        self.url = f"http://{_HOST}:{self._listener.getsockname()[1]}/"
        self._latest: tuple[int, Status | None] = (0, None)
        self._sent, self._last_asked, self._closing = 0, -_FAREWELL_SECONDS, False
        self._app = FastAPI(openapi_url=None)
        add_page_files(self._app, "watch.html")
        self._app.get("/page/status")(self._status)
        settings: dict[str, Any] = {"lifespan": "off", "ws": "none", "interface": "asgi3"}
        settings |= {"log_config": None, "access_log": False, "timeout_graceful_shutdown": 1}
        self._server = uvicorn.Server(uvicorn.Config(self._guarded, **settings))
        self._thread = threading.Thread(
            target=self._server.run, args=([self._listener],), daemon=True
        )

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        if time.monotonic() - self._last_asked < _FAREWELL_SECONDS:
            deadline = time.monotonic() + _FAREWELL_SECONDS
            while self._sent != self._latest[0] and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
            time.sleep(_STRAGGLER_SECONDS)
        self._closing = self._server.should_exit = True
        self._thread.join(_FAREWELL_SECONDS)
        self._listener.close()

    def show(self, status: Status) -> None:
        self._latest = (self._latest[0] + 1, status)

    async def _guarded(self, scope: Scope, receive: Receive, send: Send) -> None:
        reason = HostRules().refusal(Headers(scope=scope))
        # Cut the hint about --allow-host, which only `spfti serve` has.
        await (self._app if reason is None else refuse(403, reason.partition(";")[0]))(
            scope, receive, send
        )

    async def _status(self, after: int = 0) -> Response:
        """Long poll: return the status once its number differs from `after`, or 204 on timeout."""
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            (number, status), self._last_asked = self._latest, time.monotonic()
            if status is not None and number != after:
                body, media_type = _packed(number, status)
                self._sent = number
                return Response(body, 200, PAGE_HEADERS, media_type)
            if self._closing or self._last_asked > deadline:
                return Response(None, 204, PAGE_HEADERS)


def _packed(number: int, status: Status) -> tuple[bytes, str]:
    about = {name: value for name, value in vars(status).items() if name != "result"}
    about |= {"number": number, "estimate": status.estimate, "reached": status.reached}
    about["verdict"] = status.verdict()
    about["warnings"] = [*[status.RESTARTED] * bool(status.restarts), *status.warnings]
    if (result := status.result) is None:
        return packed(about, {})
    report = result.diagnostics.get("calibration")
    about["calibration"] = [] if report is None else sentences(report)
    dyes, parts = dye_parts(result)
    if not result.abundances:
        parts["colour"] = true_colour(result.cube, result.wavelengths_nm).tobytes()
    return packed(about | dyes, parts)
