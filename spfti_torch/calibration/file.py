"""The calibration file: one JSON object."""

import json
import os
from typing import Any

import numpy as np

from ..core.errors import InputError, LimitError, check_positive, check_version
from ..core.geometry import MAX_BANDS
from ..formats.atomic import write_bytes
from ..formats.npz import Source, opened, source_name
from ..formats.text import decode
from .saved import SavedCalibration

FORMAT_VERSION = 1
KIND = "spfti calibration"
_MOST_BYTES = 2**22
_LARGEST = 1e9


def save_calibration(
    path: str | os.PathLike[str], saved: SavedCalibration, report: dict[str, Any]
) -> None:
    """`report` goes along for people to read, and is not read back."""
    content = {
        "kind": KIND,
        "format_version": FORMAT_VERSION,
        "report": report,
        "opd_step_nm": saved.opd_step_nm,
        "opd_origin": saved.opd_origin,
        "polarity": saved.polarity,
        **{name: getattr(saved, name).tolist() for name in ("phase", "stops", "shift")},
    }
    write_bytes(path, json.dumps(content, allow_nan=False).encode())


def load_calibration(source: Source, name: str | None = None) -> SavedCalibration:
    name = name or source_name(source)
    with opened(source) as stream:
        content = stream.read(_MOST_BYTES + 1)
    if len(content) > _MOST_BYTES:
        raise LimitError(f"the calibration {name} is past the limit of {_MOST_BYTES:,} bytes")
    try:
        fields = json.loads(decode(content, name))
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or fields.get("kind") != KIND:
        raise InputError(
            f"{name} is cut off, damaged or no calibration; spfti check --save makes one"
        )
    check_version(fields.get("format_version"), FORMAT_VERSION, name)

    def numbers(key: str, dimensions: int) -> Any:
        try:
            array = np.array(fields[key], np.float64)
        except (KeyError, TypeError, ValueError, OverflowError):
            array = np.array(np.nan)
        if array.ndim != dimensions or not (np.abs(array) < _LARGEST).all():
            kind = "a list of finite numbers" if dimensions else "a finite number"
            raise InputError(f"the calibration {name}: {key} must be {kind}")
        return array

    phase, stops, shift = (numbers(key, 1) for key in ("phase", "stops", "shift"))
    if not 2 <= len(phase) <= MAX_BANDS or numbers("polarity", 0) not in (1, -1):
        raise InputError(
            f"the calibration {name} needs a phase for each band, and polarity 1 or -1"
        )
    if len(stops) != len(shift) or (np.diff(stops) <= 0).any() or (np.abs(shift) > 16).any():
        raise InputError(
            f"the calibration {name} needs ascending stops, with a small shift for each"
        )
    if (step := fields.get("opd_step_nm")) is not None:
        check_positive(f"the calibration {name}: opd_step_nm", step)
    return SavedCalibration(
        opd_step_nm=step,
        opd_origin=float(numbers("opd_origin", 0)),
        phase=phase,
        polarity=int(numbers("polarity", 0)),
        stops=stops,
        shift=shift,
    )
