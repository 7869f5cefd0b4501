"""Handling of stalled headers and truncated uploads, which no route can see."""

import asyncio

import h11
from uvicorn.protocols.http.h11_impl import H11Protocol


class Connection(H11Protocol):
    """Uvicorn's protocol, with a deadline on headers and an answer to a cut-off upload."""

    _headers_due: asyncio.TimerHandle | None = None

    def _watch_headers(self, *, awaited: bool) -> None:
        if awaited and self._headers_due is None:
            self._headers_due = self.loop.call_later(self.timeout_keep_alive, self.transport.close)
        elif not awaited and self._headers_due is not None:
            self._headers_due.cancel()
            self._headers_due = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._watch_headers(awaited=True)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        self._watch_headers(awaited=self.conn.their_state is h11.IDLE)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch_headers(awaited=False)
        super().connection_lost(exc)

    def eof_received(self) -> None:
        # A client that only closed its sending half still waits to hear what went wrong.
        if self.conn.states == {h11.CLIENT: h11.SEND_BODY, h11.SERVER: h11.SEND_RESPONSE}:
            self.cycle.disconnected = True
            self.send_400_response("the body is cut off: it is shorter than its headers declare")
