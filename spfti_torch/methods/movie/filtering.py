"""A Kalman filter and a Rauch–Tung–Striebel smoother over the frames' images.

From one frame to the next, the images move and fade as `motion` finds, and a share `q` of each
spatial level is replaced by something new:

    x ← √(1 − q) · gain · moved(x) + new,    new ~ N(0, q · prior)

`change` learns `q` for every frame. With `q = 1` frames are independent, and with `q = 0` they
are pooled. Each pattern keeps a covariance of its own, and those between patterns are left out.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.algebra import inverse
from ...core.arrays import Array
from ...core.errors import InputError
from ...core.subbands import level_of
from .change import CHANGES, hint_from, learn_change
from .flow import moved, rms_pixels
from .key import Key
from .motion import Motion, fit_motion
from .rows import Rows

# Every frame is smoothed with at least this many later ones. Twice as many are held in memory.
LAG = 8
# The motion is refitted until a step is below this many pixels, or this many times.
_SETTLED, _MOST_STEPS = 0.15, 4
# A flow of one pixel mixes this share of the finest patterns' covariances, and half as much of each
# coarser level's.
_MIXING = 0.2
# A reading this many standard errors from its prediction is a spike, unless a repeat is too.
_SPIKE = 6.0
# An event is sudden if it multiplies the expected error by this. It may pass in this many frames.
_SUDDEN, _EVENT = 3.0, 5


class State(NamedTuple):
    """The filter's state after frame `number`. `hint` is the prior of the next frame's change."""

    number: int
    mean: Array
    covariance: Array
    prior: Array
    motion: Motion
    hint: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class FramePosterior:
    """The Gaussian posterior of one frame's images, with the patterns on the last axis.

    Attributes:
        parent: The number of the frame that it was predicted from.
        prior: `(levels, rank, rank)`: the covariance before any reading of any frame.
        change: The share `q` of each level that was new in this frame.
        flow, gain: The motion and the change of brightness from the parent to this frame.
        predicted, expected: The mean and covariance before this frame's own readings.
        carried: The parent's covariance after the flow.
        back: The smoother's gain, which takes a correction of this frame back to the parent.
    """

    number: int
    parent: int
    mean: Array
    covariance: Array
    precision: Array
    prior: Array
    rows: Rows
    change: Array
    flow: Array
    gain: Array
    predicted: Array
    expected: Array
    carried: Array
    back: Array


def _product(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("rsp,stp->rtp", left, right))


def _applied(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("rsp,sp->rp", matrices, vectors))


def filtered(key: Key, frames: Iterable[Rows]) -> Iterator[FramePosterior]:
    """Kalman filter: yield each frame's posterior, given the key scan and the frames up to it.

    After a sudden event, the next few frames may be predicted from the one before it, if that fits
    them better. So a flash leaves no trace in what follows.
    """
    hint = np.full((len(key.prior), len(CHANGES)), 1 / len(CHANGES))
    last, before = State(0, key.mean, key.covariance, key.prior, Motion.none(key), hint), None
    for number, rows in enumerate(frames, 1):
        starts = [last, *[before] * (before is not None and number - before.number <= _EVENT)]
        try:
            trials = [(*_next(key, start, rows, number), start) for start in starts if start]
        except np.linalg.LinAlgError:
            size = np.linalg.norm(rows.value) / np.linalg.norm(rows.read(key.mean))
            raise InputError(
                f"frame {number} cannot be fitted. Its readings are {size:.3g} times the key "
                "scan's; check that both have the same unit and gain"
            ) from None
        belief, last, _, start = max(trials, key=lambda trial: trial[2])
        sudden = np.einsum("rrp->", belief.expected - _SUDDEN * start.covariance) > 0
        if sudden or start is before:
            before = (before if len(starts) > 1 else start) if sudden else None
        yield belief


def _next(key: Key, start: State, given: Rows, number: int) -> tuple[FramePosterior, State, float]:
    """Do one predict and update step from `start`. Return the posterior, state and log evidence."""
    level, gap = level_of(np.arange(start.mean.shape[1])), number - start.number
    patterns, place = given.measured
    repeats, whole = np.bincount(place)[place], start.prior.transpose(1, 2, 0).take(level, 2)
    count, anew = np.minimum(repeats, len(whole)) / repeats, given.spread(whole)
    energy = float(np.sum(start.mean**2) + 1e-30)
    motion = usual = start.motion.times(gap)
    flow, offsets, settled = motion.flow(key), np.zeros(len(place)), False
    for step in range(_MOST_STEPS + 1):
        rows, gain = given.through(motion.table(given)), motion.gain(key)
        ahead = gain @ moved(start.mean, flow)
        fading = float(np.sum((gain @ start.mean) ** 2) + 1e-30) / energy
        carried, new = fading * _mixed(start.covariance, flow, level), fading * anew
        missed = rows.missed_by(ahead)
        known = rows.spread(carried) + rows.variance
        chances, evidence = learn_change(
            missed - offsets, known, new, rows.level, count, start.hint
        )
        change = np.exp(chances @ np.log(CHANGES))
        kept = np.maximum(1 - change, 0)[level]
        expected = kept * carried + fading * change[level] * whole
        squares = (missed - offsets) ** 2
        spike = squares > _SPIKE**2 * (known + change[rows.level] * new)
        spike &= np.bincount(rows.slot, spike)[rows.slot] < 2
        normal = rows.normal(weight := 1 / (rows.variance + spike * squares))
        left = inverse(inverse(expected.take(patterns, 2)) + normal)
        if settled or step == _MOST_STEPS:
            break
        motion, offsets = fit_motion(key, rows, ahead, left, weight, missed, motion, usual)
        before, flow = flow, motion.flow(key)
        settled = rms_pixels(flow - before) < _SETTLED
    predicted, rows = np.sqrt(kept) * ahead, replace(rows, value=rows.value - offsets)
    pull = (given.totals @ (rows.table * weight * rows.missed_by(predicted)).T).T
    mean, covariance = predicted.copy(), expected.copy()
    mean[:, patterns] += _applied(left, pull)
    covariance[..., patterns] = left
    back = np.sqrt(kept) * _product(carried, precision := inverse(expected))
    precision[..., patterns] += normal
    prior = fading * start.prior * np.maximum(change, 1)[:, None, None]
    belief = FramePosterior(
        number=number,
        parent=start.number,
        mean=mean,
        covariance=covariance,
        precision=precision,
        prior=prior,
        rows=replace(rows, variance=1 / weight),
        change=change,
        flow=flow,
        gain=gain,
        predicted=predicted,
        expected=expected,
        carried=carried,
        back=back,
    )
    state = State(number, mean, covariance, prior, motion.times(1 / gap), hint_from(chances))
    return belief, state, evidence


def _mixed(covariance: Array, flow: Array, level: Array) -> Array:
    """Blend each pattern's covariance with its level's mean, since motion mixes the patterns."""
    starts = np.flatnonzero(np.diff(level, prepend=-1))
    usual = np.add.reduceat(covariance, starts, axis=2) / np.bincount(level)
    share = -np.expm1(-_MIXING * rms_pixels(flow) * 2.0 ** (level - level[-1]))
    return np.asarray(covariance + share * (usual.take(level, 2) - covariance))


def smoothed(beliefs: Iterable[FramePosterior]) -> Iterator[FramePosterior]:
    """Fixed-lag smoother: yield each posterior given at least `LAG` later frames, or all left."""
    held: list[FramePosterior] = []
    for belief in beliefs:
        held.append(belief)
        if len(held) == 2 * LAG:
            yield from backwards(held, LAG)
            del held[:LAG]
    yield from backwards(held, len(held))


def backwards(held: list[FramePosterior], wanted: int) -> list[FramePosterior]:
    """Return the first `wanted` of `held`, smoothed. The others only pass their means back."""
    children: dict[int, FramePosterior] = {}
    done = []
    for place, own in reversed([*enumerate(held)]):
        if (later := children.get(own.number)) is not None:
            step = np.linalg.solve(later.gain, _applied(later.back, later.mean - later.predicted))
            own = replace(own, mean=own.mean + moved(step, -later.flow))
            if place < wanted:
                learned = _product(later.expected - later.covariance, later.back.swapaxes(0, 1))
                left = later.carried - _product(later.back, learned)
                precision = own.precision + inverse(left) - inverse(later.carried)
                own = replace(own, precision=precision, covariance=inverse(precision))
        children.setdefault(own.parent, own)
        done.append(own)
    return done[::-1][:wanted]
