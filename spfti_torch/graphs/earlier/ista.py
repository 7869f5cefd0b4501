"""The ISTA of checkpoint version 1, on one spatial level of Haar coefficients (see `levels`).

ISTA minimises `½ ‖y − A Ψ x‖² + λ ‖x‖₁` by a gradient step and a soft threshold. A layer here is

    x ← soft(x + (A Ψ)ᵀ (step · (y − A Ψ x)), threshold) + momentum · x

whose step, thresholds and momentum are learned functions of ratios of energies. So one set of
weights serves every size, sampling ratio, SNR and unit. Tensors are
`(batch, subbands, rows, cols, bands)`.

K. Gregor and Y. LeCun, "Learning fast approximations of sparse coding", ICML 2010.
"""

from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, hardtanh

from ...core.arrays import Array
from ...core.bases import fused_spectral_matrix, hadamard_matrix
from ...operators import Kronecker
from ..base import TINY, Graph, Perceptron, floored

_PIXELS = (1, 2, 3)


def _log(ratio: Tensor) -> Tensor:
    return (ratio + 1e-6).log() * 0.25


def _stack(*features: Tensor) -> Tensor:
    return torch.stack(features, -1)


def _per_band(values: Tensor) -> Tensor:
    return values[:, None, None, None, :]


class _Problem(NamedTuple):
    """What stays fixed through the layers. `target` is `trust * mean`.

    `transform` is `A Ψ` on the whole folded grid, and `overlap` the squares of its spectral matrix.
    """

    target: Tensor
    trust: Tensor
    transform: Kronecker
    overlap: Tensor
    fill: Tensor
    noise: Tensor
    power: Tensor
    frequency_features: Tensor
    row_features: Tensor
    parent_pixels: Tensor


class _Layer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.step = Perceptron(6, width, 2)
        self.row = Perceptron(10, width, width, 6)
        self.pixel = Perceptron(5, width, 1)

    def forward(self, problem: _Problem, x: Tensor | None) -> Tensor:
        residual = problem.target
        if x is not None:
            residual = residual - problem.trust * problem.transform.forward(x)
        power = floored((residual * residual).mean(_PIXELS))
        state = _stack(_log(power / problem.noise), _log(power / problem.power))
        step = self.step(torch.cat([state, problem.frequency_features], -1)).sigmoid()
        # A frequency that few patterns have measured takes a longer step.
        gain = 2 * step[..., 0] * (-step[..., 1] * problem.fill.log()).exp()
        back = problem.transform.adjoint(_per_band(gain) * residual)
        moved = back if x is None else x + back

        # The step's own variance in each spectral row is the natural unit of its threshold.
        overlap = problem.overlap
        spread = floored((gain**2 * power) @ overlap)
        energy = moved * moved
        row_energy = floored(energy.mean(_PIXELS))
        state = _stack(
            _log(row_energy / spread) * 2,
            _log(row_energy / row_energy.mean(1, keepdim=True)),
            _log(spread / spread.mean(1, keepdim=True)),
            _log(((gain**2 * problem.noise) @ overlap) / spread),
            (gain * problem.fill) @ overlap,
            (spread / (row_energy + spread)) * 4 - 1,
        )
        row = self.row(torch.cat([state, problem.row_features], -1))
        bounded = (row * 0.25).tanh() * 4

        # Rows that hold signal vote on how bright each pixel is.
        votes = (bounded[..., 4:] * 2).exp() * (row_energy / (row_energy + 4 * spread))[..., None]
        votes = votes / floored(votes.sum(1, keepdim=True) * (row_energy + spread)[..., None])
        bright = (energy.flatten(1, 3) @ votes).reshape(*energy.shape[:-1], 2)
        siblings = bright[..., 0].mean(1, keepdim=True)
        around = avg_pool2d(siblings, 3, 1, 1, count_include_pad=False)
        state = _stack(
            bright[..., 0],
            bright[..., 1],
            siblings.expand_as(problem.parent_pixels),
            around.expand_as(problem.parent_pixels),
            problem.parent_pixels,
        )
        pixel = ((self.pixel((state + 1e-3).log() * 0.5) * 0.25).tanh() * 4).exp()

        threshold = _per_band(spread.sqrt() * bounded[..., 0].exp()) * pixel
        # Soft thresholding takes away this part.
        removed = hardtanh(moved / threshold) * threshold
        mix = row[..., 1:4].tanh()
        out: Tensor = _per_band(1 + mix[..., 0]) * moved - _per_band(1 + mix[..., 1]) * removed
        return out if x is None else out + _per_band(mix[..., 2]) * x


class UnrolledIsta(Graph):
    """Unrolled ISTA from one level's measured slots to its Haar coefficients, per batch member."""

    limits: ClassVar = {"layers": 12, "width": 256}
    inputs: ClassVar = {
        "mean": ("batch", "subbands", "rows", "cols", "bands"),
        "weight": ("batch", "subbands", "rows", "cols", "bands"),
        "spectral": ("bands", "bands"),
        "left": ("rows", "rows"),
        "right": ("cols", "cols"),
        "parent_rows": ("batch", "bands"),
        "parent_pixels": ("batch", "subbands", "rows", "cols"),
    }

    def __init__(self, layers: int, width: int) -> None:
        super().__init__(layers=layers, width=width)
        self.trust = Perceptron(3, width, 1)
        self.layers = nn.ModuleList(_Layer(width) for _ in range(layers))

    def forward(
        self,
        mean: Tensor,
        weight: Tensor,
        spectral: Tensor,
        left: Tensor,
        right: Tensor,
        parent_rows: Tensor,
        parent_pixels: Tensor,
    ) -> Tensor:
        scale = mean.abs().amax((1, 2, 3, 4), keepdim=True)
        unit = torch.where(scale > 0, scale, 1.0)
        mean, weight = mean / unit, (weight * unit * unit).clamp(max=1 / TINY)
        share = 1 / torch.ones_like(parent_pixels).sum(_PIXELS)[:, None]
        fill = weight.sign().mean(_PIXELS) + share / 2
        # Fewer pixels make every average here less certain.
        noise_share = share.sqrt().expand_as(fill) * 4
        power = floored((mean * mean).mean(_PIXELS) / fill)
        snr = _log(power * weight.mean(_PIXELS) / fill)
        typical = power + fill / (weight.mean(_PIXELS) + 1e-3)
        prior = (
            self.trust(_stack(_log(fill), snr, noise_share))[..., 0].tanh() * -4
        ).exp() / typical
        total = weight + _per_band(prior)
        trust = weight / total
        target = trust * mean
        noise = floored((trust / total).mean(_PIXELS))
        trusted = trust.mean(_PIXELS) + share / 2
        overlap = spectral**2
        problem = _Problem(
            *(target, trust, Kronecker([left, right, spectral]), overlap),
            fill=trusted,
            noise=noise,
            power=floored((target * target).mean(_PIXELS)),
            frequency_features=_stack(_log(fill), _log(trusted), snr, noise_share),
            row_features=_stack(
                _log(parent_rows), _log(trusted @ overlap), (snr * fill) @ overlap, noise_share
            ),
            parent_pixels=parent_pixels,
        )
        x: Tensor | None = None
        for layer in self.layers:
            x = layer(problem, x)
        assert x is not None
        return x * scale

    @staticmethod
    def examples(rng: np.random.Generator) -> list[dict[str, Array]]:
        examples = []
        for shape in ((2, 3, 4, 8, 16), (1, 1, 1, 16, 64), (1, 3, 16, 16, 32), (1, 1, 1, 1, 2)):
            weight = rng.poisson(0.5, shape) * 30.0
            example = {
                "mean": rng.standard_normal(shape) * (weight > 0),
                "weight": weight,
                "spectral": fused_spectral_matrix(shape[4], "real"),
                "left": hadamard_matrix(shape[2]),
                "right": hadamard_matrix(shape[3]),
                "parent_rows": rng.random((shape[0], shape[4])),
                "parent_pixels": rng.random(shape[:4]),
            }
            examples.append({name: a.astype(np.float32) for name, a in example.items()})
        return examples
