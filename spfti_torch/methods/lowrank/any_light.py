"""Whether the readings hold light beside that of given spectra, or only noise.

A fit finds components even in noise, so this test uses a Bayes factor instead. Its
alternative is one emission line, of any place and width, with a Gaussian amount in each pattern.
Under noise alone the factor has a mean of 1, so it ever reaches `exp(EVIDENCE)` with a chance below
`exp(-EVIDENCE)`, however many lines are tried (Ville's inequality). That also lets it take the
levels from coarse to fine, and stop as soon as it is sure.
"""

from functools import lru_cache

import numpy as np
from scipy.special import logsumexp

from ...core.arrays import Array
from ...core.bases import spectral_matrix
from ...core.folding import opd_taps
from ...core.geometry import opd_count
from ...core.variances import EVIDENCE, SPIKE_SIGMAS
from ...dyes.separation import unit
from ...subspace.slots import Slots

# The sides to test at, and the number of line widths. The first side is quick and settles most
# scans. Finer patterns or more widths would add much time and little evidence.
_SIDES, _WIDTHS = (2, 32), 7
# The variance of a line's amount in the all-on pattern, over that of the best slot's noise; and the
# share of it that each finer level keeps, from an even field to a single bead.
_STRENGTHS, _KEPT = 10.0 ** np.arange(-1, 5), np.array([0.01, 0.15, 1])
# Sigma may be understated by up to this factor. A wider scatter than that is light.
_MOST_UNDERSTATED = 3.0


def holds_light(slots: Slots, interferogram: str, beside: Array) -> bool:
    """Whether the readings hold light that no mix of the `(dyes, bands)` in `beside` explains."""
    folded = beside @ spectral_matrix(slots.bands, interferogram).T
    return any(_is_sure(slots.coarse(side), interferogram, folded) for side in _SIDES)


def _is_sure(slots: Slots, interferogram: str, folded: Array) -> bool:
    # A reference's noise is shared by all that it is subtracted from. A single port's reference is
    # at zero path difference, and gives the rest of its pattern an offset, as a dark level does.
    # A 0/1 mask's gives every other pattern a copy of all-on's noise.
    if not len(slots := slots.select(slots.frequency > 0)):
        return False
    copy = np.tile(slots.coarse(1).table(slots.coarse(1).mean).toarray(), (slots.side**2, 1))
    copy[0] = 0
    steps = np.arange(1, opd_count(slots.bands, interferogram) // 2 + 1).clip(max=slots.bands - 1)
    tap, offset = opd_taps(steps, slots.bands, interferogram)[0], np.zeros(slots.bands)
    offset[tap.row] = 1 / tap.gain
    root = slots.table(np.sqrt(slots.weight / slots.weight.max())).toarray()
    free: list[Array] = []
    for shape in (offset, *folded, copy):
        rest = _without(unit(root * shape), free)
        free.append(unit(rest) * (np.linalg.norm(rest, axis=1, keepdims=True) > 1e-6))

    scores = _without(slots.table(slots.mean * np.sqrt(slots.weight)).toarray(), free)
    freedom = max(len(slots) - sum(np.vdot(shape, shape) for shape in free), 1)
    squares = np.minimum(scores**2, (SPIKE_SIGMAS * _MOST_UNDERSTATED) ** 2)
    scores /= np.clip(np.sqrt(squares.sum() / freedom), 1, _MOST_UNDERSTATED)
    scores = _without(np.clip(scores, -SPIKE_SIGMAS, SPIKE_SIGMAS), free)

    lines = _lines(slots.bands, interferogram)
    odds = np.zeros((len(_STRENGTHS), len(_KEPT), lines.shape[1]))
    for number, level in enumerate(slots.levels):
        found = ((root[level] * scores[level]) @ lines) ** 2
        reach = root[level] ** 2 @ lines**2
        reach -= sum(((root[level] * shape[level]) @ lines) ** 2 for shape in free)
        for at, variance in np.ndenumerate(np.outer(_STRENGTHS, _KEPT**number)):
            growth = 1 + variance * reach
            odds[at] += np.sum(variance * found / growth - np.log(growth), axis=0) / 2
        if logsumexp(odds) - np.log(odds.size) > EVIDENCE:
            return True
    return False


def _without(rows: Array, shapes: list[Array]) -> Array:
    """Project the orthonormal `shapes` out of `rows`, row by row."""
    for shape in shapes:
        rows = rows - shape * np.sum(shape * rows, axis=1, keepdims=True)
    return rows


@lru_cache(maxsize=2)
def _lines(bands: int, interferogram: str) -> Array:
    """The folded interferograms of Gaussian lines, as columns."""
    lines = [
        np.exp(-0.5 * ((np.arange(bands) - centre) / width) ** 2)
        for width in np.unique(np.maximum(bands / 2.0 ** np.arange(3, 3 + _WIDTHS), 0.5))
        for centre in np.arange(0.5, bands, max(width, 1))
    ]
    return np.asarray(spectral_matrix(bands, interferogram) @ unit(np.array(lines)).T)
