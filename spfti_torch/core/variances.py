"""Robust fits of the noise variance as a nonnegative sum of known shapes, ignoring spikes."""

import numpy as np
import scipy

from .arrays import Array, Indices

# A reading this many standard deviations from what the others predict is a spike.
SPIKE_SIGMAS = 5.0
# An optional term of a model is kept if the logarithm of its Bayes factor reaches this.
EVIDENCE = 9.0
# The fewest degrees of freedom for estimating sigma. With fewer it is too often off by over 25%.
LEAST_SPARE = 8
MEDIAN_OF_CHI_SQUARE = 0.455
_ROUNDS, _MOST_SAMPLES = 6, 2**16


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


def cost_of(squares: Array, variance: Array) -> float:
    """The Gaussian negative log likelihood, with each residual capped at `SPIKE_SIGMAS`."""
    return float(np.sum(np.minimum(squares / variance, SPIKE_SIGMAS**2) + np.log(variance))) / 2


def fit_variance(
    squares: Array, shapes: Array, known: Array | float = 0.0, together: bool = False
) -> Array:
    """Fit `squares ≈ known + factors @ shapes` by forward selection, and return the factors.

    `shapes` is `(kinds, n)`. The first is always used, and each other one only if it lowers the
    cost by `EVIDENCE`. `together` tests all the others at once, which is quicker.
    """
    some = slice(None, None, len(squares) // _MOST_SAMPLES + 1)
    squares, shapes, known = squares[some], shapes[:, some], (known + 0 * squares)[some]

    def fitted(used: list[int]) -> tuple[float, list[int], Array]:
        factors = np.zeros(len(shapes))
        factors[used] = fit_factors(squares, shapes[used], known)
        variance = known + factors @ shapes
        return cost_of(squares, variance) if variance.all() else -np.inf, used, factors

    cost, used, best = fitted([0])
    while others := [k for k, shape in enumerate(shapes) if k not in used and shape.any()]:
        more = [others] if together else [[kind] for kind in others]
        trial = min((fitted(used + kinds) for kinds in more), key=lambda found: found[0])
        if trial[0] >= cost - EVIDENCE:
            break
        cost, used, best = trial
    return best


def fit_factors(squares: Array, shapes: Array, known: Array | float = 0.0) -> Array:
    """Fit `squares ≈ known + factors @ shapes` with all shapes, by robust gamma regression."""
    factors, ratio = np.zeros(len(shapes)), squares / shapes[0]
    # Counts that are mostly 0 have a median of 0, so the upper tail is looked at too.
    typical = max(np.median(ratio) / MEDIAN_OF_CHI_SQUARE, np.quantile(ratio, 0.9) / 2.7)
    if (typical := typical or ratio.mean()) == 0:
        return factors
    variance = known + typical * shapes[0]
    for shape in shapes[1:]:  # A generous start, so that bright readings are not taken for spikes.
        bright = np.argpartition(-shape, min(LEAST_SPARE, len(shape) - 1))[:LEAST_SPARE]
        size = np.median(squares[bright]) / MEDIAN_OF_CHI_SQUARE
        variance = variance + shape * size / (np.median(shape[bright]) or np.inf)
    for _ in range(_ROUNDS):
        weight = (squares <= SPIKE_SIGMAS**2 * variance) / variance
        design = shapes * weight
        size = np.linalg.norm(design, axis=1) + 1e-300
        factors = (
            scipy.optimize.nnls((design / size[:, None]).T, (squares - known) * weight)[0] / size
        )
        factors[0] = max(factors[0], 1e-6 * typical)
        # A step that overshoots would make bright readings look like spikes.
        variance = np.maximum(known + factors @ shapes, variance / 10)
    return np.asarray(factors)
