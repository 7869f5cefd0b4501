"""The layers of the learned priors of checkpoint versions 1 and 2.

Tensors are `(components, features, side, side)`. Every component goes through the same weights, and
they meet only in sums of products. So any number of them may come in any order, and flipping one's
sign flips its output and nothing else: the network need not learn that a basis is arbitrary.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, pad, relu, softsign

from ..base import CONTEXT, Perceptron

_DETAILS, _GUIDED, _COLOURS = 6, 2, 8
Memory = tuple[Tensor, Tensor]


def total(x: Tensor) -> Tensor:
    return x.sum(0, keepdim=True)


def compress(x: Tensor) -> Tensor:
    return x * (1 + x.abs()).rsqrt()


def linear(inputs: int, outputs: int, size: int = 1, dilation: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, 1, dilation * (size // 2), dilation, bias=False)


class _Look(nn.Module):
    """Extracts the images' local details, and how far each departs from the local colour."""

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
        strength = total(guide * guide) + 1
        unit = guide * strength.rsqrt()
        along = total(unit * detail)
        stray = detail - unit * along
        # A guided filter: each detail, less its local regression on the detail of the brightness.
        own, light = detail[:, :_GUIDED], along[:, :_GUIDED]
        slope = avg_pool2d(own * light, 3, 1, 1) / (avg_pool2d(light * light, 3, 1, 1) + 1)
        signed = compress(torch.cat([detail, stray, own - slope * light], 1))
        unsigned = torch.cat([strength.log() * 0.25, compress(along)], 1)
        return torch.cat([signed, unit[:, :1]], 1), unsigned


class _Mix(nn.Module):
    """Linear filters of each component, gated by what all components show at that place."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.wide, self.point = linear(width, width, 3, dilation), linear(width, width)
        self.gather = nn.Conv2d(width, 2 * width, 1)
        self.think = nn.Conv2d(2 * width, 2 * width, 3, padding=1)
        self.shared_gate, self.own_gate = linear(2 * width, width), linear(width, width)
        self.context = Perceptron(CONTEXT, width, 2 * width)
        self.merge = linear(width, width)

    def forward(self, state: Tensor, shared: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        wide, point = self.wide(state), self.point(state)
        product = softsign(wide * point)
        shared = shared + self.think(relu(shared + self.gather(total(product))))
        bias, carry = self.context(context)[..., None, None].chunk(2, 1)
        gate = (self.own_gate(product) + self.shared_gate(shared) + bias).tanh()
        return state + self.merge(gate * point + (carry + gate) * wide), shared


class _Survey(nn.Module):
    """A global layer: it pools colours over the whole field, and applies them at each pixel."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.read, self.gates = linear(width, 3 * _COLOURS), nn.Conv2d(2 * width, 2 * _COLOURS, 1)
        self.write = linear(_COLOURS, width)
        nn.init.zeros_(self.write.weight)

    def forward(self, state: Tensor, shared: Tensor) -> Tensor:
        left, right, value = self.read(state).flatten(2).transpose(0, 1).chunk(3)
        vote, use = self.gates(shared).flatten(2).transpose(0, 1).chunk(2)
        moment = (left * vote.sigmoid()) @ right.mT / left.shape[-1]
        moment = moment * ((moment * moment).sum((1, 2), keepdim=True) + 1e-4).rsqrt()
        found = ((moment @ value) * use.tanh()).transpose(0, 1).unflatten(2, state.shape[2:])
        return state + self.write.forward(found)


class Step(nn.Module):
    """One denoising step, which returns the images' update and features for the next step."""

    def __init__(self, width: int, depth: int, survey: bool) -> None:
        super().__init__()
        self.look = _Look()
        self.read, self.read_pull = linear(_Look.outputs, width), linear(2, width, 3)
        self.read_shared = nn.Conv2d(2 * _DETAILS, 2 * width, 1)
        self.mixes = nn.ModuleList(_Mix(width, 1 + n % 2) for n in range(depth))
        self.write = Perceptron(CONTEXT, width, width)
        self.survey = _Survey(width) if survey else None

    def forward(
        self, images: Tensor, pull: Tensor, context: Tensor, memory: Memory | None
    ) -> tuple[Tensor, Memory]:
        signed, unsigned = self.look(images)
        state = self.read(signed) + self.read_pull(compress(pull) * 3)
        shared = self.read_shared(unsigned)
        if memory is not None:
            state, shared = state + 0.5 * memory[0], shared + 0.5 * memory[1]
        if self.survey is not None:
            state = self.survey(state, shared)
        for mix in self.mixes:
            state, shared = mix(state, shared, context)
        change = (state * self.write(context)[..., None, None]).sum(1) * 0.25
        return change, (state, shared)


class ErrorHead(nn.Module):
    """The head that predicts each pixel's error, as `(components, 1 + FACTORS, side, side)`.

    Its covariance is the first feature's square on the diagonal, plus the others' outer products.
    """

    FACTORS = 2

    def __init__(self, outer: int, width: int) -> None:
        super().__init__()
        self.read, self.read_shared = linear(outer, width), nn.Conv2d(2 * outer, 2 * width, 1)
        self.step = Step(width, 1, survey=False)
        self.left, self.right = linear(width, width), linear(width, width)
        self.sizes, self.context = nn.Conv2d(2 * width, width, 1), Perceptron(CONTEXT, width, width)
        self.write = nn.Conv2d(width, 1 + 2 * self.FACTORS, 1)
        self.factors = linear(width, self.FACTORS)

    def forward(self, images: Tensor, pull: Tensor, context: Tensor, memory: Memory) -> Tensor:
        memory = self.read(memory[0]), self.read_shared(memory[1])
        change, (state, shared) = self.step(images, pull, context, memory)
        own = compress(self.left(state) * (self.right(state) + change[:, None]))
        hidden = relu(own + self.sizes(shared) + self.context(context)[..., None, None])
        sizes = self.write(hidden)
        scales = ((sizes[:, : 1 + self.FACTORS] * 0.2).tanh() * 5 - 1).exp()
        # An error in the brightness alone lies along the pixel's own colour.
        colour = images * (total(images * images) + 1).rsqrt()
        factors = compress(self.factors(state)) + colour * (sizes[:, 1 + self.FACTORS :] + 1)
        return torch.cat([scales[:, :1], scales[:, 1:] * factors], 1)
