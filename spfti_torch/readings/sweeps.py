"""Continuous scans: counting a reference laser's fringes, and finding two sweeps in one column."""

import numpy as np
import scipy

from ..core.arrays import Array
from ..core.errors import InputError
from ..instrument.burst import Trace

# A reference needs this many fringes, and this many samples for each. Half as many fringes at
# either end are left out, since their phase is less reliable.
_LEAST_FRINGES, _LEAST_SAMPLES = 8, 2.5
# Two bursts are the same one if they correlate this well, over this many samples on either side.
_ALIKE, _COMPARED = 0.7, 32
# Noise may turn the reference's phase backwards in this share of the samples.
_MOST_BACKWARD = 0.1
# Two sweeps' bursts may differ in height by this factor, and in place by this share of the axis.
_MOST_UNEQUAL, _MOST_APART = 10.0, 0.1
# Where the mirror turns, the envelope is below this share of the burst.
_AT_THE_TURN = 0.1
# A sweep's median envelope is below this share of its burst. The beats of two lines stay above it.
_FADED = 0.6


def laser_fringes(reference: Array, name: str) -> tuple[Array, Array]:
    """The reference laser's fringe count at each sample, and a mask of where it is reliable.

    The count is the unwrapped phase of the analytic signal, so the mirror's speed may vary.
    """
    centred = reference - reference.mean()
    power = np.abs(np.fft.rfft(centred)) ** 2
    fringes = int(np.searchsorted(np.cumsum(power), power.sum() / 2))
    if fringes < _LEAST_FRINGES or len(reference) < _LEAST_SAMPLES * fringes:
        raise InputError(
            f"{name}: the reference shows {fringes:,} fringes in {len(reference):,} samples. It "
            f"needs {_LEAST_FRINGES} or more, with at least {_LEAST_SAMPLES} samples for each"
        )
    window = scipy.signal.windows.tukey(len(centred), min(2 * _LEAST_FRINGES / fringes, 1))
    spectrum = np.fft.rfft(centred * window)
    spectrum[: fringes // 4] = 0  # The laser's own level may drift.
    passed = np.unwrap(np.angle(scipy.signal.hilbert(np.fft.irfft(spectrum, len(centred))))) / (
        2 * np.pi
    )
    sure = window > 0.5
    if (backward := np.mean(np.diff(passed[sure]) < 0)) > _MOST_BACKWARD:
        raise InputError(
            f"{name}: the reference has no clear fringes, since its phase runs backwards in "
            f"{backward:.0%} of the samples. Check that the column is the laser's"
        )
    return passed, sure


def second_sweep(trace: Trace) -> tuple[float, float, float, int] | None:
    """Detect two sweeps of equal length, one after the other on the axis, or return None.

    Returns where the first has its burst, where it ends, and where the second has its burst. Last
    comes −1 if the second is stored as the mirror image of the first, and 1 if it is not.
    """
    half = len(trace.position) // 2
    if half < 2 * _COMPARED or np.median(trace.envelope) > _FADED * trace.envelope.max():
        return None
    first = Trace(*(part[:half] for part in trace)).burst()
    second = half + Trace(*(part[half:] for part in trace)).burst()
    ends, at = trace.position[[0, -1]], trace.position[[first, second]]
    lower, higher = np.sort(np.abs(trace.swing[[first, second]]))
    if min(half - first, second - half) < _COMPARED // 4 or higher >= _MOST_UNEQUAL * lower:
        return None
    if trace.envelope[half] > _AT_THE_TURN * trace.envelope.max():
        return None
    near = np.arange(-_COMPARED, _COMPARED + 1)
    own, best, found = np.interp(at[0] + near, trace.position, trace.swing), _ALIKE, None
    for sign, apart in ((-1, at.sum() - ends.sum()), (1, 2 * np.ptp(at) - np.ptp(ends))):
        for lag in np.arange(-2, 2.1, 0.25):
            other = np.interp(at[1] + lag + sign * near, trace.position, trace.swing)
            likeness = own @ other / (np.linalg.norm(own) * np.linalg.norm(other) + 1e-300)
            if abs(apart) < _MOST_APART * np.ptp(ends) and likeness > best:
                turn = at.mean() if sign < 0 else ends.mean()
                best, found = likeness, (float(at[0]), float(turn), float(at[1] + round(lag)), sign)
    return found
