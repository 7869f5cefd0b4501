"""Finding zero path difference, and checking the scan's symmetry, from the all-on pattern."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError
from ..instrument.acquisition import Acquisition
from ..instrument.burst import Trace
from .positions import ON_GRID, nearest_samples
from .raw import EARLIER, Raw
from .sweeps import second_sweep

# An odd part of this share of the fringes' RMS caps the RSNR near 26 dB.
_MOST_ASYMMETRY = 0.05
# Readings that stay at their extreme through this many OPD samples mean a saturated detector.
_OVERLOADED = 8
# Two scans' ZPDs up to this many steps apart count as different fringes of the same burst.
_SAME_BURST = 8


def _means(opd: Array, values: Array) -> tuple[Array, Array, Indices]:
    steps, which, counts = np.unique(opd, return_inverse=True, return_counts=True)
    total = np.zeros(len(steps), values.dtype)
    np.add.at(total, which, values)
    return steps, total / counts, counts


def _all_on(raw: Raw, position: Array) -> Trace:
    if not (all_on := (raw.row == 0) & (raw.col == 0)).any():
        raise InputError("--zpd auto needs readings of the all-on pattern (row 0, col 0)")
    return Trace.of(
        position[all_on], (raw.readings @ [1, -1][: raw.readings.shape[1]]).real[all_on]
    )


def without_overload(raw: Raw) -> tuple[Raw, list[str]]:
    """Drop the OPD samples of any stretch in which the detector was saturated, with a note."""
    reading = raw.readings[:, 0].real
    pinned = reading == reading[np.abs(reading - np.median(reading)).argmax()]
    stretch = np.cumsum(np.diff(pinned, prepend=False))
    stretches, samples = np.unique([stretch[pinned], raw.opd[pinned]], axis=1)
    samples = samples[np.bincount(stretches)[stretches] >= _OVERLOADED]
    if 2 * (lost := np.isin(raw.opd, samples)).sum() > len(lost) or not lost.any():
        return raw, []
    return raw.select(~lost), [
        f"left out {lost.sum():,} readings of an overloaded stretch, which all read "
        f"{reading[pinned][0]:g}"
    ]


def _one_sweep(raw: Raw, first: float, turn: float, second: float, sign: int) -> Raw:
    """Map the second of two sweeps onto the first one's OPD axis, as a return sweep."""
    exact = raw.opd if raw.position is None or not raw.steps_per_unit else raw.position
    later, time = exact > turn, np.arange(len(exact)) if raw.time is None else raw.time
    moved = np.where(later, first + sign * (exact - second), exact)
    if sign > 0:  # It was stored in reverse.
        raw = replace(raw, time=np.where(later, time[later].min() + time[later].max() - time, time))
    opd = np.round(moved).astype(np.int64)
    return replace(raw, opd=opd, position=moved if raw.steps_per_unit else None)


def centred(
    raw: Raw, zpd: str | None, n_opd: int, known: float | None = None
) -> tuple[Raw, float, list[str]]:
    """Shift the readings so that OPD 0 is at ZPD. Return them, the shift in steps, and notes.

    `known` is an earlier pass's shift. It is kept unless `zpd` puts ZPD elsewhere.
    """
    raw, notes = without_overload(raw)
    if zpd in (None, EARLIER) and not known and raw.position is None:
        return raw, 0.0, notes
    half, unit = n_opd // 2, raw.steps_per_unit
    position = raw.opd if raw.position is None else raw.position
    # If the earlier ZPD is beyond a plan's range, indices that fit a plan already count from ZPD.
    far = zpd == EARLIER and abs(known or 0) >= half and not unit
    if known and far and np.median(raw.opd) / known < 0.5 and np.abs(raw.opd).max() <= half:
        return raw, known, notes
    if zpd == "auto":
        trace = _all_on(raw, position if unit else raw.opd)
        origin = float(trace.position[trace.burst()])
        if (sweeps := second_sweep(trace)) is not None:
            raw, origin = _one_sweep(raw, *sweeps), sweeps[0]
            position = raw.opd if raw.position is None else raw.position
            notes.append("the readings hold two sweeps, one after the other; both are used")
        where = f"{origin / unit:.9g}" if unit else f"OPD index {origin:.0f}"
        notes.append(f"zero path difference is near {where}, where all-on has its burst")
    else:
        origin = (known or 0.0) if zpd == EARLIER else float(zpd or 0) * (unit or 1)
    if known is not None and zpd == "auto" and abs(origin - known) <= _SAME_BURST:
        origin = known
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
    """Warnings for `import`, which does not calibrate, if all-on is asymmetric or off centre."""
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
