"""Feasible points for nonnegative BPDN: cubes `≥ 0` that meet the residual constraint."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...core.errors import InputError
from .certificate import INSIDE, Candidate
from .problem import Problem, l1_norm

_MOST_ITERATIONS = 5000
_CHECK_EVERY = 5
# A slot of the median weight is pulled this share of the way to its mean, with this relaxation.
_TRUST, _RELAXATION = 0.6, 1.8
# The search is in single precision unless the radius is below this share of the readings.
_COARSE = 1e-3
# The search ends this far inside the radius, or once the later half of it has lowered the residual
# by less than these factors, inside the radius and outside.
_WELL_INSIDE, _STALLED_INSIDE, _STALLED_OUTSIDE = 0.9, 0.97, 0.999
# The least radius, as a share of the readings. With epsilon = 0 the two constraint sets only touch,
# so both cannot be met more closely than this.
_TOUCHING = 1e-7


def reachable_radius(problem: Problem) -> float:
    return max(problem.radius * INSIDE, _TOUCHING * problem.residual(0 * problem.mean))


def _candidate(problem: Problem, cube: Tensor) -> Candidate:
    x = problem.analyse(cube)
    return Candidate(problem, x, l1_norm(x), problem.residual(problem.measure(x)))


def find_anchor(problem: Problem, floor: float, may_go_on: Callable[[], bool]) -> Candidate:
    """Find a nonnegative cube well inside the constraint, by Douglas–Rachford on the residual.

    Raises:
        InputError: The residual stays above the radius. `floor` is for its message.
    """
    radius = reachable_radius(problem)
    coarse = radius > _COARSE * problem.residual(0 * problem.mean)
    exact, problem = problem, problem.to(torch.float32) if coarse else problem
    trust = problem.weight / (problem.weight + (1 / _TRUST - 1) * problem.weight.median())
    point = problem.synthesise(problem.correlate(problem.mean))
    history: list[float] = []
    best = _candidate(problem, point.relu())
    for number in range(1, _MOST_ITERATIONS):
        miss = problem.mean - problem.measure(problem.analyse(point.abs()))
        point.lerp_(
            problem.synthesise(problem.correlate(trust * miss)).add_(point.relu()), _RELAXATION
        )
        if number % _CHECK_EVERY:
            continue
        best = min(best, _candidate(problem, point.relu()), key=lambda found: found.residual)
        history.append(best.residual)
        stalled = len(history) > 5 and best.residual > history[len(history) // 2 - 1] * (
            _STALLED_INSIDE if best.residual <= radius else _STALLED_OUTSIDE
        )
        if best.residual <= _WELL_INSIDE * radius or stalled or not may_go_on():
            break
    best = _candidate(exact, exact.synthesise([part.double() for part in best.x]).relu_())
    if best.residual > radius:
        least = math.hypot(best.residual * problem.residual_unit, math.sqrt(floor))
        raise InputError(
            "no nonnegative cube was found within epsilon; the smallest epsilon found to be "
            f"feasible is {least * 1.00001:.6g}"
        )
    return best


def nonnegative_primal(problem: Problem, cube: Tensor, anchor: Candidate) -> Candidate:
    """Clip the cube at 0, then move towards `anchor` as little as meets the constraint."""
    radius = reachable_radius(problem)
    clipped = _candidate(problem, cube.relu_())
    if clipped.residual <= radius:
        return clipped
    safe = [part.to(cube.dtype) for part in anchor.x]
    near, far = problem.measure(clipped.x), problem.measure(safe)
    low, share = 0.0, 1.0
    for _ in range(40):
        middle = (low + share) / 2
        inside = problem.residual(near.lerp(far, middle)) <= radius
        low, share = (low, middle) if inside else (middle, share)
    mixed = [own.lerp(other, share) for own, other in zip(clipped.x, safe, strict=True)]
    return Candidate(problem, mixed, l1_norm(mixed), problem.residual(near.lerp(far, share)))
