"""The ASGI app: its routes and middleware."""

from functools import partial
from typing import Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Route
from starlette.types import ASGIApp

from spfti_torch import __version__
from spfti_torch.core.errors import InputError, check_choice

from . import jobs, v2, views
from .admission import RETRY_SECONDS, Admission
from .catalogue import Catalogue, Listing
from .gate import HostRules, Prefix
from .limits import Limits
from .monitoring import Monitor
from .openapi import reconstruct_operation, refusals
from .page_files import add_page_files
from .pool import Pool
from .replies import refuse
from .service import Service
from .transfer import Transfer
from .worker import AbandonedError, WorkerError


def _add_api(app: FastAPI, service: Service, guarded: list[Any]) -> None:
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
        """The service's metrics, in Prometheus's text format."""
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


def _add_page(app: FastAPI, service: Service) -> list[str]:
    """Add the web page's routes. Return the paths of its static files."""
    paths = add_page_files(app, "index.html")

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

    return paths


def create_app(
    limits: Limits, pool: Pool, catalogue: Catalogue, token: str | None, rules: HostRules
) -> ASGIApp:
    # FastAPI's documentation pages are off, since they load scripts from other sites.
    app = FastAPI(title="spfti", version=__version__, docs_url=None, redoc_url=None)
    app.servers += [{"url": rules.prefix}] if rules.prefix else []
    # A trailing-slash redirect would lose the proxy's prefix.
    app.router.redirect_slashes = not rules.prefix
    service = Service(limits, pool, catalogue)
    for kind in (InputError, HTTPException, ClientDisconnect, AbandonedError, WorkerError, OSError):
        app.add_exception_handler(kind, service.failed)
    # `Admission` checks the token. This only declares it in the OpenAPI description.
    guarded = [Depends(HTTPBearer(auto_error=False))] if token else []
    _add_api(app, service, guarded)
    v2.add_routes(app, service, guarded)
    open_paths = ["/healthz", "/readyz", "/openapi.json", *v2.PROBES, *_add_page(app, service)]
    admitted = Admission(app, limits, service.metrics, token, open_paths, rules)
    paths = {r.path_format: r.path_regex for r in app.routes if isinstance(r, Route)}
    return Prefix(Monitor(Transfer(admitted, limits), service.metrics, paths), rules.prefix)
