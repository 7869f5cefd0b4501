"""Everyday measurements on a result: regions, the ratio of two dyes, and the peak's wavelength."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.errors import InputError, LimitError
from ..reconstruction import Reconstruction

MAX_REGIONS = 4096
# A ratio or a peak is given where the light exceeds this many of its standard errors.
_SURE = 3.0
# With no error map, a peak is given where the light exceeds this share of the brightest.
_LIT = 0.05


class Region(NamedTuple):
    """The means over one region's pixels.

    Attributes:
        spectrum: The mean in each band.
        amounts: The mean of each dye's map.
        errors: The most that each amount's standard error can be, however the pixels' errors are
            correlated.
    """

    pixels: int
    spectrum: Array
    amounts: dict[str, float]
    errors: dict[str, float]


def _check(result: Reconstruction) -> None:
    if not isinstance(result, Reconstruction) or result.cube.ndim != 3:
        raise InputError("give the Reconstruction of one scan, or of one frame of a movie")


def measure_regions(result: Reconstruction, regions: ArrayLike | None = None) -> dict[int, Region]:
    """Return each region's mean spectrum and the mean amount of each dye, by the region's number.

    Args:
        regions: An image of the cube's size. Each pixel holds its region's number, or 0 for none.
            A mask of true and false is region 1. By default the whole field is.

    >>> result = Reconstruction(cube=np.arange(8.0).reshape(2, 2, 2))
    >>> measure_regions(result, [[7, 7], [0, 0]])[7].spectrum
    array([0.5, 4.5])
    """
    _check(result)
    shape = result.cube.shape[1:]
    labels = np.ones(shape, int) if regions is None else np.asarray(regions)
    if labels.shape != shape:
        raise InputError(f"regions has the shape {labels.shape}, and the cube's images {shape}")
    if (
        labels.dtype.kind not in "biuf"
        or not ((labels >= 0) & (labels == np.round(labels * 1)) & (labels < 2**53)).all()
    ):
        raise InputError("regions must hold whole numbers: a region's own, or 0 for none")
    numbers = np.unique(labels[labels > 0])
    if not len(numbers):
        raise InputError("regions is 0 everywhere, so there is no region to measure")
    if len(numbers) > MAX_REGIONS:
        raise LimitError(
            f"regions holds {len(numbers):,} numbers, past the limit of {MAX_REGIONS:,}"
        )

    def region(inside: Array) -> Region:
        amounts, errors = (
            {name: float(image[inside].mean(dtype=np.float64)) for name, image in maps.items()}
            for maps in (result.abundances, result.abundance_errors)
        )
        spectrum = result.cube[:, inside].mean(axis=1, dtype=np.float64)
        return Region(int(inside.sum()), spectrum, amounts, errors)

    return {int(number): region(labels == number) for number in numbers}


def ratio_map(result: Reconstruction, dye: str, reference: str) -> tuple[Array, Array]:
    """Return the map of `dye` over that of `reference`, and its standard error.

    Both are NaN where the reference is within three standard errors of 0. The error allows for
    overlapping spectra, which make one map too high where the other is too low.

    >>> from spfti_torch import reconstruct, simulate, synthetic_cube
    >>> dyes = ["EGFP", "mCherry"]
    >>> result = reconstruct(simulate(synthetic_cube(128, 16, dyes=dyes), ratio=0.3), dyes=dyes)
    >>> [image.shape for image in ratio_map(result, *dyes)]
    [(16, 16), (16, 16)]
    """
    _check(result)
    names = [*result.abundances]
    for name in (dye, reference):
        if name not in result.abundances.keys() & result.abundance_errors & result.spectra.keys():
            known = f"its dyes are {', '.join(names):.200}" if names else "reconstruct it with dyes"
            raise InputError(f"this result has no map of {name!s:.60}; {known}")
    unmixing = np.linalg.pinv(np.array([result.spectra[name] for name in names]).T)
    first, second = unmixing[[names.index(dye), names.index(reference)]]
    correlation = first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1)
    above, below = (result.abundances[name].astype(np.float64) for name in (dye, reference))
    own, other = (result.abundance_errors[name].astype(np.float64) for name in (dye, reference))
    below = np.where(below > _SURE * np.nan_to_num(other), below, np.nan)
    ratio = above / below
    variance = own**2 + (ratio * other) ** 2 - 2 * correlation * ratio * own * other
    return ratio, np.sqrt(np.maximum(variance, 0)) / below


def peak_map(result: Reconstruction, wavelengths_nm: tuple[float, float] | None = None) -> Array:
    """Return the wavelength of each pixel's highest peak in nm, for a dye that shifts.

    A parabola through the highest band and its neighbours places the peak. It is NaN where the
    pixel is dark, or is brightest at an end of the range.

    Args:
        wavelengths_nm: Look for the peak in this range only, to leave other dyes out.

    >>> cube, nm = np.reshape([0.0, 2, 2, 0], (4, 1, 1)), np.array([500.0, 510, 520, 530])
    >>> peak_map(Reconstruction(cube=cube, wavelengths_nm=nm))
    array([[515.]])
    """
    _check(result)
    if (nm := result.wavelengths_nm) is None:
        raise InputError("this cube has no wavelengths; its scan needs an OPD step")
    low, high = sorted(wavelengths_nm or (0, np.finfo(float).max))
    if len(bands := np.flatnonzero((nm >= low) & (nm <= high))) < 3:
        raise InputError("a peak needs at least three bands within the wavelengths")
    cube = result.cube[bands := bands[np.argsort(nm[bands])]]
    best = cube.argmax(axis=0)
    middle = np.clip(best, 1, len(bands) - 2)[None]
    before, top, after = (
        np.take_along_axis(cube, middle + n, 0)[0].astype(float) for n in (-1, 0, 1)
    )
    least = _LIT * top.max()
    if result.error_map is not None:
        errors = np.take_along_axis(result.error_map[bands], middle, 0)[0]
        least = np.where(np.isnan(errors), least, _SURE * errors)
    bend = np.where((best == middle[0]) & (top > least), 2 * top - before - after, np.nan)
    return np.asarray(
        np.interp(middle[0] + (after - before) / (2 * bend), range(len(bands)), nm[bands])
    )
