"""The acquisition file: an `.npz` with the fields of `Acquisition` and a format version."""

import os
from dataclasses import fields
from typing import IO, Any

import numpy as np

from ..acquisition import Acquisition
from ..errors import InputError, LimitError, check_version
from ..geometry import MAX_READINGS, MAX_VOXELS, check_shape
from .atomic import atomic_path
from .npz import WIDEST_ITEM, Archive, Source, open_npz

FORMAT_VERSION = 1
_REQUIRED = ("value", "opd", "row", "col")
_OPTIONAL = ("probability", "sigma")


def load_acquisition(source: Source) -> Acquisition:
    """Read an acquisition from a path or a binary file. Unknown fields are ignored."""
    return load_within(source, MAX_VOXELS, MAX_READINGS)


def load_within(
    source: Source, max_voxels: int, max_readings: int, name: str | None = None
) -> Acquisition:
    """`load_acquisition` under tighter limits, which are checked before anything is unpacked."""
    with open_npz(source, name) as archive:
        check_version(archive.scalar("format_version"), FORMAT_VERSION)
        shape = check_shape(archive.read("shape", max_bytes=1024))
        if np.prod(shape) > max_voxels:
            raise LimitError(f"shape {shape} is past the limit of {max_voxels:,} voxels")
        columns = [*_REQUIRED, *(key for key in _OPTIONAL if key in archive.names)]
        _check_lengths(archive, columns, max_readings)
        content: dict[str, Any] = {
            key: archive.read(key, max_readings * WIDEST_ITEM) for key in columns
        }
        content["interferogram"] = archive.scalar("interferogram")
        if "opd_step_nm" in archive.names:
            content["opd_step_nm"] = archive.scalar("opd_step_nm")
    return Acquisition(shape=shape, **content)


def _check_lengths(archive: Archive, columns: list[str], max_readings: int) -> None:
    sizes = {name: archive.header(name).size for name in columns}
    for name, size in sizes.items():
        if size > max_readings:
            raise LimitError(
                f"{name} declares {size:,} entries, past the limit of {max_readings:,} readings"
            )
        if size != sizes["value"] and (name, size) != ("sigma", 1):
            raise InputError(f"{name} has length {size}, but value has length {sizes['value']}")


def encode_acquisition(stream: IO[bytes], acquisition: Acquisition) -> None:
    content = {field.name: getattr(acquisition, field.name) for field in fields(acquisition)}
    present = {name: value for name, value in content.items() if value is not None}
    np.savez(stream, format_version=FORMAT_VERSION, **present)


def save_acquisition(acquisition: Acquisition, path: str | os.PathLike[str]) -> None:
    """Write an acquisition, atomically, to exactly `path`."""
    with atomic_path(path) as partial, partial.open("wb") as stream:
        encode_acquisition(stream, acquisition)
