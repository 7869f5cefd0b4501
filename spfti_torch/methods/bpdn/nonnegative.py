"""Cubes that meet the constraint and are nonnegative as well."""

import math
from collections.abc import Callable

from torch import Tensor

from ...core.errors import InputError
from .certificate import INSIDE, Candidate
from .problem import Problem, l1_norm

_MOST_ITERATIONS = 5000
_CHECK_EVERY = 10
# The search ends this far inside the radius, or once the later half of it has lowered the residual
# by less than these factors, inside the radius and outside.
_WELL_INSIDE, _STALLED_INSIDE, _STALLED_OUTSIDE = 0.7, 0.97, 0.999
# With epsilon = 0 the two sets only touch, and can be met together no more closely than this.
_TOUCHING = 1e-7


def reachable_radius(problem: Problem) -> float:
    return max(problem.radius * INSIDE, _TOUCHING * problem.residual(0 * problem.mean))


def _candidate(problem: Problem, cube: Tensor) -> Candidate:
    x = problem.analyse(cube)
    return Candidate(problem, x, l1_norm(x), problem.residual(problem.measure(x)))


def find_anchor(problem: Problem, floor: float, may_go_on: Callable[[], bool]) -> Candidate:
    """A nonnegative cube well inside the constraint, by splitting on the least residual.

    Raises:
        InputError: The residual stays above the radius. `floor` is for its message.
    """
    radius = reachable_radius(problem)
    stiffness = problem.weight / problem.weight.median()
    trust = stiffness / (stiffness + 0.1)
    point = problem.synthesise(problem.correlate(problem.mean))
    history: list[float] = []
    best = _candidate(problem, point.relu())
    for number in range(1, _MOST_ITERATIONS):
        cube = point.relu()
        miss = problem.mean - problem.measure(problem.analyse(point.abs()))
        point = cube + problem.synthesise(problem.correlate(trust * miss))
        if number % _CHECK_EVERY:
            continue
        best = min(best, _candidate(problem, point.relu()), key=lambda found: found.residual)
        history.append(best.residual)
        stalled = len(history) > 2 and best.residual > history[len(history) // 2 - 1] * (
            _STALLED_INSIDE if best.residual <= radius else _STALLED_OUTSIDE
        )
        if best.residual <= _WELL_INSIDE * radius or stalled or not may_go_on():
            break
    if best.residual > radius:
        least = math.hypot(best.residual * problem.residual_unit, math.sqrt(floor))
        raise InputError(
            "no nonnegative cube was found within epsilon; the smallest epsilon found to be "
            f"feasible is {least * 1.00001:.6g}"
        )
    return best


def nonnegative_primal(problem: Problem, x: list[Tensor], anchor: Candidate) -> Candidate:
    """Clip the cube at 0, then move towards `anchor` as little as meets the constraint."""
    radius = reachable_radius(problem)
    clipped = _candidate(problem, problem.synthesise(x).relu_())
    if clipped.residual <= radius:
        return clipped
    near, far = problem.measure(clipped.x), problem.measure(anchor.x)
    low, share = 0.0, 1.0
    for _ in range(40):
        middle = (low + share) / 2
        inside = problem.residual(near.lerp(far, middle)) <= radius
        low, share = (low, middle) if inside else (middle, share)
    mixed = [own.lerp(other, share) for own, other in zip(clipped.x, anchor.x, strict=True)]
    return Candidate(problem, mixed, l1_norm(mixed), problem.residual(near.lerp(far, share)))
