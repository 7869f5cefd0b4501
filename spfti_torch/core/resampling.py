"""Resampling spectra onto the cube's bands, and cropping or binning images to its side."""

import numpy as np

from .arrays import Array
from .errors import InputError, check_choice

FITS = ("bin", "crop")


def band_weights(wavenumbers: Array, centres: Array) -> Array:
    """The `(bands, samples)` matrix that takes the mean over each evenly spaced band.

    The samples, in any order, are joined by straight lines, and nothing lies beyond them.
    """
    distinct, which, counts = np.unique(wavenumbers, return_inverse=True, return_counts=True)
    if len(distinct) < 2:
        raise InputError("a spectrum needs two or more different wavelengths")
    if len(centres) == 1:  # A plain image takes all the light.
        return np.full((1, len(wavenumbers)), 1 / len(wavenumbers))
    # As many points a band as there are samples, so that a line narrower than a band is not missed.
    width = centres[1] - centres[0]
    points = int(np.clip(np.round(2 * width / np.diff(distinct).min() - 1), 1, 256))
    inside = (centres[:, None] + width * ((np.arange(points) + 0.5) / points - 0.5)).ravel()
    slack = 1e-9 * width
    kept = np.flatnonzero((inside >= distinct[0] - slack) & (inside <= distinct[-1] + slack))
    place = np.interp(inside[kept], distinct, np.arange(len(distinct)))
    low = np.minimum(place.astype(np.int64), len(distinct) - 2)
    shares = np.concatenate([low + 1 - place, place - low]) / points
    entries = (np.tile(kept // points, 2), np.concatenate([low, low + 1]))
    weights = np.zeros((len(centres), len(distinct)))
    np.add.at(weights, entries, shares)
    return np.asarray(weights[:, which] / counts[which])


def to_side(images: Array, side: int, fit: str) -> tuple[Array, list[str]]:
    """Crop or bin `(n, rows, cols)` to a central `(n, side, side)`, with notes on what was done."""
    check_choice("fit", fit, FITS)
    _, rows, cols = images.shape
    if side > min(rows, cols):
        raise InputError(f"side {side} is larger than the image, which is {rows} x {cols}")
    factor = min(rows, cols) // side if fit == "bin" else 1
    size, notes = factor * side, []
    if (rows, cols) != (size, size):
        top, left = (rows - size) // 2, (cols - size) // 2
        images = images[:, top : top + size, left : left + size]
        notes.append(f"cropped {rows} x {cols} pixels to the middle {size} x {size}")
    if factor > 1:
        images = images.reshape(-1, side, factor, side, factor).mean(axis=(2, 4), dtype=np.float64)
        notes.append(f"binned {factor} x {factor} pixels into their mean, for a side of {side}")
    return images, notes
