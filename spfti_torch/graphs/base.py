"""What the networks' graphs share. A graph is the part of a method that is exported to ONNX."""

from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ..core.arrays import Array
from ..core.errors import LimitError, check_integer

# How many numbers describe each image to a low-rank graph.
CONTEXT = 9
# Energies are relative to the largest reading's square; this is below what float32 resolves.
TINY = 1e-14


def floored(energy: Tensor) -> Tensor:
    """Keep an energy above 0, so that it can be divided by."""
    # Not `+ TINY`: the exporter's optimiser takes so small a number for 0, and drops it.
    return energy.clamp(min=TINY)


def single_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Return a context that turns autocast off, since it would round away the images' errors."""
    kind = like.device.type
    return torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else nullcontext()


class Graph(nn.Module):
    """An exportable network from named float32 arrays of variable size to one array.

    Attributes:
        inputs: The arguments of `forward`, in order, each with its axes. A number is a fixed size.
        limits: The arguments of the constructor, each with its largest value.
        version: The format version of its checkpoints.
    """

    inputs: ClassVar[dict[str, tuple[str | int, ...]]]
    limits: ClassVar[dict[str, int]]
    version: ClassVar[int] = 1

    def __init__(self, **architecture: int) -> None:
        super().__init__()
        for name, value in architecture.items():
            check_integer(name, value, 1)
            if value > self.limits[name]:
                raise LimitError(f"{name} is {value}, past the limit of {self.limits[name]}")

    @staticmethod
    def examples(rng: np.random.Generator) -> list[dict[str, Array]]:
        """Inputs of several sizes to check an export on. The first has distinct sizes above 1."""
        raise NotImplementedError


class Perceptron(nn.Module):
    """A multilayer perceptron on the last axis, initialised to output 0."""

    def __init__(self, *sizes: int) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes[:-1]))
        self.last = nn.Linear(sizes[-2], sizes[-1])
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.hidden:
            x = layer(x).tanh()
        return self.last.forward(x)
