"""Random emission spectra, and the filters in front of the detector."""

import numpy as np
from scipy.special import expit

from ..core.arrays import Array


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_spectra(rng: np.random.Generator, bands: int, count: int) -> Array:
    """`(count, bands)` skewed and shouldered lines with a peak of 1, in one stretch of bands."""
    span = bands * log_uniform(rng, 0.08, 0.85)
    start = rng.uniform(0.04 * bands, 0.96 * bands - span)
    # Fluorescence trails towards the red, that is towards band 0; the reverse is kept as a rarity.
    red = -1 if rng.random() < 0.85 else 1
    spectra = np.empty((count, bands))
    for spectrum in spectra:
        width = max(span * log_uniform(rng, 0.025, 0.25), 0.5)
        offset = red * (np.arange(bands) - start - span * rng.random()) / width
        tail = rng.uniform(1, 2.2)
        spectrum[:] = _line(offset, tail, rng.uniform(1.3, 2.2))
        for order in range(1, rng.integers(1, 4)):
            shoulder = (offset - order * rng.uniform(1.8, 4)) / rng.uniform(0.8, 2)
            spectrum += rng.uniform(0.1, 0.6) ** order * _line(shoulder, tail, 2)
        spectrum /= spectrum.max()
        if rng.random() < 0.5:  # Published spectra end where their measurement did.
            spectrum[spectrum < log_uniform(rng, 0.003, 0.06)] = 0
    return spectra


def _line(offset: Array, tail: float, power: float) -> Array:
    return np.asarray(np.exp(-0.5 * np.abs(np.where(offset > 0, offset / tail, offset)) ** power))


def filter_transmission(rng: np.random.Generator, light: Array) -> Array:
    """Laser notches, and perhaps an edge filter, placed where the spectrum `light` is bright."""
    band = np.arange(len(light))
    chance = light / light.sum()
    spread = np.sqrt(chance @ (band - chance @ band) ** 2)
    transmission = np.ones(len(light))
    for centre in rng.choice(band, rng.integers(1, 5), p=chance):
        half_width = max(spread * rng.uniform(0.03, 0.15), 0.4)
        inside = expit((half_width - np.abs(band - centre)) / rng.uniform(0.15, 0.6))
        transmission *= 1 - rng.uniform(0.8, 1) * inside
    if rng.random() < 0.5:
        low, high = chance @ band + spread * rng.uniform(1, 2.5, 2) * (-1, 1)
        transmission *= expit((band - low + 1) * 3) * expit((high + 1 - band) * 3)
    return transmission
