"""National Instruments' TDMS files, through the optional package npTDMS."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import IO, Any

from ...core.errors import InputError
from ..npz import as_input_error


def is_tdms(stream: IO[bytes]) -> bool:
    head = stream.read(4)
    stream.seek(0)
    return head == b"TDSm"


@contextmanager
def open_tdms(stream: IO[bytes], name: str) -> Iterator[dict[str, Any]]:
    """Open the numeric channels, unread, by name, or by `group/channel` if names repeat."""
    try:
        library = import_module("nptdms")
    except ImportError:
        raise InputError(
            f"reading {name} needs the package npTDMS. Install it, or run pip install '.[tdms]' "
            "in the project's folder"
        ) from None
    try:
        with as_input_error(name, "a TDMS file"), library.TdmsFile.open(stream) as file:
            if file.file_status.incomplete_final_segment:
                raise InputError(f"{name} is cut off: its last segment is not whole")
            found = [c for group in file.groups() for c in group.channels() if len(c)]
            found = [channel for channel in found if channel.dtype.kind in "biuf"]
            if not found:
                raise InputError(f"{name} has no channel of numbers")
            unique = len({channel.name for channel in found}) == len(found)
            yield {c.name if unique else f"{c.group_name}/{c.name}": c for c in found}
    except Exception as error:
        if type(error) is not Exception:  # npTDMS raises the base class itself.
            raise
        raise InputError(f"{name} is damaged or not a TDMS file ({error!s:.120})") from None
