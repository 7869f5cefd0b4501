"""Synthetic fluorochrome cubes: stained cells times emission spectra."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..core.arrays import Array
from ..core.errors import InputError, check_integer
from ..core.geometry import check_shape
from ..dyes.spectra import MAX_DYES, PAPER_DYES, Dyes, dye_spectra
from .cells import STRUCTURES, random_cells, smooth_field, stain, through_microscope
from .cultures import culture_images
from .spectra import filter_transmission, log_uniform, random_spectra

_PEAK = 100.0
# The share of cubes whose lines shift across the field by several times their width.
DRIFTING = 0.08
# Cells need room: a smaller cube is cut from a field of this side.
_LEAST_FIELD = 16
# Picked for its look, a field that is full of cells, before any score was known.
_EXAMPLE_SEED = 7


def synthetic_cube(
    bands: int = 256, side: int = 64, *, seed: int = 0, dyes: int | Dyes | None = None
) -> Array:
    """Draw a `(bands, side, side)` float32 cube of stained cells, with a peak of 100.

    Args:
        dyes: How many random dyes to use (by default 1 to 8), or known dyes as `reconstruct`
            takes them. Random dyes may also drift across the field, pass through filter notches
            and carry grain in each voxel; known dyes keep their exact spectra.

    >>> synthetic_cube(32, 8, dyes=["acridine orange"]).shape
    (32, 8, 8)
    """
    check_shape((bands, side, side))
    check_integer("seed", seed, 0)
    rng = np.random.default_rng(seed)
    spectra = _spectra(rng, bands, dyes)
    if dyes is None or isinstance(dyes, int | np.integer):
        cube = imperfect_cube(rng, spectra, side)
    else:
        cube = np.tensordot(spectra.T, stain_images(rng, len(spectra), side), 1)
    return np.asarray(cube * (_PEAK / (cube.max() or 1)), np.float32)


def _spectra(rng: np.random.Generator, bands: int, dyes: int | Dyes | None) -> Array:
    if not (dyes is None or isinstance(dyes, int | np.integer)):
        return np.stack(list(dye_spectra(dyes, bands).values()))
    count = rng.choice([1, 2, 2, 3, 3, 3, 4, 4, 5, 5, 6, 7, 8]) if dyes is None else dyes
    if not 1 <= count <= MAX_DYES:
        raise InputError(f"dyes must be a count from 1 to {MAX_DYES}, not {count}")
    return random_spectra(rng, bands, int(count))


def dye_layers(bands: int, side: int, seed: int, dyes: int | Dyes | None) -> Array:
    """Return `synthetic_cube` split into one cube for each dye, as `(dyes, bands, side, side)`."""
    cube, rng = synthetic_cube(bands, side, seed=seed, dyes=dyes), np.random.default_rng(seed)
    spectra = _spectra(rng, bands, dyes)
    images = stain_images(rng, len(spectra), side)[:, None]
    shares = (spectra[..., None, None] * images).astype(np.float32) + 1e-20
    return np.asarray(shares / shares.sum(axis=0) * cube)


def example_cube(bands: int, side: int, index: int = 0) -> Array:
    """Generated cells with the paper's dyes, which no shipped network was trained on."""
    return synthetic_cube(bands, side, seed=_EXAMPLE_SEED + index, dyes=PAPER_DYES)


def example_layers(bands: int, side: int, index: int = 0) -> Array:
    """Return `example_cube` split into one cube for each dye."""
    return dye_layers(bands, side, _EXAMPLE_SEED + index, PAPER_DYES)


def stain_images(rng: np.random.Generator, count: int, side: int) -> Array:
    """`(count, side, side)` abundances of dyes that label different parts of the same cells."""
    cells = random_cells(rng, max(side, _LEAST_FIELD))
    order = [*rng.permutation(STRUCTURES[:2]), *rng.permutation(STRUCTURES[2:])]
    if rng.random() < 0.4:
        rng.shuffle(order)
    blur, grain = rng.uniform(0.2, 1.1), log_uniform(rng, 0.004, 0.15)
    images = np.empty((count, side, side))
    for index, image in enumerate(images):
        structure = order[index] if index < len(order) else rng.choice(STRUCTURES)
        seen = through_microscope(rng, stain(rng, cells, structure), blur, grain)
        bright = np.sqrt(seen.max() * np.quantile(seen, 0.95)) or 1
        image[:] = seen[:side, :side] * log_uniform(rng, 0.25, 1) / bright
    return images


def culture_cube(rng: np.random.Generator, bands: int, side: int, drifting: float) -> Array:
    """Like `synthetic_cube` with random dyes, but of the more lifelike cells of `cultures`."""
    cube = imperfect_cube(rng, _spectra(rng, bands, None), side, culture_images, drifting)
    return np.asarray(cube * (_PEAK / (cube.max() or 1)), np.float32)


def imperfect_cube(
    rng: np.random.Generator,
    spectra: Array,
    side: int,
    cells: Callable[[np.random.Generator, int, int], Array] = stain_images,
    drifting: float = DRIFTING,
) -> Array:
    """Draw a cube of `cells` with `spectra`, at times with spectral shifts, notches or grain."""
    images = cells(rng, len(spectra), side).astype(np.float32)
    band = np.arange(spectra.shape[1])
    # Most dyes keep their spectrum, some shift a little, and a few shift by several line widths.
    odds = [*np.array([0.55, 0.37]) * ((1 - drifting) / (1 - DRIFTING)), drifting]
    drift = rng.choice([0, log_uniform(rng, 0.02, 0.25), rng.uniform(0.5, 3)], p=odds)
    if drift == 0:
        cube = np.tensordot(spectra.T.astype(np.float32), images, 1)
    else:
        cube = np.zeros((len(band), side, side), np.float32)
        steps = np.linspace(-3, 3, 241)
        for spectrum, image in zip(spectra, images, strict=True):
            width = spectrum.sum() / (spectrum.max() * 2.5)
            shifted = [np.interp(band - s * drift * width, band, spectrum, 0, 0) for s in steps]
            field = smooth_field(rng, side, side * log_uniform(rng, 0.05, 0.5))
            choice = np.searchsorted(steps[:-1], field)
            cube += np.array(shifted, np.float32).T[:, choice] * image
    if rng.random() < 0.3:
        light = cube.sum(axis=(1, 2), dtype=float) + 1e-12
        cube *= filter_transmission(rng, light).astype(np.float32)[:, None, None]
    if rng.random() < 0.3:  # Grain that differs from band to band, as in a measured lambda stack.
        speckle = rng.standard_normal(cube.shape, np.float32)
        speckle = gaussian_filter1d(speckle, rng.uniform(0.3, 1.5), axis=0)
        level = log_uniform(rng, 0.01, 0.15) * np.sum(cube**2) / (cube.sum() or 1) / speckle.std()
        cube += np.sqrt(cube / (np.sum(cube**2) / (cube.sum() or 1) or 1)) * level * speckle
    return np.asarray(np.maximum(cube, 0))
