"""How much of each spatial level is new in a frame, learned from that frame's own readings.

The *change* is the variance of what is new, as a share of the level's whole variance. Its
likelihood is that of the prediction errors. A hidden Markov chain across the levels lets a level
with few readings learn from its neighbours, and the last frame's posterior is a weak prior.
"""

import numpy as np

from ...core.arrays import Array, Indices

CHANGES = np.logspace(-5, 1, 25)
_LOGS = np.log(CHANGES)
# From one level to the next finer, the change usually grows by this factor, give or take this much
# of its logarithm. Between frames it varies by the third.
_GROWTH, _ACROSS_LEVELS, _ACROSS_FRAMES = 2.0, 1.2, 0.7
# The chance of a break in either chain, as when something sudden happens.
_BREAK = 0.05
# Errors are taken to follow Student's t with this many degrees of freedom, since spikes occur.
_FREEDOM = 30.0


def _steps(growth: float, width: float) -> Array:
    """The Markov transition matrix between the values of `CHANGES`, with a row for each start."""
    expected = np.minimum(_LOGS + np.log(growth), np.maximum(_LOGS, 0))
    near = np.exp(-0.5 * ((_LOGS - expected[:, None]) / width) ** 2)
    return np.asarray(near / near.sum(axis=1, keepdims=True))


def hint_from(belief: Array) -> Array:
    """The next frame's prior over `CHANGES`, from this frame's posterior."""
    return np.asarray((1 - _BREAK) * belief @ _steps(1, _ACROSS_FRAMES) + _BREAK / len(CHANGES))


def learn_change(
    missed: Array, known: Array, whole: Array, level: Indices, count: Array, hint: Array
) -> tuple[Array, float]:
    """Return each level's posterior over `CHANGES` and the log evidence, by forward–backward.

    Args:
        missed: Each reading less its prediction.
        known, whole: The variance of that with no change, and with nothing known.
        count: Each reading's weight. Those of one pattern share their error.
    """
    variance = (np.outer(whole, CHANGES) + known[:, None]).astype(np.float32)
    surprise = np.log1p((missed**2 / _FREEDOM).astype(np.float32)[:, None] / variance)
    cost = (np.log(variance) + (_FREEDOM + 1) * surprise) / 2
    cost = ((np.arange(len(hint))[:, None] == level) * count) @ cost
    own = np.exp(cost.min(axis=1, keepdims=True) - cost) * hint + 1e-300
    step = _steps(_GROWTH, _ACROSS_LEVELS) + 1e-6
    below, above = np.ones_like(own), np.ones_like(own)
    for n in range(1, len(own)):
        below[n] = (part := below[n - 1] * own[n - 1]) @ step / part.sum()
        above[-1 - n] = step @ (part := above[-n] * own[-n]) / part.sum()
    belief = own * below * above
    evidence = np.log(np.sum(own * below, axis=1)).sum() - cost.min(axis=1).sum()
    return belief / belief.sum(axis=1, keepdims=True), float(evidence)
