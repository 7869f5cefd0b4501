"""Vector total variation of the components' images, in place of the learned prior.

It minimises the readings' misfit plus `weight · Σ ‖W ∇x‖_*` by the Chambolle–Pock algorithm. At
each pixel `∇x` holds the components' forward differences along the rows and the columns. Its
nuclear norm favours edges that the components share. `W` evens out the components' sizes in
part, so that a dim dye is smoothed about as much as a bright one.

J. Duran, M. Moeller, C. Sbert and D. Cremers, "Collaborative total variation", SIAM J. Imaging Sci.
9, 2016.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.algebra import congruent, inverse, power
from ...core.arrays import Array
from ...core.subbands import as_patterns, as_pixels, level_slices
from ...subspace.images import Images
from ..classical.penalised import NO_EFFORT, STRETCH, Effort, deadline_of, run
from ..options import Options

# `W` is the fine detail's covariance to this power. The weight is this number, times the rank, over
# the detail's size, as for a Laplace prior. Both were tuned on synthetic cells.
_EVENING, _WEIGHT = -0.35, 1.1
_RELAXATION = 1.8


@dataclass
class Variation:
    """A total variation solver. After a call, `used` is its weight and `effort` its iterations."""

    weight: float | None
    tolerance: float
    max_iterations: int
    deadline: float
    used: float = 0.0
    effort: Effort = NO_EFFORT

    @classmethod
    def of(cls, options: Options, scale: float) -> "Variation":
        """Build the solver from the options, for readings that were divided by `scale`."""
        weight = options.weight and options.weight * scale
        return cls(weight, options.tolerance, options.max_iterations, deadline_of(options))

    def __call__(self, images: Images, prior: Array, folded: Array) -> Array:
        """Return the regularised images' Hadamard coefficients. See `refine_images`."""
        start = as_pixels(images.mean)
        moment = np.einsum("rsp,sp->rp", images.normal, images.mean)
        for at, covariance in zip(level_slices(start.shape[1]), prior, strict=True):
            moment[:, at] += power(covariance, -1) @ images.mean[:, at]
        metric, size = colour_metric(prior, folded)
        self.used, back = self.weight or _WEIGHT * len(folded) / size, np.linalg.inv(metric)
        x = np.tensordot(metric, start, 1)
        changes = _iterate(x, congruent(back.T, images.normal), back.T @ moment, self.used, size)
        self.effort = run(changes, self.tolerance, self.max_iterations, self.deadline)
        return np.asarray(back @ as_patterns(x))


def colour_metric(prior: Array, folded: Array) -> tuple[Array, float]:
    """Return `W`, scaled to keep the strongest detail as it is, and the detail's RMS after `W`."""
    root = power(folded @ folded.T, 0.5)
    detail = root @ (prior[-1] + prior[-2:][0] / 4) @ root
    evening = power(detail / np.linalg.norm(detail, 2), _EVENING)
    return evening @ root, float(np.sqrt(np.trace(evening @ detail @ evening)))


def _iterate(
    found: Array, normal: Array, moment: Array, weight: float, size: float
) -> Iterator[float]:
    """Run Chambolle–Pock on `found` in place, and yield its relative change every `STRETCH`."""
    tau = size / weight / np.sqrt(8) / 2
    solver = inverse(normal + np.eye(len(found))[..., None] / tau)
    x, p = found.copy(), np.zeros((2, *found.shape))
    while True:
        start = found.copy()
        for _ in range(STRETCH):
            pulled = x / tau + np.diff(p[0], axis=1, prepend=0) + np.diff(p[1], axis=2, prepend=0)
            found[:] = as_pixels(np.einsum("rsp,sp->rp", solver, moment + as_patterns(pulled)))
            ahead, moved = (2 * found - x) / (8 * tau), p.copy()
            moved[0, :, :-1] += np.diff(ahead, axis=1)
            moved[1, ..., :-1] += np.diff(ahead, axis=2)
            x += _RELAXATION * (found - x)
            p += _RELAXATION * (_clipped(moved, weight) - p)
        yield float(np.linalg.norm(found - start) / (np.linalg.norm(found) + 1e-300))


def _clipped(pair: Array, most: float) -> Array:
    """Each pixel's `(2, components)` matrix, with its singular values cut down to `most`."""
    (first, mixed), (_, second) = np.einsum("arij,brij->abij", pair, pair)
    mean, half = (first + second) / 2, (first - second) / 2
    apart = np.hypot(half, mixed) + 1e-300
    large, small = (most / np.sqrt(np.maximum(mean + s * apart, most**2)) for s in (1, -1))
    even, uneven = (large + small) / 2, (large - small) / (2 * apart)
    matrix = np.array(
        [[even + uneven * half, uneven * mixed], [uneven * mixed, even - uneven * half]]
    )
    return np.asarray(np.einsum("abij,brij->arij", matrix, pair))
