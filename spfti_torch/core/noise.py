"""Estimating an acquisition's noise level, and the residual norm that this noise would give."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from .arrays import Array
from .errors import InputError
from .folding import Folded, Measured, fold
from .geometry import opd_count
from .ranking import Minor
from .variances import LEAST_SPARE

# The floor on a reading's variance over the mean variance, so that sigma 0 has a finite weight.
LEAST_RELATIVE_VARIANCE = 1e-4
# Limits of sigma over the signal. float32 cannot use an SNR past 70 dB; below −60 dB all is noise.
NOISE_RANGE = (3e-4, 1e3)
_LEAST_OUTER = 50
_MEDIAN_OF_ABS_NORMAL = 0.6745


@dataclass(frozen=True)
class Noise:
    """`sigma` as one number or one per reading, and where it came from."""

    sigma: float | Array
    source: str
    warnings: tuple[str, ...] = ()

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(np.square(self.sigma))))

    @property
    def diagnostics(self) -> dict[str, float | str]:
        return {"sigma": self.rms, "sigma_source": self.source}


def parts(acquisition: Measured | Folded) -> int:
    """The number of real values in a reading. They share its noise power equally."""
    return 2 if acquisition.interferogram == "complex" else 1


def find_noise(acquisition: Measured) -> Noise:
    """The acquisition's own sigma, or else an estimate from its readings."""
    if acquisition.sigma is not None:
        return Noise(acquisition.sigma, "acquisition")
    folded = fold(acquisition)
    if folded.spare >= LEAST_SPARE:
        return Noise(float(np.sqrt(parts(folded) * folded.floor / folded.spare)), "repeats")
    shell, is_plain = np.maximum(acquisition.row, acquisition.col), acquisition.shape[0] == 1
    fine = shell >= (np.median(shell) if is_plain else acquisition.shape[1] // 2)
    far = np.abs(acquisition.opd) >= opd_count(acquisition.shape[0], acquisition.interferogram) // 4
    outer = acquisition.value.real[fine & far]
    if len(outer) < (LEAST_SPARE if is_plain else _LEAST_OUTER):
        raise InputError(
            "sigma is not given, and there are too few repeated readings to estimate it: "
            "pass --sigma"
        )
    estimate = np.sqrt(parts(folded)) * np.median(np.abs(outer)) / _MEDIAN_OF_ABS_NORMAL
    warning = (
        "sigma was estimated from fine patterns at long path differences, for lack of repeats; "
        "narrow spectral lines make that too high. Pass --sigma if you know it."
    )
    if is_plain:
        warning = (
            "sigma was estimated from the finest patterns, for lack of repeats; fine detail makes "
            "that too high. Pass --sigma if you know it."
        )
    return Noise(float(estimate), "outer readings", (Minor(warning),))


def noise_bound(acquisition: Measured, noise: Noise, squared_weights: Array | None) -> float:
    """The 95th percentile of the weighted noise norm `‖D n‖` for this acquisition.

    Its square is a weighted sum of chi-squares. Pearson's fit matches three moments of that sum,
    and is exact when the weights are equal.
    """
    power = np.full(len(acquisition.value), 1.0) * np.square(noise.sigma)
    if squared_weights is not None:
        power *= squared_weights
    unit, split = power.max(), parts(acquisition)
    if unit == 0:
        return 0.0
    first, second, third = (split * np.sum((power / unit / split) ** n) for n in (1, 2, 3))
    freedom = second**3 / third**2
    return float(np.sqrt(unit * (first + (chdtri(freedom, 0.05) - freedom) * third / second)))


def fold_by_precision(acquisition: Measured, noise: Noise) -> tuple[Folded, float]:
    """Fold into slots of unit RMS whose `weight` is 1 / their noise variance, for the networks.

    Returns the folded data, and the scale that brings a cube back to the readings' units.
    """
    typical, relative = noise.rms, None
    if np.ndim(noise.sigma) and typical > 0:
        relative = 1 / np.maximum(np.square(noise.sigma / typical), LEAST_RELATIVE_VARIANCE)
    folded = fold(acquisition, relative)
    scale = float(np.sqrt(np.sum(folded.mean**2) / np.prod(folded.shape)))
    unit = scale or 1.0
    precision = parts(folded) / float(np.clip(typical / unit, *NOISE_RANGE)) ** 2
    scaled = replace(
        folded,
        mean=folded.mean / unit,
        weight=folded.weight * precision,
        floor=folded.floor / unit**2 * precision,
    )
    return scaled, scale
