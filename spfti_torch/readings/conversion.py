"""Converting raw readings to an acquisition's values, each with its own noise level."""

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.geometry import opd_count
from ..core.variances import LEAST_SPARE, MEDIAN_OF_CHI_SQUARE, fit_variance, repeat_scatter
from ..instrument.acquisition import Acquisition, check_signs
from ..instrument.detectors import DETECTOR_KINDS
from ..instrument.masks import MASKS
from ..instrument.model import Instrument, raw_unit
from ..instrument.raw_values import converted, sigma_of
from ..instrument.references import ALL_ON, SlotGroups
from ..instrument.visits import visits_of
from .centring import centred
from .raw import Raw, Setup


class Imported(NamedTuple):
    """An acquisition, with notes on what was done in importing it."""

    acquisition: Acquisition
    notes: list[str]


def convert(raw: Raw, setup: Setup, earlier: Acquisition | None = None) -> Imported:
    """Convert raw readings to an acquisition. An `earlier` pass gives ZPD and monitor level."""
    count = opd_count(setup.shape[0], setup.interferogram or "real")
    known, level = (None, None) if earlier is None else (earlier.opd_origin, earlier.monitor_level)
    raw, origin, notes = centred(raw, setup.zpd, count, known)
    if earlier is not None and (raw.monitor is None) != (level is None):
        notes.append("only some passes have a monitor's level, so the lamp may step between them")
    acquisition, more = convert_centred(raw, setup, origin, level)
    return Imported(acquisition, notes + more)


def convert_centred(raw: Raw, setup: Setup, origin: float, monitor_level: float | None) -> Imported:
    """`convert`, for readings whose OPD already counts from `origin`."""
    shape, interferogram, bench = setup.shape, setup.interferogram or "real", setup.instrument
    masks, notes = MASKS[bench.patterns], list[str]()
    light = raw.readings - (setup.dark or 0)
    value = light @ masks.signs
    sigma = raw.sigma if setup.sigma is None else np.full(len(value), setup.sigma)
    variance = None if sigma is None else masks.count * sigma**2
    sign = check_signs(raw.sign, bench.patterns, raw.row + raw.col)
    lamp, usual = np.ones(len(value)), None
    if raw.monitor is not None:
        usual = monitor_level or float(np.median(raw.monitor))
        if np.median(lamp := raw.monitor / usual) < 0:
            raise InputError("the monitor has the other sign than in the earlier passes")
        value, variance = value / lamp, None if variance is None else variance / lamp**2
        notes.append(
            f"divided by the monitor, which runs from {lamp.min():.1%} to {lamp.max():.1%}"
        )
    values: dict[str, Any] = {
        "value": value,
        "sigma": None if variance is None else sigma_of(variance),
    }
    if masks.sums_pixels or DETECTOR_KINDS[bench.detector].reference:
        slots, unit = SlotGroups(raw.opd, raw.row, raw.col, bench.side), raw_unit(bench)
        if variance is None:
            variance = _raw_variance(
                raw, slots, value, _light(bench, slots, light), masks.count, notes
            )
        if variance is None and masks.count == 2 and interferogram == "real":
            variance = _variance_of_sums(raw, light, notes)
        variance = None if variance is None else variance / unit**2
        values = converted(bench, slots, value / unit, variance, sign)
    acquisition = Acquisition(
        shape=shape,
        opd=raw.opd,
        row=raw.row,
        col=raw.col,
        interferogram=interferogram,
        probability=raw.probability,
        opd_step_nm=setup.opd_step_nm,
        position=raw.position,
        time=raw.time,
        opd_origin=origin,
        patterns=bench.patterns,
        detector=bench.detector,
        order=bench.order,
        pairs=light / lamp[:, None] if masks.count == 2 and interferogram == "real" else None,
        sign=sign,
        opd_count=setup.opd_count,
        monitor_level=usual,
        **values,
    )
    return Imported(acquisition, notes)


def _light(bench: Instrument, slots: SlotGroups, readings: Array) -> Array | None:
    """The light that reaches the detector in each reading, which sets its photon noise.

    A balanced detector reads a difference, so its light is known only up to a factor.
    """
    all_on, masks = slots.pattern == 0, MASKS[bench.patterns]
    if not DETECTOR_KINDS[bench.detector].level:
        return np.where(all_on, 1.0, masks.combined[0]) if masks.combined[0] else None
    if masks.sums_pixels:
        return np.abs(slots.means(readings.sum(axis=1))[slots.which])
    if not all_on.any():
        return None
    # A signed pattern takes all the light, as the all-on one does at the same OPD.
    places, found = slots.find(ALL_ON)
    return np.abs(np.where(found, slots.means(readings[:, 0])[places], np.median(readings[all_on])))


def _variance_of_sums(raw: Raw, light: Array, notes: list[str]) -> Array | None:
    """Estimate the noise variance from the sums of split pairs, or return None with too few.

    A pair's sum is constant at one mirror position, and has the noise of the pair's difference.
    """
    steps = np.diff(light.sum(axis=1))[np.diff(raw.opd) == 0]
    if len(steps) < 2 * LEAST_SPARE:
        return None
    variance = np.median(steps**2) / 2 / MEDIAN_OF_CHI_SQUARE
    notes.append(f"the pairs' sums show noise of {np.sqrt(variance / 2):.4g} in each raw reading")
    return np.full(len(light), variance)


def _raw_variance(
    raw: Raw, slots: SlotGroups, value: Array, light: Array | None, masks: int, notes: list[str]
) -> Array | None:
    """Estimate each reading's variance from repeats, before any reference is subtracted.

    A sweep back may differ from one forward, so repeats within one direction are preferred.
    """
    visits = visits_of(raw, slots.side)
    mask = 2 * slots.which + (0 if raw.sign is None else raw.sign < 0)
    later, squares = repeat_scatter(2 * mask + visits.stops.backward[visits.stop], value)
    if len(later) < LEAST_SPARE:
        later, squares = repeat_scatter(mask, value)
    if len(later) < LEAST_SPARE:
        return None
    shapes = np.stack([np.ones(len(value))] + ([] if light is None else [light]))
    factors = fit_variance(squares, shapes[:, later])
    variance = factors @ shapes
    note = f"the repeats show noise of {np.sqrt(np.mean(variance) / masks):.4g} in each raw reading"
    notes.append(
        note + ", which grows with the light, as photon noise does" * bool(factors[1:].any())
    )
    return np.asarray(variance)
