"""Cubes and their acquisitions, each fixed by its key alone.

No draw depends on an earlier one, so a resumed run sees what an uninterrupted one would.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spfti_torch.core.arrays import Array
from spfti_torch.core.folding import Folded
from spfti_torch.core.noise import find_noise, fold_by_precision
from spfti_torch.instrument.acquisition import Acquisition
from spfti_torch.instrument.model import Instrument
from spfti_torch.simulation.cubes import DRIFTING, culture_cube, synthetic_cube

from .material import Material
from .recipe import Recipe
from .scans import measure

TRAINING, VALIDATION = 0, 1


class Key(NamedTuple):
    stream: int
    number: int


class Layout(NamedTuple):
    bands: int
    side: int
    interferogram: str


class Scene(NamedTuple):
    """A true cube and its folded readings, in the same units."""

    cube: Array
    folded: Folded


@dataclass(frozen=True)
class Scenes:
    """Synthetic scenes, or scenes from a user's `material`. `folder` is the run's."""

    recipe: Recipe
    material: Material | None = None
    folder: Path | None = None

    @property
    def instrument(self) -> Instrument | None:
        return None if self.material is None else self.material.instrument

    def generator(self, key: Key, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.recipe.seed, *key, purpose])

    def layout(self, key: Key) -> Layout:
        rng = self.generator(key, 0)
        bands, side = self.recipe.shapes[rng.integers(len(self.recipe.shapes))]
        if self.material is not None:
            bands, side = self.material.shape(side)
        is_complex = rng.random() < 0.25 and self.instrument is None
        return Layout(bands, side, "complex" if is_complex else "real")

    def cube(self, rng: np.random.Generator, layout: Layout) -> Array:
        lifelike = bool(self.recipe.cultures and rng.random() < self.recipe.cultures)
        if self.material is not None and (self.material.cubes or self.material.spectra):
            return self.material.draw(rng, layout.bands, layout.side, lifelike)
        if lifelike:
            return culture_cube(rng, layout.bands, layout.side, self.recipe.drifting or DRIFTING)
        return synthetic_cube(layout.bands, layout.side, seed=int(rng.integers(2**62)))

    def measured(self, key: Key, layout: Layout) -> tuple[Array, Acquisition]:
        rng = self.generator(key, 1)
        cube = self.cube(rng, layout)
        return cube, measure(self.recipe, rng, cube, layout.interferogram, self.instrument)

    def draw(self, key: Key, layout: Layout) -> Scene:
        cube, acquisition = self.measured(key, layout)
        folded, scale = fold_by_precision(acquisition, find_noise(acquisition))
        return Scene(cube / (scale or 1), folded)
