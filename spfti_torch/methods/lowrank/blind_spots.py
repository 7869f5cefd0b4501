"""Errors that held-out slots cannot detect: gaps in the coarsest patterns, and a short scan."""

import numpy as np

from ...core.algebra import inverse, power
from ...core.arrays import Array
from ...subspace.fit import Subspace
from ...subspace.images import Images
from ...subspace.slots import Slots

# These patterns are never held out. They are the first three levels.
_COARSE_LEVELS, _COARSE_PATTERNS = 3, 16
# An image's power grows by at least this much from one level to the next coarser.
_GROWTH = 4.0
# An interferogram's energy is taken to fall with this power of the path difference.
_DECAY = 3.0


def coarse_error(slots: Slots, subspace: Subspace, images: Images) -> float:
    """The squared error of the coarsest patterns, beyond what the model itself expects.

    Their prior is estimated from these few patterns alone, so a gap makes it too narrow.
    """
    if len(slots.levels) <= _COARSE_LEVELS:
        return 0.0
    folded, at = subspace.spectra.folded, slice(_COARSE_PATTERNS)
    level = np.repeat(np.arange(_COARSE_LEVELS), slots.counts[:_COARSE_LEVELS])
    # Light is never negative, so all-on is about as strong as all other patterns together.
    growth = _GROWTH ** (_COARSE_LEVELS - level) * np.where(level == 0, len(slots.levels), 1)
    prior = subspace.prior[level] + growth[:, None, None] * subspace.prior[_COARSE_LEVELS]
    wider = inverse(images.normal[..., at] + np.moveaxis(power(prior, -1), 0, 2))
    error = np.sum((wider - images.covariance[..., at]).sum(axis=2) * (folded @ folded.T))
    # What the spectra miss of these patterns is unknown wherever they were not measured.
    unmeasured = slots.counts[:, None] - slots.measured
    error += np.sum((unmeasured * subspace.leftover)[:_COARSE_LEVELS])
    return max(float(error), 0.0)


def lacks_all_on(slots: Slots) -> bool:
    """Whether the all-on pattern, which gives the total light, has no reading at or beside ZPD."""
    return len(slots.levels) > _COARSE_LEVELS and not (
        slots.pattern[0] == 0 and slots.frequency[0] <= 1
    )


def tail_error(slots: Slots, mean: Array, folded: Array) -> float:
    """The energy beyond the longest OPD, extrapolated by a power law from the scan's last third."""
    end = int(slots.frequency.max()) + 1
    last = np.arange(end * 2 // 3, end)
    energy = np.sum(folded[:, last] * (mean @ mean.T @ folded[:, last]), axis=0)
    level = np.mean(energy * (last + 1.0) ** _DECAY)
    return float(level * np.sum((np.arange(end, slots.bands) + 1.0) ** -_DECAY))
