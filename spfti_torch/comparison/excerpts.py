"""The excerpt of a cube that the figures show: three bands, one spectrum and an error map."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array


class View(NamedTuple):
    """Which bands and which `(row, col)` pixel to show."""

    bands: tuple[int, ...]
    pixel: tuple[int, int]


class Excerpt(NamedTuple):
    """An estimate's excerpt. `error` is each pixel's error norm over the largest true norm."""

    images: Array
    spectrum: Array
    error: Array


def choose_view(truth: Array) -> View:
    """Pick bands at the start, middle and end of the cube's emission, and its brightest pixel."""
    size = np.abs(truth, dtype=np.float64)
    light = np.cumsum(size.sum(axis=(1, 2)))
    bands = np.unique(np.searchsorted(light, light[-1] * np.array([0.15, 0.5, 0.88])))
    return View(tuple(bands.tolist()), divmod(int(size.sum(axis=0).argmax()), truth.shape[1]))


def take_excerpt(truth: Array, estimate: Array, view: View) -> Excerpt:
    exact = truth.astype(np.float64)
    error = np.linalg.norm(estimate - exact, axis=0) / np.linalg.norm(exact, axis=0).max()
    row, col = view.pixel
    return Excerpt(estimate[list(view.bands)], estimate[:, row, col].copy(), error)
