"""From an iterate to feasible primal and dual points, whose values bracket the optimum."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...operators.working import Working
from .problem import Problem, l1_norm, multiplier

# Aim this far inside the constraint, so that rounding in the synthesis cannot cross it.
INSIDE = 1 - 1e-10
# A dual violation is corrected by this multiple of itself, over its coefficient's measured share.
# The second number is added to that share, to keep the correction finite.
_OVERSHOOT, _LEAST_COVERAGE = 1.1, 0.02


class Candidate(NamedTuple):
    """Feasible coefficients, on the working set of `problem`."""

    problem: Problem
    x: list[Tensor]
    l1: float
    residual: float


def feasible_primal(whole: Problem, levels: list[Working], x: list[Tensor]) -> Candidate:
    """`x` if it meets the constraint, or else its projection on it."""
    problem = replace(whole, levels=levels)
    measured = problem.measure(x)
    if (residual := problem.residual(measured)) <= whole.radius * INSIDE:
        return Candidate(problem, x, l1_norm(x), residual)
    miss = whole.mean - measured
    if whole.radius > 0:
        mu = multiplier(whole.weight * miss**2, whole.weight, whole.radius * INSIDE, 0, 1e-12)
        miss *= mu * whole.weight / (1 + mu * whole.weight)
    projected = whole.correlate(miss)
    for full, level, part in zip(projected, levels, x, strict=True):
        full += level.table(part).view(-1)
    return Candidate(whole, projected, l1_norm(projected), whole.residual(measured + miss))


def lower_bound(problem: Problem, y: Tensor, pulls: list[Tensor], coupled: bool) -> float:
    """The dual objective at `y`, scaled down until it is feasible. `pulls` is `Ψᵀ (Aᵀ y + v)`.

    Unless the levels are `coupled`, each is scaled by itself.
    """
    peaks = [max(-float(low), float(high), 1) for low, high in map(torch.aminmax, pulls)]
    scaled = y.to(torch.float64, copy=True)
    for at, peak in zip(problem.slots, peaks, strict=True):
        scaled[at] /= max(peaks) if coupled else peak
    return max(problem.dual_value(scaled), 0)


def polished(
    problem: Problem, y: Tensor, v: Tensor | None
) -> Iterator[tuple[float, Tensor, Tensor | None]]:
    """Yield `(lower bound, y, v)` for ever better dual points, on the working set of `problem`.

    Scaling alone shrinks the whole point to suit its worst violation. But large violations are few,
    and correcting just those first narrows the gap some ten times.
    """
    apart = problem.levels if v is None else []
    gains = [_OVERSHOOT / (level.coverage(y) + _LEAST_COVERAGE) for level in apart]
    while True:
        pulls = problem.correlate(y, v)
        yield lower_bound(problem, y, pulls, v is not None), y, v
        excess = [torch.nn.functional.softshrink(pull, 1) for pull in pulls]
        if v is None:
            for part, gain in zip(excess, gains, strict=True):
                part *= gain
        else:
            v = (v - problem.synthesise(excess)).relu_()
        y = y - problem.measure(excess)
