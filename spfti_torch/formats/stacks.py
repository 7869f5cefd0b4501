"""Image stacks as their files hold them: NumPy, MATLAB, HDF5, TIFF, LSM and ENVI."""

import logging
import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, LimitError
from .containers import Container, open_container
from .cube_output import AXES
from .npz import opened, reading
from .provenance import read_provenance
from .spectra import as_nanometres

MAX_VALUES = 2**28
_TIFF, _ENVI = (".tif", ".tiff", ".lsm"), (".hdr", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip")
SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", *_TIFF, ".hdr")
_WAVELENGTHS = re.compile(r"(.*/)?(wave_?lengths?(_?nm)?|lambdas?|wl)", re.IGNORECASE)


class Stack(NamedTuple):
    """`axes` spells the order of bands, rows and columns as `b`, `y` and `x`, if the file says."""

    array: Array
    axes: str | None
    wavelengths_nm: Array | None
    about: dict[str, Any]


def read_stack(path: Path, variable: str | None = None) -> Stack:
    suffix = path.suffix.lower()
    with opened(path) as stream:
        if suffix in _TIFF:
            stack = _tiff(path)
        elif suffix in _ENVI:
            stack = _envi(path)
        elif suffix in SUFFIXES:
            with open_container(stream, str(path)) as container:
                stack = _contained(container, str(path), variable)
        else:
            raise InputError(f"cannot read {path}: a cube ends in one of {', '.join(SUFFIXES)}")
    if stack.array.dtype.kind not in "biuf":
        raise InputError(f"{path} must hold real numbers, not {stack.array.dtype}")
    if stack.wavelengths_nm is None:
        return stack
    return stack._replace(wavelengths_nm=as_nanometres(stack.wavelengths_nm, str(path)))


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise LimitError(f"{path} declares the shape {shape}, past the limit of {MAX_VALUES:,}")


def _contained(container: Container, name: str, variable: str | None) -> Stack:
    arrays, about = container.arrays, read_provenance(container.texts.get("spfti"), name)
    if variable is None:
        deep = [key for key, entry in arrays.items() if len(entry.shape) >= 3]
        found = ["cube"] if "cube" in deep else deep or list(arrays)
        if len(found) != 1:
            raise InputError(
                f"{name} holds {', '.join(found) or 'no numeric array':.200}; "
                "name the cube with --variable"
            )
        variable = found[0]
    if variable.strip("/") not in arrays:
        raise InputError(f"{name} has no array {variable:.60}, only {', '.join(arrays):.200}")
    array = arrays[variable.strip("/")].read(f"{name}: {variable}", MAX_VALUES)
    axis = next((key for key in arrays if _WAVELENGTHS.fullmatch(key)), None)
    wavelengths = None if axis is None else arrays[axis].read(f"{name}: {axis}", 2**16).ravel()
    ours = container.texts.get("axes") == AXES
    if ours and array.ndim == 2:  # MATLAB drops a last axis of size 1.
        array = array[..., None]
    return Stack(array, "byx" if ours else None, wavelengths, about)


def _tiff(path: Path) -> Stack:
    import tifffile

    # The library logs what it finds odd, and goes on with zeros where data are missing.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with reading(str(path), "a TIFF file"), tifffile.TiffFile(path, _multifile=False) as file:
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if any(file.filehandle.read(file.tiff.offsetsize)):
            raise InputError(f"{path} is cut off: it points to images that it does not hold")
        series: Any = file.series[0]
        _check_size(path, series.shape)
        for page in series.pages:
            parts = (
                zip(page.dataoffsets, page.databytecounts, strict=True) if page else [(1, 2**62)]
            )
            if not file.is_lsm and any(at + size > file.filehandle.size for at, size in parts):
                raise InputError(f"{path} is cut off: it declares more images than it holds")
        wavelengths, about = _ome(file.ome_metadata, path) if file.is_ome else (None, {})
        lsm: Any = file.lsm_metadata or {}
        if len(ranges := lsm.get("ChannelWavelength", ())) and np.all(ranges):
            wavelengths = np.mean(ranges, axis=1)
        full = series.get_axes(squeeze=False), series.get_shape(squeeze=False)
        kept = [(a, n) for a, n in zip(*full, strict=True) if n > 1 or a in "YX"]
        array = series.asarray().reshape([n for _, n in kept])
    axes = "".join({"Y": "y", "X": "x"}.get(letter, "b") for letter, _ in kept)
    # A plain array that was saved as a TIFF has whatever order its author gave it.
    named = not (series.kind == "shaped" and kept[0][0] == "Q" and array.ndim == 3)
    return Stack(
        array, axes if named or array.shape[1] == array.shape[2] else None, wavelengths, about
    )


def _ome(xml: str | None, path: Path) -> tuple[Array | None, dict[str, Any]]:
    try:
        image = fromstring(xml or "").find("{*}Image")
    except ParseError:
        image = None
    if image is None:
        return None, {}
    listed = [channel.get("EmissionWavelength") for channel in image.iterfind(".//{*}Channel")]
    wavelengths = np.array(listed, np.float64) if listed and all(listed) else None
    return wavelengths, read_provenance(image.findtext("{*}Description"), str(path))


def _envi(path: Path) -> Stack:
    from spectral import SpyException
    from spectral.io import envi

    logging.getLogger("spectral").setLevel(logging.CRITICAL)
    headers = [path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr")]
    header = path if path.suffix.lower() == ".hdr" else next(filter(Path.is_file, headers), None)
    if header is None:
        raise InputError(f"{path} needs its ENVI header {headers[0].name} beside it")
    with reading(str(path), "an ENVI cube"), warnings.catch_warnings(action="ignore"):
        try:
            fields = envi.read_envi_header(str(header))
            _check_size(path, tuple(int(fields[key]) for key in ("lines", "samples", "bands")))
            image = envi.open(
                str(header.resolve()), None if header == path else str(path.resolve())
            )
        except SpyException as error:
            raise ValueError(error) from None
        with image.fid:
            needed = image.offset + math.prod(image.shape) * image.sample_size
            if Path(image.filename).stat().st_size < needed:
                raise InputError(f"{image.filename} is cut off: its header declares more data")
            array = np.array(image.open_memmap(interleave="bsq"))
        wavelengths = np.array(fields["wavelength"], np.float64) if "wavelength" in fields else None
    unit = str(fields.get("wavelength units")).lower()
    if wavelengths is not None and unit in ("wavenumber", "index"):
        wavelengths = 1e7 / wavelengths if unit == "wavenumber" else None
    return Stack(
        array, "byx", wavelengths, read_provenance(unquote(fields.get("spfti", "")), str(path))
    )
