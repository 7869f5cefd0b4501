"""The path of a sample that moves as a whole: a steady drift, a smooth curve and some jumps."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Array
from ...instrument.defects.base import smooth_curves

CURVES = 8
# The image is shifted at this many evenly spaced times, and interpolated between them. Time grows
# with their number. A drift of 4 pixels then goes in steps of a quarter.
_KNOTS = 17
# A jump has a knot this long before it and after it.
_INSTANT = 1e-10
# The path is traced at this many times, and a jump is known to about this share of its size.
_FINE, _PRECISION = 4000, 0.01


class Edge(NamedTuple):
    """What comes into view as the sample moves.

    Attributes:
        dark: The outside is expected to be dark, and not to look like the field's last pixels.
        freedom: How far it may differ from that, as a share of a pixel's power.
        hard: A line of pixels shows the outside alone as soon as its centre has left the field.
    """

    dark: bool = False
    freedom: float = 1.0
    hard: bool = False


@dataclass(frozen=True, eq=False)
class Path:
    """The sample's shift over time, in pixels down and to the right of its place in mid-scan.

    Attributes:
        weights: `(shapes, 2)`: the size of the drift, of each curve, and of each jump.
        jump_times: From −½ to ½, as the times of `Visits`.
        softness: How a shift by a part of a pixel mixes neighbours, from 0 (a sinc) to 1 (linear).
    """

    weights: Array = field(default_factory=lambda: np.zeros((1 + CURVES, 2)))
    jump_times: Array = field(default_factory=lambda: np.zeros(0))
    softness: float = 0.3
    edge: Edge = field(default_factory=Edge)

    @property
    def moves(self) -> bool:
        return bool(self.weights.any())

    @property
    def jumps(self) -> Array:
        return self.weights[1 + CURVES :]

    @cached_property
    def knots(self) -> Array:
        around = np.add.outer(self.jump_times, [-_INSTANT, _INSTANT])
        knots = np.append(np.linspace(-0.5, 0.5, _KNOTS), around)
        if self.edge.hard:
            time = np.linspace(-0.5, 0.5, _FINE)
            at = np.flatnonzero(np.diff(self.lines_outside(self.at(time)), axis=0).any(axis=1))
            knots = np.concatenate([knots, time[at[:_KNOTS]], time[at[:_KNOTS] + 1]])
        return np.unique(knots)

    @cached_property
    def reach(self) -> float:
        """The largest shift along either axis."""
        return float(np.abs(self.at(np.linspace(-0.5, 0.5, _FINE))).max())

    def lines_outside(self, shifts: Array) -> Array:
        """How many lines a hard edge has cut off, with the sign of each shift."""
        lines = np.ceil(np.abs(shifts) - _PRECISION * np.abs(self.jumps).max(initial=0)).clip(0)
        return np.asarray(self.edge.hard * np.sign(shifts) * lines)

    def shapes(self, time: Array) -> Array:
        """The basis functions at these times, as `(times, shapes)`. All are 0 in mid-scan."""
        time = np.append(time, 0)
        curves = smooth_curves(time + 0.5, CURVES + 1)[1:]
        shapes = np.vstack([time, curves, time > self.jump_times[:, None]]).T
        return np.asarray(shapes[:-1] - shapes[-1])

    def at(self, time: Array) -> Array:
        return self.shapes(time) @ self.weights

    def with_jump(self, time: float, size: Array) -> Self:
        weights, times = np.vstack([self.weights, size]), np.append(self.jump_times, time)
        return replace(self, weights=weights, jump_times=times)

    def without_jumps_up_to(self, pixels: float) -> Self:
        kept = np.append(np.ones(1 + CURVES, bool), (np.abs(self.jumps) > pixels).any(axis=1))
        return replace(
            self, weights=self.weights[kept], jump_times=self.jump_times[kept[1 + CURVES :]]
        )
