"""Batches and errors for the low-rank network."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from spfti_torch.core.algebra import power
from spfti_torch.core.bases import spectral_matrix
from spfti_torch.core.quality import COVERAGE, INTERVAL
from spfti_torch.methods.graph import Graph
from spfti_torch.methods.lowrank.whitening import whiten
from spfti_torch.subspace.fit import fit_subspace
from spfti_torch.subspace.slots import Slots
from spfti_torch.subspace.spectra import atoms

from .module import Score
from .scenes import TRAINING, Key, Scenes

Example = dict[str, Tensor]
_PER_PATTERN = ("pull", "gain")
# The chances that the network has been round 0, 1 or 2 times before the round that it learns from.
_ROUNDS_BEFORE = (0.45, 0.4, 0.15)
# The error is learned in this many bands, and along this many mixtures of bands, as a dye's map is.
_BANDS, _MIXTURES = 8, 4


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
        inputs, colour = whiten(subspace.images(slots), subspace.prior, subspace.spectra.folded)
        spectra = (
            colour.T @ subspace.spectra.folded @ spectral_matrix(layout.bands, layout.interferogram)
        )
        pixels = cube.reshape(layout.bands, -1).astype(np.float64)
        ideal = np.linalg.pinv(spectra.T, 1e-6) @ pixels
        energy = max(np.sum(pixels**2), 1e-12)
        rng, light = self._scenes.generator(key, 3), np.linalg.norm(spectra, axis=0) + 1e-30
        bands = rng.choice(layout.bands, _BANDS, p=light / light.sum())
        mixtures = spectra @ rng.standard_normal((layout.bands, _MIXTURES))
        probes = np.hstack([spectra[:, bands], mixtures]).T
        arrays = inputs | {
            "probes": probes / (np.linalg.norm(probes, axis=1, keepdims=True) + 1e-30),
            "target": ideal.reshape(inputs["start"].shape) - inputs["start"],
            "metric": power(spectra @ spectra.T / energy, 0.5),
            "floor": np.sum((pixels - spectra.T @ ideal) ** 2) / energy,
        }
        return {name: torch.tensor(array, dtype=torch.float32) for name, array in arrays.items()}

    def batch(self, keys: list[Key]) -> list[tuple[Example, int]]:
        """Each example, with the number of rounds that come before the one that counts."""
        if keys[0].stream != TRAINING:
            return [(self._example(key), 1) for key in keys]
        batch = []
        for key in keys:
            rng = self._scenes.generator(key, 2)
            example = turned(
                self._example(Key(TRAINING, key.number % self._scenes.recipe.bank)), rng
            )
            batch.append((example, int(rng.choice(len(_ROUNDS_BEFORE), p=_ROUNDS_BEFORE))))
        return batch

    def score(self, network: Graph, batch: list[tuple[Example, int]]) -> Score:
        errors, losses = [], []
        for example, before in batch:
            output = _output(network, example, before)
            miss = (output[:, 0] - example["target"]).flatten(1)
            errors.append((example["metric"] @ miss).square().sum() + example["floor"])
            if output.shape[1] > 1:
                losses.append(interval_loss(example["probes"], miss.detach(), output[:, 1:]))
        return Score(torch.stack(errors), sum(losses) / len(batch))


def _output(network: Graph, example: Example, rounds_before: int) -> Tensor:
    inputs = [example[name] for name in network.inputs if name in example]
    if "guess" not in network.inputs:
        return network.forward(*inputs)[:, None]  # type: ignore[no-any-return]
    guess, warm = torch.zeros_like(example["start"]), example["start"].new_zeros(1)
    with torch.no_grad():
        for _ in range(rounds_before):
            guess, warm = network(*inputs, guess, warm)[:, 0], torch.ones_like(warm)
    return network(*inputs, guess, warm)  # type: ignore[no-any-return]


def interval_loss(probes: Tensor, miss: Tensor, doubt: Tensor) -> Tensor:
    """Least where `INTERVAL` standard errors hold `COVERAGE` of the errors along each probe."""
    own, factors = doubt[:, 0].flatten(1), doubt[:, 1:].flatten(2).transpose(0, 1)
    variance = probes.square() @ own.square() + (probes @ factors).square().sum(0)
    excess = ((probes @ miss).square() + 1e-12).log() - (INTERVAL**2 * variance + 1e-12).log()
    return torch.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean()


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
