"""Fitting the readout's defects, so that repeats agree and masks pass half the light.

It takes Gauss–Newton steps. Their derivatives are taken at the expected readings, and not the
measured ones, whose noise would bias the fit (the method of instrumental variables).
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import cho_solve

from ...core.arrays import Array
from ...core.subbands import pattern_order
from ...core.variances import EVIDENCE
from ...instrument.defects import kinds
from ...instrument.defects.lag import TAPS
from ...instrument.defects.readout import ReadoutDefect
from ...instrument.masks import Mirrors
from ...instrument.stream import Stream
from ..evidence import Equations, forward_selection
from .halves import HalfLightFit, Repeats, mean_in

# The fit takes about this many readings, in blocks of this many.
_MOST_READINGS, _BLOCK = 2**17, 32
# A derivative is taken over the small step. Both are shares of a defect's plausible size.
_MOST_ROUNDS, _SMALL_STEP, _FIRST_STEP = 20, 1e-6, 0.5
# A defect of this many times its plausible size is left to the others.
_IMPLAUSIBLE = 3.0
# A smooth drift of the light is a polynomial of this degree.
_DRIFT_DEGREE = 3


class Readout:
    """A model of the masks and the detector with these defects, which it can apply or undo."""

    def __init__(self, stream: Stream, defects: Iterable[ReadoutDefect]) -> None:
        self.stream, self.defects = stream, sorted(defects, key=lambda defect: defect.place)
        self.mirrors = Mirrors(stream.side)
        for defect in self.defects:
            defect.shape(self.mirrors)

    def undone(self, readings: Array) -> Array:
        return reduce(lambda x, defect: defect.undone(x), reversed(self.defects), readings)

    def detected(self, light: Array) -> Array:
        return reduce(lambda x, defect: defect.detected(x), self.defects, light)

    @property
    def share(self) -> Array:
        """Each mask's reading of a uniform sample, over its stop's half-light level."""
        stream, leak = self.stream, self.mirrors.leak
        level = self.mirrors.half_light().flat[pattern_order(stream.side)][stream.pattern]
        return np.asarray(level + (stream.pattern == 0) * stream.sign * (1 - leak))


def _thinned(stream: Stream, usable: Array) -> tuple[Array, Array]:
    """Select the coarsest patterns and a spread of the others, and flag the usable readings.

    A reading is unusable if one of those just before it is unknown.
    """
    block = np.arange(len(stream)) // _BLOCK
    stride = len(stream) // _MOST_READINGS + 1
    edge = np.diff(stream.pattern == 0, prepend=False)
    kept = (block % stride == 0) | np.isin(block, block[edge])
    unknown = np.convolve(~kept | (usable == 0), np.ones(TAPS + 1))[: len(kept)] > 0
    return kept, (usable * ~unknown)[kept]


def _equations(now: Readout, bases: list[ReadoutDefect], gain: Array, usable: Array) -> Equations:
    """The normal equations for a step in the weights of the `bases`, and then of the drift."""
    stream, slot = now.stream, now.stream.slot
    repeats = Repeats(stream, now.undone(stream.value) / gain, usable)
    drift = legendre.legvander(2 * stream.time, _DRIFT_DEGREE).T[1:]
    others = {type(defect): defect for defect in now.defects}
    moved = []
    for shapes in bases:
        for values in shapes.values:
            step = replace(shapes, values=_SMALL_STEP * values)
            step = others[type(step)] + step if type(step) in others else step
            moved.append(Readout(stream, (others | {type(step): step}).values()))

    def slopes(expected: Array) -> list[Array]:
        read = now.detected(expected * gain)
        back = now.undone(read)
        changes = ((other.undone(read) - back) / gain / _SMALL_STEP for other in moved)
        return [*changes, *-drift * expected]

    blocks = []
    if repeats.variance.any():
        weight = repeats.trusted / repeats.variance
        columns = (repeats.value, *slopes(repeats.usual))
        at = np.flatnonzero(np.bincount(slot)[slot] > 1)
        rows = [(x - mean_in(slot, x, weight)[slot])[at] if x.any() else x[at] for x in columns]
        blocks.append((np.array(rows) * np.sqrt(weight[at]), [np.arange(len(at))]))
    if stream.masks.sums_pixels and stream.pattern.any():
        halves = HalfLightFit(repeats, share := now.share)
        level = halves.sure_level
        middle = mean_in(halves.group, repeats.usual, np.ones(len(slot)))[halves.group]
        own = (repeats.usual - middle) * (stream.masks.count - 1)
        changes = slopes(share * level + own)
        for n, other in enumerate(moved):
            changes[n] -= (other.share - share) / _SMALL_STEP * level
        rows = [halves.residual, *(halves.centred(halves.means(x)) for x in changes)]
        pattern = np.where(halves.pattern > 0, halves.pattern, stream.side**2 + halves.visit)
        # A pattern needs several stops to repeat itself. A few stops hold only the fit's residual.
        clusters = [pattern, halves.visit][: np.searchsorted([0, len(rows)], halves.visit.max())]
        blocks.append((np.array(rows) * np.sqrt(halves.weight), clusters))

    size = _DRIFT_DEGREE + len(moved)
    both = sum((rows @ rows.T for rows, _ in blocks), np.zeros((size + 1, size + 1)))
    normal, moment = both[1:, 1:], -both[0, 1:]
    # Residuals are not independent: a pattern's are alike at all stops, and so are a stop's. The
    # sandwich estimate of their variance allows for that (K. Liang and S. Zeger, Biometrika, 1986).
    scale = np.sqrt(normal.diagonal() + 1)
    normal, moment = normal / np.outer(scale, scale), moment / scale
    best = np.linalg.solve(normal + np.diag(1 / scale**2 + 1e-12), moment) / scale
    spread = normal + 1e-10 * np.eye(size)
    for table, clusters in blocks:
        each = table[1:] * (table[0] + best @ table[1:])
        for cluster in clusters:
            scores = np.array([np.bincount(cluster, x) for x in each])
            spread += scores @ scores.T / np.outer(scale, scale)
    root = np.linalg.cholesky(spread + 1e-10 * np.diag(spread.diagonal()))
    taken, moment = np.linalg.solve(root, normal) * scale, np.linalg.solve(root, moment)
    return Equations(taken.T @ taken, moment @ taken)


def fit_readout(stream: Stream, usable: Array, gain: Array) -> tuple[list[ReadoutDefect], Array]:
    """Fit the readout. Return the defects with evidence, and the light's drift at each reading.

    Args:
        usable: 0 for a reading that is known to be wrong, and otherwise 1.
        gain: What is known of each reading's gain.
    """
    kept, usable = _thinned(stream, usable)
    part = stream.select(kept)
    offered = (kind.readout_shapes(part) for kind in kinds() if issubclass(kind, ReadoutDefect))
    bases = [shapes for shapes in offered if shapes is not None]
    while True:
        found, drift, sizes = _fitted(part, bases, usable, gain[kept])
        if max(sizes, default=0) <= _IMPLAUSIBLE:
            return found, _drift(stream.time, drift)
        del bases[int(np.argmax(sizes))]  # Its model does not hold at that size.


def _drift(time: Array, weights: Array) -> Array:
    return np.asarray(np.exp(legendre.legval(2 * time, np.append(0, weights).clip(-1, 1))))


def _far_start(
    stream: Stream, bases: list[ReadoutDefect], usable: Array, gain: Array
) -> tuple[int, float] | None:
    """Which of the `bases`, at which of its `starts`, evens out the half-light level the most."""
    repeats = Repeats(stream, stream.value / gain, usable)

    def scatter(*defects: ReadoutDefect) -> float:
        return float(np.log(HalfLightFit(repeats, Readout(stream, defects).share).variance).sum())

    each = {
        (n, weight): scatter(replace(shapes, values=weight * shapes.values[0]))
        for n, shapes in enumerate(bases)
        for weight in shapes.starts
    }
    best = min(each, key=each.__getitem__, default=None)
    return best if best is not None and each[best] < scatter() - 2 * EVIDENCE else None


def _fitted(
    stream: Stream, bases: list[ReadoutDefect], usable: Array, gain: Array
) -> tuple[list[ReadoutDefect], Array, list[float]]:
    """The defects, the weights of the drift, and the largest weight of each of the `bases`."""
    sizes = [*(len(shapes.values) for shapes in bases), _DRIFT_DEGREE]
    owner = np.repeat(np.arange(len(sizes)), sizes)
    weights, own = np.zeros(len(owner)), owner == len(bases)
    early = np.array([n < shapes.early for shapes in bases for n in range(len(shapes.values))])
    early, found = np.append(early, own[own]), list[ReadoutDefect]()
    usual = np.array([*(shapes.usual for shapes in bases), False])
    for number in range(_MOST_ROUNDS * bool(bases)):
        if number == 1 and (start := _far_start(stream, bases, usable, gain)):
            weights = start[1] * (np.arange(len(owner)) == np.searchsorted(owner, start[0]))
            found = [replace(bases[start[0]], values=start[1] * bases[start[0]].values[0])]
        now = Readout(stream, found)
        step = _equations(now, bases, gain * _drift(stream.time, weights[own]), usable)
        whole = Equations(step.normal, step.moment + step.normal @ weights)
        tried = Equations(whole.normal * np.outer(early, early), whole.moment * early)
        in_use = usual | (np.bincount(owner, weights != 0) > 0)
        prior, before = np.repeat(forward_selection(tried, sizes, in_use), sizes) * early, weights
        used, weights = np.flatnonzero(prior), np.zeros(len(owner))
        if len(used):
            weights[used] = cho_solve((whole.root(used, prior[used]), True), whole.moment[used])
        # The effects are far from linear, so no weight more than doubles in one round.
        reach = np.abs(weights - before) / np.maximum(np.abs(before), _FIRST_STEP)
        weights = (before + (weights - before) / max(reach.max(), 1)) * (prior > 0)
        found = []
        for n, shapes in enumerate(bases):
            wanted = replace(shapes, values=np.tensordot(weights[owner == n], shapes.values, 1))
            defect = wanted.bounded()
            weights[owner == n] *= np.abs(defect.values).sum() / (np.abs(wanted.values).sum() or 1)
            found += [defect] * bool(defect.values.any())
        if np.abs(weights).max() > 2 * _IMPLAUSIBLE:
            break
        if (weights - before) @ step.normal @ (weights - before) < len(owner):
            if early.all() or not (found or any(forward_selection(whole, sizes, in_use)[:-1])):
                break
            early[:] = True
    return found, weights[own], [np.abs(weights[owner == n]).max() for n in range(len(bases))]
