"""The OpenAPI description of error responses, and of routes that parse their own requests."""

from typing import Any

from spfti_torch.formats.cubes.writing import CUBE_FORMATS

from .header import DIAGNOSTICS_HEADER
from .replies import ProtocolRefusal, Refusal
from .settings import Settings

_FILE = {"type": "string", "format": "binary"}
_REFUSALS = {
    400: "The input is refused; the message names the cause.",
    401: "The bearer token is missing or wrong.",
    403: "The Host or the Origin is not one of the service's own.",
    404: "There is no such model, or no such version of it.",
    405: "The route does not take this method.",
    408: "The body stalled.",
    413: "The input is past one of the service's limits.",
    500: "The work failed, and not for a fault of the input.",
    503: "The queue is full, or no worker is ready. Try again after Retry-After seconds.",
}


def refusals(*codes: int, model: type = Refusal) -> dict[int | str, dict[str, Any]]:
    """Describe these error statuses for OpenAPI, plus 403 and 405, which any route can give."""
    return {code: {"model": model, "description": _REFUSALS[code]} for code in (*codes, 403, 405)}


def _schemas() -> dict[str, Any]:
    schemas = Settings.model_json_schema()["properties"]
    for schema in schemas.values():
        # A query cannot say null; a setting is simply left out.
        schema.update(schema.pop("anyOf", [{}])[0])
        schema.pop("default")
    return dict(schemas)


def infer_operation() -> dict[str, Any]:
    """Return the OpenAPI arguments for the decorator of the `/v2` inference route."""
    content = {
        "application/json": {"schema": {"type": "object"}},
        "application/octet-stream": {"schema": _FILE},
    }
    cube = {"description": "The output `cube`, with the diagnostics as parameters."}
    return {
        "responses": {
            200: cube | {"content": content},
            **refusals(*_REFUSALS, model=ProtocolRefusal),
        },
        "openapi_extra": {"requestBody": {"required": True, "content": content}},
    }


def reconstruct_operation() -> dict[str, Any]:
    """Return the OpenAPI arguments for the decorator of `/v1/reconstruct`."""
    schemas = _schemas()
    files = {
        "file": _FILE | {"description": "An acquisition, or a table of readings."},
        "plan": _FILE | {"description": "The plan that a table follows."},
        "calibration": _FILE | {"description": "A calibration from spfti check --save."},
        "wavelength_table": _FILE | {"description": "A wedge's wavelengths and fringes per mm."},
        "dyes": {"type": "array", "items": _FILE, "description": "Dye spectra, or dyes' names."},
    }
    form = {"type": "object", "required": ["file"], "properties": schemas | files}
    content = {
        "application/octet-stream": {"schema": _FILE},
        "multipart/form-data": {"schema": form},
    }
    cube = {
        "description": "The cube as (bands, side, side), or what `content` asks for.",
        "content": {entry.media_type: {"schema": _FILE} for entry in CUBE_FORMATS.values()},
        "headers": {
            DIAGNOSTICS_HEADER: {
                "description": "One JSON object: method, seconds, "
                "diagnostics and warnings. If it had to be shortened, `truncated` is true.",
                "schema": {"type": "string"},
            }
        },
    }
    parameters = [
        {"name": name, "in": "query", "description": schema["description"], "schema": schema}
        for name, schema in schemas.items()
    ]
    return {
        "responses": {200: cube, **refusals(*(code for code in _REFUSALS if code != 404))},
        "openapi_extra": {
            "parameters": parameters,
            "requestBody": {"required": True, "content": content},
        },
    }
