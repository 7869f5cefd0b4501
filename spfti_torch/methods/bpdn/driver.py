"""The outer loop of BPDN: when to adapt the steps, check the gap, and switch to float64."""

import math
import time
from dataclasses import dataclass, field
from itertools import islice

import torch
from torch import Tensor

from ..options import Options
from .certificate import Candidate, feasible_primal, lower_bound, polished
from .nonnegative import find_anchor, nonnegative_primal
from .problem import Problem, l1_norm
from .splitting import Splitting

# The solve goes in rounds. The first ones are short, while the step sizes settle.
_OPENING_ITERATIONS, _OPENING_ROUND, _REGULAR_ROUND = 6, 2, 8
# From this iteration on (without and with nonnegativity), rounds use Halpern anchoring. Each lasts
# a quarter of the iterations so far, up to this many.
_ANCHORED_FROM, _LONGEST_ROUND = (200, 110), 400
# The step sizes adapt after every round at first, then at intervals. They stop for good in the
# end, because convergence is proved only for a step that stops changing.
_ALWAYS_ADAPT_UNTIL, _ADAPT_EVERY, _SETTLED = 40, 32, 2000
# The working set is renewed after these iterations, when the steps adapt, with each gap, and after
# every round while it misses coefficients.
_RENEWALS = (6, 14, 22)
# Polishing the dual point ends after this many steps, or once this many more gains like its last
# would not reach the tolerance.
_MOST_POLISHES, _HOPE = 20, 4
# First guesses at the ratio of gap to fixed-point residual, up to this iteration and after it.
_QUICK, _FIRST_GAP_RATIOS = 40, (0.8, 1.5)
# The gap is computed anyway once the iteration count has grown by this factor, plus this many.
_OVERDUE = (1.4, 80)
# Switch to float64 if the best gap has not fallen by a fifth for this long (as in `_OVERDUE`).
_STALLED, _NEW_RECORD = (1.5, 60), 0.8
# With nonnegativity, long steps first place the large coefficients. From this iteration on they
# fall by this factor each round, down to this multiple, which lets the second dual grow.
_SHORT_FROM, _FALL, _SHORT_STRIDE = 14, 0.8, 0.15
# In anchored rounds the steps' multiplier `stride` keeps the rest of the gap at this multiple of
# the constraints' part. It changes by at most this factor at a time, and stays within this range.
_EVEN, _MOST_CHANGE, _STRIDE_RANGE = 1.5, 4.0, (0.02, 100.0)
# The share of the tolerance that aiming inside ε may cost, without and with nonnegativity.
_MARGIN = (0.1, 0.3)


def _is_past(iterations: int, since: int, wait: tuple[float, int]) -> bool:
    return iterations >= wait[0] * since + wait[1]


def _balance(state: Splitting, upper: float, gap: float) -> None:
    """Rescale the steps: shorter if the constraints cause most of the gap, and longer otherwise."""
    problem = state.problem
    pulls = problem.correlate(state.y, state.v)
    pulled = sum(float(pull @ part) for pull, part in zip(pulls, state.x, strict=True))
    # The price of becoming feasible, and the duals' weight on constraints that do not bind.
    missed = abs(upper - l1_norm(state.x)) + abs(pulled - problem.dual_value(state.y))
    primal = max(missed / upper, 1e-12)
    change = math.sqrt(max(gap - primal, 0) / primal / _EVEN)
    stride = state.stride * min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
    state.stride = min(max(stride, _STRIDE_RANGE[0]), _STRIDE_RANGE[1])
    state.adapt_steps()


@dataclass
class Driver:
    """Runs a solve. It reports only `best` and `lower`, verified in float64 on all coefficients."""

    exact: Problem
    options: Options
    floor: float
    iterations: int = 0
    best: Candidate | None = None
    lower: float = 0.0
    _anchor: Candidate | None = None
    _start: float = field(default_factory=time.monotonic)

    @property
    def gap(self) -> float:
        return 1.0 if self.best is None else max(1 - self.lower / self.best.l1, 0)

    @property
    def _anchored(self) -> bool:
        return self.iterations >= _ANCHORED_FROM[self.options.nonnegative]

    def _may_go_on(self, gap: float = 1.0) -> bool:
        if self.options.progress is not None:
            self.options.progress(self.iterations, gap)
        late = time.monotonic() - self._start > (self.options.max_seconds or math.inf)
        return not late and self.iterations < self.options.max_iterations

    def run(self) -> Candidate:
        tolerance = self.options.tolerance
        if self.options.nonnegative:
            self._anchor = find_anchor(self.exact, self.floor, self._may_go_on)
        state = Splitting(self.exact.to(torch.float32), self.options.nonnegative)
        # Predict the duality gap from the fixed-point residual. Each gap updates their ratio.
        factor, estimated_at, record, record_at = _FIRST_GAP_RATIOS[0], 0, math.inf, 0
        while True:
            anchored = self._anchored
            going = self._round(state, min(factor * state.fixed_point_residual, 1))
            if not estimated_at and self.iterations > _QUICK:
                factor = _FIRST_GAP_RATIOS[1]
            overdue = _is_past(self.iterations, estimated_at, _OVERDUE)
            # An anchored round is long, and its residual says little of the gap.
            if anchored:
                overdue |= state.fixed_point_residual < tolerance or state.v is not None
            if (
                going
                and factor * state.fixed_point_residual > max(tolerance, state.resolution)
                and not overdue
            ):
                continue
            state.update_working_set()
            gap, y, v = self._estimate(state)
            if gap <= tolerance or not going:
                self._certify(state, y, v)
                if self.gap <= tolerance or not going:
                    assert self.best is not None
                    return self.best
                gap = self.gap
            factor, estimated_at = gap / max(state.fixed_point_residual, 1e-30), self.iterations
            if gap < _NEW_RECORD * record:
                record, record_at = gap, self.iterations
            blurred = gap < 2 * state.resolution and tolerance < 1.5 * state.resolution
            if blurred or (state.resolution and _is_past(self.iterations, record_at, _STALLED)):
                state.use_precision_of(self.exact)

    def _round(self, state: Splitting, gap: float) -> bool:
        done = self.iterations
        anchored = self._anchored
        count = _OPENING_ROUND if done < _OPENING_ITERATIONS else _REGULAR_ROUND
        count = min(done // 4, _LONGEST_ROUND) if anchored else count
        count = min(count, self.options.max_iterations - done)

        def go_on() -> bool:
            self.iterations = state.iterations
            return self._may_go_on(gap)

        state.advance(count, anchored, go_on)
        going = go_on()
        if state.v is not None and not anchored and self.iterations >= _SHORT_FROM:
            state.stride = max(_FALL * state.stride, _SHORT_STRIDE)
        due = (self.iterations - _OPENING_ITERATIONS) % _ADAPT_EVERY == 0
        if self.iterations <= _ALWAYS_ADAPT_UNTIL or due or (anchored and done < _SETTLED):
            state.adapt_steps()
        regular = done > _OPENING_ITERATIONS and (due or anchored or state.missed)
        if self.iterations in _RENEWALS or regular:
            state.update_working_set()
        state.radius = self._tightened(state)
        return going

    def _tightened(self, state: Splitting) -> float:
        """Return a slightly smaller radius to aim at, which costs a small share of the tolerance.

        The iterates approach it from outside, and so become feasible while they are still sparse.
        """
        radius, anchor = self.exact.radius, self._anchor
        price = state.problem.dual_norm(state.y)
        share = _MARGIN[anchor is not None]
        margin = share * self.options.tolerance * l1_norm(state.x) / price if price else 0
        room = radius - (0 if anchor is None else min(anchor.residual, radius))
        return radius - min(margin, room / 2)

    def _primal(self, whole: Problem, state: Splitting) -> Candidate:
        x = [part.to(whole.mean.dtype, copy=True) for part in state.x]
        if self._anchor is not None:
            return nonnegative_primal(whole, state.problem.synthesise(x), self._anchor)
        return feasible_primal(whole, state.problem.levels, x)

    def _estimate(self, state: Splitting) -> tuple[float, Tensor, Tensor | None]:
        """The gap in the iterate's precision and on its working set, with the best dual point."""
        upper = self._primal(state.whole, state).l1
        best: tuple[float, Tensor, Tensor | None] = (math.inf, state.y, state.v)
        for lower, y, v in islice(polished(state.problem, state.y, state.v), _MOST_POLISHES):
            gap, before = 1 - lower / upper, best[0]
            best = min(best, (gap, y, v), key=lambda entry: entry[0])
            if (
                gap < 0.97 * self.options.tolerance
                or gap - _HOPE * (before - gap) > self.options.tolerance
            ):
                break
        if state.v is not None and _ANCHORED_FROM[1] < self.iterations < _SETTLED:
            _balance(state, upper, best[0])
        return best

    def _certify(self, state: Splitting, y: Tensor, v: Tensor | None) -> None:
        pulls = self.exact.correlate(y.double(), None if v is None else v.double().relu())
        self.lower = max(self.lower, lower_bound(self.exact, y, pulls, v is not None))
        candidate = self._primal(self.exact, state)
        if self.best is None or candidate.l1 < self.best.l1:
            self.best = candidate
