"""Choosing the reader for a cube file by its extension."""

from pathlib import Path

from ...core.errors import InputError
from ..named_arrays import open_container
from ..npz import opened
from .envi import DATA_SUFFIXES, read_envi
from .from_named_arrays import read_cube_array
from .image_stack import Stack
from .microscopes import READERS, read_microscope
from .tiff import read_tiff

_TIFF, _CONTAINERS = (".tif", ".tiff", ".lsm"), (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
SUFFIXES = (*_CONTAINERS, *_TIFF, ".hdr", *READERS)


def read_stack(path: Path, variable: str | None = None) -> Stack:
    suffix = path.suffix.lower()
    with opened(path) as stream:
        if suffix in _TIFF:
            stack = read_tiff(path, variable)
        elif suffix in (".hdr", *DATA_SUFFIXES):
            stack = read_envi(path)
        elif suffix in READERS:
            stack = read_microscope(path, variable)
        elif suffix in _CONTAINERS:
            with open_container(stream, str(path)) as container:
                stack = read_cube_array(container, str(path), variable)
        else:
            raise InputError(f"cannot read {path}: a cube ends in one of {', '.join(SUFFIXES)}")
    if stack.array.dtype.kind not in "biuf":
        raise InputError(f"{path} must hold real numbers, not {stack.array.dtype}")
    return stack
