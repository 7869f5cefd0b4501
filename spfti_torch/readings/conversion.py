"""Raw readings to the values of the model, each with its own noise level."""

from typing import NamedTuple

import numpy as np

from ..core.acquisition import Acquisition
from ..core.arrays import Array
from ..core.geometry import opd_count
from ..core.references import Noisy, SlotGroups
from ..core.variances import LEAST_SPARE, fit_variance, repeat_scatter
from .raw import Raw, Setup
from .scan import centred


class Imported(NamedTuple):
    """`notes` say what was done."""

    acquisition: Acquisition
    notes: list[str]


def convert(raw: Raw, setup: Setup) -> Imported:
    shape, interferogram = setup.shape, setup.interferogram or "real"
    side, masks = shape[1], raw.readings.shape[1]
    raw, origin, notes = centred(raw, setup.zpd, opd_count(shape[0], interferogram))
    # A dark level cancels between the two masks of a split pattern.
    light = raw.readings - (setup.dark or 0)
    value = raw.readings @ [1, -1] if masks == 2 else light[:, 0]
    sigma = raw.sigma if setup.sigma is None else np.full(len(value), setup.sigma)
    variance = None if sigma is None else masks * sigma**2
    if raw.monitor is not None:
        lamp = raw.monitor / np.median(raw.monitor)
        value, variance = value / lamp, None if variance is None else variance / lamp**2
        notes.append(
            f"divided by the monitor, which runs from {lamp.min():.1%} to {lamp.max():.1%}"
        )
    binary, single_port, level_removed = (
        setup.patterns == "binary",
        setup.detector == "single-port",
        True,
    )
    if binary or single_port or masks == 2:
        slots = SlotGroups(raw.opd, raw.row, raw.col, side)
        if variance is None:
            variance = _raw_variance(slots, value, _light(raw, setup, slots, light), masks, notes)
        nothing = np.zeros(len(value))
        noisy = Noisy(value, nothing if variance is None else variance, nothing)
        if single_port and (level_removed := bool(slots.find(slots.pattern)[1].all())):
            noisy = noisy.less_reference(slots, slots.at_zpd())
        elif single_port:  # Calibration will fit each pattern's level.
            noisy = Noisy(2 * value, 4 * noisy.own, nothing)
        if binary:
            noisy = noisy.less_reference(slots, slots.all_on())
        scale = side if binary or masks == 2 else 1
        value = noisy.value / scale
        variance = None if variance is None else (noisy.own + noisy.shared) / scale**2
    level = None if variance is None else np.sqrt(variance)
    acquisition = Acquisition(
        shape=shape,
        opd=raw.opd,
        row=raw.row,
        col=raw.col,
        value=value,
        interferogram=interferogram,
        probability=raw.probability,
        sigma=level if level is None or np.ptp(level) else level[0],
        opd_step_nm=setup.opd_step_nm,
        position=raw.position,
        time=raw.time,
        opd_origin=origin,
        patterns=setup.patterns or "hadamard",
        detector=setup.detector or "balanced",
        level_removed=level_removed,
    )
    return Imported(acquisition, notes)


def _light(raw: Raw, setup: Setup, slots: SlotGroups, readings: Array) -> Array | None:
    """The light that reaches the detector in each reading, whose photons make noise.

    A balanced detector shows a difference and not the light, which is then known only in ratio.
    """
    all_on = slots.pattern == 0
    if setup.detector != "single-port":
        return np.where(all_on, 1.0, 0.5) if setup.patterns == "binary" else None
    if setup.patterns in ("binary", "split"):
        return np.abs(slots.means(readings.sum(axis=1))[slots.which])
    if not all_on.any():
        return None
    # A signed pattern takes all the light, as the all-on one does at the same OPD.
    places, found = slots.find(slots.key - slots.pattern)
    return np.abs(np.where(found, slots.means(readings[:, 0])[places], np.median(readings[all_on])))


def _raw_variance(
    slots: SlotGroups, value: Array, light: Array | None, masks: int, notes: list[str]
) -> Array | None:
    """From the scatter among repeats, before any shared reference enters."""
    later, squares = repeat_scatter(slots.which, value)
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
