"""Batches and errors for a user's own module."""

from typing import Any

import torch
from torch import nn

from spfti_torch.core.errors import InputError
from spfti_torch.networks.loading import as_tensors

from .module import Score
from .scenes import Key, Scenes


class Task:
    """Scores a user's module on one scene at a time, since each has its own slots."""

    def __init__(self, scenes: Scenes) -> None:
        self._scenes = scenes

    def batch(self, keys: list[Key]) -> list[Any]:
        scenes = (self._scenes.measured(key, self._scenes.layout(key)) for key in keys)
        return [(as_tensors(scan), torch.tensor(cube)[None]) for cube, scan in scenes]

    def score(self, network: nn.Module, batch: list[Any]) -> Score:
        errors = []
        for arguments, truth in batch:
            if (cube := network(*arguments)).shape != truth.shape:
                raise InputError(f"the network gave {tuple(cube.shape)}, not {tuple(truth.shape)}")
            errors.append((cube - truth).square().sum() / truth.square().sum().clamp_min(1e-12))
        return Score(torch.stack(errors))
