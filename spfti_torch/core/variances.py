"""Noise whose variance is a sum of known shapes, such as a constant plus photon noise."""

import numpy as np
from scipy.optimize import nnls

from .arrays import Array, Indices

# A residual this many standard deviations out is a spike, and says nothing of the noise.
_SPIKE_SIGMAS = 5.5
# A further shape is kept if it raises twice the log likelihood by this much.
_EVIDENCE = 20.0
_MEDIAN_OF_CHI_SQUARE = 0.455
_ROUNDS, _MOST_SAMPLES = 6, 2**16
# With fewer degrees of freedom an estimate of sigma is off by more than a quarter too often.
LEAST_SPARE = 8


def repeat_scatter(which: Indices, value: Array) -> tuple[Indices, Array]:
    """The readings that repeat an earlier one of their group, with independent squared residuals.

    These are Helmert's contrasts: each reading against the mean of those before it. Their sum is
    the scatter within the groups, and each has the variance of one reading.
    """
    order = np.argsort(which, kind="stable")
    first, group = np.unique(which[order], True, True)[1:]
    rank = np.arange(len(order)) - first[group]
    centred = value[order] - value[order][first][group]
    before = np.cumsum(centred) - centred
    earlier = (before - before[first][group]) / np.maximum(rank, 1)
    return order[rank > 0], (np.abs(centred - earlier) ** 2 * rank / (rank + 1))[rank > 0]


def fit_variance(squares: Array, shapes: Array) -> Array:
    """The factors with which `(kinds, n)` shapes add up to the expected `squares`.

    The first shape is always used, and each other one only on evidence.
    """
    best = _fitted(squares, shapes, [0])
    if not best.any():
        return best
    some = slice(None, None, len(squares) // _MOST_SAMPLES + 1)
    squares, shapes, used = squares[some], shapes[:, some], [0]
    while others := [kind for kind in range(len(shapes)) if kind not in used]:
        trials = [_fitted(squares, shapes, [*used, kind]) for kind in others]
        costs = [_cost(squares, factors @ shapes) for factors in trials]
        if min(costs) > _cost(squares, best @ shapes) - _EVIDENCE:
            break
        best = trials[int(np.argmin(costs))]
        used.append(others[int(np.argmin(costs))])
    return best


def _cost(squares: Array, variance: Array) -> float:
    return float(np.sum(np.minimum(squares / variance, _SPIKE_SIGMAS**2) + np.log(variance)))


def _fitted(squares: Array, shapes: Array, used: list[int]) -> Array:
    """Gamma regression by reweighted least squares, without the spikes."""
    factors, ratio = np.zeros(len(shapes)), squares / shapes[0]
    # Counts that are mostly 0 have a median of 0, so the upper tail is looked at too.
    typical = max(np.median(ratio) / _MEDIAN_OF_CHI_SQUARE, np.quantile(ratio, 0.9) / 2.7)
    if (typical := typical or ratio.mean()) == 0:
        return factors
    variance = typical * shapes[0]
    for kind in used[1:]:  # A generous start, so that bright readings are not taken for spikes.
        bright = shapes[kind] >= np.sort(shapes[kind])[-min(30, len(squares))]
        variance = variance + shapes[kind] * np.median(squares[bright]) / (
            np.median(shapes[kind][bright]) + 1e-300
        )
    for _ in range(_ROUNDS):
        kept = squares <= _SPIKE_SIGMAS**2 * variance
        design = shapes[used][:, kept] / variance[kept]
        size = np.linalg.norm(design, axis=1) + 1e-300
        factors[used] = nnls((design / size[:, None]).T, squares[kept] / variance[kept])[0] / size
        factors[0] = max(factors[0], 1e-6 * typical)
        variance = factors @ shapes
    return factors
