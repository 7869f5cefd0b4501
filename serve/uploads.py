"""Parsing of uploads. It runs in a worker, so that no form can block the event loop."""

import io
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import Field, File, FormParser, parse_options_header

from spfti_torch.core.errors import InputError, LimitError

from .limits import MEBIBYTE

FILE_FIELDS = ("file", "plan", "calibration", "wavelength_table", "dyes")
_MOST_PARTS = 64
_LONGEST_VALUE = 1000
_LONGEST_FILE_NAME = 80

# The parser logs each fault that it raises, and a request has one log line only.
logging.getLogger("python_multipart").setLevel(logging.CRITICAL)


class Upload(NamedTuple):
    """A request as it arrived. `body` is a temporary file that the service named."""

    query: list[tuple[str, str]]
    content_type: str
    body: Path


class Attachment(NamedTuple):
    """An uploaded file. `name` comes from the client, and is used only in messages."""

    name: str
    stream: IO[bytes]


@dataclass
class Form:
    values: list[tuple[str, str]]
    files: dict[str, list[Attachment]] = field(default_factory=dict)

    def one(self, name: str) -> Attachment | None:
        found = self.files.get(name, [])
        if len(found) > 1:
            raise InputError(f"{name} is given {len(found)} times; send one for each request")
        return found[0] if found else None


def _text(raw: bytes | None) -> str:
    return (raw or b"").decode(errors="replace")


def _parse(body: IO[bytes], boundary: bytes | None, form: Form, closing: ExitStack) -> None:
    parts, ended = 0, []

    def count() -> None:
        nonlocal parts
        if (parts := parts + 1) > _MOST_PARTS:
            raise LimitError(f"the form is past the limit of {_MOST_PARTS} parts")

    def on_field(part: Field) -> None:
        count()
        name, value = _text(part.field_name), part.value or b""
        if name in FILE_FIELDS[:-1]:  # Some clients send a file with no file name.
            form.files.setdefault(name, []).append(Attachment(name, io.BytesIO(value)))
        elif len(value) > _LONGEST_VALUE:
            raise LimitError(f"{name!r:.60} is past the limit of {_LONGEST_VALUE} bytes")
        else:
            form.values.append((name, _text(value)))

    def on_file(part: File) -> None:
        closing.callback(part.close)
        count()
        name = _text(part.field_name)
        if not part.file_name and not part.size:  # A file control that was left blank.
            return
        if name not in FILE_FIELDS:
            raise InputError(f"{name!r:.60} takes no file; only {', '.join(FILE_FIELDS)} do")
        shown = _text(part.file_name).replace("\\", "/").rpartition("/")[2] or name
        part.file_object.seek(0)
        form.files.setdefault(name, []).append(
            Attachment(shown[-_LONGEST_FILE_NAME:], part.file_object)
        )

    try:
        parser = FormParser(
            "multipart/form-data",
            on_field,
            on_file,
            lambda: ended.append(True),
            boundary,
            config={"MAX_MEMORY_FILE_SIZE": float("inf")},
        )
        while piece := body.read(MEBIBYTE):
            parser.write(piece)
    except FormParserError as error:
        raise InputError(f"the form is damaged ({error!s:.120})") from None
    if not ended:
        raise InputError("the form is cut off: its closing boundary is missing")


@contextmanager
def opened(upload: Upload) -> Iterator[Form]:
    """Open an upload as a `Form`. A body that is not multipart becomes its `file` field."""
    form = Form(list(upload.query))
    kind, options = parse_options_header(upload.content_type)
    with ExitStack() as closing:
        body = closing.enter_context(upload.body.open("rb"))
        if kind.lower() == b"multipart/form-data":
            _parse(body, options.get(b"boundary"), form, closing)
        elif upload.body.stat().st_size:
            form.files["file"] = [Attachment("the body", body)]
        yield form
