"""Cubes out, in the formats that other tools open."""

import io
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import quote

import numpy as np

from .. import __version__
from ..core.arrays import Array
from ..core.errors import InputError, check_choice
from ..core.result import Reconstruction
from .atomic import atomic_path, check_output
from .colour import true_colour
from .provenance import FORMAT_VERSION, finite_wavelengths, provenance

AXES = "bands,rows,cols"


def _npy(stream: IO[bytes], result: Reconstruction) -> None:
    np.save(stream, result.cube)


def _ome_tiff(stream: IO[bytes], result: Reconstruction) -> None:
    import tifffile

    about: dict[str, Any] = {"axes": "CYX", "Description": provenance(result)}
    if result.wavelengths_nm is not None:
        nm = finite_wavelengths(result.wavelengths_nm).tolist()
        about["Channel"] = {
            "Name": [f"{value:.1f} nm" for value in nm],
            "EmissionWavelength": nm,
            "EmissionWavelengthUnit": ["nm"] * len(nm),
        }
    tifffile.imwrite(stream, result.cube, ome=True, photometric="minisblack", metadata=about)


def _arrays(result: Reconstruction) -> dict[str, Array]:
    arrays = {"cube": result.cube}
    if result.wavelengths_nm is not None:
        arrays["wavelengths_nm"] = result.wavelengths_nm
    if result.abundances:  # In the order of `dyes` among the settings.
        arrays["abundances"] = np.stack(list(result.abundances.values()))
    return arrays


def _hdf5(stream: IO[bytes], result: Reconstruction) -> None:
    import h5py

    with h5py.File(stream, "w") as file:
        file.update(_arrays(result))
        file.attrs.update(axes=AXES, method=result.method, spfti=provenance(result))


def _matlab(stream: IO[bytes], result: Reconstruction) -> None:
    from scipy.io import savemat

    texts = {"axes": AXES, "method": result.method, "spfti": provenance(result)}
    savemat(stream, _arrays(result) | texts)


def _png(stream: IO[bytes], result: Reconstruction) -> None:
    from PIL import Image, PngImagePlugin

    about = PngImagePlugin.PngInfo()
    about.add_text("spfti", provenance(result))
    Image.fromarray(true_colour(result.cube, result.wavelengths_nm)).save(
        stream, "PNG", pnginfo=about
    )


def _envi_header(result: Reconstruction) -> bytes:
    bands, rows, cols = result.cube.shape
    fields = {
        "description": f"{{spfti-torch {__version__}, method {quote(result.method)}}}",
        **{"samples": cols, "lines": rows, "bands": bands, "header offset": 0},
        **{"file type": "ENVI Standard", "interleave": "bsq", "byte order": 0},
        "data type": 4 if result.cube.dtype == np.float32 else 5,
        # Braces and commas have a meaning in a header, so the JSON is percent-encoded.
        "spfti": quote(provenance(result), safe=' ":[]+').strip(),
    }
    if result.wavelengths_nm is not None:
        listed = ",\n ".join(map(repr, finite_wavelengths(result.wavelengths_nm).tolist()))
        fields |= {"wavelength units": "Nanometers", "wavelength": f"{{\n {listed}}}"}
    return "".join(["ENVI\n", *(f"{key} = {value}\n" for key, value in fields.items())]).encode()


def _envi_data(result: Reconstruction) -> bytes:
    return result.cube.astype("<f4" if result.cube.dtype == np.float32 else "<f8").tobytes()


def _envi_zip(stream: IO[bytes], result: Reconstruction) -> None:
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("cube.hdr", _envi_header(result))
        archive.writestr("cube.img", _envi_data(result))


class CubeFormat(NamedTuple):
    """`write` makes one stream, whose usual ending is `suffix`. `endings` name it in a path."""

    suffix: str
    endings: tuple[str, ...]
    media_type: str
    write: Callable[[IO[bytes], Reconstruction], None]


CUBE_FORMATS = {
    "npy": CubeFormat(".npy", (".npy",), "application/octet-stream", _npy),
    "ome-tiff": CubeFormat(".ome.tif", (".ome.tif", ".tif", ".tiff"), "image/tiff", _ome_tiff),
    "envi": CubeFormat(".zip", (".hdr", ".img"), "application/zip", _envi_zip),
    "hdf5": CubeFormat(".h5", (".h5", ".hdf5"), "application/x-hdf5", _hdf5),
    "mat": CubeFormat(".mat", (".mat",), "application/x-matlab-data", _matlab),
    "png": CubeFormat(".png", (".png",), "image/png", _png),
}


def format_of(path: str | os.PathLike[str]) -> str:
    """The format that a path's extension names, if the path can be written."""
    name = check_output(path).name.lower()
    for key, entry in CUBE_FORMATS.items():
        if name.endswith(entry.endings):
            return key
    known = ", ".join(ending for entry in CUBE_FORMATS.values() for ending in entry.endings)
    raise InputError(f"cannot write {path}: a cube's name must end in one of {known}")


def encode_cube(result: Reconstruction, name: str) -> bytes:
    """The file's content. ENVI's two files come in a zip archive."""
    check_choice("format", name, CUBE_FORMATS)
    stream = io.BytesIO()
    CUBE_FORMATS[name].write(stream, result)
    return stream.getvalue()


def save_cube(result: Reconstruction, path: str | os.PathLike[str]) -> None:
    """Write a cube atomically, with its wavelengths and origin where the format can hold them.

    The extension picks the format: .npy, .ome.tif, .hdr (ENVI, with an .img beside it), .h5, .mat,
    or .png for a true-colour preview.

    >>> save_cube(Reconstruction(cube=np.ones((8, 4, 4))), "cube.npy")
    >>> np.load("cube.npy").shape
    (8, 4, 4)
    """
    name = format_of(path)
    if name == "envi":
        header, data = Path(path).with_suffix(".hdr"), Path(path).with_suffix(".img")
        with atomic_path(header) as header_part, atomic_path(data) as data_part:
            header_part.write_bytes(_envi_header(result))
            data_part.write_bytes(_envi_data(result))
        return
    with atomic_path(path) as partial, partial.open("w+b") as stream:
        CUBE_FORMATS[name].write(stream, result)


def save_abundances(result: Reconstruction, cube_path: Path) -> Path:
    """Write the maps beside the cube, as `dyes` and `abundances` in an .npz."""
    path = cube_path.with_name(f"{cube_path.stem.removesuffix('.ome')}-abundances.npz")
    with atomic_path(path) as partial, partial.open("wb") as stream:
        maps = _arrays(result)["abundances"]
        np.savez(stream, format_version=FORMAT_VERSION, dyes=[*result.abundances], abundances=maps)
    return path
