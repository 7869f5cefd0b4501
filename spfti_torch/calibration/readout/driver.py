"""The pipeline of calibration's first stage: triggers, clipping, the regression and the lamp."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...instrument.acquisition import Acquisition
from ...instrument.defects.clipping import Clipping, pinned
from ...instrument.defects.drift import Drift
from ...instrument.defects.readout import ReadoutDefect
from ...instrument.raw_values import mask_readings
from ...instrument.stream import Stream
from ...instrument.triggers import align, slip_warnings
from ...instrument.visits import visits_of
from .halves import HalfLightFit, Repeats
from .lamp import Lamp, find_wander, may_wander
from .regression import Readout, fit_readout
from .rewriting import (
    averaged_runs,
    ideal_readings,
    lost_since_all_on,
    noise_of_rows,
    noise_of_sums,
    rebuilt,
)
from .verdict import Verdict, verdict


@dataclass(frozen=True, eq=False)
class Mended:
    """The result of the readout stage. `acquisition` is the input, unless a defect was found.

    Attributes:
        names: The names of the corrected defects.
        figures: Their measurements, for the report.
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
        variance = noise_of_rows(stream, stream.value, known, acquisition)
        acquisition = rebuilt(acquisition, stream, stream.value, known, variance)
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

    def seen(gain: Array) -> tuple[Readout, Repeats, HalfLightFit | None]:
        readout = Readout(stream, defects)
        repeats = Repeats(stream, readout.undone(stream.value) / gain, usable)
        return readout, repeats, HalfLightFit(repeats, readout.share) if has_halves else None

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
    if acquisition.shape[0] == 1 and np.ptp(drift):  # No fit of spectra will correct it later.
        found_here.append(Drift.name)
        figures["drift"], drift = drift[-1] / drift[0] - 1, gain
    if flips := stream.masks.alternates and halves is not None and bool(np.ptp(drift)):
        found_here.append(Drift.name)
    judged = Verdict()
    if found_here:
        value, known = ideal_readings(readout, repeats, halves)
        variance = noise_of_rows(stream, value * drift, known, acquisition)
        value = value * drift + (lost_since_all_on(stream, value, drift) if flips else 0)
        if variance is None and halves is not None and stream.masks.count == 2:
            variance = noise_of_sums(halves, acquisition)
        if not (lamp is None or halves is None or variance is None):
            value, known, variance = averaged_runs(stream, halves, lamp, value, known, variance)
        acquisition = rebuilt(acquisition, stream, value, known, variance)
        names += found_here
        figures |= {key: x for defect in everything for key, x in defect.measured(stream).items()}
        judged = verdict(stream, halves, figures)
    judged = judged._replace(warnings=(*warnings, *judged.warnings))
    left = acquisition.opd[acquisition.row + acquisition.col == 0]
    gaps = np.setdiff1d(stream.opd[clipped & (stream.pattern == 0)], left).tolist()
    return Mended(acquisition, everything, names, figures, judged, tuple(gaps))


def _with_wander(stream: Stream, usable: Array) -> tuple[Lamp, list[ReadoutDefect]] | None:
    """Fit the lamp's wander, and then the other defects. Return None if there is no wander.

    The wander comes first, since defects that were fitted without it may only imitate it.
    """
    found: tuple[Lamp, list[ReadoutDefect]] | None = None
    for _ in range(2):
        readout = Readout(stream, [] if found is None else found[1])
        repeats = Repeats(stream, readout.undone(stream.value), usable)
        if (
            lamp := find_wander(repeats, HalfLightFit(repeats, readout.share), readout.share)
        ) is None:
            return None
        found = lamp, fit_readout(stream, usable, lamp.gain)[0]
        if not found[1]:
            break
    return found
