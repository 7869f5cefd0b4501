"""The global changes from one frame to the next: a flow, each dye's gain, and stage errors.

These few hundred numbers are fitted to the frame's readings by Gauss–Newton steps, with the images'
own uncertainty as noise. Their prior is centred on the frame before, or on no motion. The marginal
likelihood chooses which, and how wide it is.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csc_array

from ...core.arrays import Array
from .flow import flow_columns, flow_of, flow_variances
from .key import Key
from .rows import Rows

# The sizes, in pixels, by which a flow may differ from the last one, or else from none.
_GOING_ON, _AFRESH = (0.004, 0.02, 0.1), (0.01, 0.3, 1.5)
# With a flow of one pixel, a dye's gain changes by about this much.
_GAIN = 0.1
# In steps: the mirror's offset and backlash at first, and their change in a frame.
_STAGE, _STAGE_CHANGE = 0.03, 0.002
# A 0/1 mask's half-light level may be off by this share.
_OFFSET = 0.05
# The fit uses at most this many readings, from the coarsest patterns.
_MOST_READINGS = 6000


class Motion(NamedTuple):
    """A Gaussian over the flow's weights, the gains, and the mirror's offset and backlash."""

    mean: Array
    covariance: Array

    @classmethod
    def none(cls, key: Key) -> "Motion":
        count = len(_variances(key))
        return cls(np.zeros(count), np.diag(_STAGE**2 * (np.arange(count) >= count - 2)))

    def times(self, frames: float) -> "Motion":
        """Scale the motion to this many frames. The stage's errors do not add up."""
        factor = np.append(np.full(len(self.mean) - 2, frames), [1, 1])
        return Motion(factor * self.mean, np.outer(factor, factor) * self.covariance)

    def flow(self, key: Key) -> Array:
        return flow_of(self.mean[: -len(key.dyes) - 3], key.bench.side)

    def gain(self, key: Key) -> Array:
        """The matrix by which the images' colours change."""
        gains = self.mean[-len(key.dyes) - 3 : -2].clip(-1, 1)
        own = np.tensordot(np.expm1(gains[1:]), key.parts[1:], 1)
        return np.asarray(np.exp(gains[0]) * (np.eye(len(key.mean)) + own))

    def table(self, rows: Rows) -> Array:
        """Return `rows.table`, corrected to first order for the mirror's offset and backlash."""
        return np.asarray(rows.table + rows.slope * (self.mean[-2] + self.mean[-1] * rows.heading))


def _variances(key: Key) -> Array:
    gains = np.full(len(key.dyes) + 1, _GAIN**2)
    return np.concatenate([flow_variances(key.bench.side), gains, [0, 0]])


def fit_motion(
    key: Key,
    rows: Rows,
    images: Array,
    left: Array,
    weight: Array,
    missed: Array,
    now: Motion,
    last: Motion,
) -> tuple[Motion, Array]:
    """Take a Gauss–Newton step from `now`, which predicted `images` with residual `missed`.

    `left` is each measured pattern's covariance after readings of this `weight`.
    Returns the new motion, and the offset that the references' errors add to each reading.
    """
    place = rows.measured[1]
    patterns = max(int(np.sum(np.cumsum(np.bincount(place)) <= _MOST_READINGS)), 1)
    at = np.flatnonzero(place < patterns)
    amounts, table = images.take(rows.pattern[at], 1), rows.table[:, at]
    slope = np.sum(rows.slope[:, at] * amounts, axis=0)
    columns = np.column_stack(
        [
            flow_columns(images, rows.pattern[at], table),
            np.einsum("rm,grm->mg", table, key.parts @ amounts),
            *(slope, slope * rows.heading[at]),
            rows.offsets[at],
            missed[at],
        ]
    )
    # Whitening by each pattern's own block of `(noise + table · covariance · tableᵀ)⁻¹`.
    rank, root = len(table), np.sqrt(weight[at])
    lower = np.linalg.cholesky(left[..., :patterns].transpose(2, 0, 1))
    seen = np.einsum("mrs,rm->ms", lower[place[at]], table * root)
    index = (rank * place[at][:, None] + np.arange(rank)).ravel()
    starts = np.arange(0, seen.size + 1, rank)
    columns *= root[:, None]
    pulls = csc_array((seen.ravel(), index, starts), (rank * patterns, len(at))) @ columns
    products = columns.T @ columns - pulls.T @ pulls
    count = len(now.mean)
    normal, moment = products[:-1, :-1], products[:-1, -1] + products[:-1, :count] @ now.mean
    mean, spread = _likeliest(key, normal, moment, last)
    return Motion(mean[:count], spread[:count, :count]), rows.offsets @ mean[count:]


def _likeliest(key: Key, normal: Array, moment: Array, last: Motion) -> tuple[Array, Array]:
    """The posterior mean and covariance, under the prior of highest marginal likelihood."""
    variances, count, trials = _variances(key), len(last.mean), []
    stage = variances == 0
    for kept, sizes in ((np.ones(count), _GOING_ON), (1.0 * stage, _AFRESH)):
        best = -np.inf
        for size in sizes:
            start, prior = np.zeros(len(moment)), _OFFSET**2 * np.eye(len(moment))
            start[:count] = kept * last.mean
            prior[:count, :count] = np.outer(kept, kept) * last.covariance
            prior[:count, :count] += np.diag(size**2 * variances + stage * _STAGE_CHANGE**2)
            root = np.linalg.cholesky(prior)
            factor = cho_factor(np.eye(len(root)) + root.T @ normal @ root, check_finite=False)
            pull = root.T @ (moment - normal @ start)
            step = cho_solve(factor, pull, check_finite=False)
            fit = start @ (2 * moment - normal @ start) + pull @ step
            if (evidence := fit / 2 - np.log(np.diag(factor[0])).sum()) < best:
                break
            trials.append((best := evidence, start, root, factor, step))
    _, start, root, factor, step = max(trials, key=lambda trial: trial[0])
    return start + root @ step, root @ cho_solve(factor, root.T, check_finite=False)
