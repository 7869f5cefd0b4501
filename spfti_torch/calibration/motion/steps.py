"""Gauss–Newton steps on the path, in which each of its parts must pass the test of evidence."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve

from ...core.arrays import Array, Indices
from ...core.variances import EVIDENCE
from ..evidence import Equations, updated_variances
from .path import CURVES, Path
from .scene import Scene

# Derivatives are differences over this part of a pixel.
_NUDGE = 0.05
_MOST_JUMPS = 6


def equations_of(scene: Scene, slopes: Array) -> Equations:
    """The normal equations for `(readings, n)` derivatives, with the images projected out.

    What a few images leave of one pattern is alike in all its readings, and so says less than as
    much noise would. The scatter of the patterns' own scores shows how much less (P. Huber's
    sandwich), and the equations are weakened by that. That residual can also imitate a shift of
    the whole image, so they are weakened by the scene's `discount` at least.
    """
    weight, amounts = scene.weight, scene.amounts * scene.contrast[:, None]
    weighted = slopes * weight[:, None]
    shared = np.stack([scene.by_pattern.of(weighted * each[:, None]) for each in amounts.T], 1)
    taken = scene.covariance.transpose(2, 0, 1) @ shared
    normal = weighted.T @ slopes - np.tensordot(shared, taken, ((0, 1), (0, 1)))
    moment = scene.residual @ weighted - np.tensordot(scene.unsolved.T, taken)
    step = np.linalg.solve(normal + np.diag(1 + 0.01 * normal.diagonal()), moment)
    left = (scene.residual - slopes @ step)[:, None]
    own = scene.by_pattern.of(amounts * weight[:, None] * left)
    scores = scene.by_pattern.of(weighted * left) - (own[:, None] @ taken)[:, 0]
    scatter = np.sum(scores**2, axis=0) / (normal.diagonal() + 1e-30)
    excess = max(float(scatter.mean()), scene.discount)
    return Equations(normal / excess, moment / excess)


def _between(time: Array, count: int) -> float:
    """The time midway between the first `count` of the sorted readings and the rest."""
    return float(time[count - 1 : count + 1].mean())


def _likeliest_jump(scene: Scene, slopes: Array) -> float:
    """The likeliest time of a further jump, by a cumulative sum (CUSUM) test on the score."""
    order = np.argsort(scene.scan.time)
    weighted = (slopes * scene.weight[:, None])[order]
    pull = np.cumsum(weighted * scene.residual[order, None], axis=0)
    known = np.cumsum(weighted * slopes[order], axis=0) + 1e-30
    share = known / known[-1]
    odds = (pull - share * pull[-1]) ** 2 / (known[-1] * (share * (1 - share) + 1e-3))
    return _between(scene.scan.time[order], int(odds.sum(axis=1)[:-1].argmax()) + 1)


def retimed(scene: Scene) -> Path:
    """The path with each jump at the time that fits the present images best."""
    path, time, order = scene.path, scene.scan.time, np.argsort(scene.scan.time)
    if not len(path.jumps):
        return path
    shifting, pixels, times = scene.shifting(), scene.pixels, path.jump_times.copy()
    now = shifting.read(pixels)
    for n, size in enumerate(path.jumps):
        sides = np.where(path.knots > times[n], -1, 1)[:, None]
        shifts = shifting.shifts + sides * size
        other = shifting.varied(shifts=shifts, outside=path.lines_outside(shifts)).read(pixels)
        other = scene.residual + now - other
        # Spikes and readings on the wrong side both stand out, so neither may count for too much.
        costs = [np.log1p(x**2 / scene.variance / 8) for x in (scene.residual, other)]
        early = ((costs[1] - costs[0]) * np.where(time > times[n], 1, -1))[order]
        total, middle = np.cumsum(early)[:-1], min(int(np.sum(time <= 0)), len(time) - 1)
        # A jump that may be in mid-scan, as between two passes, leaves the cube where it started.
        is_middle = total[middle - 1] < total.min() + EVIDENCE / 4
        times[n] = _between(time[order], middle if is_middle else int(total.argmin()) + 1)
        times[n] = max(times[n], 1e-9) if is_middle else times[n]
    return replace(path, jump_times=times)


def with_evidence(equations: Equations, now: Array, groups: list[Indices], free: Indices) -> Array:
    """Step from the values `now` to new ones, keeping only the `groups` that have evidence.

    The `free` unknowns need none, and all others become 0.
    """
    equations = Equations(equations.normal, equations.moment + equations.normal @ now)
    tested, sizes = np.concatenate(groups), [len(group) for group in groups]
    rest = equations.marginal(tested, free, equations.root(free, 1.0))
    variances = [float(np.mean(now[group] ** 2)) for group in groups]
    for _ in range(2):
        variances = updated_variances(rest, sizes, sizes, variances)
    each, found = np.zeros((2, len(now)))
    each[tested], each[free] = np.repeat(variances, sizes), 1
    used = np.flatnonzero(each)
    found[used] = cho_solve((equations.root(used, each[used]), True), equations.moment[used])
    return found


def stepped(scene: Scene) -> Path:
    """The path after one Gauss–Newton step. It may gain a jump, or lose any of its parts."""
    path, shifting, pixels = scene.path, scene.shifting(), scene.pixels
    slopes = np.zeros((len(scene.scan), 2))
    for axis, nudge in enumerate(_NUDGE * scene.binning * np.eye(2)):
        more, less = (shifting.varied(shifts=shifting.shifts + x) for x in (nudge, -nudge))
        slopes[:, axis] = (more.read(pixels) - less.read(pixels)) / (2 * nudge[axis])
    if len(path.jumps) < _MOST_JUMPS:
        path = path.with_jump(_likeliest_jump(scene, slopes), np.zeros(2))
    # The evidence test needs shapes scaled to their largest plausible size.
    largest = scene.scan.side * scene.binning / 2
    columns = largest * path.shapes(scene.scan.time)[:, :, None] * slopes[:, None]
    equations, now = equations_of(scene, columns.reshape(len(slopes), -1)), path.weights / largest

    edges = np.cumsum([2, 2 * CURVES, *[2] * len(path.jumps)])
    drift, curve, *jumps, nothing = np.split(np.arange(now.size), edges)
    # A curve could stand in for the drift, so it must show more than any drift does.
    found = with_evidence(equations, now.ravel(), [*jumps, curve], drift)
    if not found[curve].any():
        found = with_evidence(equations, now.ravel(), [*jumps, drift], nothing)
    times = np.append(retimed(scene).jump_times, path.jump_times[len(scene.path.jumps) :])
    better = replace(path, weights=largest * found.reshape(-1, 2), jump_times=times)
    return better.without_jumps_up_to(0)
