"""The ideal instrument: signed patterns, a balanced detector and Gaussian noise."""

import numpy as np

from ..core.arrays import Array, Indices
from ..core.bases import to_grid
from ..core.errors import InputError, check_integer
from ..core.folding import opd_taps
from ..core.geometry import opd_count
from ..instrument.acquisition import Acquisition
from ..sampling.densities import draw_slots, reading_count
from ..sampling.designed import Light


def noiseless_values(
    cube: Array, interferogram: str, opd: Indices, row: Indices, col: Indices
) -> Array:
    """The exact value of each slot."""
    grid = to_grid(cube.astype(np.float64), interferogram)
    parts = [tap.gain * grid[tap.row, row, col] for tap in opd_taps(opd, len(cube), interferogram)]
    return np.asarray(parts[0] if interferogram == "real" else parts[0] + 1j * parts[1])


def noise_sigma(cube: Array, interferogram: str, snr: float) -> float:
    """The sigma at which `10 log10(‖cube‖² / (sigma² · slots))` is `snr`."""
    if not snr >= -200:
        raise InputError(f"snr must be a number of dB, -200 or more (inf for no noise), not {snr}")
    slots = opd_count(len(cube), interferogram) * cube.shape[1] ** 2
    return float(np.sqrt(np.sum(np.square(cube, dtype=np.float64)) / slots) * 10 ** (-snr / 20))


def unit_noise(count: int, interferogram: str, rng: np.random.Generator) -> Array:
    """Gaussian noise of variance 1, which complex readings share between their two parts."""
    noise: Array = rng.standard_normal(count)
    if interferogram == "complex":
        noise = (noise + 1j * rng.standard_normal(count)) / np.sqrt(2)
    return noise


def ideal_acquisition(
    cube: Array,
    snr: float,
    light: Light,
    *,
    ratio: float,
    seed: int,
    density: str,
) -> Acquisition:
    """Draw slots in random order, and measure the cube on the ideal instrument with noise."""
    check_integer("seed", seed, 0)
    interferogram = light.interferogram
    n_opd, side = opd_count(len(cube), interferogram), cube.shape[1]
    sigma = noise_sigma(cube, interferogram, snr)
    rng = np.random.default_rng(seed)
    slots = draw_slots(density, n_opd, side, reading_count(ratio, n_opd, side), rng, light)
    noise = unit_noise(len(slots.opd), interferogram, rng)
    return Acquisition(
        shape=(len(cube), side, side),
        value=noiseless_values(cube, interferogram, *slots[:3]) + sigma * noise,
        interferogram=interferogram,
        sigma=sigma,
        opd_step_nm=light.opd_step_nm,
        **slots._asdict(),
    )
