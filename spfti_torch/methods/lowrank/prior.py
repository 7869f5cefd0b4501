"""The learned spatial prior of `lowrank`, alternating with exact data consistency.

A step is `z ← z + CNN(z)`, then the `x` that minimises `‖y − A x‖² + ‖x − z‖²` in the metrics of
the noise and of the Gaussian prior (H. Aggarwal, M. Mani and M. Jacob, "MoDL", IEEE TMI 38, 2019).

Tensors are `(components, features, side, side)`. Every component goes through the same weights, and
they meet only in sums of products. So any number of them may come in any order, and flipping one's
sign flips its output and nothing else: the network need not learn that a basis is arbitrary.
"""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, pad, relu, softsign

from ...core.arrays import Array
from ...core.bases import hadamard_matrix
from ...operators import Kronecker
from ..graph import Graph, Perceptron

_CONTEXT = 9
_DETAILS, _GUIDED = 6, 2


def _total(x: Tensor) -> Tensor:
    return x.sum(0, keepdim=True)


def _compress(x: Tensor) -> Tensor:
    return x * (1 + x.abs()).rsqrt()


def _linear(inputs: int, outputs: int, size: int = 1, dilation: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, 1, dilation * (size // 2), dilation, bias=False)


class _Look(nn.Module):
    """Local details of the images, and how far each strays from the colours around it."""

    outputs = 2 * _DETAILS + _GUIDED + 1

    def __init__(self) -> None:
        super().__init__()
        fall = torch.tensor([0.3, 0.7, 1, 0.7, 0.3]) ** 2
        bump = torch.outer(fall, fall)
        filters = 0.15 * torch.randn(2 * _DETAILS, 1, 5, 5) * bump
        filters[: _DETAILS + _DETAILS // 2, 0, 2, 2] += 0.6
        filters[_DETAILS : _DETAILS + _DETAILS // 2] = filters[: _DETAILS // 2] * 0.1 + bump / 4
        self.filters = nn.Parameter(filters)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        # The images' level may be hundreds of times their error, so details must be free of it.
        smooth = _DETAILS + _DETAILS // 2
        free = self.filters - self.filters.mean((2, 3), keepdim=True)
        filters = torch.cat([free[:_DETAILS], self.filters[_DETAILS:smooth], free[smooth:]])
        detail, guide = conv2d(pad(images, (2, 2, 2, 2), "replicate"), filters).chunk(2, 1)
        strength = _total(guide * guide) + 1
        unit = guide * strength.rsqrt()
        along = _total(unit * detail)
        stray = detail - unit * along
        # A guided filter: each detail, less its local regression on the detail of the brightness.
        own, light = detail[:, :_GUIDED], along[:, :_GUIDED]
        slope = avg_pool2d(own * light, 3, 1, 1) / (avg_pool2d(light * light, 3, 1, 1) + 1)
        signed = _compress(torch.cat([detail, stray, own - slope * light], 1))
        unsigned = torch.cat([strength.log() * 0.25, _compress(along)], 1)
        return torch.cat([signed, unit[:, :1]], 1), unsigned


class _Mix(nn.Module):
    """Linear filters of each component, gated by what all components show at that place."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.wide, self.point = _linear(width, width, 3, dilation), _linear(width, width)
        self.gather = nn.Conv2d(width, 2 * width, 1)
        self.think = nn.Conv2d(2 * width, 2 * width, 3, padding=1)
        self.shared_gate, self.own_gate = _linear(2 * width, width), _linear(width, width)
        self.context = Perceptron(_CONTEXT, width, 2 * width)
        self.merge = _linear(width, width)

    def forward(self, state: Tensor, shared: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        wide, point = self.wide(state), self.point(state)
        product = softsign(wide * point)
        shared = shared + self.think(relu(shared + self.gather(_total(product))))
        bias, carry = self.context(context)[..., None, None].chunk(2, 1)
        gate = (self.own_gate(product) + self.shared_gate(shared) + bias).tanh()
        return state + self.merge(gate * point + (carry + gate) * wide), shared


class _Step(nn.Module):
    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.look = _Look()
        self.read, self.read_pull = _linear(_Look.outputs, width), _linear(2, width, 3)
        self.read_shared = nn.Conv2d(2 * _DETAILS, 2 * width, 1)
        self.mixes = nn.ModuleList(_Mix(width, 1 + n % 2) for n in range(depth))
        self.write = Perceptron(_CONTEXT, width, width)

    def forward(
        self, images: Tensor, pull: Tensor, context: Tensor, memory: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        signed, unsigned = self.look(images)
        state = self.read(signed) + self.read_pull(_compress(pull) * 3)
        shared = self.read_shared(unsigned)
        if memory is not None:
            state, shared = state + 0.5 * memory[0], shared + 0.5 * memory[1]
        for mix in self.mixes:
            state, shared = mix(state, shared, context)
        change = (state * self.write(context)[..., None, None]).sum(1) * 0.25
        return change, (state, shared)


class UnrolledPrior(Graph):
    """From the inputs of `whitening` to a correction of the images `start`."""

    limits: ClassVar = {"steps": 16, "depth": 8, "width": 128}
    inputs: ClassVar = {
        "start": ("components", "side", "side"),
        "pull": (2, "components", "side", "side"),
        "gain": (2, "components", "components", "side", "side"),
        "hadamard": ("side", "side"),
        "context": ("components", _CONTEXT),
    }

    def __init__(self, steps: int, depth: int, width: int) -> None:
        super().__init__(steps=steps, depth=depth, width=width)
        self.steps = nn.ModuleList(_Step(width, depth) for _ in range(steps))

    def forward(
        self, start: Tensor, pull: Tensor, gain: Tensor, hadamard: Tensor, context: Tensor
    ) -> Tensor:
        patterns = Kronecker([hadamard, hadamard])
        # `start` is itself an exact step, from zero images.
        correction, memory = torch.zeros_like(start), None
        consistency = patterns.adjoint(pull)
        for number, step in enumerate(self.steps):
            if number:
                moved = (gain * patterns.forward(correction)).sum(2)
                consistency = patterns.adjoint(pull - moved)
                correction = correction + consistency[0]
            images = (start + correction)[:, None]
            change, memory = step(images, consistency.transpose(0, 1), context, memory)
            correction = correction + change
        return correction

    @staticmethod
    def examples(rng: np.random.Generator) -> list[dict[str, Array]]:
        examples = []
        for count, side in ((3, 8), (1, 32), (7, 16), (2, 4)):
            example = {
                "start": rng.normal(3, 2, (count, side, side)),
                "pull": rng.normal(0, 0.5, (2, count, side, side)),
                "gain": rng.random((2, count, count, side, side)) / count,
                "hadamard": hadamard_matrix(side),
                "context": rng.normal(0, 0.5, (count, _CONTEXT)),
            }
            examples.append({name: a.astype(np.float32) for name, a in example.items()})
        return examples
