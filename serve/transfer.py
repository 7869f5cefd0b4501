"""Size and speed limits on request and reply bodies, and draining of rejected uploads."""

import asyncio
import time
from contextlib import suppress

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from spfti_torch.core.errors import LimitError

from .limits import MEBIBYTE, Limits
from .replies import refuse

# The minimum average upload rate, so that a very slow client cannot stay in the queue for ever.
_SLOWEST_BYTES_PER_SECOND = 16_000
# After the answer has left, a pause this long means that the client has stopped sending.
_LINGER_PAUSE_SECONDS = 2.0


class _Exchange:
    """Wraps one request's ASGI `receive` and `send` to enforce the size and time limits."""

    def __init__(self, scope: Scope, receive: Receive, send: Send, limits: Limits) -> None:
        headers = Headers(scope=scope)
        self._receive, self._send, self._limits = receive, send, limits
        self._declared = int(headers.get("content-length", 0))
        self._received = 0
        self._unread = self._declared > 0 or "transfer-encoding" in headers
        # With `Expect: 100-continue`, the client sends no body until it is first asked for.
        self._held_back = headers.get("expect", "").lower() == "100-continue"
        self._stalled = False
        self._start = time.monotonic()

    @property
    def oversized(self) -> bool:
        return max(self._declared, self._received) > self._limits.max_body_bytes

    @property
    def excess(self) -> str:
        return f"the body is past the limit of {self._limits.max_body_bytes:,} bytes"

    async def _next(self, patience: float) -> Message:
        async with asyncio.timeout(patience):
            message = await self._receive()
        self._held_back = False
        self._received += len(message.get("body", b""))
        self._unread = message.get("more_body", False)
        return message

    async def receive(self) -> Message:
        if not self._unread:
            return await self._receive()
        earned = self._start + self._received / _SLOWEST_BYTES_PER_SECOND - time.monotonic()
        try:
            message = await self._next(self._limits.stall_seconds + min(earned, 0))
        except TimeoutError:
            self._stalled = True
            raise HTTPException(
                408, f"the body is cut off or too slow: {self._received:,} bytes arrived"
            ) from None
        if self.oversized:
            raise LimitError(self.excess)
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            # Closing on unread data resets the connection, and the answer is lost with it.
            with suppress(HTTPException, LimitError):
                while self._unread and not (self._held_back or self._stalled or self.oversized):
                    await self.receive()
            if self._unread:
                message["headers"] = [*message["headers"], (b"connection", b"close")]
            await self._send(message)
            return
        # Send in chunks, so that the request keeps its queue place until the client has the reply.
        body = message.get("body", b"")
        for start in range(0, len(body), MEBIBYTE):
            await self._write(body[start : start + MEBIBYTE], more=True)
        if not message.get("more_body", False):
            await self._linger()
            await self._write(b"", more=False)

    async def _write(self, piece: bytes, *, more: bool) -> None:
        async with asyncio.timeout(self._limits.stall_seconds):
            await self._send({"type": "http.response.body", "body": piece, "more_body": more})
        await asyncio.sleep(0)  # A fast reader never makes the write wait.

    async def _linger(self) -> None:
        """Discard the rest of an oversized upload, as some clients read only after sending all."""
        with suppress(TimeoutError):
            async with asyncio.timeout(self._limits.stall_seconds):
                while self._unread and not self._stalled:
                    await self._next(_LINGER_PAUSE_SECONDS)


class Transfer:
    """Middleware that enforces the size and time limits on every request's and reply's body."""

    def __init__(self, app: ASGIApp, limits: Limits) -> None:
        self._app, self._limits = app, limits

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange = _Exchange(scope, receive, send, self._limits)
        app = refuse(413, exchange.excess) if exchange.oversized else self._app
        with suppress(TimeoutError):  # The client stopped reading; the server now drops it.
            await app(scope, exchange.receive, exchange.send)
