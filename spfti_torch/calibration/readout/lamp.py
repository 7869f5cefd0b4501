"""Following the lamp's wander through the masks' half-light level.

The gain is a Gauss–Markov process, rough or smooth. It is solved for together with each stop's
half-light level and each pattern's value, as a Kalman smoother would, by one sparse factorisation.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import legendre
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, hstack, vstack
from scipy.sparse.linalg import splu
from scipy.special import fdtrc

from ...core.arrays import Array, Indices
from ...core.variances import EVIDENCE, LEAST_SPARE
from ...instrument.defects.wander import Wander
from ...instrument.stream import runs
from ..screen import FALSE_ALARM
from .halves import HalfLightFit, Repeats, by_cell, mean_in

# The process is learnt from this many of the brightest rows, and solved for this many at a time.
_LEARNT, _AT_ONCE = 4096, 2**17
# The screen looks at stretches of these many rows.
_STRETCHES = (16, 64)
# In rows. A much quicker change is flicker. A slower one is left to the fit of the drift.
_USUAL_LENGTH = 100.0


class _Rows(NamedTuple):
    """The half-light readings in time order. A split pair's mean is one of them.

    Attributes:
        light, residual: The expected reading, and the reading less that.
        share: The fraction of the stop's half-light level that the row reads.
        visit, slot: The numbers of the runs of one stop, and of one pattern there.
        sign: The sign with which the pattern's value enters.
        own: The variance of the pattern's value in the reading.
        loose: The prior variance of the half-light level.
    """

    light: Array
    residual: Array
    weight: Array
    share: Array
    visit: Indices
    slot: Indices
    sign: Indices
    own: Array
    loose: Array

    def part(self, at: Array | slice) -> "_Rows":
        rows = _Rows(*(column[at] for column in self))
        return rows._replace(visit=runs(rows.visit), slot=runs(rows.slot))


def _rows(repeats: Repeats, halves: HalfLightFit, share: Array) -> _Rows:
    stream, count = repeats.stream, repeats.stream.masks.count

    def mean(values: Array) -> Array:
        return np.asarray(values.reshape(-1, count).mean(axis=1))

    light = mean(share * halves.level[halves.visit][halves.group])
    residual = mean(repeats.value) - light
    noise = repeats.variance if repeats.variance.any() else halves.variance[halves.group]
    weight = halves.trusted.reshape(-1, count).min(axis=1) * count / mean(noise)
    visit, slot = runs(stream.visit[::count]), runs(stream.slot[::count])
    # The step from one mask to the next shows their patterns' values, and hardly any wander.
    first = np.flatnonzero(np.diff(slot, prepend=-1))
    steps = np.diff(mean_in(slot, residual, weight + 1e-300), prepend=0) ** 2 / 2
    level, ring = stream.level[::count][first], stream.ring[::count][first]
    alike = 1.0 * ((np.diff(visit[first], prepend=-1) == 0) & (np.roll(level, 1) >= level))
    own = by_cell(steps, alike + 1e-9, level, ring) - 1 / np.bincount(slot, weight).clip(1e-100)
    own = np.maximum(own * (level > 0), 1e-3 / np.median(weight[weight > 0]))
    # The gain multiplies the pattern's value too. In a short run that is left out, since a larger
    # gain would then be a way to make the value smaller, and so likelier.
    long = (level > 0) & (np.bincount(slot) >= LEAST_SPARE) & (count == 1)
    light = light + (mean_in(slot, residual, weight + 1e-300) * long)[slot]
    loose = np.full(len(light), np.max(light**2) + 1)
    shown = runs((stream.stop * stream.side**2 + stream.pattern)[::count])
    sign = stream.sign[::count]
    return _Rows(light, residual, weight, mean(share), visit, shown, sign, own[slot], loose)


def may_wander(repeats: Repeats, halves: HalfLightFit, share: Array) -> bool:
    """Whether stretches that should be steady change more than noise does.

    The sums of pairs are so exact that they show one dye's bleaching, so their slope is left out.
    """
    rows, even = _rows(repeats, halves, share), _is_even(repeats, share)
    steady = rows.visit if even else rows.slot
    if repeats.stream.masks.alternates:  # The pattern's value is taken out of both its masks.
        own = mean_in(rows.slot, rows.sign * rows.residual, rows.weight + 1e-300)[rows.slot]
        rows = rows._replace(residual=rows.residual - rows.sign * own)
    place = np.arange(len(steady)) - np.searchsorted(steady, steady)
    for length in _STRETCHES:
        ends = np.flatnonzero(place % length == length - 1)
        ends = ends[np.argsort(-(rows.light**2 * rows.weight)[ends])[: _LEARNT // length]]
        at = ends[:, None] - np.arange(length)
        at = at[(rows.weight[at] > 0.1 * rows.weight[at].max(axis=1, keepdims=True)).all(axis=1)]
        line = np.linalg.qr(np.vander(np.arange(length), 1 + even))[0]
        values = rows.residual[at] * np.sqrt(rows.weight[at].mean(axis=1, keepdims=True))
        power = scipy.fft.dct(values - values @ line @ line.T, norm="ortho") ** 2
        slow, quick = power[:, 1 + even : 4 + even], power[:, length // 2 :]
        if len(at) < LEAST_SPARE / 2 or not quick.any():
            continue
        if fdtrc(slow.size, quick.size, slow.mean() / quick.mean()) < FALSE_ALARM:
            return True
    return False


class _Smoother:
    """A Kalman smoother for a Gauss–Markov gain of RMS `size`, `length` in rows, and `order`.

    Attributes:
        cost: Minus the log likelihood.
    """

    def __init__(self, rows: _Rows, size: float, length: float, order: int) -> None:
        count, kept = len(rows.light), np.exp(-order / length)
        step = eye_array(count) - kept * eye_array(count, k=-1)
        step = step @ step if order == 2 else step
        # The variance that unit steps add up to.
        total = (1 + kept**2) ** (order - 1) / (1 - kept**2) ** (2 * order - 1)
        precision = np.full(count, total / size**2)
        precision[:order] = 1 / size**2  # The start is left nearly free.
        own, root = np.arange(count), np.sqrt(rows.weight)
        ends = [np.flatnonzero(np.diff(key, append=-1)) for key in (rows.slot, rows.visit)]
        seen = [
            diags_array(root * rows.light),
            csr_array((root * rows.sign, (own, rows.slot))),
            csr_array((root * rows.share, (own, rows.visit))),
        ]
        others = np.append(rows.own[ends[0]], rows.loose[ends[1]])
        prior = block_diag([diags_array(precision**0.5) @ step, diags_array(others**-0.5)])
        # Each unknown is eliminated once its last reading has passed, so the factor stays sparse.
        turn = np.argsort(np.concatenate([own, *ends]), kind="stable")
        self._design = vstack([hstack(seen), prior]).tocsc()[:, turn]
        normal = self._design.T @ self._design
        # This keeps rounding from making it singular, as it would be for noiseless readings.
        normal = (normal + diags_array(1e-13 * normal.diagonal())).tocsc()
        self._factor = splu(normal, "NATURAL", 0, options={"SymmetricMode": True})
        self._back, self._rows = np.argsort(turn), rows
        self._target = np.append(root * rows.residual, np.zeros(len(turn)))
        found = self._factor.solve(self._design.T @ self._target)
        logs = [np.abs(self._factor.U.diagonal()), 1 / precision, 1 / (rows.weight + 1e-300)]
        misfit = self._target @ (self._target - self._design @ found)
        self.cost = float(np.log(np.concatenate(logs)).sum() + misfit) / 2

    def solved(self, rng: np.random.Generator | None = None) -> Array:
        """The estimates of the gain less 1, and of the half-light level's change, for each row.

        With `rng` it gives a draw of their errors instead.
        """
        target = self._target if rng is None else rng.standard_normal(len(self._target))
        found, rows = self._factor.solve(self._design.T @ target)[self._back], self._rows
        return np.stack([found[: len(rows.light)], found[-rows.visit[-1] - 1 :][rows.visit]])


def _learnt(rows: _Rows, paired: bool) -> tuple[_Rows, float, float, int] | None:
    """Fit the wander: return reweighted rows, its RMS, length and order, or None if no evidence."""
    quietest, power = 1 / rows.weight.max(), rows.light**2 * (rows.weight > 0)
    group = rows.visit if paired else rows.slot
    best = np.argsort(-np.bincount(group, power)[group], kind="stable")
    some = rows.part(best := np.sort(best[:_LEARNT]))
    some = some._replace(visit=runs(some.visit + best - np.arange(len(best))))
    if not paired:  # The patterns' values could pass for wander, so only repeats may show it.
        some = some._replace(own=some.loose)

    def quieter(part: _Rows, share: float) -> _Rows:
        """Keep only a `share` of the light-dependent noise, in which rough wander was counted."""
        return part._replace(weight=part.weight / (share + (1 - share) * quietest * part.weight))

    def process(logs: Array, order: int) -> Array:
        """Decode RMS, length and noise share. `logs[0]` is the better-determined step size."""
        return np.asarray(
            np.exp(logs + np.array([logs[1] * (order - 0.5), np.log(_USUAL_LENGTH), 0]))
        )

    def cost(logs: Array, order: int) -> float:
        size, length, share = process(logs, order)
        return float(_Smoother(quieter(some, share), size, length, order).cost + logs[1] ** 2)

    bounds = np.log([[1e-6, 0.2], [0.1, 2], [0.01, 1]])
    start = np.log([[0.01, 1, 0.7], [0.02, 1, 0.7], [0.01, 0.4, 0.7], [0.01, 1, 0.2]])
    options = {"initial_simplex": start, "xatol": 0.2, "fatol": 1, "maxfev": 40}
    tries = {
        order: scipy.optimize.minimize(
            cost, start[0], (order,), "Nelder-Mead", bounds=bounds, options=options
        )
        for order in (1, 2)
    }
    order = min(tries, key=lambda n: tries[n].fun)
    if tries[order].fun > cost(np.array([bounds[0, 0], 0, 0]), 1) - EVIDENCE:
        return None
    size, length, share = process(tries[order].x, order)
    return quieter(rows, share), size, length, order


def _with_steady_level(rows: _Rows, level: Array, change: Array) -> _Rows:
    """The rows with a prior on the half-light level: a smooth drift, plus fringes that die away."""
    first = np.flatnonzero(np.diff(rows.visit, prepend=-1))
    found, time = (level + change)[first], np.linspace(-1, 1, len(level))[first]
    if len(first) < 4 * LEAST_SPARE:
        return rows
    fringes = scipy.ndimage.uniform_filter1d(
        np.gradient(found) ** 2 + np.diff(found, prepend=found[0]) ** 2, 9
    )
    fringes = np.maximum(fringes, np.median(fringes)) + 1e-12 * np.max(found**2)
    drift = legendre.legval(time, legendre.legfit(time, found, 3, w=fringes**-0.5))
    residual = rows.residual + rows.share * (level - drift[rows.visit])
    return rows._replace(residual=residual, loose=fringes[rows.visit])


class Lamp(NamedTuple):
    """The fitted wander: `gain` for each reading, and the rest for each row in time order.

    Attributes:
        run: Numbers the runs of one pattern at one stop.
        gain_variance: The variance of the gain's error that a run's readings share.
    """

    wander: Wander
    gain: Array
    run: Indices
    gain_variance: Array


def _is_even(repeats: Repeats, share: Array) -> bool:
    """Whether each pair's sum should be steady through a stop."""
    sums = share.reshape(-1, repeats.stream.masks.count).mean(axis=1)
    return repeats.stream.masks.count == 2 and bool(np.ptp(sums) < np.finfo(np.float32).eps)


def find_wander(repeats: Repeats, halves: HalfLightFit, share: Array) -> Lamp | None:
    """Estimate the lamp's gain over time. Return None if there is no evidence of wander."""
    stream, masks = repeats.stream, repeats.stream.masks.count
    rows = _rows(repeats, halves, share)
    if (learnt := _learnt(rows, _is_even(repeats, share))) is None:
        return None
    rows, size, length, order = learnt

    def smoothed(rows: _Rows) -> Array:
        parts = (rows.part(slice(n, n + _AT_ONCE)) for n in range(0, len(rows.light), _AT_ONCE))
        each = (_Smoother(part, size, length, order) for part in parts)
        return np.hstack([[*s.solved(), s.solved(np.random.default_rng(0))[0]] for s in each])

    level = halves.level[halves.visit][halves.group][::masks]
    gain, _, error = smoothed(_with_steady_level(rows, level, smoothed(rows)[1]))
    error = mean_in(rows.slot, rows.sign * error, rows.weight + 1e-300)[rows.slot]
    gain_variance = by_cell(
        error**2, np.ones(len(error)), stream.level[::masks], stream.ring[::masks]
    )
    wander = Wander(np.array([size, length * masks]))
    return Lamp(wander, (1 + gain.clip(-0.5, 0.5)).repeat(masks), rows.slot, gain_variance)
