"""Writing cubes and dye maps in the formats that other programs open."""

import io
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import quote

import numpy as np

from ...core.activity import doing
from ...core.arrays import Array
from ...core.atomic import atomic_path, check_output
from ...core.errors import InputError, check_choice
from ...core.version import VERSION
from ...display.colours import true_colour
from ...reconstruction import Reconstruction
from ..spool import Spool, whole, write_npy, write_npz
from .contents import OutputOptions, Stored, store
from .provenance import AXES, finite_wavelengths

# A preview's pixels are repeated until it is this many wide.
_LEAST_PREVIEW = 512
_NOT_IN_XML = re.compile("[^\t\n -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def _npy(stream: IO[bytes], stored: Stored) -> None:
    write_npy(stream, stored.images)


def _ome_tiff(stream: IO[bytes], stored: Stored) -> None:
    import tifffile

    if not stored.images.size:
        raise InputError("no dye was found, and an OME-TIFF of dye maps needs at least one")
    about: dict[str, Any] = {"axes": "TCYX"[-stored.images.ndim :], "Description": stored.text}
    channels: dict[str, Any] = {}
    if stored.wavelengths_nm is not None:
        nm = finite_wavelengths(stored.wavelengths_nm).tolist()
        channels = {
            "Name": [f"{value:.1f} nm" for value in nm],
            "EmissionWavelength": nm,
            "EmissionWavelengthUnit": ["nm"] * len(nm),
        }
    if stored.colours is not None:
        channels["Name"] = [_NOT_IN_XML.sub("\ufffd", name) for name in stored.names]
        # OME packs red, green, blue and opacity into one signed integer.
        channels["Color"] = [int.from_bytes([*rgb, 255], signed=True) for rgb in stored.colours]
    about |= {"Channel": channels} if channels else {}
    if stored.pixel_size_um is not None:
        about |= dict.fromkeys(("PhysicalSizeX", "PhysicalSizeY"), stored.pixel_size_um)
    # Plain ImageJ reads the size from the TIFF's own tags, in pixels for each centimetre.
    per_cm = stored.pixel_size_um and (1e4 / stored.pixel_size_um,) * 2
    size: Any = {"resolution": per_cm, "resolutionunit": "CENTIMETER"} if per_cm else {}
    if (interval := stored.about.get("interval_s")) is not None:
        about |= {"TimeIncrement": interval, "TimeIncrementUnit": "s"}
    images: Any = stored.images
    if isinstance(images, Spool):
        size |= {"shape": images.shape, "dtype": images.dtype}
        images = (plane for frame in stored.images for plane in frame)
    tifffile.imwrite(stream, images, ome=True, photometric="minisblack", metadata=about, **size)


def _arrays(stored: Stored) -> dict[str, Array | Spool]:
    axis = {} if stored.wavelengths_nm is None else {"wavelengths_nm": stored.wavelengths_nm}
    return {"cube": stored.images, **axis, **stored.more}


def _texts(stored: Stored) -> dict[str, str]:
    axes = AXES if stored.images.ndim == 3 else f"frames,{AXES}"
    return {"axes": axes, "method": stored.method, "spfti": stored.text}


def _hdf5(stream: IO[bytes], stored: Stored) -> None:
    import h5py

    with h5py.File(stream, "w") as file:
        for name, array in _arrays(stored).items():
            if isinstance(array, Spool):
                dataset = file.create_dataset(name, array.shape, array.dtype)
                for number, frame in enumerate(array):
                    dataset[number] = frame
            else:
                file[name] = array
        file.attrs.update(_texts(stored))
        _name_axes(file, stored)


def _name_axes(file: Any, stored: Stored) -> None:
    """Attach HDF5's dimension scales, from which xarray takes its named coordinates."""
    *frames, bands, rows, cols = stored.images.shape
    size, band = (
        stored.pixel_size_um,
        "channel" if stored.wavelengths_nm is None else "wavelengths_nm",
    )
    scales: dict[str, Any] = {
        "y": np.arange(rows) * (size or 1),
        "x": np.arange(cols) * (size or 1),
    }
    scales |= {"frame": np.arange(frames[0])} if frames else {}
    scales |= {} if band in file else {band: np.arange(bands)}
    scales |= (
        {"dye": [_NOT_IN_XML.sub("\ufffd", name) for name in stored.names]}
        if "spectra" in file
        else {}
    )
    arrays = [name for name in file if name != band]
    for name, values in scales.items():
        file[name] = values
    for name in {*scales, band}:
        file[name].make_scale(name)
    for name, unit in {"y": size and "um", "x": size and "um", "wavelengths_nm": "nm"}.items():
        if unit and name in file:
            file[name].attrs["units"] = unit
    for name in arrays:
        first = band if name in ("cube", "error_map") else "dye"
        axes = [*["frame"] * len(frames), first, *([band] if name == "spectra" else ["y", "x"])]
        for dimension, axis in zip(file[name].dims, axes, strict=True):
            dimension.attach_scale(file[axis])


def _matlab(stream: IO[bytes], stored: Stored) -> None:
    from scipy.io import savemat

    texts = _texts(stored)
    texts["axis_order"] = texts.pop("axes")  # A variable `axes` would shadow MATLAB's function.
    savemat(stream, {name: whole(array) for name, array in _arrays(stored).items()} | texts)


def _png(stream: IO[bytes], stored: Stored) -> None:
    from PIL import Image, PngImagePlugin

    about = PngImagePlugin.PngInfo()
    about.add_text("spfti", stored.text)
    rgb = true_colour(np.nan_to_num(whole(stored.images)), stored.wavelengths_nm)
    times = -(-_LEAST_PREVIEW // len(rgb))
    Image.fromarray(rgb.repeat(times, 0).repeat(times, 1)).save(stream, "PNG", pnginfo=about)


def _envi_header(stored: Stored) -> bytes:
    bands, rows, cols = stored.images.shape
    fields = {
        "description": f"{{spfti-torch {VERSION}, method {quote(stored.method)}}}",
        **{"samples": cols, "lines": rows, "bands": bands, "header offset": 0},
        **{"file type": "ENVI Standard", "interleave": "bsq", "byte order": 0},
        "data type": 4 if stored.images.dtype == np.float32 else 5,
        # Braces and commas have a meaning in a header, so the JSON is percent-encoded.
        "spfti": quote(stored.text, safe=' ":[]+').strip(),
    }
    if stored.pixel_size_um is not None:
        metres = f"{stored.pixel_size_um * 1e-6:.9g}"
        fields["pixel size"] = f"{{{metres}, {metres}, units=Meters}}"
    if stored.wavelengths_nm is not None:
        listed = ",\n ".join(map(repr, finite_wavelengths(stored.wavelengths_nm).tolist()))
        fields |= {"wavelength units": "Nanometers", "wavelength": f"{{\n {listed}}}"}
    return "".join(["ENVI\n", *(f"{key} = {value}\n" for key, value in fields.items())]).encode()


def _envi_data(stored: Stored) -> bytes:
    return (
        whole(stored.images).astype("<f4" if stored.images.dtype == np.float32 else "<f8").tobytes()
    )


def _envi_zip(stream: IO[bytes], stored: Stored) -> None:
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("cube.hdr", _envi_header(stored))
        archive.writestr("cube.img", _envi_data(stored))


def _abundances(stream: IO[bytes], stored: Stored) -> None:
    """Write the dye maps as an `.npz`, whose format version is 2 if it has an axis of frames."""
    more: dict[str, Any] = {"dyes": np.array(stored.names, str), "abundances": stored.images}
    more |= stored.more
    if all(sources := [frame.get("source") for frame in stored.about.get("frames", [{}])]):
        more["sources"] = sources
    more |= {} if stored.pixel_size_um is None else {"pixel_size_um": stored.pixel_size_um}
    more["format_version"] = stored.images.ndim - 2
    write_npz(stream, more.items())


class CubeFormat(NamedTuple):
    """An output format. `endings` select it in a path, and `suffix` suits what `write` writes."""

    suffix: str
    endings: tuple[str, ...]
    media_type: str
    write: Callable[[IO[bytes], Stored], None]
    holds_series: bool = True


CUBE_FORMATS = {
    "npy": CubeFormat(".npy", (".npy",), "application/octet-stream", _npy),
    "ome-tiff": CubeFormat(".ome.tif", (".ome.tif", ".tif", ".tiff"), "image/tiff", _ome_tiff),
    "envi": CubeFormat(".zip", (".hdr", ".img"), "application/zip", _envi_zip, False),
    "hdf5": CubeFormat(".h5", (".h5", ".hdf5"), "application/x-hdf5", _hdf5),
    "mat": CubeFormat(".mat", (".mat",), "application/x-matlab-data", _matlab),
    "png": CubeFormat(".png", (".png",), "image/png", _png, False),
}
DYE_FORMATS = {
    "npz": CubeFormat(".npz", (".npz",), "application/octet-stream", _abundances),
    "ome-tiff": CUBE_FORMATS["ome-tiff"],
}


def formats_for(content: str) -> dict[str, CubeFormat]:
    if content == "dye-errors":
        return {"ome-tiff": DYE_FORMATS["ome-tiff"]}
    return DYE_FORMATS if content == "dyes" else CUBE_FORMATS


def format_of(path: str | os.PathLike[str], content: str = "cube", series: bool = False) -> str:
    """The name of the format that a path's extension selects. Raise if it cannot be written."""
    name = check_output(path).name.lower()
    formats = {k: f for k, f in formats_for(content).items() if f.holds_series or not series}
    for key, entry in formats.items():
        if name.endswith(entry.endings):
            return key
    known = ", ".join(ending for entry in formats.values() for ending in entry.endings)
    what = "time stack" if series else "dye map" if content.startswith("dye") else "cube"
    raise InputError(f"cannot write {path}: a {what}'s name must end in one of {known}")


def encode_cube(
    result: Reconstruction, name: str, shaping: OutputOptions | None = None, content: str = "cube"
) -> bytes:
    """The bytes of a result's file in the format `name`. ENVI's two files come in a zip archive."""
    check_choice("format", name, formats := formats_for(content))
    stream = io.BytesIO()
    formats[name].write(stream, store(result, shaping or OutputOptions(), content))
    return stream.getvalue()


def save_cube(
    result: Reconstruction | Sequence[Reconstruction],
    path: str | os.PathLike[str],
    *,
    content: str = "cube",
    wavelengths_nm: tuple[float, float] | None = None,
    pixel_size_um: float | None = None,
    float32: bool = False,
) -> None:
    """Write a cube atomically, with its wavelengths and origin where the format can hold them.

    The extension picks the format: .npy, .ome.tif, .hdr (ENVI, with an .img beside it), .h5, .mat,
    or .png for a true-colour preview.

    Args:
        result: One result, a movie's result, or a list of results to write as a time stack.
        content: `"cube"`; `"errors"` for its error map; `"dyes"` for the dye maps, as .ome.tif or
            .npz; or `"dye-errors"` for their standard errors, as .ome.tif.
        wavelengths_nm: Keep only the bands in this range, in ascending order of wavelength.
        pixel_size_um: The size of a pixel in the sample.
        float32: Write single precision, which plain ImageJ needs.

    >>> save_cube(Reconstruction(cube=np.ones((8, 4, 4))), "cube.npy")
    >>> np.load("cube.npy").shape
    (8, 4, 4)
    """
    shaping = OutputOptions(
        wavelengths_nm=wavelengths_nm, pixel_size_um=pixel_size_um, float32=float32
    )
    save_stored(store(result, shaping, content), path, content)


@doing("writing the result")
def save_stored(stored: Stored, path: str | os.PathLike[str], content: str) -> None:
    name = format_of(path, content, stored.images.ndim > 3)
    if name == "envi":
        header, data = Path(path).with_suffix(".hdr"), Path(path).with_suffix(".img")
        with atomic_path(header) as header_part, atomic_path(data) as data_part:
            header_part.write_bytes(_envi_header(stored))
            data_part.write_bytes(_envi_data(stored))
        return
    with atomic_path(path) as partial, partial.open("w+b") as stream:
        formats_for(content)[name].write(stream, stored)


def beside(path: Path, ending: str) -> Path:
    """The path of a companion file: `cube.ome.tif` and `-dyes.ome.tif` give `cube-dyes.ome.tif`."""
    return path.with_name(f"{path.stem.removesuffix('.ome')}{ending}")
