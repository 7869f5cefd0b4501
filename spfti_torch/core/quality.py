"""RSNR, the paper's measure of a reconstruction's quality."""

import numpy as np

from .arrays import Array
from .errors import InputError

# Error maps are trained so that `COVERAGE` of the errors lie within `INTERVAL` standard errors.
COVERAGE, INTERVAL = 0.9, 1.645
# A result whose estimated RSNR is below this many dB gets a warning.
POOR_RSNR = 10.0


def rsnr(truth: Array, estimate: Array) -> float:
    """`10 log10(‖truth‖² / ‖truth − estimate‖²)` in dB; infinite for an exact estimate.

    The two arrays have one shape.

    >>> round(rsnr(np.ones((8, 4, 4)), np.full((8, 4, 4), 0.9)), 6)
    20.0
    """
    if np.shape(truth) != np.shape(estimate):
        raise InputError(f"shapes differ: {np.shape(truth)} and {np.shape(estimate)}")
    exact = np.asarray(truth, np.float64)
    error = np.sum((exact - estimate) ** 2)
    if error == 0:
        return float("inf")
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(np.sum(exact**2) / error))
