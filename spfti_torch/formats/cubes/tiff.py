"""TIFF, OME-TIFF and Zeiss LSM stacks."""

import logging
import math
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ..npz import as_input_error
from ..spectral_axis import as_nanometres
from .image_stack import Stack, check_size, image_number
from .provenance import read_provenance


def read_tiff(path: Path, variable: str | None) -> Stack:
    import tifffile

    # tifffile only logs a file's faults, and fills missing data with zeros.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with (
        as_input_error(str(path), "a TIFF file"),
        tifffile.TiffFile(path, _multifile=False) as file,
    ):
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if any(file.filehandle.read(file.tiff.offsetsize)):
            raise InputError(f"{path} is cut off: it points to images that it does not hold")
        every: list[Any] = [s for s in file.series if not s.keyframe.is_reduced] or file.series
        if variable is None and _is_appended(file, every):
            return _joined(file, every, path)
        number, notes = image_number(path, 1 if file.is_lsm else len(every), variable)
        series = every[number]
        check_size(path, series.shape)
        _check_whole(file, series, path)
        wavelengths, about = _ome(file.ome_metadata, number, path) if file.is_ome else (None, {})
        lsm: Any = file.lsm_metadata or {}
        if len(ranges := lsm.get("ChannelWavelength", ())) and np.all(ranges):
            wavelengths = as_nanometres(np.mean(ranges, axis=1), str(path))
        full = series.get_axes(squeeze=False), series.get_shape(squeeze=False)
        kept = [(a, n) for a, n in zip(*full, strict=True) if n > 1 or a in "YX"]
        array = series.asarray().reshape([n for _, n in kept])
    axes = "".join({"Y": "y", "X": "x"}.get(letter, "b") for letter, _ in kept)
    # A plain array that was saved as a TIFF has whatever order its author gave it.
    named = not (series.kind == "shaped" and kept[0][0] == "Q" and array.ndim == 3)
    known = named or array.shape[1] == array.shape[2]
    return Stack(array, axes if known else None, wavelengths, about, notes)


def _check_whole(file: Any, series: Any, path: Path) -> None:
    for page in series.pages:
        parts = zip(page.dataoffsets, page.databytecounts, strict=True) if page else [(1, 2**62)]
        if not file.is_lsm and any(at + size > file.filehandle.size for at, size in parts):
            raise InputError(f"{path} is cut off: it declares more images than it holds")


def _is_appended(file: Any, every: list[Any]) -> bool:
    """Whether the file's series are pieces of one stack. An OME-TIFF's are separate images."""
    planes = {series.shape[-2:] for series in every}
    flat = all(len(series.shape) <= 3 for series in every)
    return len(every) > 1 and len(planes) == 1 and flat and not (file.is_ome or file.is_lsm)


def _joined(file: Any, every: list[Any], path: Path) -> Stack:
    plane = every[0].shape[-2:]
    check_size(path, (sum(math.prod(series.shape[:-2]) for series in every), *plane))
    for series in every:
        _check_whole(file, series, path)
    array = np.concatenate([series.asarray().reshape(-1, *plane) for series in every])
    known = plane[0] == plane[1] or all(series.axes.endswith("YX") for series in every)
    note = (
        f"joined the {len(every)} parts that the file was written in; --variable 1 takes the first"
    )
    return Stack(array, "byx" if known else None, None, {}, [note])


def _ome(xml: str | None, number: int, path: Path) -> tuple[Array | None, dict[str, Any]]:
    try:
        image = fromstring(xml or "").findall("{*}Image")[number]
    except (ParseError, IndexError):
        return None, {}
    channels = image.findall(".//{*}Channel")
    listed, wavelengths = [channel.get("EmissionWavelength") for channel in channels], None
    if listed and all(listed):
        unit = channels[0].get("EmissionWavelengthUnit")
        wavelengths = as_nanometres(np.array(listed, np.float64), str(path), unit)
    return wavelengths, read_provenance(image.findtext("{*}Description"), str(path))
