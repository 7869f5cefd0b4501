"""NumPy's files, read without pickle and with declared sizes checked before unpacking."""

import io
import lzma
import math
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from ..core.arrays import Array
from ..core.errors import InputError, LimitError

Source = str | os.PathLike[str] | IO[bytes]
# The bytes of a complex128.
WIDEST_ITEM = 16
_MOST_HEADER_BYTES = 2**16

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    struct.error,
    tokenize.TokenError,
    ArithmeticError,
    AssertionError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize


def source_name(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the file"


@contextmanager
def as_input_error(name: str, kind: str) -> Iterator[None]:
    """Turn any failure to open or parse a file into one `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    except _DAMAGE as error:
        raise InputError(f"{name} is cut off, damaged or not {kind} ({error!s:.120})") from None


@contextmanager
def opened(source: Source) -> Iterator[IO[bytes]]:
    """Open a path or a stream for binary reading from its start. A given stream is left open."""
    if not isinstance(source, str | os.PathLike):
        source.seek(0)
        yield source
        return
    with as_input_error(source_name(source), "a file"):
        stream = Path(source).open("rb")  # noqa: SIM115 - errors of the body are not the file's
    with stream:
        if not stream.seekable():
            raise InputError(f"cannot read {source_name(source)}: it is a pipe, not a file")
        yield stream


def read_header(stream: IO[bytes], name: str) -> Header:
    major, _ = npy.read_magic(stream)
    parse = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    # NumPy reads as many bytes as the header claims to have, and only then checks that number.
    length = stream.read(2 if major == 1 else 4)
    text = stream.read(min(int.from_bytes(length, "little"), _MOST_HEADER_BYTES))
    shape, fortran_order, dtype = parse(io.BytesIO(length + text))
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled Python objects, which are never loaded")
    if any(size < 0 for size in shape):
        raise InputError(f"{name} is damaged: it declares the shape {shape}")
    return Header(shape, dtype, fortran_order)


def read_npy(stream: IO[bytes], name: str, stored_bytes: int, max_bytes: int) -> Array:
    """Read one `.npy` array, if its declared size is within `stored_bytes` and `max_bytes`."""
    header = read_header(stream, name)
    if header.nbytes > max_bytes:
        raise LimitError(
            f"{name} declares {header.nbytes:,} bytes, past the limit of {max_bytes:,}"
        )
    if header.nbytes > stored_bytes:
        raise InputError(f"{name} is cut off: it declares more data than the file holds")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


class Archive:
    """The arrays of an open `.npz`, by name. Each is unpacked only when it is read."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {
            member.filename.removesuffix(".npy"): member
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        self.names = tuple(self._members)

    def header(self, name: str) -> Header:
        with self._open(name) as stream:
            return read_header(stream, name)

    def read(self, name: str, max_bytes: int) -> Array:
        with self._open(name) as stream:
            return read_npy(stream, name, self._members[name].file_size, max_bytes)

    def scalar(self, name: str) -> object:
        """Read a field that holds one number or one short text."""
        array = self.read(name, max_bytes=1024)
        if array.size != 1:
            raise InputError(f"{name} must be a single value, not of shape {array.shape}")
        value = array.item()
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def _open(self, name: str) -> IO[bytes]:
        if name not in self._members:
            raise InputError(f"the field {name} is missing")
        # Only for these two methods does zipfile limit how much it decompresses at a time.
        if self._members[name].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} uses a compression that NumPy does not write")
        return self._archive.open(self._members[name])


@contextmanager
def open_npz(source: Source, name: str | None = None) -> Iterator[Archive]:
    with (
        as_input_error(name or source_name(source), "an .npz file"),
        zipfile.ZipFile(source) as archive,
    ):
        yield Archive(archive)
