"""Sizes of cubes and scans, their limits, and the wavelength axis."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from .arrays import Array
from .errors import InputError, LimitError

Interferogram = Literal["real", "complex"]
INTERFEROGRAMS: tuple[str, ...] = get_args(Interferogram)
Shape = tuple[int, int, int]

MAX_BANDS = 2048
MAX_SIDE = 1024
MAX_VOXELS = 1024 * 256**2
MAX_READINGS = 2 * MAX_VOXELS
# The rows of a plan, and of a table of readings.
MAX_ROWS = 2**24

# The step at which the paper's three dyes peak at their known wavelengths.
REFERENCE_OPD_STEP_NM = 81.4


def check_size(name: str, size: int, least: int, most: int) -> None:
    if size < least or size & (size - 1):
        raise InputError(f"{name} must be a power of two, {least} or more, not {size}")
    if size > most:
        raise LimitError(f"{name} is {size}, past the limit of {most}")


def check_shape(shape: Sequence[int] | Array, max_voxels: int = MAX_VOXELS) -> Shape:
    """Return `shape` as `(bands, side, side)`, or refuse it. `max_voxels` may lower the limit."""
    sizes = np.asarray(shape)
    if sizes.shape != (3,) or sizes.dtype.kind not in "iuf" or not np.isfinite(sizes).all():
        raise InputError(f"shape must be three numbers (bands, side, side), not {shape!s:.60}")
    bands, side, width = (int(size) for size in sizes)
    if (sizes != (bands, side, width)).any() or side != width:
        raise InputError(f"shape must be (bands, side, side), whole and square, not {shape}")
    check_size("shape: bands", bands, 1, MAX_BANDS)
    check_size("shape: side", side, 1, MAX_SIDE)
    if bands * side**2 > MAX_VOXELS:
        raise LimitError(
            f"shape {bands} x {side} x {side} is past the limit of {MAX_VOXELS:,} voxels "
            "(1024 bands x 256 x 256)"
        )
    if bands * side**2 > max_voxels:
        raise LimitError(f"shape {bands, side, side} is past the limit of {max_voxels:,} voxels")
    return bands, side, side


def check_cube(cube: object) -> Array:
    """Return `cube` as a real, finite array of a supported shape, or refuse it."""
    array = np.asarray(cube)
    if array.dtype.kind not in "biuf":
        raise InputError(f"cube must hold real numbers, not {array.dtype}")
    check_shape(array.shape)
    if not np.isfinite(array).all():
        raise InputError("cube holds NaN or infinite values")
    return array


def opd_count(bands: int, interferogram: str) -> int:
    """The number of OPD samples in a full scan. A plain image has one band, and one sample."""
    return 2 * bands if interferogram == "real" and bands > 1 else bands


def band_wavenumbers(bands: int, interferogram: str, opd_step_nm: float) -> Array:
    """The centre of each band, in 1/nm."""
    offset = 0.5 if interferogram == "real" else 0.0
    return (np.arange(bands) + offset) / (opd_count(bands, interferogram) * opd_step_nm)


def band_wavelengths(bands: int, interferogram: str, opd_step_nm: float) -> Array:
    """The centre of each band in nm, descending. Band 0 of `complex` is infinite."""
    with np.errstate(divide="ignore"):
        return 1 / band_wavenumbers(bands, interferogram, opd_step_nm)


def reference_opd_step(interferogram: str) -> float:
    """The OPD step that gives this interferogram the reference case's range of wavenumbers."""
    return REFERENCE_OPD_STEP_NM * (1 if interferogram == "real" else 2)
