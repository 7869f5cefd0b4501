"""Loading users' cubes and channel images, resampled to the model's bands and side."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, check_positive
from ...core.geometry import (
    MAX_VOXELS,
    band_wavenumbers,
    check_shape,
    opd_count,
    reference_opd_step,
)
from ...core.resampling import band_weights, to_side
from .image_stack import Stack
from .readers import read_stack

DEFAULT_BANDS = 256
_ORDERS = ("byx", "yxb", "ybx", "bxy", "xyb", "xby")


class Loaded(NamedTuple):
    """A cube, its OPD step if that is known, and notes on what was done in loading it."""

    cube: Array
    opd_step_nm: float | None
    notes: list[str]


def _axes(stack: Stack, path: Path) -> tuple[str, list[str]]:
    shape, known = stack.array.shape, stack.wavelengths_nm
    if stack.axes in _ORDERS:
        return stack.axes, []
    fitting = [n for n in range(3) if known is None or shape[n] == len(known)]
    square = [n for n in fitting if shape[n - 1] == shape[n - 2]]
    # This package's own .npy files are (bands, side, side), whatever their sizes.
    own = len(square) == 3 and path.suffix.lower() in (".npy", ".npz")
    candidates = [0] if own else fitting if len(fitting) == 1 else square
    if len(candidates) != 1:
        raise InputError(
            f"{path}: in the shape {shape} it is not clear which axis holds the bands; pass "
            "--axes byx (bands first) or --axes yxb (bands last)"
        )
    axes = ("byx", "ybx", "yxb")[candidates[0]]
    if axes == "byx" and not own:
        return axes, []
    return axes, [f"took the shape {shape} as --axes {axes}, with {shape[candidates[0]]} bands"]


def bands_first(stack: Stack, path: Path, axes: str | None) -> tuple[Array, list[str]]:
    """The array as `(bands, rows, cols)`, with a note if its order had to be guessed."""
    if stack.array.ndim > 3:
        stack = stack._replace(array=stack.array.squeeze(), axes=None)
    if stack.array.ndim != 3:
        raise InputError(f"{path} has the shape {stack.array.shape}; a cube has three axes")
    if axes not in (None, *_ORDERS):
        raise InputError(f"axes must order b, y and x, as in byx or yxb, not {axes!r:.20}")
    order, notes = (axes, []) if axes else _axes(stack, path)
    return stack.array.transpose([order.index(letter) for letter in "byx"]), [*stack.notes, *notes]


def _default_side(images: Array, bands: int) -> int:
    most = min(*images.shape[1:], int((MAX_VOXELS / max(bands, 1)) ** 0.5), 256)
    return 1 << max(most, 1).bit_length() - 1


def _finite(images: Array, path: Path) -> Array:
    if not images.size or not np.isfinite(images).all():
        raise InputError(f"{path} is empty, or holds NaN or infinite values")
    return images


def _own_step(wavenumbers: Array, interferogram: str) -> float | None:
    """The OPD step whose band grid matches these wavenumbers, or None if there is none."""
    count, width = len(wavenumbers), wavenumbers[-1] - wavenumbers[-2]
    if count & (count - 1) or width <= 0:
        return None
    step = 1 / (opd_count(count, interferogram) * width)
    grid = band_wavenumbers(count, interferogram, step)
    return float(f"{step:.10g}") if np.allclose(wavenumbers, grid, 0, width / 100) else None


def load_cube(
    path: Path,
    *,
    bands: int | None = None,
    side: int | None = None,
    interferogram: str = "real",
    opd_step_nm: float | None = None,
    axes: str | None = None,
    variable: str | None = None,
    wavelengths_nm: tuple[float, float] | None = None,
    fit: str = "bin",
) -> Loaded:
    """Read a cube file, and resample it to `(bands, side, side)`.

    `wavelengths_nm` gives the first and last of evenly spaced wavelengths that replace the file's.
    """
    stack = read_stack(path, variable)
    if "frames" in stack.about:
        raise InputError(f"{path} is a time stack, and not one cube")
    if bands == 1 and stack.array.ndim == 2:
        stack = stack._replace(array=stack.array[None], axes="byx")
    images, notes = bands_first(stack, path, axes)
    images = _finite(images, path)
    nm = stack.wavelengths_nm
    if wavelengths_nm is not None:
        for end in wavelengths_nm:
            check_positive("wavelengths", end)
        nm = np.linspace(*wavelengths_nm, len(images))
    if nm is not None and len(nm) != len(images):
        raise InputError(f"{path} has {len(images)} bands but {len(nm)} wavelengths")
    nm = nm if len(images) > 1 else None  # One channel is a plain image.
    if opd_step_nm is not None:
        check_positive("opd_step_nm", opd_step_nm)

    own = _own_step(1 / nm, interferogram) if nm is not None and len(nm) > 1 else None
    as_it_is = nm is None or bool(own and bands in (None, len(nm)) and opd_step_nm in (None, own))
    if nm is None and (bands not in (None, len(images)) or len(images) & (len(images) - 1)):
        raise InputError(
            f"{path} has {len(images)} bands, where {bands or 'a power of two'} is needed, and no "
            "wavelengths to resample them by; pass --wavelengths FIRST LAST"
        )
    bands = len(images) if as_it_is else DEFAULT_BANDS if bands is None else bands
    if side is None and as_it_is:
        side = images.shape[1]
        if side != images.shape[2] or side & (side - 1):
            raise InputError(
                f"{path} has {side} x {images.shape[2]} pixels, where the side must be a power of "
                "two; pass --side to crop or bin it"
            )
    side = _default_side(images, bands) if side is None else side
    check_shape((bands, side, side))
    images, done = to_side(images, side, fit)
    images = images.astype(np.result_type(images, np.float32))
    if nm is None or as_it_is:
        return Loaded(np.ascontiguousarray(images), own or opd_step_nm, notes + done)
    step = opd_step_nm or own or reference_opd_step(interferogram)
    cube, resampled = _on_bands(images, nm, band_wavenumbers(bands, interferogram, step), path)
    return Loaded(cube, step, [*notes, *done, f"{resampled}, for an OPD step of {step:g} nm"])


def _on_bands(images: Array, nm: Array, centres: Array, path: Path) -> tuple[Array, str]:
    weights = band_weights(1 / nm, centres)
    lit, shortest = weights.any(axis=1), 1 / centres[-1]
    if not lit.any():
        raise InputError(
            f"{path}: no band falls between its {nm.min():g} and {nm.max():g} nm; "
            "choose other --bands or another --opd-step-nm"
        )
    lost = f", leaving out what lies below {shortest:.0f} nm" if nm.min() < shortest else ""
    return np.tensordot(weights.astype(images.dtype), images, 1), (
        f"resampled {len(nm)} wavelengths from {nm.min():.0f} to {nm.max():.0f} nm onto "
        f"{lit.sum()} of {len(centres)} bands{lost}"
    )


def mix_channels(
    paths: Sequence[Path], spectra: dict[str, Array], side: int | None, fit: str
) -> tuple[Array, list[str]]:
    """Build a cube as the sum of each channel's image times its dye's spectrum, with notes."""
    if len(paths) != len(spectra):
        raise InputError(f"there are {len(paths)} channels but {len(spectra)} dyes; give one each")
    images = [_finite(read_stack(path).array.squeeze(), path) for path in paths]
    for path, image in zip(paths, images, strict=True):
        if image.ndim != 2 or image.shape != images[0].shape:
            raise InputError(
                f"{path} has the shape {image.shape}; each channel must be one grey image, "
                "and all of one size"
            )
    stack, matrix = np.stack(images), np.stack(list(spectra.values()), axis=1)
    side = _default_side(stack, len(matrix)) if side is None else side
    check_shape((len(matrix), side, side))
    stack, notes = to_side(stack, side, fit)
    pairs = ", ".join(f"{path.name} with {dye}" for path, dye in zip(paths, spectra, strict=True))
    return np.tensordot(matrix, stack, 1).astype(np.float32), [*notes, f"paired {pairs}"]
