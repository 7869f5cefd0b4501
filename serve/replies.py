"""JSON and refusals, as the service writes them."""

import json
from collections.abc import Mapping

from pydantic import BaseModel
from starlette.responses import Response

_LONGEST_MESSAGE = 2000


class Refusal(BaseModel):
    """Why a request was not served."""

    detail: str


def refuse(status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    # A message may quote an upload, and so be long or hold lone surrogates.
    text = json.dumps({"detail": message[:_LONGEST_MESSAGE]}, ensure_ascii=False)
    return Response(text.encode(errors="replace"), status, headers, "application/json")
