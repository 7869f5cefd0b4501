"""Routes for the static files in `page/`."""

from importlib.resources import files
from pathlib import Path

from fastapi import FastAPI, Request, Response

_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def add_page_files(app: FastAPI, index: str) -> list[str]:
    """Serve the page `index` at the root, with the scripts and the style. Returns the paths."""
    content = {}
    for file in (files(__package__) / "page").iterdir():
        if file.name == index or not file.name.endswith(".html"):
            path = "/" if file.name == index else f"/page/{file.name}"
            content[path] = file.read_bytes(), _MEDIA_TYPES.get(Path(file.name).suffix)

    async def static(request: Request) -> Response:
        body, media_type = content[request.scope["route"].path]
        return Response(body, 200, PAGE_HEADERS, media_type)

    for path in content:
        app.get(path, include_in_schema=False)(static)
    return list(content)
