"""Generated movies: cells that crawl, flash and bleach."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter, label, map_coordinates

from ..core.arrays import Array
from ..core.errors import InputError, LimitError, check_integer, check_positive
from ..core.geometry import check_shape
from ..dyes.spectra import Dyes
from ..formats.cubes.image_stack import MAX_VALUES
from ..instrument.movie import check_frame_count
from .cells import smooth_field
from .cubes import dye_layers

# The settings of a living sample, and their defaults.
LIFE = ("crawl", "flashes", "bleaching")
CRAWL, FLASHES, BLEACHING = 0.1, 0.05, 0.005
# Time constants in frames: of a cell's direction, and of its return towards its start.
_PERSISTENCE, _TETHER = 20.0, 100.0
# Neighbours move alike within this share of the field.
_TOGETHER = 0.1
# A flash lights a bright region within this many pixels of its centre.
_FLASH_REACH = 6.0
# Components of a cube with less than this share of its energy are left out of the frames.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True, eq=False)
class Footage:
    """A movie's true cubes: the key scan's, then each frame's. Generated ones are made lazily.

    Attributes:
        source: The cubes themselves if `is_recorded`, or else the dye layers to animate.
        life: The settings of `LIFE` that are given.
    """

    source: Array
    is_recorded: bool
    frames: int
    seed: int = 0
    life: dict[str, float] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Array]:
        if self.is_recorded:
            return iter(self.source[: 1 + self.frames])
        return living(self.source, self.frames, self.seed, **self.life)


def synthetic_movie(
    bands: int = 256,
    side: int = 64,
    frames: int = 30,
    *,
    seed: int = 0,
    dyes: int | Dyes | None = None,
    crawl: float = CRAWL,
    flashes: float = FLASHES,
    bleaching: float = BLEACHING,
) -> Array:
    """Draw `(1 + frames, bands, side, side)` float32 cubes. The first is `synthetic_cube`'s.

    Args:
        crawl: The cells' RMS speed, in pixels a frame.
        flashes: The chance that a cell doubles its brightness in a frame.
        bleaching: The share of its light that a dye loses in a frame. Each dye's own rate is from
            half of this to twice this.

    >>> synthetic_movie(32, 8, frames=3, dyes=2).shape
    (4, 32, 8, 8)
    """
    check_integer("frames", frames, 1)
    if (1 + frames) * np.prod(shape := check_shape((bands, side, side)), dtype=object) > MAX_VALUES:
        raise LimitError(
            f"{frames:,} frames of {shape} are past the limit of {MAX_VALUES:,} voxels"
        )
    cubes = living(dye_layers(bands, side, seed, dyes), frames, seed, crawl, flashes, bleaching)
    return np.fromiter(cubes, np.dtype((np.float32, shape)), 1 + frames)


def living(
    layers: Array,
    frames: int,
    seed: int,
    crawl: float = CRAWL,
    flashes: float = FLASHES,
    bleaching: float = BLEACHING,
) -> Iterator[Array]:
    """Yield the sum of `(dyes, bands, side, side)` layers, then `frames` cubes as it changes."""
    check_frame_count(frames)
    for name, value in (("crawl", crawl), ("flashes", flashes), ("bleaching", bleaching)):
        check_positive(name, value, or_zero=True)
    if flashes > 1 or bleaching >= 0.5:
        raise InputError("flashes must be a chance up to 1, and bleaching a share below 0.5")
    return _frames(layers, frames, np.random.default_rng([seed, 3]), crawl, flashes, bleaching)


def _frames(
    layers: Array, count: int, rng: np.random.Generator, crawl: float, flashes: float, lost: float
) -> Iterator[Array]:
    yield np.asarray(layers.sum(axis=0), np.float32)
    side, flat = layers.shape[-1], layers.reshape(*layers.shape[:2], -1)
    energy, spectra = np.linalg.eigh(np.sum(flat @ flat.mT.astype(np.float64), axis=0))
    spectra = spectra[:, energy >= _NEGLIGIBLE * energy.sum()]
    images = (spectra.T @ flat).reshape(len(layers), -1, side, side)
    kept, light = 1 - lost * 2 ** rng.uniform(-1, 1, len(layers)), layers.sum(axis=(0, 1))

    def velocity() -> Array:
        fields = [smooth_field(rng, side, _TOGETHER * side) for _ in range(2)]
        return np.asarray(crawl / np.sqrt(2) * np.array(fields))

    speed, offset = velocity(), np.zeros((2, side, side))
    for frame in range(1, count + 1):
        stay = 1 - 1 / _PERSISTENCE
        speed = stay * speed + np.sqrt(1 - stay**2) * velocity()
        offset += speed - offset / _TETHER
        now, cell = np.tensordot(kept**frame, images, 1), _a_cell(light, rng)
        now *= 1 + (rng.random() < flashes) * cell
        place = np.indices((side, side)) - offset
        now = np.array([map_coordinates(image, place, mode="reflect") for image in now])
        yield np.asarray(
            np.maximum(np.tensordot(spectra, now, 1), min(layers.min(), 0)), np.float32
        )


def _a_cell(light: Array, rng: np.random.Generator) -> Array:
    """Return a mask of the bright region around a random pixel, which is likelier if bright."""
    smooth = gaussian_filter(np.abs(light, dtype=np.float64), 1) + 1e-30
    row, col = divmod(rng.choice(light.size, p=(smooth**2 / np.sum(smooth**2)).ravel()), len(light))
    rows, cols = np.indices(light.shape)
    near = np.hypot(rows - row, cols - col) <= _FLASH_REACH
    regions = label(near & (smooth > smooth[row, col] / 2))[0]
    return np.asarray(regions == regions[row, col])
