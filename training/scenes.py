"""Cubes and their acquisitions, each fixed by its key alone.

No draw depends on an earlier one, so a resumed run sees what an uninterrupted one would.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spfti_torch.core.acquisition import Acquisition
from spfti_torch.core.arrays import Array
from spfti_torch.core.folding import Folded
from spfti_torch.core.geometry import opd_count
from spfti_torch.core.noise import find_noise, fold_by_precision
from spfti_torch.sampling.densities import SHELL_DENSITIES
from spfti_torch.simulation.cubes import synthetic_cube
from spfti_torch.simulation.ideal import noise_sigma, unit_noise
from spfti_torch.simulation.instrument import simulate
from spfti_torch.simulation.spectra import log_uniform

from .material import Material
from .recipe import Recipe

TRAINING, VALIDATION = 0, 1
_DENSITY_CHANCES = (0.8, 0.07, 0.07, 0.03, 0.03)


class Key(NamedTuple):
    stream: int
    number: int


class Layout(NamedTuple):
    bands: int
    side: int
    interferogram: str


class Scene(NamedTuple):
    """`cube` is in the units of `folded`."""

    cube: Array
    folded: Folded


@dataclass(frozen=True)
class Scenes:
    """Synthetic scenes, or scenes from a user's `material`."""

    recipe: Recipe
    material: Material | None = None

    def generator(self, key: Key, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.recipe.seed, *key, purpose])

    def layout(self, key: Key) -> Layout:
        rng = self.generator(key, 0)
        bands, side = self.recipe.shapes[rng.integers(len(self.recipe.shapes))]
        if self.material is not None:
            bands, side = self.material.shape(side)
        return Layout(bands, side, "complex" if rng.random() < 0.25 else "real")

    def measured(self, key: Key, layout: Layout) -> tuple[Array, Acquisition]:
        rng = self.generator(key, 1)
        if self.material is None:
            cube = synthetic_cube(layout.bands, layout.side, seed=int(rng.integers(2**62)))
        else:
            cube = self.material.draw(rng, layout.bands, layout.side)
        return cube, self._measure(rng, cube, layout)

    def draw(self, key: Key, layout: Layout) -> Scene:
        cube, acquisition = self.measured(key, layout)
        folded, scale = fold_by_precision(acquisition, find_noise(acquisition))
        return Scene(cube / (scale or 1), folded)

    def _measure(self, rng: np.random.Generator, cube: Array, layout: Layout) -> Acquisition:
        slots = opd_count(layout.bands, layout.interferogram) * layout.side**2
        clean = simulate(
            cube,
            ratio=max(log_uniform(rng, *self.recipe.ratio), 1 / slots),
            snr=np.inf,
            seed=int(rng.integers(2**62)),
            density=str(rng.choice(SHELL_DENSITIES, p=_DENSITY_CHANCES)),
            interferogram=layout.interferogram,
        )
        snr = rng.uniform(*self.recipe.snr)
        sigma = np.full(len(clean), noise_sigma(cube, layout.interferogram, snr))
        if rng.random() < 0.15:  # Photon noise is strongest near zero path difference.
            sigma *= np.sqrt(1 + rng.uniform(0, 3) / (1 + np.abs(clean.opd)))
        noise = unit_noise(len(clean), layout.interferogram, rng)
        return replace(clean, value=clean.value + sigma * noise, sigma=sigma)
