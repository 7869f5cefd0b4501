"""Finding the centre burst, the strong fringes at ZPD, in one pattern's interferogram."""

from typing import NamedTuple

import numpy as np
import scipy

from ..core.arrays import Array, Indices

# Within this many samples, fringes have both signs and their baseline is about constant.
_WINDOW = 17
# A burst's peak is at most this multiple of its envelope, whose top is at least this multiple of
# the background's.
_LOPSIDED = 6.0
# The troughs beside a narrow line's peak are nearly as deep, so a trough counts as this share.
_UPRIGHT = 0.9


def medians(group: Indices, value: Array) -> Array:
    """Return the median of each group. Groups are numbered from 0, with none missing."""
    counts = np.bincount(group)
    ordered, first = value[np.lexsort((value, group))], np.cumsum(counts) - counts
    return np.asarray((ordered[first + counts // 2] + ordered[first + (counts - 1) // 2]) / 2)


class Trace(NamedTuple):
    """One pattern's interferogram, with one entry for each OPD step that was visited.

    Attributes:
        swing: The median reading, minus a running median as the baseline.
        envelope: How far the readings nearby swing both up and down. Neither a spike nor an
            overloaded stretch raises it.
    """

    position: Array
    swing: Array
    envelope: Array

    @classmethod
    def of(cls, position: Array, value: Array) -> "Trace":
        step = np.unique(np.round(position - position.min()), return_inverse=True)[1]
        level = medians(step, value)
        swing = level - scipy.ndimage.median_filter(level, min(_WINDOW, len(level)), mode="mirror")
        up, down = (scipy.ndimage.maximum_filter1d(sign * swing, _WINDOW) for sign in (1, -1))
        return cls(medians(step, position), swing, np.minimum(up, down))

    def burst(self) -> int:
        """Return the index of the entry with the strongest fringes."""
        height, best = np.maximum(self.swing, -_UPRIGHT * self.swing), self.envelope.max()
        # White light's burst is one sample and swings one way, so it is judged by its height alone.
        if best > _LOPSIDED * np.quantile(self.envelope, 0.1):
            top = np.flatnonzero(self.envelope == best)
            near = np.abs(np.arange(len(height)) - top.mean()) < _WINDOW
            height = height * near * np.where(height < _LOPSIDED * best, 1, np.finfo(float).eps)
        return int(height.argmax())
