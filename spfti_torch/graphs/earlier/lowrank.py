"""The learned priors of checkpoint versions 1 and 2, which still load and train.

They unroll the same steps as `graphs/lowrank.py`, on the components as they are.
"""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ...core.arrays import Array
from ...core.bases import hadamard_matrix
from ...operators import Kronecker
from ..base import CONTEXT, Graph
from .blocks import ErrorHead, Memory, Step

_LIMITS = {"steps": 16, "depth": 8, "width": 128}
_INPUTS: dict[str, tuple[str | int, ...]] = {
    "start": ("components", "side", "side"),
    "pull": (2, "components", "side", "side"),
    "gain": (2, "components", "components", "side", "side"),
    "hadamard": ("side", "side"),
    "context": ("components", CONTEXT),
}


def _unroll(
    steps: nn.ModuleList, inputs: tuple[Tensor, ...], guess: Tensor, warm: Tensor | float
) -> tuple[Tensor, Tensor, Memory]:
    """Run the steps. Return the correction, the last data-consistency updates and the features."""
    start, pull, gain, hadamard, context = inputs
    patterns, correction, memory = Kronecker([hadamard, hadamard]), guess, None
    for number, step in enumerate(steps):
        consistency = patterns.adjoint(pull - (gain * patterns.forward(correction)).sum(2))
        # `start` is itself an exact step, from zero images.
        correction = correction + (consistency[0] if number else warm * consistency[0])
        shown = consistency.transpose(0, 1)
        change, memory = step((start + correction)[:, None], shown, context, memory)
        correction = correction + change
    assert memory is not None
    return correction, shown, memory


class FirstPrior(Graph):
    """The prior of version 1, from the inputs of `whitening` to a correction of `start`."""

    limits: ClassVar = _LIMITS
    inputs: ClassVar = _INPUTS

    def __init__(self, steps: int, depth: int, width: int) -> None:
        super().__init__(steps=steps, depth=depth, width=width)
        self.steps = nn.ModuleList(Step(width, depth, survey=False) for _ in range(steps))

    def forward(
        self, start: Tensor, pull: Tensor, gain: Tensor, hadamard: Tensor, context: Tensor
    ) -> Tensor:
        inputs = start, pull, gain, hadamard, context
        return _unroll(self.steps, inputs, torch.zeros_like(start), 0.0)[0]

    @staticmethod
    def examples(rng: np.random.Generator) -> list[dict[str, Array]]:
        return [
            {name: example[name] for name in _INPUTS} for example in UnrolledPrior.examples(rng)
        ]


class UnrolledPrior(Graph):
    """The prior of version 2, which can continue from a correction `guess` and predicts its error.

    `warm` is 1 with a guess. With none, both are 0. The output is
    `(components, features, side, side)`: the correction, then the features of `ErrorHead`.
    """

    version: ClassVar = 2
    limits: ClassVar = _LIMITS | {"doubt": 128}
    inputs: ClassVar = _INPUTS | {"guess": ("components", "side", "side"), "warm": (1,)}

    def __init__(self, steps: int, depth: int, width: int, doubt: int) -> None:
        super().__init__(steps=steps, depth=depth, width=width, doubt=doubt)
        self.steps = nn.ModuleList(Step(width, depth, survey=True) for _ in range(steps))
        self.when_warm = nn.Parameter(torch.zeros(CONTEXT))
        self.doubt = ErrorHead(width, doubt)

    def forward(
        self,
        start: Tensor,
        pull: Tensor,
        gain: Tensor,
        hadamard: Tensor,
        context: Tensor,
        guess: Tensor,
        warm: Tensor,
    ) -> Tensor:
        inputs = start, pull, gain, hadamard, context + 4 * warm * self.when_warm
        correction, shown, (state, shared) = _unroll(self.steps, inputs, guess, warm)
        # Learning the error must not change the images.
        images, memory = (start + correction.detach())[:, None], (state.detach(), shared.detach())
        doubt = self.doubt(images, shown.detach(), inputs[-1].detach(), memory)
        return torch.cat([correction[:, None], doubt], 1)

    @staticmethod
    def examples(rng: np.random.Generator) -> list[dict[str, Array]]:
        examples = []
        for count, side, warm in ((3, 8, 1), (1, 32, 0), (7, 16, 1), (2, 4, 0)):
            example = {
                "start": rng.normal(3, 2, (count, side, side)),
                "pull": rng.normal(0, 0.5, (2, count, side, side)),
                "gain": rng.random((2, count, count, side, side)) / count,
                "hadamard": hadamard_matrix(side),
                "context": rng.normal(0, 0.5, (count, CONTEXT)),
                "guess": rng.normal(0, 0.5, (count, side, side)) * warm,
                "warm": np.full(1, warm),
            }
            examples.append({name: a.astype(np.float32) for name, a in example.items()})
        return examples
