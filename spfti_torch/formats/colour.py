"""A cube as the eye would see it."""

import numpy as np

from ..core.arrays import Array

# Wyman, Sloan and Shirley's (2013) fit of the CIE 1931 observer. Each lobe is a height, a centre
# in nm, and the widths below and above it.
_LOBES = (
    ((1.056, 599.8, 37.9, 31.0), (0.362, 442.0, 16.0, 26.7), (-0.065, 501.1, 20.4, 26.2)),
    ((0.821, 568.8, 46.9, 40.5), (0.286, 530.9, 16.3, 31.1)),
    ((1.217, 437.0, 11.8, 36.0), (0.681, 459.0, 26.0, 13.8)),
)
_XYZ_TO_RGB = ((3.2406, -1.5372, -0.4986), (-0.9689, 1.8758, 0.0415), (0.0557, -0.2040, 1.0570))


def _spread_over_the_visible(cube: Array) -> Array:
    light = np.cumsum(np.maximum(cube.sum(axis=(1, 2), dtype=np.float64), 0) ** 2)
    first, last = np.searchsorted(light, light[-1] * np.array([0.01, 0.99]))
    return np.interp(np.arange(len(cube)), [first - 0.5, last + 0.5], [630, 440])


def true_colour(cube: Array, wavelengths_nm: Array | None) -> Array:
    """`(side, side, 3)` bytes of sRGB. With no wavelengths, the lit bands span red to blue."""
    nm = _spread_over_the_visible(cube) if wavelengths_nm is None else wavelengths_nm
    observer = np.zeros((3, len(nm)))
    for response, lobes in zip(observer, _LOBES, strict=True):
        for height, centre, below, above in lobes:
            offset = (nm - centre) / np.where(nm < centre, below, above)
            response += height * np.exp(-0.5 * offset**2)
    rgb = np.maximum(np.tensordot(cube, np.array(_XYZ_TO_RGB) @ observer, (0, 1)), 0)
    rgb = np.minimum(rgb / (np.quantile(rgb.max(axis=2), 0.998) or rgb.max() or 1), 1)
    encoded = np.where(rgb < 0.0031308, 12.92 * rgb, 1.055 * rgb ** (1 / 2.4) - 0.055)
    return np.asarray(np.round(255 * encoded), np.uint8)
