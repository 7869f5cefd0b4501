"""The routes."""

import asyncio
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp

from spfti_torch import __version__
from spfti_torch.core.errors import InputError, LimitError, check_choice

from . import jobs, views
from .admission import RETRY_SECONDS, Admission
from .catalogue import Catalogue, Listing
from .description import reconstruct_operation, refusals
from .gate import Names, Prefix
from .limits import Limits
from .monitoring import HUNG_UP, Metrics, Monitor
from .pool import Pool
from .replies import refuse
from .settings import Settings
from .transfer import Transfer
from .uploads import Upload
from .worker import AbandonedError, Check, WorkerError

_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class _Service:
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


def _add_api(app: FastAPI, service: _Service, guarded: list[Any]) -> None:
    @app.head("/healthz", operation_id="liveness_head", responses=refusals())
    @app.get("/healthz", responses=refusals())
    async def liveness() -> dict[str, str]:
        """Answers as long as the process serves."""
        return {"status": "ok"}

    @app.head("/readyz", operation_id="readiness_head", responses=refusals(503))
    @app.get("/readyz", responses=refusals(503))
    async def readiness() -> Any:
        """Answers 200 once a worker has loaded the shipped networks."""
        if service.pool.ready:
            return {"status": "ready"}
        return refuse(503, "no worker is ready yet", {"Retry-After": str(RETRY_SECONDS)})

    @app.get("/metrics", response_class=Response, dependencies=guarded, responses=refusals(401))
    async def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(generate_latest(service.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/v1/models", dependencies=guarded, responses=refusals(401))
    def models() -> Listing:
        """The networks on offer, with their cards and hashes."""
        return service.catalogue.listing()

    @app.post(
        "/v1/reconstruct", response_class=Response, dependencies=guarded, **reconstruct_operation()
    )
    async def reconstruct(request: Request) -> Response:
        """Turn an acquisition or a table of readings into a cube."""
        return await service.upload(request, jobs.reconstruct)


def _add_page(app: FastAPI, service: _Service) -> list[str]:
    """Returns the paths of the page's own files."""
    content = {}
    for file in (files(__package__) / "page").iterdir():
        path = "/" if file.name == "index.html" else f"/page/{file.name}"
        content[path] = file.read_bytes(), _MEDIA_TYPES.get(Path(file.name).suffix)

    async def static(request: Request) -> Response:
        body, media_type = content[request.scope["route"].path]
        return Response(body, 200, _PAGE_HEADERS, media_type)

    for path in content:
        app.get(path, include_in_schema=False)(static)

    @app.get("/page/setup", include_in_schema=False)
    def setup() -> dict[str, Any]:
        return views.page_setup(service.limits, service.catalogue)

    @app.post("/page/view", include_in_schema=False)
    async def view(request: Request) -> Response:
        return await service.upload(request, views.view)

    @app.post("/page/example", include_in_schema=False)
    async def example(request: Request, name: str = "") -> Response:
        check_choice("name", name, views.EXAMPLES)
        return await service.run(request, partial(views.example, name))

    return list(content)


def create_app(
    limits: Limits, pool: Pool, catalogue: Catalogue, token: str | None, names: Names
) -> ASGIApp:
    # FastAPI's own pages for the description would fetch their scripts from elsewhere.
    app = FastAPI(title="spfti", version=__version__, docs_url=None, redoc_url=None)
    app.servers += [{"url": names.prefix}] if names.prefix else []
    # Such a redirect would lose the prefix.
    app.router.redirect_slashes = not names.prefix
    service = _Service(limits, pool, catalogue)
    for kind in (InputError, HTTPException, ClientDisconnect, AbandonedError, WorkerError, OSError):
        app.add_exception_handler(kind, service.failed)
    # `Admission` checks the token. This only puts it into the description.
    _add_api(app, service, [Depends(HTTPBearer(auto_error=False))] if token else [])
    open_paths = ["/healthz", "/readyz", "/openapi.json", *_add_page(app, service)]
    admitted = Admission(app, limits, service.metrics, token, open_paths, names)
    paths = {getattr(route, "path", "") for route in app.routes}
    return Prefix(Monitor(Transfer(admitted, limits), service.metrics, paths), names.prefix)
