"""Batches and errors for the ISTA network."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from spfti_torch.core.bases import haar_matrix, hadamard_2d
from spfti_torch.core.subbands import between_bases
from spfti_torch.methods.graph import Graph
from spfti_torch.methods.ista.levels import walk

from .module import Score
from .scenes import Key, Scenes


class Task:
    def __init__(self, scenes: Scenes) -> None:
        self._scenes = scenes

    def batch(self, keys: list[Key]) -> dict[str, Any]:
        """Scenes of one layout, as `(batch, side², bands)`."""
        layout = self._scenes.layout(keys[0])
        members = []
        for cube, folded in (self._scenes.draw(key, layout) for key in keys):
            spectra = hadamard_2d(cube).reshape(layout.bands, -1).T @ haar_matrix(layout.bands).T
            grids = folded.by_pattern(folded.mean), folded.by_pattern(folded.weight)
            members.append([*grids, between_bases(spectra.astype(np.float32), layout.side)])
        mean, weight, truth = torch.tensor(np.stack(members, 1))
        return {
            "mean": mean,
            "weight": weight,
            "truth": truth,
            "interferogram": layout.interferogram,
        }

    def score(self, network: Graph, batch: dict[str, Any]) -> Score:
        truth: Tensor = batch["truth"]
        blocks = walk(
            network, batch["mean"], batch["weight"], batch["interferogram"], truth.new_tensor
        )
        errors = [(found - truth[:, at]).square().flatten(1).sum(1) for at, found in blocks]
        return Score(torch.stack(errors).sum(0) / truth.square().sum((1, 2)).clamp_min(1e-12))
