"""Converting between an acquisition's values and the raw readings that they came from."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError
from .acquisition import ROW_FIELDS, Acquisition
from .detectors import DETECTOR_KINDS
from .masks import MASKS, MaskKind
from .model import Instrument, raw_unit, references_of
from .references import SlotGroups
from .visits import Schedule


def with_references(acquisition: Acquisition) -> tuple[Array, Array | None]:
    """The readings before any reference was subtracted, and their variance if it is known.

    The readings are in the units of `value`, so a pattern's fringes have the same size in both.
    """
    value, sigma = acquisition.value, acquisition.sigma
    variance = np.broadcast_to(np.square(0.0 if sigma is None else sigma), value.shape)
    if references := references_of(acquisition.instrument, acquisition.level_removed):
        slots = SlotGroups(acquisition.opd, acquisition.row, acquisition.col, acquisition.shape[1])
        value, variance = slots.restore(references, value, variance)
    return value, None if sigma is None else variance


def mask_readings(acquisition: Acquisition) -> tuple[MaskKind, Array]:
    """Return the kind of mask, and each mask's raw reading as `(rows, masks)`.

    Split masks whose pairs were not kept count as signed patterns.
    """
    bench, masks = acquisition.instrument, MASKS[acquisition.patterns]
    signed, pairs = with_references(acquisition)[0] * raw_unit(bench), acquisition.pairs
    if masks.count == 2:
        whole = pairs is not None and np.allclose(
            pairs @ masks.signs, signed, 0, 1e-6 * np.abs(signed).max()
        )
        return (masks, np.asarray(pairs)) if whole else (MASKS["hadamard"], signed[:, None])
    if acquisition.sign is not None:
        slots = SlotGroups(acquisition.opd, acquisition.row, acquisition.col, bench.side)
        signed = slots.flipped(acquisition.sign, signed)
    return masks, signed[:, None]


def usable_rows(slots: Schedule, masks: MaskKind, kept: Array) -> Array:
    """Flag the `kept` rows whose all-on reference is kept too, if the masks need one."""
    if masks.reference is None:
        return kept
    return np.asarray(kept & np.isin(slots.opd, slots.opd[kept & (slots.row + slots.col == 0)]))


def with_mask_readings(
    acquisition: Acquisition, readings: Array, variance: Array | None, kept: Array
) -> Acquisition:
    """Return the acquisition rebuilt from raw `readings`, as the inverse of `mask_readings`.

    Rows that are not `kept`, or whose all-on reference is not, are dropped.

    Args:
        variance: The variance of each row's signed sum. None keeps the acquisition's own.
    """
    bench, masks = acquisition.instrument, MASKS[acquisition.patterns]
    if not (kept := usable_rows(acquisition, masks, kept)).any():
        raise InputError("no reading is left once the clipped and the misplaced are left out")
    unit = raw_unit(bench)
    variance = with_references(acquisition)[1] if variance is None else variance / unit**2
    columns = {key: column for key, column in vars(acquisition).items() if key in ROW_FIELDS}
    rows: dict[str, Any] = {key: x[kept] for key, x in columns.items() if x is not None}
    signed = (readings @ masks.signs[: readings.shape[1]])[kept] / unit
    slots = SlotGroups(rows["opd"], rows["row"], rows["col"], bench.side)
    rows["pairs"] = readings[kept] if readings.shape[1] == 2 else None
    known = None if variance is None else variance[kept]
    return replace(acquisition, **rows | converted(bench, slots, signed, known, rows.get("sign")))


def converted(
    bench: Instrument,
    slots: SlotGroups,
    signed: Array,
    variance: Array | None,
    sign: Indices | None,
) -> dict[str, Any]:
    """Subtract the references, and return the fields `value`, `sigma` and `level_removed`.

    If a single port lacks a reference at ZPD, its constant level stays for calibration to fit.
    """
    of_detector = DETECTOR_KINDS[bench.detector].reference
    removed = of_detector is None or bool(slots.find(of_detector)[1].all())
    value, known = signed, np.zeros(len(signed)) if variance is None else variance
    if references := references_of(bench, removed):
        value = signed if sign is None else slots.flipped(sign, signed)
        value, known = slots.subtract(references, value, known)
    sigma = None if variance is None else sigma_of(known)
    return {"value": value, "sigma": sigma, "level_removed": removed}


def sigma_of(variance: Array) -> Array | float:
    """Each reading's standard deviation, or one number if all are equal."""
    sigma: Array = np.sqrt(variance)
    return sigma if np.ptp(sigma) else float(sigma[0])
