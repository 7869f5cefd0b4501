"""The plan of a further pass, from what the earlier ones show of the sample."""

from dataclasses import replace

import numpy as np

from ..calibration.driver import calibrate
from ..core.algebra import power
from ..core.arrays import Array, Indices
from ..core.errors import InputError, check_integer
from ..core.folding import opd_taps
from ..core.noise import NOISE_RANGE, find_noise, fold_by_precision
from ..core.subbands import pattern_levels, pattern_order
from ..core.threads import one_blas_thread
from ..instrument.acquisition import Acquisition
from ..methods.lowrank.estimate import estimate
from ..sampling import designed, greedy
from ..sampling.densities import Drawn
from ..sampling.plans import Plan, plan_rows, scheduled, within
from ..subspace.slots import Slots

# Of a further pass, this share looks for what the earlier ones missed: more dyes, finer spectra.
_EXPLORING = 0.3
# A few spectra describe the sample if BPDN's forecast error is this many times the low-rank one.
# If not, the whole pass follows the density `designed`.
_LOW_RANK_LEAD = 1.25
# Within a level, a pattern's power is taken to fall with this power of its fineness.
_POWER_FALL = 3.0


def plan_after(scan: Acquisition, ratio: float, seed: int = 0, order: str | None = None) -> Plan:
    """`ratio` is the further light, references included. It goes no farther out than `scan`."""
    check_integer("seed", seed, 0)
    instrument = replace(scan.instrument, order=order or scan.order)
    if scan.interferogram != "real":
        raise InputError("a further pass needs a real interferogram, not complex")
    bands, side, _ = scan.shape
    budget, origin = plan_rows(ratio, scan.n_opd, side), round(scan.opd_origin)
    if abs(origin) >= bands:
        raise InputError(f"zero path difference is at index {origin}, outside a plan's ±{bands}")
    low, high = max(scan.opd.min(), -bands - origin), min(scan.opd.max(), bands - 1 - origin)
    if not low <= 0 <= high:
        raise InputError("a further pass needs an earlier one that crosses zero path difference")
    stops = int(min(max(-low, high) + 1, bands))
    belief, light = _belief(scan, stops), designed.Light(scan.opd_step_nm)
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
        drawn = Drawn(opd, *np.divmod(pattern, side), _shares(opd * side**2 + pattern))
        return scheduled(drawn, instrument, scan.n_opd)

    with one_blas_thread():
        plan = within(budget, plan_of)
    return replace(plan, opd=plan.opd + origin)


def _shares(slots: Indices) -> Array:
    _, which, counts = np.unique(slots, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] / len(slots))


def _belief(scan: Acquisition, stops: int) -> greedy.Belief | None:
    """None unless a few spectra describe the sample."""
    ideal = calibrate(scan).acquisition
    folded, scale = fold_by_precision(ideal, noise := find_noise(ideal))
    slots = Slots.of(folded)
    with one_blas_thread():
        # With no learned prior, a plan stays the same when the weights change.
        found = estimate(slots, "real", None, None) if scale else None
    if found is None or found.bpdn_error < _LOW_RANK_LEAD * found.error:
        return None
    subspace, level = found.subspace, pattern_levels(slots.side)
    strength = designed.fineness(slots.side) ** -_POWER_FALL
    strength /= (np.bincount(level, strength) / slots.counts)[level]
    k = np.arange(slots.bands)
    (tap,) = opd_taps(k, slots.bands, "real")
    step = tap.gain**2 * (k < stops) / np.clip(noise.rms / scale, *NOISE_RANGE) ** 2
    return greedy.Belief(
        spectra=subspace.spectra.folded,
        precision=power(subspace.prior, -1)[level] / strength[:, None, None],
        leftover=subspace.leftover[level],
        weight=slots.table(slots.weight).toarray()[np.argsort(pattern_order(slots.side))],
        step=step,
    )
