"""Loading a cube file as a `Reconstruction`, without resampling it."""

from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.diagnostics import joined
from ...core.errors import InputError, check_integer
from ...reconstruction import Reconstruction
from ..named_arrays import open_container
from ..npz import opened
from .image_stack import MAX_VALUES
from .readers import read_stack
from .resampled import bands_first

_BY_DYE = ("abundances", "abundance_errors", "spectra")


def load_result(
    path: Path, axes: str | None, variable: str | None, frame: int | None
) -> tuple[Reconstruction, list[str]]:
    """Read a cube file, or one frame of a time stack. Return it with notes on what was assumed."""
    stack = read_stack(path, variable)
    about = {k: v for k, v in stack.about.items() if k not in ("format_version", "software")}
    frames, at = about.pop("frames", None), () if frame is None else (frame,)
    if frames is not None or frame is not None:
        # A TIFF or a MATLAB file drops the axes that have one entry.
        count = len(frames) if isinstance(frames, list) else 0
        array = stack.array.reshape(count, -1, *stack.array.shape[-2:]) if count else stack.array
        if array.ndim != 4:
            raise InputError(f"{path} is no time stack, so frame does not apply")
        if frame is None:
            raise InputError(f"{path} is a time stack of {len(array)} scans; choose a frame")
        check_integer("frame", frame, 0)
        if frame >= len(array):
            raise InputError(f"frame is {frame}, but {path} holds {len(array)} scans")
        stack = stack._replace(array=array[frame], axes="byx" if count else None)
        about |= frames[frame] if count else {}
    if stack.about and stack.array.ndim == 2:
        stack = stack._replace(array=stack.array[None], axes="byx")
    (cube, notes), centres = bands_first(stack, path, axes), stack.wavelengths_nm
    if centres is not None and len(centres) != len(cube):
        raise InputError(f"{path} has {len(cube)} bands but {len(centres)} wavelengths")
    fields: dict[str, Any] = {
        k: about.pop(k) for k in ("method", "seconds", "settings") if k in about
    }
    if stack.about and variable is None and path.suffix.lower() in (".h5", ".hdf5", ".mat"):
        fields |= _further(path, fields.get("settings", {}).get("dyes", []), at)
    warnings = tuple(about.pop("warnings", ()))
    cube = cube.astype(np.result_type(cube, np.float32), copy=False)
    return Reconstruction(
        cube=cube, wavelengths_nm=centres, diagnostics=joined(about), warnings=warnings, **fields
    ), notes


def _further(path: Path, dyes: list[str], at: tuple[int, ...]) -> dict[str, Any]:
    """Read the dye maps, spectra and errors that HDF5 and MATLAB files hold beside the cube."""
    with opened(path) as stream, open_container(stream, str(path)) as container:
        arrays: dict[str, Array] = {
            key: container.arrays[key].read(f"{path}: {key}", MAX_VALUES)[at]
            for key in container.arrays.keys() & {*_BY_DYE, "error_map"}
        }
    return {
        key: dict(zip(dyes, array, strict=False)) if key in _BY_DYE else array
        for key, array in arrays.items()
    }
