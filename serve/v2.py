"""The routes of the Open Inference Protocol (KServe v2)."""

import re
from functools import partial
from typing import Any

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException

from spfti_torch import __version__
from spfti_torch.core.errors import InputError
from spfti_torch.methods.table import METHODS, check_installed

from .inference import OUTPUT, VERSION, Call, infer
from .openapi import infer_operation, refusals
from .replies import ProtocolRefusal, refuse
from .scan_inputs import INPUTS
from .service import Service
from .tensors import LENGTH_HEADER

PROBES = ("/v2/health/live", "/v2/health/ready")
# The protocol asks for a status in the 400s where a probe's answer is no.
_NOT_READY = 400
_refusals = partial(refusals, model=ProtocolRefusal)


def _resolve(service: Service, path: str) -> tuple[str, tuple[str, str]]:
    """Return the model name in `path` and the setting that selects it. Exports shadow methods."""
    found = re.fullmatch(r"(.+)/versions/([^/]*)", path)
    name, version = found.groups() if found else (path, VERSION)
    models = service.catalogue.names()
    if name not in (*models, *METHODS):
        known = ", ".join(dict.fromkeys([*METHODS, *models]))
        raise HTTPException(404, f"there is no model {name!r:.60}; there are {known}")
    if version != VERSION:
        raise HTTPException(404, f"a model has version {VERSION} only, not {version!r:.40}")
    return name, ("model" if name in models else "method", name)


def _method(service: Service, setting: tuple[str, str]) -> str:
    kind, name = setting
    return service.catalogue.find(name)[1].method if kind == "model" else name


def add_routes(app: FastAPI, service: Service, guarded: list[Any]) -> None:
    def readiness(answer: dict[str, Any]) -> Any:
        return answer if service.pool.ready else refuse(_NOT_READY, "no worker is ready yet")

    @app.get(PROBES[0], responses=_refusals())
    async def server_live() -> dict[str, bool]:
        """Answers as long as the process serves."""
        return {"live": True}

    @app.get(PROBES[1], responses=_refusals(400))
    async def server_ready() -> Any:
        """Answers 200 once a worker has loaded the shipped networks."""
        return readiness({"ready": True})

    @app.get("/v2", dependencies=guarded, responses=_refusals(401))
    async def server_metadata() -> dict[str, Any]:
        """The server's name, version and extensions."""
        return {"name": "spfti", "version": __version__, "extensions": ["binary_tensor_data"]}

    @app.post(
        "/v2/models/{name:path}/infer",
        response_class=Response,
        dependencies=guarded,
        **infer_operation(),
    )
    async def model_infer(name: str, request: Request) -> Response:
        """Turn an acquisition's fields, as tensors, into a cube."""
        encoding = request.headers.get("content-encoding", "identity").lower()
        call = Call(*_resolve(service, name), request.headers.get(LENGTH_HEADER), encoding)
        return await service.upload(request, partial(infer, call))

    @app.get(
        "/v2/models/{name:path}/ready", dependencies=guarded, responses=_refusals(400, 401, 404)
    )
    def model_ready(name: str) -> Any:
        """Answers 200 if a request for this model can be served."""
        name, setting = _resolve(service, name)
        try:
            check_installed(_method(service, setting))
        except InputError as error:
            return refuse(_NOT_READY, service.catalogue.hide_folder(str(error)))
        return readiness({"name": name, "ready": True})

    @app.get("/v2/models/{name:path}", dependencies=guarded, responses=_refusals(400, 401, 404))
    def model_metadata(name: str) -> dict[str, Any]:
        """A model's inputs and output. The name may be followed by /versions/1."""
        name, setting = _resolve(service, name)
        datatype = "FP64" if METHODS[_method(service, setting)].is_double else "FP32"
        return {
            "name": name,
            "versions": [VERSION],
            "platform": "spfti",
            "inputs": INPUTS,
            "outputs": [{"name": OUTPUT, "datatype": datatype, "shape": [-1, -1, -1]}],
        }
