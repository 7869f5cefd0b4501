"""A model of an emission line's shape, with five parameters that are called its figures.

The figures are the place of the peak, and for each side the logarithms of the distance to half the
height and of how many times farther the tenth lies. Places are in any unit that is even in
wavenumber, such as bands. So the first side is the red one, where fluorescence has its tail.
"""

import numpy as np

from ..core.arrays import Array
from ..core.geometry import band_wavenumbers, reference_opd_step
from ..sampling.designed import VISIBLE_NM

# The top is a Gaussian's. This sets how soon the slope that reaches the tenth takes over.
_BEND = 5.0
# Beyond the tenth, a tail fades over this share of the tenth's distance.
_FADE = 0.8
# An organic dye's vibronic shoulder lies this far to the red of its peak, in 1/nm.
_VIBRATION = 1.35e-4
_GREEN_NM = 560.0


def line(figures: Array, places: Array) -> Array:
    """Evaluate lines of `(..., 5)` figures at `places`, as `(..., places)` with a peak of 1."""
    peak, red_half, red_reach, blue_half, blue_reach = np.moveaxis(figures[..., None], -2, 0)
    red = places < peak
    distance = np.abs(places - peak) * np.where(red, np.exp(-red_half), np.exp(-blue_half))
    reaches = np.exp(np.maximum([red_reach, blue_reach], 0.1))
    powers = np.log(np.log2(10) / reaches**2) / np.log((1 + _BEND * reaches**2) / (1 + _BEND))
    reach, power = np.where(red, *reaches), np.where(red, *powers)
    halvings = distance**2 * ((1 + _BEND * distance**2) / (1 + _BEND)) ** power
    beyond = np.maximum(distance / reach - 1, 0) / _FADE
    return np.asarray(np.exp2(-np.minimum(halvings + beyond**2, 60)))


def shouldered(figures: Array, places: Array, vibration: float) -> Array:
    """Like `line`, plus a shoulder `vibration` to the red, whose height is a sixth figure."""
    offset = (figures[..., :1] - vibration - places) * np.exp(-figures[..., 3:4])
    bump = figures[..., 5:] * np.exp2(-np.minimum(offset**2, 60))
    return np.asarray(line(figures[..., :5], places) + bump)


def vibration_in_bands(cube: Array, interferogram: str, wavelengths_nm: Array | None) -> float:
    """The distance in bands from a dye's peak to its vibronic shoulder.

    Without wavelengths the reference step is assumed. If the light is not visible at that step, it
    is taken to be green.
    """
    if wavelengths_nm is not None:
        wavenumbers = 1 / wavelengths_nm
    else:
        wavenumbers = band_wavenumbers(len(cube), interferogram, reference_opd_step(interferogram))
        light = np.square(cube.mean(axis=(1, 2), dtype=np.float64)) + 1e-100
        centre = np.average(wavenumbers, weights=light)
        if not VISIBLE_NM[0] * centre < 1 < VISIBLE_NM[1] * centre:
            wavenumbers = wavenumbers / (centre * _GREEN_NM)
    return float(_VIBRATION / np.median(np.abs(np.diff(wavenumbers))))


def figures_of(spectrum: Array) -> Array:
    """Measure a spectrum's five figures, in samples. It is taken to be 0 beyond its ends."""
    top, height = int(np.argmax(spectrum)), float(np.max(spectrum)) or 1
    peak, figures = top + _vertex(spectrum, top), []
    for side, offset in ((spectrum[top::-1], peak - top), (spectrum[top:], top - peak)):
        falling = np.minimum.accumulate(np.append(side, 0) / height)
        half, tenth = np.interp([-0.5, -0.1], -falling, np.arange(len(falling))) + offset
        half = max(half, 0.3)
        figures += [np.log(half), np.log(max(tenth / half, 1.2))]
    return np.array([peak, *figures])


def _vertex(spectrum: Array, top: int) -> float:
    """How far the peak of a parabola through the three top samples is from the middle one."""
    if not 0 < top < len(spectrum) - 1:
        return 0.0
    before, at, after = spectrum[top - 1 : top + 2]
    return float((after - before) / (2 * (2 * at - before - after) or 1))
