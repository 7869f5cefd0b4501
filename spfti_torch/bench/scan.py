"""What the all-on pattern says of the scan: where zero path difference is, and its symmetry."""

from dataclasses import replace

import numpy as np

from ..acquisition import Acquisition
from ..arrays import Array, Indices
from ..errors import InputError
from .raw import Raw

# An odd part of this share of the fringes' RMS caps the RSNR near 26 dB.
_MOST_ASYMMETRY = 0.05


def _means(opd: Indices, values: Array) -> tuple[Indices, Array, Indices]:
    steps, which, counts = np.unique(opd, return_inverse=True, return_counts=True)
    total = np.zeros(len(steps), values.dtype)
    np.add.at(total, which, values)
    return steps, total / counts, counts


def centred(raw: Raw, zpd: str | None, n_opd: int) -> tuple[Raw, list[str]]:
    """The readings with OPD 0 at zero path difference, and what was done."""
    if zpd is None:
        return raw, []
    notes, half = [], n_opd // 2
    if zpd == "auto":
        all_on = (raw.row == 0) & (raw.col == 0)
        if not all_on.any():
            raise InputError("--zpd auto needs readings of the all-on pattern (row 0, col 0)")
        # Light is never negative, so its fringes peak at zero path difference.
        steps, level, _ = _means(raw.opd[all_on], raw.readings[all_on, 0].real)
        shift = int(steps[level.argmax()])
        notes.append(f"zero path difference is at OPD index {shift}, where all-on peaks")
    else:
        shift = int(zpd)
    raw = replace(raw, opd=raw.opd - shift)
    inside = np.abs(raw.opd) <= half
    if not inside.any():
        raise InputError(f"no reading is within {half} steps of --zpd {shift}")
    if not inside.all():
        notes.append(
            f"left out {np.sum(~inside):,} readings more than {half} steps from zero path "
            "difference; more --bands would use them"
        )
    return raw.select(inside), notes


def scan_warnings(acquisition: Acquisition) -> list[str]:
    all_on = (acquisition.row == 0) & (acquisition.col == 0)
    if not all_on.any():
        return []
    steps, level, counts = _means(acquisition.opd[all_on], acquisition.value[all_on])
    sigma = np.broadcast_to(0 if acquisition.sigma is None else acquisition.sigma, all_on.shape)
    variance = _means(acquisition.opd[all_on], sigma[all_on] ** 2.0)[1] / counts
    if acquisition.sigma is None and counts.sum() > len(counts):
        scatter = acquisition.value[all_on] - level[np.searchsorted(steps, acquisition.opd[all_on])]
        variance = np.sum(np.abs(scatter) ** 2) / (counts.sum() - len(counts)) / counts
    right = np.flatnonzero((steps > 0) & np.isin(-steps, steps))
    left = np.searchsorted(steps, -steps[right])
    odd = np.sum(np.abs(level[right] - level[left].conj()) ** 2)
    even = np.sum(np.abs(level[right] + level[left].conj()) ** 2)
    chance = variance[right] + variance[left]
    excess = odd - chance.sum() - 5 * np.sqrt(2 * np.sum(chance**2))
    peak = int(level.real.argmax())
    remedy = "Check the zero path difference (--zpd auto finds it)"
    if excess > _MOST_ASYMMETRY**2 * even:
        return [
            "the all-on interferogram is too asymmetric for the cosine model: its odd part is "
            f"{np.sqrt(excess / (even + excess)):.0%} of it. {remedy}, and correct the phase."
        ]
    lower = level.real[peak] - level.real[steps == 0] > 6 * np.sqrt(2 * variance.max())
    if not len(right) and lower.any():
        return [f"the all-on interferogram peaks at OPD index {steps[peak]}, not 0. {remedy}."]
    return []
