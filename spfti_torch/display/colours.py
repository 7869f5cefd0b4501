"""A cube as the eye would see it, and colours for its dyes."""

import colorsys

import numpy as np

from ..core.arrays import Array
from ..core.result import Result

# Wyman, Sloan and Shirley's (2013) fit of the CIE 1931 observer. Each lobe is a height, a centre
# in nm, and the widths below and above it.
_LOBES = (
    ((1.056, 599.8, 37.9, 31.0), (0.362, 442.0, 16.0, 26.7), (-0.065, 501.1, 20.4, 26.2)),
    ((0.821, 568.8, 46.9, 40.5), (0.286, 530.9, 16.3, 31.1)),
    ((1.217, 437.0, 11.8, 36.0), (0.681, 459.0, 26.0, 13.8)),
)
_XYZ_TO_RGB = ((3.2406, -1.5372, -0.4986), (-0.9689, 1.8758, 0.0415), (0.0557, -0.2040, 1.0570))
# Dyes get hues from blue to magenta in the order of their wavelengths, far enough apart to tell.
_HUES = (215, 175, 115, 35, -45)


def lit_bands(light: Array) -> Array:
    """The indices from the first band with light to the last, with a margin."""
    first, last = np.flatnonzero(light >= 0.01 * light.max())[[0, -1]]
    margin = max((last - first) // 10, 2)
    return np.arange(max(first - margin, 0), min(last + margin + 1, len(light)))


def _spread_over_the_visible(cube: Array) -> Array:
    light = np.cumsum(np.maximum(cube.sum(axis=(1, 2), dtype=np.float64), 0) ** 2)
    first, last = np.searchsorted(light, light[-1] * np.array([0.01, 0.99]))
    return np.interp(np.arange(len(cube)), [first - 0.5, last + 0.5], [630, 440])


def true_colour(cube: Array, wavelengths_nm: Array | None) -> Array:
    """Render a cube as `(side, side, 3)` sRGB bytes. With no wavelengths it spans red to blue."""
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


def dye_colours(result: Result) -> Array:
    """A colour for each dye, as `(dyes, 3)` sRGB bytes. One is green, and two add magenta."""
    count, nm = len(result.abundances), result.wavelengths_nm
    peaks = np.array([np.argmax(result.spectra.get(name, 0)) for name in result.abundances], int)
    places = np.argsort(np.argsort(-peaks if nm is None else nm[peaks], stable=True))
    hues = np.interp(np.linspace(0 if count > 2 else 2, 4, count), range(5), _HUES)[places]
    colours = [colorsys.hsv_to_rgb(hue / 360 % 1, 0.9, 255) for hue in hues]
    return np.round(colours).astype(np.uint8).reshape(count, 3)


def undetected(result: Result) -> set[str]:
    return {dye["name"] for dye in result.diagnostics.get("dyes", ()) if not dye["detected"]}


def composite(result: Result) -> Array:
    """Overlay the detected dyes' maps in colour, each scaled by itself, as `(side, side, 3)`."""
    absent = undetected(result)
    rgb = np.zeros((*result.cube.shape[1:], 3))
    for (name, image), colour in zip(result.abundances.items(), dye_colours(result), strict=True):
        if name not in absent and (top := np.quantile(image, 0.995) or image.max()) > 0:
            rgb += np.clip(image / top, 0, 1)[..., None] * colour
    return np.asarray(np.minimum(rgb, 255).round(), np.uint8)
