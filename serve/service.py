"""What the routes share: passing a request to a worker, and turning an error into a reply."""

import asyncio
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from fastapi import Request, Response
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from spfti_torch.core.errors import InputError, LimitError

from . import jobs
from .catalogue import Catalogue
from .limits import Limits
from .monitoring import HUNG_UP, Metrics
from .pool import Pool
from .replies import refuse
from .settings import Settings
from .uploads import Upload
from .worker import AbandonedError, Check


class Service:
    def __init__(self, limits: Limits, pool: Pool, catalogue: Catalogue) -> None:
        self.limits, self.pool, self.catalogue = limits, pool, catalogue
        self.metrics = Metrics()
        self.metrics.restarts.set_function(lambda: pool.restarts)

    async def run(self, request: Request, work: Callable[[Check], jobs.Reply]) -> Response:
        """Wait for a worker's reply, or for the client to hang up, which cancels the work."""

        async def hung_up() -> None:
            while (await request.receive())["type"] != "http.disconnect":
                pass

        working, watching = asyncio.create_task(self.pool.run(work)), asyncio.create_task(hung_up())
        try:
            await asyncio.wait([working, watching], return_when=asyncio.FIRST_COMPLETED)
            if not working.done():
                watching.result()
                raise ClientDisconnect
            reply = working.result()
        finally:
            working.cancel()
            watching.cancel()
        request.state.log.update(reply.log)
        if reply.log:
            self.metrics.solve_seconds.labels(reply.log["method"]).observe(
                reply.log["solve_seconds"]
            )
        return Response(reply.body, 200, reply.headers, reply.media_type)

    async def upload(
        self, request: Request, work: Callable[[jobs.Job, Check], jobs.Reply]
    ) -> Response:
        """Save the request's body to a temporary file, and run `work` on it in a worker."""
        query = request.query_params.multi_items()
        Settings.parse(query)
        # On disk, so that a full queue of large uploads costs no memory.
        with TemporaryDirectory(prefix="spfti-", ignore_cleanup_errors=True) as folder:
            # It is closed before the worker opens it, as Windows demands.
            with (path := Path(folder, "body")).open("wb") as body:
                async for piece in request.stream():
                    body.write(piece)
            upload = Upload(query, request.headers.get("content-type", ""), path)
            return await self.run(
                request, partial(work, jobs.Job(upload, self.limits, self.catalogue))
            )

    async def failed(self, request: Request, error: Exception) -> Response:
        if isinstance(error, ClientDisconnect | AbandonedError):
            return refuse(HUNG_UP, "the client hung up")
        if isinstance(error, HTTPException):
            return refuse(error.status_code, error.detail, error.headers)
        request.state.log["error"] = str(error)[-2000:]
        if isinstance(error, InputError):
            status = 413 if isinstance(error, LimitError) else 400
            return refuse(status, self.catalogue.hide_folder(str(error)))
        return refuse(
            500, "the work failed, and not for a fault of the input; see the service's log"
        )
