"""A quick test for motion that is too slight for `calibration.screen` to detect."""

import numpy as np

from ...core.bases import hadamard_2d
from ...core.variances import EVIDENCE
from ...instrument.acquisition import Acquisition

# The test takes the patterns of this side and the OPD samples this near ZPD, up to so many in all.
_SIDE, _REACH, _READINGS = 64, 32, 2**15


def drifts(acquisition: Acquisition) -> bool:
    """A score test of whether a slot's readings change over time as the image's gradient says.

    The readings must look ideal, so that all-on's fringes can stand for those of every pattern.
    """
    shell = np.maximum(acquisition.row, acquisition.col)
    at = np.flatnonzero((np.abs(acquisition.opd) <= _REACH) & (shell < _SIDE))
    shells = np.searchsorted(np.cumsum(np.bincount(shell[at])), _READINGS, "right")
    side = min(acquisition.shape[1], _SIDE, 1 << max(int(shells) - 1, 0).bit_length())
    if side < 2 or not len(at := at[shell[at] < shells]):
        return False
    pattern, distance = (
        acquisition.row[at] * side + acquisition.col[at],
        np.abs(acquisition.opd[at]),
    )
    value = acquisition.value[at] / (np.abs(acquisition.value[at]).max() or 1)
    time = at if acquisition.time is None else acquisition.time[at]
    time, slot = (time - time.min()) / (np.ptp(time) or 1), pattern * (_REACH + 1) + distance
    size = side**2 * (_REACH + 1)
    counts = np.bincount(slot, None, size)
    mean, when, both = (
        np.bincount(slot, x, size) / counts.clip(1) for x in (value, time, value * time)
    )
    change = (counts * (both - mean * when)).reshape(side**2, -1)
    counts, mean = counts.reshape(side**2, -1), mean.reshape(side**2, -1)
    fringes = mean[0]
    image = (counts * mean) @ fringes / (counts @ fringes**2 + 0.1 * fringes.max() ** 2 + 1e-30)
    slopes = hadamard_2d(np.array(np.gradient(hadamard_2d(image.reshape(side, side)))))
    scores = slopes.reshape(2, -1) * (change @ fringes)
    # Each pattern's score is as likely to have either sign, whatever the noise is.
    odds = scores.sum(axis=1) ** 2 / (np.sum(scores**2, axis=1) + 1e-20) / 2
    return bool(odds.sum() > EVIDENCE)
