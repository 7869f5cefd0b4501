"""Rewriting the readings as ideal masks and an ideal detector would have made them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.variances import MEDIAN_OF_CHI_SQUARE, fit_variance, repeat_scatter
from ...instrument.acquisition import Acquisition
from ...instrument.defects.clipping import Clipping, pinned
from ...instrument.defects.drift import Drift
from ...instrument.defects.readout import ReadoutDefect
from ...instrument.detectors import DETECTOR_KINDS
from ...instrument.model import raw_unit
from ...instrument.raw_values import mask_readings, with_mask_readings, with_references
from ...instrument.stream import Stream, numbered
from ...instrument.triggers import align, slip_warnings
from ...instrument.visits import visits_of
from ..noise import LEAST_REPEATS
from .halves import Halves, Repeats, mean_in
from .lamp import Lamp, find_wander, may_wander
from .regression import Readout, fit_readout
from .verdict import Verdict, verdict

# A half-light level below this share of the largest reading says little of a mask's throughput.
_DIM = 0.03


@dataclass(frozen=True, eq=False)
class Mended:
    """`acquisition` is the one that was given, unless something was found.

    Attributes:
        names: Of all that was mended.
        figures: For the report.
        gaps: The OPD indices at which all-on was clipped, and is now missing.
    """

    acquisition: Acquisition
    defects: list[ReadoutDefect] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)
    verdict: Verdict = field(default_factory=Verdict)
    gaps: tuple[int, ...] = ()


def _stream(acquisition: Acquisition) -> Stream:
    visits = visits_of(acquisition, acquisition.shape[1])
    return Stream.of(visits, *mask_readings(acquisition), acquisition.sign)


def mend_readout(acquisition: Acquisition) -> Mended:
    stream = _stream(acquisition)
    names, figures, warnings = list[str](), dict[str, Any](), list[str]()
    if (found := align(stream, stream.value)).start or found.slips:
        known = stream.whole_rows(found.source >= 0)
        stream = replace(stream, value=stream.value[found.source])
        acquisition = _rebuilt(
            acquisition,
            stream,
            stream.value,
            known,
            _noise(stream, stream.value, known, acquisition),
        )
        names += ["row shift"] * bool(found.start) + ["trigger"] * bool(found.slips)
        figures["row_shift"] = int(found.start / stream.masks.count)
        figures["slipped_rows"] = [slip.row for slip in found.slips]
        warnings += slip_warnings(found, stream.masks.count)
        stream = _stream(acquisition)

    # If repeats of a clipped reading stay below the limit, it is by the luck of their noise.
    clipped = pinned(stream)
    usable = 1.0 * ~np.isin(stream.slot, stream.slot[clipped])
    gain, more = np.ones(len(stream)), list[ReadoutDefect]()
    if clipped.any():
        more.append(Clipping(np.abs(stream.value[clipped]).min(keepdims=True)))
    defects, drift = fit_readout(stream, usable, gain)
    has_halves = stream.masks.sums_pixels and bool(stream.pattern.any())

    def seen(gain: Array) -> tuple[Readout, Repeats, Halves | None]:
        readout = Readout(stream, defects)
        repeats = Repeats(stream, readout.undone(stream.value) / gain, usable)
        return readout, repeats, Halves(repeats, readout.share) if has_halves else None

    readout, repeats, halves = seen(drift)
    lamp = None
    if halves is not None and may_wander(repeats, halves, readout.share):
        lamp, defects = _with_wander(stream, usable) or (None, defects)
    if lamp is not None:
        more.append(lamp.wander)
        drift = gain
        readout, repeats, halves = seen(lamp.gain)
    everything = sorted(defects + more, key=lambda defect: defect.place)
    found_here = [defect.name for defect in everything]
    if acquisition.shape[0] == 1 and np.ptp(drift):  # No fit of spectra will follow to mend it.
        found_here.append(Drift.name)
        figures["drift"], drift = drift[-1] / drift[0] - 1, gain
    judged = Verdict()
    if found_here:
        value, known = _ideal(readout, repeats, halves)
        variance = _noise(stream, value := value * drift, known, acquisition)
        if variance is None and halves is not None and stream.masks.count == 2:
            variance = _noise_of_sums(halves, acquisition)
        if not (lamp is None or halves is None or variance is None):
            value, known, variance = _averaged(stream, halves, lamp, value, known, variance)
        acquisition = _rebuilt(acquisition, stream, value, known, variance)
        names += found_here
        figures |= {key: x for defect in everything for key, x in defect.measured(stream).items()}
        judged = verdict(stream, halves, figures)
    judged = judged._replace(warnings=(*warnings, *judged.warnings))
    left = acquisition.opd[acquisition.row + acquisition.col == 0]
    gaps = np.setdiff1d(stream.opd[clipped & (stream.pattern == 0)], left).tolist()
    return Mended(acquisition, everything, names, figures, judged, tuple(gaps))


def _with_wander(stream: Stream, usable: Array) -> tuple[Lamp, list[ReadoutDefect]] | None:
    """The wander comes first, since defects that were fitted without it may only imitate it."""
    found: tuple[Lamp, list[ReadoutDefect]] | None = None
    for _ in range(2):
        readout = Readout(stream, [] if found is None else found[1])
        repeats = Repeats(stream, readout.undone(stream.value), usable)
        if (lamp := find_wander(repeats, Halves(repeats, readout.share), readout.share)) is None:
            return None
        found = lamp, fit_readout(stream, usable, lamp.gain)[0]
        if not found[1]:
            break
    return found


def _ideal(readout: Readout, repeats: Repeats, halves: Halves | None) -> tuple[Array, Array]:
    """Each mask's ideal reading, and which rows have theirs."""
    stream, value, known = readout.stream, repeats.value, repeats.usable > 0
    if halves is not None:
        at, all_on = halves.visit[halves.group], stream.pattern == 0
        level, ideal = halves.level[at], 1 + all_on * stream.sign
        value = ideal * level + (value - readout.share * level) / (1 - readout.mirrors.leak)
        if stream.masks.count == 1:
            value = value - ~all_on * readout.share * halves.beyond_all_on[at]
        if stream.masks.alternates and np.ptp(readout.mirrors.half_light()):
            value = value - level * _own_shares(stream, value, level, repeats.trusted)
        # Where all-on is clipped, the other masks still tell it.
        stand_in = all_on & ~known & (halves.level_variance[at] < stream.peak**2)
        value, known = np.where(stand_in, ideal * level, value), known | stand_in
    return value, stream.whole_rows(known)


def _own_shares(stream: Stream, value: Array, level: Array, weight: Array) -> Array:
    """Each pattern's further half-light level, from the stops that showed both its masks."""
    pair = numbered(stream.stop * stream.side**2 + stream.pattern)
    weights = [weight * (stream.sign == sign) for sign in (1, -1)]
    excess = np.mean([mean_in(pair, value - level, each) for each in weights], axis=0)[pair]
    both = weight * (np.minimum(*(np.bincount(pair, each) for each in weights)) > 0.5)[pair]
    totals, power = (np.bincount(stream.pattern, both * level * x) for x in (excess, level))
    # Dim stops alone would pass their noise on to the bright ones.
    return np.asarray((totals / (power + (_DIM * stream.peak) ** 2))[stream.pattern])


def _noise(stream: Stream, value: Array, known: Array, scan: Acquisition) -> Array | None:
    """The variance of each row's signed sum, if repeats show it. Flicker is left for later."""
    readings, kept = value.reshape(len(known), -1), np.flatnonzero(known)
    signed, stated = readings @ stream.masks.signs, with_references(scan)[1]
    photons = stream.masks.sums_pixels * DETECTOR_KINDS[scan.detector].level
    shapes = [np.ones(len(known)), photons * np.abs(readings).sum(axis=1), signed**2]
    if stated is not None:
        shapes.insert(1, stated[stream.row[:: stream.masks.count]])
    later, squares = repeat_scatter(stream.slot[:: stream.masks.count][kept], signed[kept])
    if len(later) < LEAST_REPEATS:
        return None
    return np.asarray(fit_variance(squares, np.array(shapes)[:, kept[later]])[:-1] @ shapes[:-1])


def _noise_of_sums(halves: Halves, scan: Acquisition) -> Array | None:
    """The pairs' sums put a bound on the noise, which a varying throughput had loosened."""
    stated, others = with_references(scan)[1], halves.residual[halves.pattern > 0]
    bound = 4 * np.median(others**2) / MEDIAN_OF_CHI_SQUARE
    if stated is None or stated.mean() * raw_unit(scan.instrument) ** 2 < 2 * bound:
        return None
    return np.full(len(scan), bound)


def _averaged(
    stream: Stream, halves: Halves, lamp: Lamp, value: Array, known: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """Repeats share the error of the lamp's gain, so each run of them becomes one reading."""
    count, run = stream.masks.count, lamp.run
    level = halves.level[halves.visit][halves.group]
    own = (stream.sign * (value - level)).reshape(-1, count)
    own = np.column_stack([mean_in(run, x, 1.0 * known)[run] for x in own.T])
    value = level + stream.sign * own.ravel()
    shared = lamp.doubt * (value.reshape(-1, count) @ stream.masks.signs) ** 2
    first = np.diff(run, prepend=-1) > 0
    return value, known & first, variance / np.bincount(run)[run] + shared


def _rebuilt(
    acquisition: Acquisition, stream: Stream, value: Array, known: Array, variance: Array | None
) -> Acquisition:
    """With these readings of the `known` rows. All three arrays are in time order."""
    order = np.argsort(stream.row[:: stream.masks.count])
    readings = value.reshape(len(order), -1)[order]
    variance = None if variance is None else variance[order]
    return with_mask_readings(acquisition, readings, variance, known[order])
