"""Batches and errors for the low-rank network."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from spfti_torch.core.algebra import power
from spfti_torch.core.bases import spectral_matrix
from spfti_torch.methods.graph import Graph
from spfti_torch.methods.lowrank.fit import fit_subspace
from spfti_torch.methods.lowrank.slots import Slots
from spfti_torch.methods.lowrank.spectra import atoms
from spfti_torch.methods.lowrank.whitening import whiten

from .scenes import TRAINING, Key, Scenes

Example = dict[str, Tensor]
_PER_PATTERN = ("pull", "gain")


class Task:
    """Fitting a scene's spectra costs more than a step on it, so each fit is used many times."""

    def __init__(self, scenes: Scenes) -> None:
        self._scenes = scenes
        self._example = lru_cache(maxsize=None)(self._fit)

    def _fit(self, key: Key) -> Example:
        """The squared error of a correction `c` is `‖metric (c − target)‖² + floor`."""
        layout = self._scenes.layout(key)
        cube, folded = self._scenes.draw(key, layout)
        slots = Slots.of(folded)
        subspace = fit_subspace(slots, atoms(layout.bands, layout.interferogram))
        inputs, colour = whiten(
            slots, subspace.images(slots), subspace.prior, subspace.spectra.folded
        )
        spectra = (
            colour.T @ subspace.spectra.folded @ spectral_matrix(layout.bands, layout.interferogram)
        )
        pixels = cube.reshape(layout.bands, -1).astype(np.float64)
        ideal = np.linalg.pinv(spectra.T, 1e-6) @ pixels
        energy = max(np.sum(pixels**2), 1e-12)
        arrays = inputs | {
            "target": ideal.reshape(inputs["start"].shape) - inputs["start"],
            "metric": power(spectra @ spectra.T / energy, 0.5),
            "floor": np.sum((pixels - spectra.T @ ideal) ** 2) / energy,
        }
        return {name: torch.tensor(array, dtype=torch.float32) for name, array in arrays.items()}

    def batch(self, keys: list[Key]) -> list[Example]:
        if keys[0].stream != TRAINING:
            return [self._example(key) for key in keys]
        bank = self._scenes.recipe.bank
        return [
            turned(self._example(Key(TRAINING, key.number % bank)), self._scenes.generator(key, 2))
            for key in keys
        ]

    def errors(self, network: Graph, batch: list[Example]) -> Tensor:
        """Each scene's squared error, as a share of its energy."""
        errors = []
        for example in batch:
            miss = network(*(example[name] for name in network.inputs)) - example["target"]
            errors.append((example["metric"] @ miss.flatten(1)).square().sum() + example["floor"])
        return torch.stack(errors)


def turned(example: Example, rng: np.random.Generator) -> Example:
    """The same scene and scan, mirrored and transposed at random."""
    result, hadamard = dict(example), example["hadamard"]
    for axis in (-2, -1):
        if rng.random() < 0.5:
            # Mirroring an image changes only the signs of its Hadamard coefficients.
            signs = hadamard[-1].sign()
            result["pull"] = result["pull"] * (signs if axis == -1 else signs[:, None])
            result |= {name: result[name].flip(axis) for name in ("start", "target")}
    if rng.random() < 0.5:
        result |= {name: result[name].mT for name in ("start", "target", *_PER_PATTERN)}
    return result
