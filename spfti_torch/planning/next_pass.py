"""Planning a further pass from a low-rank fit of the earlier passes."""

from dataclasses import replace

import numpy as np

from ..calibration.driver import Calibrated, calibrate
from ..core.activity import doing
from ..core.algebra import power
from ..core.arrays import Array, Indices
from ..core.errors import InputError, check_integer
from ..core.folding import opd_taps
from ..core.noise import NOISE_RANGE, find_noise, fold_by_precision
from ..core.subbands import pattern_levels, pattern_places
from ..core.threads import one_blas_thread
from ..instrument.acquisition import Acquisition
from ..methods.lowrank.estimate import Estimate, estimate
from ..sampling import designed, greedy
from ..sampling.densities import Drawn
from ..sampling.plans import Plan, fit_to_budget, plan_rows, scheduled
from ..subspace.slots import Slots

# Of a further pass, this share looks for what the earlier ones missed: more dyes, finer spectra.
_EXPLORING = 0.3
# A few spectra describe the sample if BPDN's forecast error is this many times the low-rank one.
# If not, the whole pass follows the density `designed`.
_LOW_RANK_LEAD = 1.25
# Within a level, a pattern's variance is assumed to fall with this power of its spatial frequency.
_POWER_FALL = 3.0
# A scan ends abruptly if its unread OPDs follow an equally long stretch with this many readings.
_ABRUPT = 30


@doing("planning the next pass")
def plan_after(
    scan: Acquisition,
    ratio: float,
    seed: int = 0,
    order: str | None = None,
    calibrated: Calibrated | None = None,
) -> Plan:
    """Plan a further pass within the OPD range of `scan`. Its light `ratio` includes references.

    `calibrated` is the scan's calibration, if it has been made already.
    """
    check_integer("seed", seed, 0)
    instrument = replace(scan.instrument, order=order or scan.order)
    bands, side, _ = scan.shape
    length, (low, high) = scan_length(scan), stage_range(scan)
    budget = plan_rows(ratio, length, side)
    stops = int(min(max(-low, high) + 1, bands))
    belief = _belief((calibrated or calibrate(scan)).acquisition, stops)
    light = designed.Light(scan.opd_step_nm)
    shape = designed.shape_for(len(scan) + budget, side)

    def plan_of(count: int) -> Plan:
        rng = np.random.default_rng([seed, len(scan)])
        wide = count if belief is None else max(round(_EXPLORING * count), 1)
        table = designed.expected_counts(wide, side, stops, light, shape, float(belief is None))
        pattern, k = designed.draw_systematically(*table, wide, rng)
        if belief is not None and count > wide:
            weight = belief.weight.copy()
            np.add.at(weight, (pattern, k), belief.step[k])
            more = greedy.choose(belief._replace(weight=weight), count - wide, rng)
            pattern, k = np.append(pattern, more[0]), np.append(k, more[1])
        opd = designed.alternating_signs(pattern, k, rng)
        opd = np.where((opd < low) | (opd > high), -opd, opd)
        drawn = Drawn(opd, *np.divmod(pattern, side), slot_shares(opd * side**2 + pattern))
        return scheduled(drawn, instrument, length)

    with one_blas_thread():
        plan = fit_to_budget(budget, plan_of)
    return replace(plan, opd=plan.opd + zpd_index(scan), after=len(scan))


def zpd_index(scan: Acquisition) -> int:
    """The index of ZPD in a further plan: the instrument's own, or 0 if that is off the grid."""
    return round(scan.opd_origin) * (abs(scan.opd_origin) < scan.n_opd // 2)


def scan_length(scan: Acquisition) -> int:
    """The number of mirror positions in a full scan, to which a ratio refers.

    If no plan gave it, it is the grid's size, or less if the readings end abruptly before that.
    """
    distance, half = np.abs(scan.opd + zpd_index(scan)), scan.n_opd // 2
    reach = int(distance.max())
    if scan.opd_count or reach >= half - 1 or np.sum(distance > 2 * reach - half) < _ABRUPT:
        return scan.opd_count or scan.n_opd
    return max(2 * reach, half + 1)


def stage_range(scan: Acquisition) -> tuple[int, int]:
    """The lowest and highest OPD index, from ZPD, that a plan after this scan may visit."""
    if scan.interferogram != "real":
        raise InputError("a further pass needs a real interferogram, not complex")
    length, origin = scan_length(scan), zpd_index(scan)
    half = length // 2
    low = max(scan.opd.min(), -half - origin)
    high = min(scan.opd.max(), length - half - 1 - origin)
    if not low <= 0 <= high:
        raise InputError("a further pass needs an earlier one that crosses zero path difference")
    return int(low), int(high)


def slot_shares(slots: Indices) -> Array:
    """The share of all rows that each row's slot takes."""
    _, which, counts = np.unique(slots, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] / len(slots))


def fit_for_planning(ideal: Acquisition) -> tuple[Slots, Estimate, float] | None:
    """Return the slots, their low-rank fit and sigma in their units, or None with no fit."""
    folded, scale = fold_by_precision(ideal, noise := find_noise(ideal))
    slots = Slots.of(folded)
    with one_blas_thread():
        # Fit without the network, so that new weights do not change the plan.
        found = estimate(slots, "real", None, None) if scale else None
    if found is None:
        return None
    return slots, found, float(np.clip(noise.rms / scale, *NOISE_RANGE))


def _belief(ideal: Acquisition, stops: int) -> greedy.Belief | None:
    """The Gaussian model for the greedy design, or None if the sample is not low-rank."""
    if (fit := fit_for_planning(ideal)) is None:
        return None
    slots, found, sigma = fit
    if found.bpdn_error < _LOW_RANK_LEAD * found.error:
        return None
    subspace, level = found.subspace, pattern_levels(slots.side)
    strength = designed.fineness(slots.side) ** -_POWER_FALL
    strength /= (np.bincount(level, strength) / slots.counts)[level]
    k = np.arange(slots.bands)
    (tap,) = opd_taps(k, slots.bands, "real")
    step = tap.gain**2 * (k < stops) / sigma**2
    return greedy.Belief(
        spectra=subspace.spectra.folded,
        precision=power(subspace.prior, -1)[level] / strength[:, None, None],
        leftover=subspace.leftover[level],
        weight=slots.table(slots.weight).toarray()[pattern_places(slots.side)],
        step=step,
    )
