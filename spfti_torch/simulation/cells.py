"""Random fields of cells, as one image per stain."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from ..core.arrays import Array
from .spectra import log_uniform

STRUCTURES = ("nuclei", "cytoplasm", "puncta", "filaments", "membranes")


def smooth_field(rng: np.random.Generator, side: int, length: float) -> Array:
    """A Gaussian random field of unit variance, correlated over `length` pixels."""
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    gain = (1 + (2 * np.pi * length * frequency) ** 2) ** -1.5
    field = np.fft.irfft2(gain * np.fft.rfft2(rng.standard_normal((side, side))), (side, side))
    return np.asarray((field - field.mean()) / (field.std() or 1))


@dataclass(frozen=True)
class Cells:
    """A field's geometry: each pixel's nearest cell, and the distances that shape its parts.

    `body` and `nucleus` are 1 on the outline of each; `border` is 0 where two cells meet.
    """

    radius: float
    owner: Array
    body: Array
    nucleus: Array
    border: Array

    @property
    def inside(self) -> Array:
        return np.asarray(expit((1 - self.body) * self.radius * 2))


def random_cells(rng: np.random.Generator, side: int) -> Cells:
    """Draw a field, from a few separate cells to a confluent layer, at a random magnification."""
    radius = log_uniform(rng, 2.5, max(min(0.4 * side, 28), 3))
    count = int(np.clip(log_uniform(rng, 0.12, 1.6) * side**2 / (np.pi * radius**2), 2, 4000))
    centres = rng.uniform(0, side, (count, 2))
    if rng.random() < 0.4:  # Colonies.
        seeds = centres[rng.integers(max(count // 12, 1), size=count)]
        centres = (seeds + rng.normal(0, 2.2 * radius, (count, 2))) % side
    warp = rng.uniform(0.03, 0.25) * radius
    position = np.mgrid[:side, :side] + warp * np.stack(
        [smooth_field(rng, side, radius / 2) for _ in range(2)]
    )
    body, second, nucleus = np.full((3, side, side), 9.0)
    owner = np.zeros((side, side), int)
    elongation, core = rng.uniform(0.05, 0.5), rng.uniform(0.35, 0.7)
    for index, centre in enumerate(centres):
        near = tuple(slice(max(int(c - 4 * radius), 0), int(c + 4 * radius) + 1) for c in centre)
        offset = (position[0][near] - centre[0]) + 1j * (position[1][near] - centre[1])
        offset *= np.exp(1j * rng.uniform(0, np.pi)) / (radius * rng.lognormal(0, 0.2))
        stretch = rng.lognormal(0, elongation)
        distance = np.hypot(offset.real * stretch, offset.imag / stretch)
        closest = distance < body[near]
        second[near] = np.minimum(second[near], np.maximum(body[near], distance))
        body[near] = np.minimum(body[near], distance)
        owner[near][closest] = index
        offset += rng.normal(0, 0.1) + 1j * rng.normal(0, 0.1)
        rounder = np.hypot(offset.real * stretch**0.5, offset.imag / stretch**0.5)
        nucleus[near][closest] = rounder[closest] / core
    return Cells(radius, owner, body, nucleus, second - body)


def stain(rng: np.random.Generator, cells: Cells, structure: str) -> Array:
    """Draw the image of one stained structure, with texture and a brightness for each cell."""
    side, radius = len(cells.body), cells.radius
    nuclei = expit((1 - cells.nucleus) * radius * rng.uniform(0.5, 2.5))
    if structure == "nuclei":
        image = nuclei * (1 - rng.uniform(0, 0.5) * np.minimum(cells.nucleus, 1) ** 2)
    elif structure == "cytoplasm":
        image = cells.inside * np.exp(-rng.uniform(0, 3) * cells.body**2)
        image *= (1 - rng.uniform(-0.3, 0.9) * nuclei) * (
            1 - rng.uniform(0, 0.8) * np.exp(-cells.border * radius / 1.5)
        )
    elif structure == "membranes":
        gap = np.minimum(np.abs(1 - cells.body), np.where(cells.body < 1, cells.border / 2, 9))
        image = np.exp(-0.5 * (gap * radius / rng.uniform(0.4, 1.2)) ** 2)
    elif structure == "filaments":
        image = _filaments(rng, cells)
    else:
        image = _puncta(rng, cells.inside * (1 - rng.uniform(0, 1) * nuclei))
    image = image / (image.max() or 1) + log_uniform(rng, 0.003, 0.3) * cells.inside
    texture = smooth_field(rng, side, log_uniform(rng, 0.4, max(radius / 3, 0.5)))
    expression = rng.lognormal(0, rng.uniform(0.05, 0.6), cells.owner.max() + 1)
    return np.asarray(
        image * np.exp(log_uniform(rng, 0.03, 0.5) * texture) * expression[cells.owner]
    )


def _scatter(rng: np.random.Generator, where: Array, count: int) -> Array:
    chance = where.ravel() + 1e-9
    return rng.choice(where.size, count, p=chance / chance.sum())


def _puncta(rng: np.random.Generator, where: Array) -> Array:
    count = 2 + int(where.sum() * log_uniform(rng, 0.004, 0.12))
    spots = np.bincount(_scatter(rng, where, count), rng.lognormal(0, 0.6, count), where.size)
    return np.asarray(gaussian_filter(spots.reshape(where.shape), rng.uniform(0.3, 1.3)))


def _filaments(rng: np.random.Generator, cells: Cells) -> Array:
    side, steps = len(cells.body), int(5 * cells.radius)
    count = 2 + int(cells.inside.sum() * log_uniform(rng, 0.1, 0.8) / steps)
    row, col = np.divmod(_scatter(rng, cells.inside, count), side)
    turns = rng.normal(0, rng.uniform(0.01, 0.12), (count, steps))
    heading = rng.uniform(0, 2 * np.pi, (count, 1)) + turns.cumsum(axis=1)
    path = ((row + 1j * col)[:, None] + 0.5 * np.exp(1j * heading).cumsum(axis=1)).ravel()
    brightness = np.repeat(rng.lognormal(0, 0.4, count), steps)
    image, *_ = np.histogram2d(path.real, path.imag, side, [(0, side)] * 2, weights=brightness)
    return np.asarray(gaussian_filter(image, 0.55) * (cells.inside + 0.05))


def through_microscope(rng: np.random.Generator, image: Array, blur: float, grain: float) -> Array:
    """Add blur, out-of-focus haze, an uneven background, and shot-like grain of each pixel."""
    side = len(image)
    image = gaussian_filter(image, blur)
    image += rng.uniform(0, 0.4) ** 2 * 3 * gaussian_filter(image, rng.uniform(1.5, 5))
    bright = np.quantile(image, 0.98) or 1
    if rng.random() < 0.7:
        uneven = np.exp(rng.uniform(0, 0.3) * smooth_field(rng, side, side / 4))
        image += bright * log_uniform(rng, 0.005, 0.25) * uneven
    spread = grain * np.sqrt(bright * image + rng.uniform(0, 0.15) * bright * (image > 0) * bright)
    return np.asarray(np.maximum(image + spread * rng.standard_normal(image.shape), 0))
