"""The calibration file: an `Instrument` as one JSON object."""

import json
import os
from dataclasses import fields
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.atomic import write_bytes
from ...core.errors import InputError, LimitError, check_choice, check_positive, check_version
from ...core.geometry import MAX_BANDS
from ...instrument.defects import Defect, kinds
from ...instrument.defects.dark import Dark
from ...instrument.defects.phase import Phase, Polarity, total_phase
from ...instrument.defects.position import Jitter, Warp, at_samples
from ...instrument.defects.zpd import Zpd
from ...instrument.masks import MASKS
from ...instrument.model import Instrument, with_defects
from ..npz import Source, opened, source_name
from ..text import decode

FORMAT_VERSION = 2
KIND = "spfti calibration"
_MOST_BYTES = 2**22
_LARGEST = 1e9
# The lasting defects that format version 1 can hold.
_IN_VERSION_1 = (Zpd, Phase, Polarity, Jitter, Warp)


def version_of(instrument: Instrument) -> int:
    """The lowest format version that holds the instrument's lasting defects. One band needs 2."""
    lasting = {type(defect) for defect in instrument.defects if defect.lasting}
    return 1 if lasting <= {*_IN_VERSION_1} and instrument.bands > 1 else 2


def save_instrument(instrument: Instrument, path: str | os.PathLike[str]) -> None:
    """Write an instrument, atomically, as `spfti check --save` does.

    >>> save_instrument(Instrument(bands=8, side=4, patterns="split"), "bench.json")
    >>> load_instrument("bench.json").patterns
    'split'
    """
    if not isinstance(instrument, Instrument):
        kind = type(instrument).__name__
        raise InputError(f"save_instrument takes an Instrument and then a path, not {kind}")
    save_calibration(path, instrument, {})


def save_calibration(
    path: str | os.PathLike[str], instrument: Instrument, report: dict[str, Any]
) -> None:
    """Write the calibration file. `report` is stored for people to read, and is not read back."""
    defects, stops = instrument.defects, np.arange(-instrument.bands, instrument.bands + 1)
    shift = sum((at_samples(d.values, stops) for d in defects if isinstance(d, Jitter)), 0 * stops)
    own = [{"kind": type(defect).__name__} | vars(defect) for defect in defects]
    content = {
        "kind": KIND,
        "format_version": version_of(instrument),
        "report": report,
        "opd_step_nm": instrument.opd_step_nm,
        "opd_origin": instrument.opd_origin,
        "polarity": -1 if any(isinstance(defect, Polarity) for defect in defects) else 1,
        "phase": total_phase([d for d in defects if not isinstance(d, Polarity)], instrument.bands),
        "stops": stops[shift != 0],
        "shift": shift[shift != 0],
        "instrument": vars(instrument) | {"defects": own},
    }
    write_bytes(path, json.dumps(content, allow_nan=False, default=lambda x: x.tolist()).encode())


def load_instrument(source: Source, name: str | None = None) -> Instrument:
    """Read an instrument from a path or a binary file. Error messages call the file `name`.

    >>> save_instrument(Instrument(bands=8, side=4), "bench.json")
    >>> load_instrument("bench.json").shape
    (8, 4, 4)
    """
    name = name or source_name(source)
    with opened(source) as stream:
        content = stream.read(_MOST_BYTES + 1)
    if len(content) > _MOST_BYTES:
        raise LimitError(f"the calibration {name} is past the limit of {_MOST_BYTES:,} bytes")
    try:
        stored = json.loads(decode(content, name))
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("kind") != KIND:
        raise InputError(
            f"{name} is cut off, damaged or no calibration; spfti check --save makes one"
        )
    check_version(version := stored.get("format_version"), FORMAT_VERSION, name)
    try:
        if version == 1:
            return _of_version_1(stored)
        if "instrument" not in stored:
            raise InputError("format_version 2 is unknown without the field instrument")
        return _whole(stored["instrument"])
    except InputError as error:
        raise type(error)(f"the calibration {name}: {error}") from None


def _numbers(stored: dict[str, Any], key: str, axes: int, largest: float = _LARGEST) -> Array:
    try:
        array = np.array(stored[key], np.float64)
    except (KeyError, TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if array.ndim != axes or not (np.abs(array) <= largest).all():
        kind = "a list of finite numbers" if axes else "a finite number"
        raise InputError(f"{key} must be {kind}, up to {largest:g} in size")
    return array


def _whole(stored: Any) -> Instrument:
    names = {field.name for field in fields(Instrument)}
    if not isinstance(stored, dict) or not names <= stored.keys():
        raise InputError(f"instrument needs the fields {', '.join(sorted(names))}")
    if not isinstance(stored["defects"], list):
        raise InputError("defects must be a list")
    plain = {key: stored[key] for key in ("order", "patterns", "detector")}
    numbers = names - {"defects", *plain, *["opd_step_nm"] * (stored["opd_step_nm"] is None)}
    plain |= {key: float(_numbers(stored, key, 0)) for key in numbers}
    bare = Instrument(**plain)
    defects = [*map(_defect, stored["defects"])]
    if len({*map(type, defects)}) < len(defects):
        raise InputError("a kind of defect is listed twice")
    masks = MASKS[bare.patterns].count
    if any(isinstance(defect, Dark) and len(defect.values) > masks for defect in defects):
        raise InputError("Dark has two values, but the patterns are not split")
    return with_defects(bare, defects)


def _defect(stored: Any) -> Defect:
    known = {kind.__name__: kind for kind in kinds()}
    check_choice("a defect's kind", isinstance(stored, dict) and stored.get("kind"), known)
    kind = known[stored["kind"]]
    defect = kind(*(_numbers(stored, part.name, kind.axes, kind.largest) for part in fields(kind)))
    if not defect.is_well_formed:
        raise InputError(f"the values of {kind.__name__} have the wrong shape or size")
    return defect


def _of_version_1(stored: dict[str, Any]) -> Instrument:
    """Read a file of version 1. Without the field `instrument` the side is unknown, and is 1."""
    phase, stops, shift = (_numbers(stored, key, 1) for key in ("phase", "stops", "shift"))
    if not 2 <= len(phase) <= MAX_BANDS or _numbers(stored, "polarity", 0) not in (1, -1):
        raise InputError("it needs a phase for each band, and polarity 1 or -1")
    if len(stops) != len(shift) or (np.diff(stops) <= 0).any() or (np.abs(shift) > 16).any():
        raise InputError("it needs ascending stops, with a small shift for each")
    if (step := stored.get("opd_step_nm")) is not None:
        check_positive("opd_step_nm", step := float(_numbers(stored, "opd_step_nm", 0)))
    origin, bands = float(_numbers(stored, "opd_origin", 0)), len(phase)
    if "instrument" in stored:
        return _whole(stored["instrument"])
    place = (np.round(stops).clip(-bands, bands) + bands).astype(np.int64)
    counts, totals = (np.bincount(place, weight, 2 * bands + 1) for weight in (None, shift))
    inverted = Polarity(np.array([stored["polarity"] == -1], float))
    bare = Instrument(bands=bands, side=1, opd_step_nm=step, opd_origin=origin)
    return with_defects(bare, [Phase(phase), inverted, Jitter(totals / counts.clip(1))])
