"""The paper's ε: the 95th percentile of `‖D n‖` over 100 draws of the slots and the noise."""

from functools import lru_cache

import numpy as np

from ..core.arrays import Array
from ..core.noise import find_noise, noise_bound, parts
from ..instrument.acquisition import Acquisition
from ..sampling.densities import SHELL_DENSITIES, shell_pmf

DRAWS = 100


def monte_carlo_epsilon(acquisition: Acquisition, density: str | None) -> float:
    """BPDN's noise bound ε, with `D = diag(p^−½)` of `density`, or the identity for None."""
    if density not in (None, *SHELL_DENSITIES) and acquisition.probability is not None:
        # A systematic draw hardly varies, so this scan's slots can replace the random draws.
        return noise_bound(acquisition, find_noise(acquisition), 1 / acquisition.probability)
    n_opd, side = acquisition.n_opd, acquisition.shape[1]
    unit = _unit_epsilon(density, n_opd, side, len(acquisition), parts(acquisition))
    return unit * find_noise(acquisition).rms


@lru_cache(maxsize=64)
def _unit_epsilon(density: str | None, n_opd: int, side: int, readings: int, split: int) -> float:
    chance: Array
    mass: Array
    if density is None:
        chance = mass = np.ones(1)
    else:
        table = shell_pmf(density, n_opd, side)
        chance, mass = table.ravel(), (table * (2 * np.arange(side) + 1)).ravel()
    rng = np.random.default_rng(0)
    norms: list[float] = []
    for _ in range(DRAWS):
        # Slots of one shell share their p, so a draw needs only how many readings fall in each
        # shell and their noise energy, a chi-square. Its cost does not grow with the readings.
        energy = rng.gamma(split * rng.multinomial(readings, mass) / 2, 2 / split)
        norms.append(np.sqrt(np.sum(energy / chance)))
    return float(np.percentile(norms, 95))
