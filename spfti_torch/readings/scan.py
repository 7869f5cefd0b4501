"""What the all-on pattern says of the scan: where zero path difference is, and its symmetry."""

from dataclasses import replace

import numpy as np

from ..core.acquisition import Acquisition
from ..core.arrays import Array, Indices
from ..core.errors import InputError
from .positions import ON_GRID, nearest_samples
from .raw import Raw

# An odd part of this share of the fringes' RMS caps the RSNR near 26 dB.
_MOST_ASYMMETRY = 0.05
# A trough counts as this share of a peak, and this many samples are tried as the burst.
_UPRIGHT, _CANDIDATES = 0.9, 16


def _means(opd: Array, values: Array) -> tuple[Array, Array, Indices]:
    steps, which, counts = np.unique(opd, return_inverse=True, return_counts=True)
    total = np.zeros(len(steps), values.dtype)
    np.add.at(total, which, values)
    return steps, total / counts, counts


def _burst(raw: Raw, position: Array) -> float:
    """Where the all-on pattern departs most from its usual reading, upwards or downwards."""
    all_on = (raw.row == 0) & (raw.col == 0)
    if not all_on.any():
        raise InputError("--zpd auto needs readings of the all-on pattern (row 0, col 0)")
    reading = (raw.readings @ [1, -1][: raw.readings.shape[1]]).real
    stops, level, _ = _means(position[all_on], reading[all_on])
    swing = level - np.median(level)
    # The troughs beside a narrow line's peak are nearly as deep, and upright is likelier.
    height = np.maximum(swing, -_UPRIGHT * swing)
    candidates = np.argsort(-height, kind="stable")[:_CANDIDATES]
    for at in candidates:
        # A burst shows in the next samples or in other patterns too. A spike does not.
        beside = np.abs(swing[(np.abs(stops - stops[at]) <= 4) & (stops != stops[at])])
        here = position == stops[at]
        spread = np.ptp(reading[here & all_on])
        others = [_swing_of(raw, reading, n) for n in np.flatnonzero(here & ~all_on)[:3]]
        if spread < height[at] and max([*beside, *others], default=0) > 0.15 * height[at]:
            return float(stops[at])
    return float(stops[candidates[0]])


def _swing_of(raw: Raw, reading: Array, at: int) -> float:
    own = (raw.row == raw.row[at]) & (raw.col == raw.col[at])
    return float(abs(reading[at] - np.median(reading[own])))


def centred(raw: Raw, zpd: str | None, n_opd: int) -> tuple[Raw, float, list[str]]:
    """The readings with OPD 0 at zero path difference, where that was in steps, and notes."""
    if zpd is None and raw.position is None:
        return raw, 0.0, []
    notes, half, unit = [], n_opd // 2, raw.steps_per_unit
    position = raw.opd if raw.position is None else raw.position
    if zpd == "auto":
        origin = _burst(raw, position if unit else raw.opd)
        where = f"{origin / unit:.9g}" if unit else f"OPD index {origin:.0f}"
        notes.append(f"zero path difference is near {where}, where all-on has its burst")
    else:
        origin = float(zpd or 0) * (unit or 1)
    position = position - origin
    opd = nearest_samples(position) if unit else raw.opd - round(origin)
    on_grid = np.abs(position - opd).max() < ON_GRID
    raw = replace(raw, opd=opd, position=None if on_grid else position)
    inside = np.abs(raw.opd) <= half
    if not inside.any():
        raise InputError(f"no reading is within {half} steps of --zpd {zpd or 0}")
    if not inside.all():
        notes.append(
            f"left out {np.sum(~inside):,} readings more than {half} steps from zero path "
            "difference; more --bands would use them"
        )
    return raw.select(inside), origin, notes


def scan_warnings(acquisition: Acquisition) -> list[str]:
    """For `import`, which does not calibrate: whether the readings will need it."""
    all_on = (acquisition.row == 0) & (acquisition.col == 0)
    if not all_on.any() or acquisition.position is not None or not acquisition.level_removed:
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
    remedy = "spfti check says why, and reconstruct calibrates it"
    if excess > _MOST_ASYMMETRY**2 * even:
        return [
            "the all-on interferogram is too asymmetric for the cosine model: its odd part is "
            f"{np.sqrt(excess / (even + excess)):.0%} of it. {remedy}."
        ]
    lower = level.real[peak] - level.real[steps == 0] > 6 * np.sqrt(2 * variance.max())
    if not len(right) and lower.any():
        return [f"the all-on interferogram peaks at OPD index {steps[peak]}, not 0. {remedy}."]
    return []
