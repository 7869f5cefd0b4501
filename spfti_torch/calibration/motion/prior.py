"""The images' prior: one covariance for all patterns of about the same fineness.

It is finer than that of `subspace`, which has one for each level. A prior that overrates a level's
finest patterns would make any blur look likely.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from ...core.algebra import outer, power
from ...core.arrays import Array, Indices
from ...core.subbands import pattern_order
from ...sampling.designed import fineness

_CLASSES_PER_OCTAVE = 4
# A class's neighbours count for as much as this many of its own patterns.
_NEIGHBOURS = 3.0
# A first guess at how the power of a pattern falls with its fineness.
_FALL = 3.0


@lru_cache(maxsize=4)
def _classes(side: int) -> tuple[Array, Indices]:
    """The fineness of each class, and the class of each pattern along `pattern_order`."""
    steps = np.round(_CLASSES_PER_OCTAVE * np.log2(fineness(side)[pattern_order(side)]))
    steps, member = np.unique(steps, return_inverse=True)
    return 2 ** (steps / _CLASSES_PER_OCTAVE), member


@dataclass(frozen=True, eq=False)
class Prior:
    """The images' prior covariance for each class, as `(classes, components, components)`."""

    side: int
    covariance: Array

    @classmethod
    def empty(cls, side: int) -> Self:
        return cls(side, np.zeros((len(_classes(side)[0]), 0, 0)))

    @property
    def member(self) -> Indices:
        """Each pattern's class."""
        return _classes(self.side)[1]

    @cached_property
    def precision(self) -> Array:
        """Each pattern's prior precision, as `(components, components, patterns)`."""
        return power(self.covariance, -1).transpose(1, 2, 0).take(self.member, 2)

    @property
    def of_pixel(self) -> Array:
        """The second moment of one pixel."""
        return np.tensordot(np.bincount(self.member) / self.side**2, self.covariance, 1)

    def with_component(self, variance: Array) -> Self:
        covariance = np.pad(self.covariance, ((0, 0), (0, 1), (0, 1)))
        covariance[:, -1, -1] = variance
        return replace(self, covariance=covariance)

    def at_side(self, side: int) -> Self:
        old, new = _classes(self.side)[0], _classes(side)[0]
        nearest = np.searchsorted(old, new).clip(max=len(old) - 1)
        fall = (new / old[nearest]) ** -_FALL
        return replace(self, side=side, covariance=self.covariance[nearest] * fall[:, None, None])

    def updated(self, mean: Array, covariance: Array) -> Self:
        """MacKay's update from the images' posterior, drawn towards the neighbouring classes."""
        fine, member = _classes(self.side)
        counts, each = np.bincount(member)[:, None, None], np.eye(len(fine))[member]
        found, posterior_spread = ((x @ each).transpose(2, 0, 1) for x in (outer(mean), covariance))
        near = np.exp(-(np.log2(fine / fine[:, None]) ** 2)) * np.sqrt(counts.ravel())
        near *= (fine / fine[:, None]) ** _FALL / near.sum(axis=1, keepdims=True)
        common = np.tensordot(near, (found + posterior_spread) / counts, 1)
        root, whiten = power(self.covariance, 0.5), power(self.covariance, -0.5)
        seen = (counts + _NEIGHBOURS) * np.eye(len(mean)) - whiten @ posterior_spread @ whiten
        change = root @ power(seen, -0.5, _NEIGHBOURS) @ whiten
        return replace(self, covariance=change @ (found + _NEIGHBOURS * common) @ change.mT)
