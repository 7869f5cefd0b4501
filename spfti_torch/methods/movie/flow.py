"""Smooth optical flow between frames: warping images, and the Jacobian of the readings."""

from functools import lru_cache

import numpy as np
import scipy
from scipy.sparse import csr_array

from ...core.arrays import Array, Indices
from ...core.bases import hadamard_matrix, spectral_matrix
from ...core.subbands import as_patterns, as_pixels, pattern_order

# A flow is a sum of this many cosines along each axis. More would follow single cells, but slowly.
_COSINES = 8


@lru_cache(maxsize=2)
def _splines(side: int) -> tuple[Array, Array]:
    """The matrices from samples to their cubic spline's coefficients, and to its slopes."""
    coefficients = scipy.ndimage.spline_filter1d(np.eye(side), 3, axis=0, mode="reflect")
    padded = np.pad(coefficients, ((1, 1), (0, 0)), "symmetric")
    return coefficients, (padded[2:] - padded[:-2]) / 2


def cosines(side: int) -> Array:
    """The lowest DCT basis functions as `(count, side)`, each with an RMS of 1."""
    return np.asarray(spectral_matrix(side, "real")[: min(_COSINES, side)] * np.sqrt(side))


def flow_variances(side: int) -> Array:
    """The prior variance of each weight of a flow with an RMS of one pixel along each axis."""
    order = np.arange(len(cosines(side)))
    power = (1 + np.add.outer(order**2, order**2) / 4) ** -2.0
    return np.tile(power.ravel() / power.sum(), 2)


def flow_of(weights: Array, side: int) -> Array:
    """`(2, side, side)`: how far the sample moves at each pixel, down and to the right."""
    basis = cosines(side)
    return np.asarray(basis.T @ weights.reshape(2, len(basis), len(basis)) @ basis)


def rms_pixels(flow: Array) -> float:
    """The RMS length of a flow."""
    return float(np.sqrt(2 * np.mean(flow**2)))


def moved(images: Array, flow: Array) -> Array:
    """Warp images, as Hadamard coefficients, by cubic splines. Edge pixels fill what enters."""
    side = flow.shape[1]
    place = (np.indices((side, side)) - flow).clip(0, side - 1).reshape(2, -1)
    whole = place.astype(np.int32)
    after, before = place - whole, 1 - (place - whole)
    outer = np.stack([before**2 * before, after**2 * after]) / 6
    inner = 2 / 3 - np.stack([after**2, before**2]) + 3 * outer[::-1]
    weight = np.stack([outer[0], *inner, outer[1]], axis=-1)
    mirrored = np.pad(np.arange(side, dtype=np.int32), 2, "symmetric")
    tap = mirrored[np.arange(side)[:, None] + np.arange(1, 5)].take(whole, axis=0)
    matrix = csr_array(
        (
            (weight[0].repeat(4, axis=1) * np.tile(weight[1], 4)).ravel(),
            (side * tap[0].repeat(4, axis=1) + np.tile(tap[1], 4)).ravel(),
            np.arange(0, 16 * side**2 + 1, 16, dtype=np.int32),
        ),
        (side**2, side**2),
    )
    spline = _splines(side)[0]
    coefficients = (spline @ as_pixels(images) @ spline.T).reshape(len(images), -1)
    return as_patterns((matrix @ coefficients.T).T.reshape(-1, side, side))


def flow_columns(images: Array, pattern: Indices, table: Array) -> Array:
    """The derivative of `Σ_r table[r] · images[r, pattern]` by the flow's weights."""
    pixels = as_pixels(images)
    side = pixels.shape[1]
    basis, slopes = cosines(side), _splines(side)[1]
    masks = (hadamard_matrix(side)[:, None] * basis).reshape(-1, side).astype(np.float32)
    row, col = np.divmod(pattern_order(side)[pattern], side)
    count = len(basis)
    places = (row[:, None] * count + np.arange(count)) * side + col[:, None]
    columns = np.zeros((len(pattern), 2, count, count), np.float32)
    for axis, gradients in enumerate((slopes @ pixels, pixels @ slopes.T)):
        for gradient, weights in zip(gradients.astype(np.float32), table, strict=True):
            every = (masks @ gradient @ masks.T).reshape(-1, count)
            own = every.take(places, axis=0)
            own *= weights.astype(np.float32)[:, None, None]
            columns[:, axis] -= own
    return columns.reshape(len(pattern), -1)
