"""The fitted scenes that the low-rank network trains on.

Fitting a scene costs many times a step on it. So each fit is used again and again, and is kept on
disk until the run ends, which lets a run resume without fitting anew.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from spfti_torch.core.arrays import Array
from spfti_torch.core.atomic import write_bytes
from spfti_torch.display.progress import Count
from spfti_torch.methods.lowrank.whitening import whiten

from .beliefs import Fitted, fitted
from .scenes import TRAINING, Key, Scenes

Example = dict[str, Tensor]
# The bank's folder within the run's, and the scenes in each of its files.
FOLDER, SHELF = "bank", 50


def example_of(scene: Fitted) -> Example:
    """The network's inputs, and the truth.

    A correction `c` leaves this share of the cube's energy as its error:
    `‖spectraᵀ (c − target)‖² + floor`.
    """
    inputs, colour = whiten(scene.images, scene.prior, scene.folded)
    pixels = scene.cube.reshape(len(scene.cube), -1).astype(np.float64)
    spectra, energy = colour.T @ scene.spectra, max(np.sum(pixels**2), 1e-12)
    ideal = np.linalg.pinv(spectra.T, 1e-6) @ pixels
    arrays = inputs | {
        "target": ideal.reshape(inputs["start"].shape) - inputs["start"],
        "spectra": spectra / energy**0.5,
        "floor": np.sum((pixels - spectra.T @ ideal) ** 2) / energy,
    }
    return tensors(arrays)


def tensors(arrays: dict[str, Array]) -> Example:
    return {name: torch.tensor(a, dtype=torch.float32).contiguous() for name, a in arrays.items()}


def shelf(scenes: Scenes, numbers: range, folder: Path | None) -> list[Example]:
    """These training scenes, from their file in `folder` if it is there and whole."""
    path = folder and folder / f"{numbers.start}-{numbers.stop}.safetensors"
    if path is not None and path.is_file():
        try:
            found: dict[int, Example] = defaultdict(dict)
            for name, tensor in load(path.read_bytes()).items():
                number, field = name.split()
                found[int(number)][field] = tensor
            return [found[number] for number in numbers]
        except (SafetensorError, ValueError):
            pass
    examples = [example_of(fitted(scenes, Key(TRAINING, number))) for number in numbers]
    if path is not None:
        path.parent.mkdir(exist_ok=True)
        pairs = zip(numbers, examples, strict=True)
        write_bytes(path, save({f"{n} {name}": t for n, own in pairs for name, t in own.items()}))
    return examples


def load_bank(scenes: Scenes) -> list[Example]:
    """The recipe's `bank` of scenes, or as many as the run would see once."""
    recipe, examples = scenes.recipe, list[Example]()
    size, count = min(recipe.bank, recipe.steps * recipe.batch), Count("scenes fitted", 10)
    folder = scenes.folder and scenes.folder / FOLDER
    try:
        count(0, size)
        for first in range(0, size, SHELF):
            examples += shelf(scenes, range(first, min(first + SHELF, size)), folder)
            count(len(examples), size)
    finally:
        count.close()
    return examples
