"""The OpenAPI description of the one route whose request FastAPI does not parse."""

from typing import Any

from spfti_torch.formats.cube_output import CUBE_FORMATS

from .jobs import DIAGNOSTICS_HEADER
from .replies import Refusal
from .settings import Settings

_FILE = {"type": "string", "format": "binary"}
_REFUSALS = {
    400: "The input is refused; the message names the cause.",
    401: "The bearer token is missing or wrong.",
    408: "The body stalled.",
    413: "The input is past one of the service's limits.",
    503: "The queue is full. Try again after Retry-After seconds.",
}


def _schemas() -> dict[str, Any]:
    schemas = Settings.model_json_schema()["properties"]
    for schema in schemas.values():
        # A query cannot say null; a setting is simply left out.
        schema.update(schema.pop("anyOf", [{}])[0])
        schema.pop("default")
    return dict(schemas)


def reconstruct_operation() -> dict[str, Any]:
    """Keyword arguments for the route's decorator."""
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
                "description": "One JSON object: method, seconds, diagnostics and warnings.",
                "schema": {"type": "string"},
            }
        },
    }
    refusals = {code: {"model": Refusal, "description": text} for code, text in _REFUSALS.items()}
    parameters = [
        {"name": name, "in": "query", "description": schema["description"], "schema": schema}
        for name, schema in schemas.items()
    ]
    return {
        "responses": {200: cube, **refusals},
        "openapi_extra": {
            "parameters": parameters,
            "requestBody": {"required": True, "content": content},
        },
    }
