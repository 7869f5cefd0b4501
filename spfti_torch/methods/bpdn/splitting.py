"""Douglas–Rachford splitting for BPDN, in its primal-dual form.

The rows of `A Ψ` are orthonormal, so the primal step τ and the dual step 1 / τ meet the limit of
convergence exactly, and τ may differ between levels. An iteration is

    ŷ = the dual's proximal step from y + (mean − A Ψ x) / τ      (one scalar Newton search)
    x̂ = soft(x + τ Ψᵀ Aᵀ (2 ŷ − y), τ)
    (x, y) += relaxation · (x̂ − x, ŷ − y)

Nonnegativity adds a second dual, `v`, and halves the dual step. The objective is in `problem`.

J. Eckstein and D. Bertsekas, "On the Douglas–Rachford splitting method and the proximal point
algorithm for maximal monotone operators", Mathematical Programming 55, 1992.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from ...operators.working import Working
from .problem import Problem, l1_norm, multiplier

# Just under the limit of 2, where the iteration is fastest and still damped.
_RELAXATION = 1.9
# The multiplier need be no more exact than this, since the next iteration corrects it.
_MULTIPLIER_TOLERANCE = 3e-3
# Past this many steps from 0, a coefficient's change is mostly rounding.
_LARGEST_COUNTED = 20
# τ as a multiple of the geometric mean of a level's nonzero coefficients.
_STEP_PER_COEFFICIENT = 1.7
# The cap on μ · weight · τ. Where a level has far fewer nonzero coefficients than slots, the dual
# converges at the rate 1 − 1 / (μ · weight · τ).
_MOST_STIFFNESS = 1.5
# Coefficients below this share of τ have only just left 0, and are left out when τ is set.
_FAINTEST = 1e-3
# A coefficient joins the working set once its dual constraint is this near to binding: while the
# fixed-point residual is above `_WILD`, usually, and once it is below `_CALM` with none missed.
_NEAR = (0.55, 0.8, 0.92)
_WILD, _CALM = 0.1, 0.01
# A level is worked on whole if more than this share of it would be in the set, or if it is small.
_MOST_FILL, _LEAST_SIZE = 0.3, 2**16
# About this many coefficients of a level set its step.
_SAMPLED = 2**15


class Splitting:
    """The solver's state. After each `advance`, `x` is sparse and `measured` is `A Ψ x`.

    `fixed_point_residual` is then given as a share of `‖x‖₁`. `stride` scales the next τ.
    `missed` says that the last working set left out a coefficient whose dual was infeasible.
    """

    def __init__(self, whole: Problem, nonnegative: bool) -> None:
        self.whole = self.problem = whole
        self.radius = whole.radius
        self.x = [whole.mean.new_zeros(len(level)) for level in whole.levels]
        self.y, self.measured = torch.zeros_like(whole.mean), torch.zeros_like(whole.mean)
        self.v = whole.synthesise(self.x) if nonnegative else None
        self.iterations, self.fixed_point_residual, self.stride = 0, math.inf, 1.0
        self._multiplier, self.missed, self._renewed_at = 0.0, False, 0
        # Sparse noiseless data are mostly rounding, which says nothing of the coefficients' size.
        self._rounding = 1e-6 * float(whole.mean.abs().max())
        sizes = whole.mean[:: len(whole.mean) // 4096 + 1].abs()
        first = float(sizes[sizes > self._rounding].median().nan_to_num(1))
        self._set_steps([first] * len(self.x))

    def _set_steps(self, steps: list[float]) -> None:
        self._steps = steps
        self._slot_steps = torch.empty_like(self.y)
        for at, step in zip(self.problem.slots, steps, strict=True):
            self._slot_steps[at] = step if self.v is None else 2 * step
        self._stiffness = self.problem.weight * self._slot_steps

    def _iterate(self, relaxation: float, last: bool) -> None:
        problem = self.problem
        self.iterations += 1
        miss = (problem.mean - self.measured).addcmul_(self.y, self._slot_steps)
        if self.radius > 0:
            weighted = problem.weight * miss
            mu = multiplier(
                weighted * miss,
                self._stiffness,
                self.radius,
                self._multiplier,
                _MULTIPLIER_TOLERANCE,
            )
            y = weighted.mul_(mu).div_((self._stiffness * mu).add_(1))
            self._multiplier = mu
        else:
            y = miss.div_(self._slot_steps)
        reflected_v = None
        if self.v is not None:
            v = problem.synthesise(self.x).mul_(-0.5 / self._steps[0]).add_(self.v).relu_()
            reflected_v = self.v.lerp(v, 2)
            self.v.lerp_(v, relaxation)
        pulls = problem.correlate(self.y.lerp(y, 2), reflected_v)
        x = [
            softshrink(torch.add(old, pull, alpha=step, out=pull), step)
            for old, pull, step in zip(self.x, pulls, self._steps, strict=True)
        ]
        if last:
            # (x̂ − x) / τ is how far the dual is from its bound where x̂ is not 0.
            loss = sum(
                float(
                    old.sub_(new)
                    .mul_(new.clamp(-_LARGEST_COUNTED * step, _LARGEST_COUNTED * step))
                    .abs_()
                    .sum()
                )
                / step
                for new, old, step in zip(x, self.x, self._steps, strict=True)
            )
            self.fixed_point_residual = loss / (l1_norm(x) or 1)
            self.x, self.y, self.measured = x, y, problem.measure(x)
            return
        self.measured.lerp_(problem.measure(x), relaxation)
        self.y.lerp_(y, relaxation)
        for old, new in zip(self.x, x, strict=True):
            old.lerp_(new, relaxation)

    @property
    def resolution(self) -> float:
        """The least gap that this precision resolves. Rounding enters the dual divided by τ."""
        if self.y.dtype == torch.float64:
            return 0.0
        return max(0.06 * self._rounding / self._steps[0], 3e-5)

    def _state(self) -> list[Tensor]:
        return [*self.x, self.y, self.measured, *([] if self.v is None else [self.v])]

    def advance(self, count: int, anchored: bool, go_on: Callable[[], bool]) -> None:
        """Take `count` iterations. The last is not relaxed, which damps the oscillation.

        Args:
            anchored: Use Halpern iteration, which pulls the iterates towards their start. It stops
                the slow circling of problems that are nearly linear programmes.
            go_on: Called after each iteration. If it returns False, the next one is the last.
        """
        anchors = [tensor.clone() for tensor in self._state()] if anchored else []
        for number in range(count - 1):
            self._iterate(2 if anchored else _RELAXATION if count > 2 else 1, last=False)
            for tensor, anchor in zip(self._state(), anchors, strict=False):
                tensor.lerp_(anchor, 1 / (number + 2))
            if not go_on():
                break
        self._iterate(1, last=True)

    def adapt_steps(self) -> None:
        """Set each level's τ from the typical size of its nonzero coefficients."""
        logs, limits = [], []
        for at, part, step in zip(self.problem.slots, self.x, self._steps, strict=True):
            sizes = (sample := part[:: len(part) // _SAMPLED | 1]).abs()
            logs.append(sizes[sizes > max(_FAINTEST * step, self._rounding)].log())
            weights = self.problem.weight[at]
            busy = min(len(logs[-1]) * len(part) / len(sample) / max(len(weights), 1), 0.99)
            typical = weights[:: len(weights) // 1024 + 1].log().mean().nan_to_num().exp()
            stiffness = self._multiplier * float(typical) * (1 - busy) ** 2
            limits.append(_MOST_STIFFNESS / stiffness if stiffness else math.inf)
        pooled = torch.cat(logs)
        if not len(pooled):
            return
        # Nonnegativity couples the levels, so they then share one step.
        means = [(own if len(own) > 8 and self.v is None else pooled).mean() for own in logs]
        limits = limits if self.v is None else [max(limits)] * len(limits)
        wanted = [self.stride * _STEP_PER_COEFFICIENT * math.exp(mean) for mean in means]
        self._set_steps([min(pair) for pair in zip(wanted, limits, strict=True)])

    def update_working_set(self) -> None:
        """Check all dual constraints, and keep the coefficients that are or may get nonzero."""
        if self._renewed_at == self.iterations:
            return
        levels, parts, self._renewed_at = [], [], self.iterations
        pulls = [pull.abs_() for pull in self.whole.correlate(self.y, self.v)]
        each = [*zip(self.whole.levels, self.problem.levels, pulls, self.x, strict=True)]
        self.missed = any(
            (pull > 1).count_nonzero() > (level.of(pull.view(level.shape)) > 1).count_nonzero()
            for _, level, pull, _ in each
        )
        near = _NEAR[
            (self.fixed_point_residual < _WILD)
            + (self.fixed_point_residual < _CALM and not self.missed)
        ]
        for whole, level, pull, part in each:
            if len(whole) >= _LEAST_SIZE:
                wanted = pull >= pull.max().clamp(max=near)
                places = wanted.logical_or_(level.table(part != 0).view(-1)).nonzero()[:, 0]
                table, many = level.table(part), len(places) > _MOST_FILL * len(whole)
                level = whole if many else Working(whole.level, places)
                part = level.of(table)
            levels.append(level)
            parts.append(part)
        self.problem, self.x = replace(self.whole, levels=levels), parts

    def use_precision_of(self, whole: Problem) -> None:
        dtype = whole.mean.dtype
        self.whole, self.problem = whole, replace(whole, levels=self.problem.levels)
        self.x, self.y = [part.to(dtype) for part in self.x], self.y.to(dtype)
        self.v = None if self.v is None else self.v.to(dtype)
        self.measured = self.problem.measure(self.x)
        self._set_steps(self._steps)
