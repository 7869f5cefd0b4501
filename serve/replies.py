"""The service's JSON error responses."""

import json
from collections.abc import Mapping

from pydantic import BaseModel
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

_LONGEST_MESSAGE = 2000


class Refusal(BaseModel):
    """Why a request was not served."""

    detail: str


class ProtocolRefusal(BaseModel):
    """Why a request under /v2 was not served."""

    error: str


class _Refused(Response):
    """An error response that is rendered when sent, since its JSON key depends on the path."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None) -> None:
        super().__init__(None, status)
        self._message, self._more = message[:_LONGEST_MESSAGE], headers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        key = "error" if f"{scope['path']}/".startswith("/v2/") else "detail"
        # A message may quote an upload, and so be long or hold lone surrogates.
        body = json.dumps({key: self._message}, ensure_ascii=False).encode(errors="replace")
        await Response(body, self.status_code, self._more, "application/json")(scope, receive, send)


def refuse(status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    return _Refused(status, message, headers)
