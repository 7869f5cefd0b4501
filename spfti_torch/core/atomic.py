"""Atomic file writes: an output appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError


def check_output(path: str | os.PathLike[str], *inputs: Path | None) -> Path:
    """Refuse a path that cannot be written, before any work is spent on its content."""
    target = Path(path)
    if target.exists() and any(p and p.exists() and p.samefile(target) for p in inputs):
        raise InputError(f"cannot write {target}: it is also an input, which would be lost")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise InputError(f"cannot write {target}: it is a device or a pipe, not a file")
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a folder")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {target}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {target}: no permission to write in {target.parent}")
    return target


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden sibling with the same extension, which replaces `path` if all goes well."""
    target = check_output(path)
    partial = target.with_name(f".{secrets.token_hex(4)}-{target.name[-100:]}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)
