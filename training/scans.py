"""How a training scene is measured: its plan, its noise and its instrument."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from spfti_torch.calibration.driver import calibrate
from spfti_torch.core.arrays import Array
from spfti_torch.core.errors import InputError
from spfti_torch.core.geometry import band_wavelengths, opd_count, reference_opd_step
from spfti_torch.core.noise import find_noise
from spfti_torch.instrument.acquisition import Acquisition
from spfti_torch.instrument.model import Instrument
from spfti_torch.planning.acquiring import simulate_two_passes
from spfti_torch.sampling.densities import SHELL_DENSITIES, TWO_PASSES
from spfti_torch.simulation.defects import PRESETS
from spfti_torch.simulation.ideal import noise_sigma, unit_noise
from spfti_torch.simulation.instrument import Bench, simulate
from spfti_torch.simulation.spectra import log_uniform

from .recipe import Recipe

# With no `plans` in the recipe, these are the chances of `SHELL_DENSITIES`.
_SHELL_CHANCES = (0.8, 0.07, 0.07, 0.03, 0.03)


def measure(
    recipe: Recipe,
    rng: np.random.Generator,
    cube: Array,
    interferogram: str,
    instrument: Instrument | None = None,
) -> Acquisition:
    n_opd, pixels = opd_count(len(cube), interferogram), cube.shape[1] ** 2
    low, high = (max(end, (recipe.least_readings or 0) / n_opd) for end in recipe.ratio)
    draw: dict[str, Any] = {
        "ratio": max(log_uniform(rng, low, high), 1 / (n_opd * pixels)),
        "seed": int(rng.integers(2**62)),
    }
    draw |= _plan(recipe, rng, cube, interferogram)
    snr = rng.uniform(*recipe.snr)
    bench = Bench()
    if instrument is not None:  # Plans are drawn for the reference step, so its own is left out.
        own = replace(instrument, bands=len(cube), side=cube.shape[1], opd_step_nm=None)
        bench = Bench.of(instrument=own)
    elif recipe.benches and interferogram == "real" and rng.random() < recipe.benches:
        bench, snr = _random_bench(rng, cube, snr)
    if bench.given() or draw["density"] == TWO_PASSES:
        # A plan may be too small for its references, for two passes, or to show its own noise.
        with suppress(InputError):
            return _calibrated(cube, bench, snr, draw)
    if draw["density"] == TWO_PASSES:
        draw["density"] = "designed"
    clean = simulate(cube, snr=np.inf, interferogram=interferogram, **draw)
    sigma = noise_sigma(cube, interferogram, snr) * _unevenness(recipe, rng, clean)
    noise = unit_noise(len(clean), interferogram, rng)
    return replace(clean, value=clean.value + sigma * noise, sigma=sigma)


def _calibrated(cube: Array, bench: Bench, snr: float, draw: dict[str, Any]) -> Acquisition:
    if draw["density"] == TWO_PASSES:
        scan = simulate_two_passes(cube, bench, draw["ratio"], snr, draw["seed"])
    else:
        scan = simulate(cube, snr=snr, **draw, **bench.given())
    scan = calibrate(scan).acquisition
    return replace(scan, sigma=find_noise(scan).sigma)


def _plan(
    recipe: Recipe, rng: np.random.Generator, cube: Array, interferogram: str
) -> dict[str, Any]:
    if recipe.plans is None:
        return {"density": str(rng.choice(SHELL_DENSITIES, p=_SHELL_CHANCES))}
    odds = np.array([*recipe.plans.values()])
    density = str(rng.choice([*recipe.plans], p=odds / odds.sum()))
    if density == TWO_PASSES and interferogram != "real":
        density = "designed"
    if density != "designed" or rng.random() < 0.3:
        return {"density": density}
    # Most users know roughly where their sample emits.
    light = np.cumsum(cube.sum(axis=(1, 2), dtype=float))
    first, last = np.searchsorted(light, light[-1] * np.array([0.01, 0.99]))
    nm = band_wavelengths(len(cube), interferogram, reference_opd_step(interferogram))[1:]
    ends = nm[np.clip([last - 1, first - 1], 0, len(nm) - 1)] * rng.uniform((0.8, 1.01), (1, 1.25))
    return {"density": density, "wavelengths_nm": tuple(ends)}


def _random_bench(rng: np.random.Generator, cube: Array, snr: float) -> tuple[Bench, float]:
    """Draw a bench and its detector's SNR, which is higher where photons make the noise."""
    patterns = str(rng.choice(["hadamard", "split", "binary"], p=[0.6, 0.2, 0.2]))
    defects, photons = None, None
    if rng.random() < 0.5:
        defects = {name: size * rng.uniform(0, 1.5) for name, size in PRESETS["typical"].items()}
    if defects is None or rng.random() < 0.3:
        all_on = cube.sum(dtype=float) / np.sqrt(cube.size)
        photons = float(all_on / noise_sigma(cube, "real", snr)) ** 2
        snr += rng.uniform(3, 20)
    return Bench.of(patterns=patterns, photons=photons, defects=defects), snr


def _unevenness(recipe: Recipe, rng: np.random.Generator, scan: Acquisition) -> Array:
    """Each reading's sigma, as a multiple of the detector's."""
    factor = np.ones(len(scan))
    if rng.random() < 0.15:  # Photon noise is strongest near zero path difference.
        factor *= np.sqrt(1 + rng.uniform(0, 3) / (1 + np.abs(scan.opd)))
    if recipe.benches and rng.random() < recipe.benches / 2:  # Scans of unlike noise, merged.
        factor[rng.random(len(scan)) < rng.uniform(0.05, 0.6)] *= log_uniform(rng, 2, 50)
    return factor
