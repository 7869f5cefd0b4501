"""An array that grows frame by frame in a temporary file, so that a long movie takes no memory."""

import math
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..core.arrays import Array


class Spool:
    """A stack of frames in a temporary file in `folder`, each with the shape and type of `like`."""

    def __init__(self, like: Array, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - `close` closes it
        self.shape, self.dtype, self.ndim = (0, *like.shape), like.dtype, like.ndim + 1

    def append(self, frame: Array) -> None:
        self._file.write(frame.astype(self.dtype, copy=False).tobytes())
        self.shape = (self.shape[0] + 1, *self.shape[1:])

    def close(self) -> None:
        self._file.close()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[Array]:
        self._file.seek(0)
        for _ in range(self.shape[0]):
            data = self._file.read(math.prod(self.shape[1:]) * self.dtype.itemsize)
            yield np.frombuffer(data, self.dtype).reshape(self.shape[1:])


def whole(array: Array | Spool) -> Array:
    """The array in memory, loaded if it is a `Spool`."""
    return np.stack([*array]) if isinstance(array, Spool) else array


def write_npy(stream: IO[bytes], array: Array | Spool) -> None:
    if not isinstance(array, Spool):
        np.save(stream, array, allow_pickle=False)
        return
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(stream, header)
    for frame in array:
        stream.write(frame.tobytes())


def write_npz(stream: IO[bytes], members: Iterable[tuple[str, Any]]) -> None:
    """Like `numpy.savez`, for named arrays and spools that come one at a time."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, value in members:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                write_npy(member, value)
