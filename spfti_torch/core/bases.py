"""The orthonormal matrices of one axis, in NumPy. Each is cached and read-only."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import ParamSpec

import numpy as np

from .arrays import Array
from .errors import InputError

_P = ParamSpec("_P")
# This many voxels stay in the processor's cache.
_CHUNK = 2**16


def _cached(build: Callable[_P, Array]) -> Callable[_P, Array]:
    @wraps(build)
    def frozen(*args: _P.args, **kwargs: _P.kwargs) -> Array:
        matrix = build(*args, **kwargs)
        matrix.flags.writeable = False
        return matrix

    return lru_cache(maxsize=12)(frozen)  # type: ignore[return-value]


@_cached
def hadamard_matrix(order: int) -> Array:
    """The Paley-ordered Hadamard matrix. It is symmetric, and so its own inverse."""
    signs = np.ones((1, 1))
    while len(signs) < order:
        signs = np.hstack([np.kron(signs, [[1], [1]]), np.kron(signs, [[1], [-1]])])
    return np.asarray(signs / np.sqrt(order))


@_cached
def haar_matrix(order: int) -> Array:
    """The full-depth Haar analysis matrix: one wavelet a row, from coarse to fine."""
    rows = np.ones((1, 1))
    while len(rows) < order:
        rows = np.vstack([np.kron(rows, [1, 1]), np.kron(np.eye(len(rows)), [1, -1])]) / np.sqrt(2)
    return rows


def check_wavelet(name: str) -> None:
    import pywt

    # PyWavelets calls dmey orthogonal, but its truncated filters are so only to 1e-2.
    families = ("haar", "db", "sym", "coif")
    if not any(name in pywt.wavelist(family) for family in families):
        raise InputError(
            "wavelet must be an orthogonal PyWavelets name (haar, db1 to db38, sym2 to sym20, "
            f"coif1 to coif17), not {name!r:.60}"
        )


def wavelet_step(order: int, wavelet: str) -> Array:
    """The matrix of one periodic wavelet analysis step: approximations, then details."""
    import pywt

    check_wavelet(wavelet)
    step = np.vstack(pywt.dwt(np.eye(order), wavelet, "periodization", axis=0))
    # Some tabulated filters are orthogonal to 1e-11 only; one Newton step removes that.
    return np.asarray(1.5 * step - 0.5 * step @ (step.T @ step))


@_cached
def wavelet_matrix(order: int, wavelet: str) -> Array:
    """The full-depth analysis matrix of an orthogonal wavelet, laid out like `haar_matrix`."""
    if wavelet == "haar":
        return haar_matrix(order)
    rows = np.eye(order)
    for size in order >> np.arange(order.bit_length() - 1):
        rows[:size] = wavelet_step(int(size), wavelet) @ rows[:size]
    return rows


def row_frequencies(bands: int, interferogram: str) -> Array:
    """The OPD distance `|k|` of each row of `spectral_matrix`."""
    rows = np.arange(bands)
    return rows if interferogram == "real" else (rows + 1) // 2


@_cached
def spectral_matrix(bands: int, interferogram: str) -> Array:
    """The real matrix from a spectrum to its folded interferogram.

    For `real` it is the DCT-II. For `complex` the rows are the constant, then the cosine and
    the sine of each `k`, and last the cosine of `k = bands / 2`.
    """
    k, band = row_frequencies(bands, interferogram)[:, None], np.arange(bands)
    if interferogram == "real":
        matrix = np.cos(np.pi * k * (band + 0.5) / bands)
        matrix[1:] *= np.sqrt(2)
    else:
        angle = 2 * np.pi * k * band / bands
        matrix = np.cos(angle)
        matrix[2::2] = np.sin(angle[2::2])
        matrix[1:-1] *= np.sqrt(2)
    return np.asarray(matrix / np.sqrt(bands))


@_cached
def fused_spectral_matrix(bands: int, interferogram: str) -> Array:
    """The matrix from a spectrum's Haar coefficients to its folded interferogram."""
    return folded_wavelets(bands, interferogram, "haar")


@lru_cache(maxsize=2)
def folded_wavelets(bands: int, interferogram: str, wavelet: str) -> Array:
    """`fused_spectral_matrix` for any orthogonal wavelet. All but Haar need PyWavelets."""
    matrix = np.asarray(spectral_matrix(bands, interferogram) @ wavelet_matrix(bands, wavelet).T)
    matrix.flags.writeable = False
    return matrix


def hadamard_2d(images: Array) -> Array:
    """`H @ image @ H` on the last two axes. The transform is its own inverse."""
    matrix = hadamard_matrix(images.shape[-1]).astype(images.dtype)
    return np.asarray(matrix @ (images.reshape(-1, len(matrix)) @ matrix).reshape(images.shape))


def to_grid(cube: Array, interferogram: str) -> Array:
    """A cube's noiseless folded grid."""
    matrix = spectral_matrix(len(cube), interferogram).astype(cube.dtype)
    return np.tensordot(matrix, hadamard_2d(cube), 1)


def from_grid(grid: Array, interferogram: str) -> Array:
    """The cube whose folded grid is `grid`."""
    matrix = spectral_matrix(len(grid), interferogram).astype(grid.dtype)
    cube, step = np.tensordot(matrix.T, grid, 1), max(_CHUNK // grid[0].size, 1)
    for first in range(0, len(cube), step):
        cube[first : first + step] = hadamard_2d(cube[first : first + step])
    return cube


def band_angles(bands: int) -> Array:
    """`ω_b`, the angular frequency of each band's fringes, in radians per OPD step."""
    return np.pi * (np.arange(bands) + 0.5) / bands


def waves(positions: Array, bands: int) -> Array:
    """`exp(i ω_b x) / √B` as `(bands, positions)`, from two short tables of exponentials."""
    inner = 1 << (bands.bit_length() // 2)
    coarse = np.exp(1j * np.outer(np.pi * np.arange(0, bands, inner) / bands, positions))
    fine = np.exp(1j * np.outer(band_angles(bands)[:inner], positions)) / np.sqrt(bands)
    return np.asarray((coarse[:, None] * fine).reshape(bands, -1))
