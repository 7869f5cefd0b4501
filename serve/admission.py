"""Admission control: checks of the host name and the token, and a cap on concurrent requests."""

import secrets
from collections.abc import Collection

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from .gate import HostRules
from .limits import Limits
from .monitoring import Metrics
from .replies import refuse

RETRY_SECONDS = 1


class Admission:
    """Middleware that rejects unauthorised or excess requests before their bodies are stored.

    Every POST holds one of `limits.places` from its first byte in to its last byte out. That bounds
    both the queue and the memory of uploads and replies.
    """

    def __init__(
        self,
        app: ASGIApp,
        limits: Limits,
        metrics: Metrics,
        token: str | None,
        open_paths: Collection[str],
        rules: HostRules,
    ) -> None:
        self._app, self._token, self._open_paths = app, token, open_paths
        self._rules = rules
        self._places, self._taken = limits.places, 0
        metrics.places.set(self._places)
        metrics.places_taken.set_function(lambda: self._taken)

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        if (reason := self._rules.refusal(headers)) is not None:
            return refuse(403, reason)
        if self._token is not None and scope["path"] not in self._open_paths:
            scheme, _, offered = headers.get("authorization", "").partition(" ")
            matches = secrets.compare_digest(offered.strip().encode(), self._token.encode())
            if scheme.lower() != "bearer" or not matches:
                message = "this service needs its token: send 'Authorization: Bearer TOKEN'"
                return refuse(401, message, {"WWW-Authenticate": "Bearer"})
        if scope["method"] != "POST":
            return None
        # Any site that is open in the lab's browser could otherwise post to loopback.
        if headers.get("sec-fetch-site") == "cross-site":
            return refuse(403, "pages of other sites may not use this service")
        if self._taken >= self._places:
            message = f"the service is busy with {self._taken} requests; try again shortly"
            return refuse(503, message, {"Retry-After": str(RETRY_SECONDS)})
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (refusal := self._refusal(scope)) is not None:
            await refusal(scope, receive, send)
            return
        places = int(scope["method"] == "POST")
        self._taken += places
        try:
            await self._app(scope, receive, send)
        finally:
            self._taken -= places
