"""The acquisition file: an `.npz` with the fields of `Acquisition` and a format version."""

import os
from dataclasses import fields
from typing import IO, Any

import numpy as np

from ...core.atomic import atomic_path
from ...core.errors import InputError, LimitError, check_version
from ...core.geometry import MAX_READINGS, MAX_VOXELS, check_shape
from ...instrument.acquisition import Acquisition
from ..npz import WIDEST_ITEM, Archive, Source, open_npz

FORMAT_VERSION = 2
# A file of this version also holds the frames of a movie.
MOVIE_VERSION = 3
_REQUIRED = ("value", "opd", "row", "col")
_OPTIONAL = ("probability", "sigma")
# Version 1 leaves extra field names to other programs, so these are read only from version 2 on.
_OPTIONAL_2 = ("position", "time")
# These describe the conversion and change nothing else, so a file of either version may have them.
# They are stored under a prefix, which no other program is likely to have used.
_ABOUT_THE_INSTRUMENT = (
    "patterns",
    "detector",
    "order",
    "opd_origin",
    "opd_count",
    "monitor_level",
)
_OF_THE_MASKS = ("pairs", "sign")
_PREFIX = "spfti_"


def load_acquisition(source: Source) -> Acquisition:
    """Read an acquisition from a path or a binary file. Unknown fields are ignored.

    >>> from spfti_torch import simulate
    >>> save_acquisition(simulate(np.ones((8, 4, 4))), "scan.npz")
    >>> load_acquisition("scan.npz").shape
    (8, 4, 4)
    """
    return load_within(source, MAX_VOXELS, MAX_READINGS)


def load_within(
    source: Source, max_voxels: int, max_readings: int, name: str | None = None
) -> Acquisition:
    """`load_acquisition` under tighter limits, which are checked before anything is unpacked."""
    with open_npz(source, name) as archive:
        version = archive.scalar("format_version")
        if holds_movie(archive):
            raise InputError(
                "this file is a movie, and one scan is needed here. spfti reconstruct takes a "
                "movie, and so does load_movie in Python"
            )
        check_version(version, FORMAT_VERSION)
        return read_acquisition(archive, version, max_voxels, max_readings)


def holds_movie(archive: Archive) -> bool:
    """Whether the archive is a movie file, and not a single scan."""
    return "frames" in archive.names and archive.scalar("format_version") == MOVIE_VERSION


def read_acquisition(
    archive: Archive, version: object, max_voxels: int, max_readings: int
) -> Acquisition:
    shape = check_shape(archive.read("shape", max_bytes=1024), max_voxels)
    optional = _OPTIONAL + (() if version == 1 else _OPTIONAL_2)
    optional += _OF_THE_MASKS
    columns = [*_REQUIRED, *(key for key in optional if _stored_name(key) in archive.names)]
    _check_lengths(archive, columns, max_readings)
    content: dict[str, Any] = {
        key: archive.read(_stored_name(key), max_readings * WIDEST_ITEM) for key in columns
    }
    content["interferogram"] = archive.scalar("interferogram")
    for key in ("opd_step_nm", *_ABOUT_THE_INSTRUMENT):
        if _stored_name(key) in archive.names:
            content[key] = archive.scalar(_stored_name(key))
    if version != 1:
        if "level_removed" not in archive.names:
            raise InputError("format_version 2 needs the field level_removed, which is missing")
        content["level_removed"] = archive.scalar("level_removed")
        if "band_wavelengths_nm" in archive.names:
            content["band_wavelengths_nm"] = archive.read("band_wavelengths_nm", 2**20)
    return Acquisition(shape=shape, **content)


def _stored_name(key: str) -> str:
    return _PREFIX + key if key in _ABOUT_THE_INSTRUMENT + _OF_THE_MASKS else key


# Each field's name in a file, and the fields that a file of version 1 cannot have.
STORED_NAMES = {field.name: _stored_name(field.name) for field in fields(Acquisition)}
SINCE_VERSION_2 = (*_OPTIONAL_2, "level_removed", "band_wavelengths_nm")


def version_of(acquisition: Acquisition) -> int:
    """The lowest format version that can hold the acquisition. Every release reads version 1."""
    added = (acquisition.position, acquisition.time, acquisition.band_wavelengths_nm)
    return 1 if acquisition.level_removed and all(field is None for field in added) else 2


def _check_lengths(archive: Archive, columns: list[str], max_readings: int) -> None:
    sizes = {
        name: archive.header(_stored_name(name)).size // (1 + (name == "pairs")) for name in columns
    }
    for name, size in sizes.items():
        if size > max_readings:
            raise LimitError(
                f"{name} declares {size:,} entries, past the limit of {max_readings:,} readings"
            )
        if size != sizes["value"] and (name, size) != ("sigma", 1) and name != "pairs":
            raise InputError(f"{name} has length {size}, but value has length {sizes['value']}")


def fields_of(acquisition: Acquisition, version: int) -> dict[str, Any]:
    """The fields that a file of this version stores, by name. Defaults are left out."""
    content: dict[str, Any] = {"format_version": version}
    always = ("interferogram", "level_removed")[: content["format_version"]]
    for field in fields(acquisition):
        value = getattr(acquisition, field.name)
        if field.name in always or np.ndim(value) or value != field.default:
            content[_stored_name(field.name)] = value
    return content


def encode_acquisition(stream: IO[bytes], acquisition: Acquisition) -> None:
    np.savez(stream, **fields_of(acquisition, version_of(acquisition)))


def save_acquisition(acquisition: Acquisition, path: str | os.PathLike[str]) -> None:
    """Write an acquisition, atomically, to exactly `path`.

    >>> from spfti_torch import simulate
    >>> save_acquisition(simulate(np.ones((8, 4, 4)), ratio=0.5), "scan.npz")
    >>> len(load_acquisition("scan.npz"))
    128
    """
    with atomic_path(path) as partial, partial.open("wb") as stream:
        encode_acquisition(stream, acquisition)
