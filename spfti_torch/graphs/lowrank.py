"""The learned spatial prior of `lowrank`, alternating with exact data consistency.

A step is `z ← z + CNN(z)`, then the `x` that minimises `‖y − A x‖² + ‖x − z‖²` in the metrics of
the noise and of the Gaussian prior (H. Aggarwal, M. Mani and M. Jacob, "MoDL", IEEE TMI 38, 2019).

The CNN sees the images of `channels`, at half the side. Each goes through the same weights, and
they meet only in means, so any number may come in any order. Its features gate linear filters of
the images, which suits details of any strength.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, pad, pixel_shuffle, relu

from ..core.arrays import Array
from ..core.bases import hadamard_matrix
from ..operators import Kronecker
from .base import CONTEXT, Graph, single_precision

_SUMMARY = 32
# Details are divided by their local mean square to this power, which keeps edges within range.
_EVENING = 0.3


def _conv(inputs: int, outputs: int, size: int, stride: int = 1, gain: float = 1.0) -> nn.Conv2d:
    layer = nn.Conv2d(inputs, outputs, size, stride, (size - stride + 1) // 2)
    nn.init.normal_(layer.weight, 0, gain / math.sqrt(inputs * size**2))
    assert layer.bias is not None
    nn.init.zeros_(layer.bias)
    return layer


class _Batch:
    """Operations across each scene's channels, on `(scenes · channels, n, rows, cols)` features.

    Torch is fastest with the features last in memory. An exported graph has one scene, and ONNX
    Runtime chooses its own layout.
    """

    def __init__(self, scenes: int) -> None:
        self._scenes = scenes

    def laid_out(self, x: Tensor) -> Tensor:
        return x if self._scenes == 1 else x.contiguous(memory_format=torch.channels_last)

    def _apart(self, x: Tensor) -> Tensor:
        return torch.unflatten(x.permute(0, 2, 3, 1), 0, (self._scenes, -1))

    def mean(self, x: Tensor) -> Tensor:
        if self._scenes == 1:
            return x.mean(0, keepdim=True)
        return self._apart(x).mean(1).permute(0, 3, 1, 2)

    def each(self, join: Callable[[Tensor, Tensor], Tensor], x: Tensor, shared: Tensor) -> Tensor:
        if self._scenes == 1:
            return join(x, shared)
        return join(self._apart(x), self._apart(shared)).flatten(0, 1).permute(0, 3, 1, 2)


class _Block(nn.Module):
    """A residual block of each channel, shifted and gated by a wider view of all of them."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _conv(width, width, 3, gain=1.4), _conv(width, width, 3, gain=0.5)
        self.down, self.wide = _conv(width, width, 2, 2), _conv(width, width, 3, gain=1.4)
        self.up = _conv(width, width, 1)
        self.shift, self.gate = _conv(width, width, 1, gain=0.5), _conv(width, width, 1, gain=0.5)

    def forward(self, state: Tensor, batch: _Batch) -> Tensor:
        shared = batch.mean(active := relu(state))
        wide = self.up(relu(self.wide(relu(self.down(shared)))))
        shared = shared + interpolate(wide, scale_factor=2.0)
        inner = relu(batch.each(torch.add, self.first(active), self.shift(shared)))
        return state + self.second.forward(
            batch.each(torch.mul, inner, 1 + self.gate(shared).tanh())
        )


class _Step(nn.Module):
    """One denoising step, which returns each channel's update and features for the next step."""

    def __init__(self, width: int, filters: int) -> None:
        super().__init__()
        fall = torch.tensor([0.1, 0.4, 1, 1, 0.4, 0.1])
        self.filters = nn.Parameter(0.25 * torch.randn(filters, 1, 6, 6) * torch.outer(fall, fall))
        self.look = _conv(3, filters, 4, 2, gain=1.5)
        self.read, self.context = _conv(2 * filters, width, 1), nn.Linear(_SUMMARY, width)
        self.block = _Block(width)
        self.own = _conv(width, 2 * filters, 1, gain=0.3)
        self.give, self.take = (_conv(width, filters, 1, gain=0.3) for _ in range(2))
        self.write = _conv(width + 3 * filters, 4, 1, gain=0.05)

    def forward(
        self, shown: Tensor, context: Tensor, state: Tensor | None, batch: _Batch
    ) -> tuple[Tensor, Tensor]:
        """Run the step. `shown` stacks each channel's image and two data-consistency updates."""
        with single_precision(shown):
            free = self.filters - self.filters.mean((2, 3), keepdim=True)
            images = pad(shown[:, :1], (2, 2, 2, 2), "replicate")
            detail = batch.laid_out(conv2d(images, free, stride=2))
            detail = detail * (1 + (detail * detail).mean(1, keepdim=True)) ** -_EVENING
            small = shown * shown.new_tensor([0.2, 3, 3])[:, None, None]
        seen = self.look(batch.laid_out(small * (1 + small.abs()).rsqrt()))
        linear = torch.cat([detail := detail.to(seen.dtype), seen], 1)
        new = self.read(linear) + self.context(context)[..., None, None]
        features: Tensor = self.block(new if state is None else state + new, batch)
        # One channel's detail guides the others, where their edges coincide.
        guide = batch.mean(detail * (1 + self.give(features).tanh()))
        guided = batch.each(torch.mul, self.take(features).tanh(), guide)
        change = self.write(torch.cat([features, self.own(features).tanh() * linear, guided], 1))
        return pixel_shuffle(change.to(shown.dtype), 2), features


class _ErrorHead(nn.Module):
    """The head that predicts each channel's error per pixel: two deviations, two shared factors."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.read, self.look = _conv(width, width, 1), _conv(1, width, 4, 2)
        self.context, self.block = nn.Linear(CONTEXT + 1, width), _Block(width)
        self.write = _conv(width, 24, 1, gain=0.1)

    def forward(self, images: Tensor, context: Tensor, state: Tensor, batch: _Batch) -> Tensor:
        level = self.look(batch.laid_out((1 + images * images).log() * 0.25))
        state = self.read(state) + level + self.context(context)[..., None, None]
        raw = pixel_shuffle(self.write(relu(self.block(state, batch))).to(images.dtype), 2)
        sizes = ((raw[:, :4] * 0.2).tanh() * 5 - 1).exp()
        # An error in the brightness alone lies along the pixel's own colour.
        colour = batch.each(torch.mul, images, (batch.mean(images * images) + 1).rsqrt())
        factors = torch.cat([colour * (raw[:, 4:5] + 0.5), raw[:, 5:].tanh()], 1)
        return torch.cat([sizes[:, :2], sizes[:, 2:] * factors], 1)


def _mixed(matrix: Tensor, images: Tensor) -> Tensor:
    return (matrix @ images.flatten(matrix.dim() - 1)).reshape(images.shape)


class ChannelPrior(Graph):
    """The unrolled CNN prior, which returns a correction of the images `start`, and its error.

    Its inputs come from `whitening` and `channels`. With `warm` 1 it continues from an earlier
    correction `guess`. Otherwise both are 0. The output is `(components, 5, side, side)`: the
    correction, then the features of `_ErrorHead`. In torch all inputs but `hadamard` may have a
    leading axis of scenes.
    """

    version: ClassVar = 3
    limits: ClassVar = {"steps": 16, "width": 128, "filters": 64}
    inputs: ClassVar = {
        "start": ("components", "side", "side"),
        "pull": (2, "components", "side", "side"),
        "gain": (2, "components", "components", "side", "side"),
        "hadamard": ("side", "side"),
        "context": ("components", CONTEXT),
        "view": ("components", "components"),
        "back": ("components", "components"),
        "guess": ("components", "side", "side"),
        "warm": (1,),
    }

    def __init__(self, steps: int, width: int, filters: int) -> None:
        super().__init__(steps=steps, width=width, filters=filters)
        self.summary = nn.Linear(CONTEXT + 1, _SUMMARY)
        self.steps = nn.ModuleList(_Step(width, filters) for _ in range(steps))
        self.strides = nn.Parameter(torch.zeros(2 * steps))
        self.error = _ErrorHead(width)

    def forward(
        self,
        start: Tensor,
        pull: Tensor,
        gain: Tensor,
        hadamard: Tensor,
        context: Tensor,
        view: Tensor,
        back: Tensor,
        guess: Tensor,
        warm: Tensor,
    ) -> Tensor:
        batch, side = _Batch(len(start) if start.dim() == 4 else 1), start.shape[-1]
        context = torch.cat([context, warm[..., None] + 0 * context[..., :1]], -1).flatten(0, -2)
        summary, patterns = self.summary(context).tanh(), Kronecker([hadamard, hadamard])
        strides = 5 * self.strides.view(-1, 2) + self.strides.new_tensor([1, 0])
        correction, state = guess, None
        for step, stride in zip(self.steps, strides, strict=True):
            with single_precision(start):
                explained = (gain * patterns(correction)[..., None, None, :, :, :]).sum(-3)
                soft, firm = patterns.adjoint(pull - explained).unbind(-4)
                moved = stride[0] * soft + stride[1] * firm
                # `start` is itself an exact step, from zero images.
                correction = correction + (
                    warm[..., None, None] * moved if state is None else moved
                )
                shown = _mixed(view, torch.stack([start + correction, soft, firm], -3))
            change, state = step(shown := shown.reshape(-1, 3, side, side), summary, state, batch)
            with single_precision(start):
                correction = correction + _mixed(back.mT, change.reshape(start.shape))
        assert state is not None
        # Learning the error must not change the images.
        error = self.error((shown[:, :1] + change).detach(), context, state.detach(), batch)
        error = error.reshape(*start.shape[:-2], -1, side, side)
        return torch.cat([correction.unsqueeze(-3), error], -3)

    @staticmethod
    def examples(rng: np.random.Generator) -> list[dict[str, Array]]:
        examples = []
        for count, side, warm in ((3, 16, 1), (1, 32, 0), (7, 8, 1), (2, 4, 0)):
            view = np.linalg.qr(rng.standard_normal((count, count)))[0]
            example = {
                "start": rng.normal(3, 2, (count, side, side)),
                "pull": rng.normal(0, 0.5, (2, count, side, side)),
                "gain": rng.random((2, count, count, side, side)) / count,
                "hadamard": hadamard_matrix(side),
                "context": rng.normal(0, 0.5, (count, CONTEXT)),
                "view": view,
                "back": 0.9 * view,
                "guess": rng.normal(0, 0.5, (count, side, side)) * warm,
                "warm": np.full(1, warm),
            }
            examples.append({name: a.astype(np.float32) for name, a in example.items()})
        return examples
