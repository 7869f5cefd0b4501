"""ENVI cubes: a text header beside a file of raw numbers."""

import math
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, LimitError
from ..npz import as_input_error
from ..spectral_axis import as_nanometres, is_spectral_unit, unit_notes
from ..text import decode
from .image_stack import Stack, check_size
from .provenance import read_provenance

DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip")
_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_ORDERS = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}
_MOST_HEADER_BYTES = 2**22
Fields = dict[str, str]


def _sibling(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    """The file beside `path` with one of `suffixes` in any case, as `x.hdr` or `x.img.hdr`."""
    for suffix in (*suffixes, *map(str.upper, suffixes)):
        for other in (path.with_suffix(suffix), path.with_name(path.name + suffix)):
            if other != path and other.is_file():
                return other
    return None


def header_of(path: Path) -> Path | None:
    return path if path.suffix.lower() == ".hdr" else _sibling(path, (".hdr",))


def _fields(header: Path) -> Fields:
    if header.stat().st_size > _MOST_HEADER_BYTES:
        raise LimitError(f"{header} is past the limit of {_MOST_HEADER_BYTES:,} bytes")
    lines = iter(decode(header.read_bytes(), str(header)).strip().split("\n"))
    if not next(lines).upper().startswith("ENVI"):
        raise InputError(f"{header} is not an ENVI header: it does not start with ENVI")
    fields = {}
    for line in lines:
        key, equals, value = map(str.strip, line.partition("="))
        if equals and not key.startswith(";"):
            parts = [value]
            while value.startswith("{") and "}" not in parts[-1]:
                if (more := next(lines, None)) is None:
                    raise InputError(f"{header} is cut off in the list {key:.40}")
                parts += [] if more.lstrip().startswith(";") else [more]
            fields[" ".join(key.lower().replace("_", " ").split())] = " ".join(parts).strip("{} \t")
    return fields


def _numbers(fields: Fields, key: str, count: int, header: Path) -> Array:
    if key not in fields:
        raise InputError(f"{header} lacks the field {key}")
    try:
        numbers = np.array(re.findall(r"[^\s,]+", fields[key]), np.float64)
    except ValueError:
        raise InputError(f"{header}: {key} must hold numbers, not {fields[key]:.60}") from None
    if len(numbers) != count:
        raise InputError(f"{header}: {key} has {len(numbers)} values, where {count} are needed")
    return numbers


def read_envi(path: Path) -> Stack:
    if (header := header_of(path)) is None:
        raise InputError(f"{path} needs its ENVI header {path.stem}.hdr beside it")
    with as_input_error(str(path), "an ENVI cube"):
        fields = _fields(header)
        data = path if path != header else _sibling(path, (*DATA_SUFFIXES, "", ".bin", ".cube"))
        array, notes = _stored(fields, header, data)
    nm, unit = None, fields.get("wavelength units", "")
    if fields.get("wavelength") and unit.lower() != "index":
        values = _numbers(fields, "wavelength", len(array), header)
        known = unit if is_spectral_unit(unit) else None
        nm = as_nanometres(values, str(header), known)
        notes += unit_notes(values, nm, known, "put 'wavelength units = Wavenumber' in the header")
    array = _corrected(array, fields, header, nm, notes)
    return Stack(
        array, "byx", nm, read_provenance(unquote(fields.get("spfti", "")), str(path)), notes
    )


def _stored(fields: Fields, header: Path, data: Path | None) -> tuple[Array, list[str]]:
    defaults, notes = {"header offset": "0", "file compression": "0"}, []
    for key, value, meaning in (("byte order", "0", "little-endian"), ("interleave", "bsq", "bsq")):
        notes += [f"the header gives no {key}, so it is taken as {meaning}"] * (key not in fields)
        defaults[key] = value
    fields = defaults | fields

    def whole(key: str) -> int:
        if (number := _numbers(fields, key, 1, header)[0]) < 0 or not number.is_integer():
            raise InputError(f"{header}: {key} must be a whole number, not {number:g}")
        return int(number)

    sizes = dict(zip("byx", map(whole, ("bands", "lines", "samples")), strict=True))
    check_size(header, tuple(sizes.values()))
    if (order := _ORDERS.get(fields["interleave"].lower())) is None:
        raise InputError(f"{header}: interleave must be bsq, bil or bip")
    if whole("data type") not in _TYPES or whole("byte order") > 1 or whole("file compression"):
        raise InputError(f"{header} must declare real numbers, uncompressed, in byte order 0 or 1")
    dtype = np.dtype("<>"[whole("byte order")] + _TYPES[whole("data type")])
    count, offset = math.prod(sizes.values()), whole("header offset")
    if data is None:
        raise InputError(f"{header} needs its data beside it, such as {header.stem}.img")
    if data.stat().st_size < offset + count * dtype.itemsize:
        raise InputError(f"{data} is cut off: its header declares more data")
    array = np.fromfile(data, dtype, count, offset=offset).reshape([sizes[a] for a in order])
    array = array.transpose([order.index(axis) for axis in "byx"])
    return array.astype(dtype.newbyteorder("="), copy=False), notes


def _corrected(
    stored: Array, fields: Fields, header: Path, nm: Array | None, notes: list[str]
) -> Array:
    """Apply the header's gain, offset, scale, ignore value and bad bands, with a note for each."""
    bands, array = len(stored), stored
    steps = [
        ("data gain values", bands, np.multiply),
        ("data offset values", bands, np.add),
        ("reflectance scale factor", 1, np.divide),
    ]
    if any(fields.get(key) for key in ("bbl", "data ignore value", *(step[0] for step in steps))):
        array = stored.astype(np.result_type(stored, np.float32))
    with np.errstate(all="ignore"):
        for key, count, apply in (step for step in steps if fields.get(step[0])):
            apply(array, _numbers(fields, key, count, header)[:, None, None], out=array)
            notes.append(f"applied the header's {key}")
        if fields.get("data ignore value"):
            (value,) = _numbers(fields, "data ignore value", 1, header)
            value = stored.dtype.type(value) if stored.dtype.kind == "f" else value
            masked = np.isnan(stored) if np.isnan(value) else stored == value
            array[masked] = 0
            notes += [f"set {masked.sum():,} voxels with the ignore value to 0"] * bool(
                masked.any()
            )
    if fields.get("bbl") and not (good := _numbers(fields, "bbl", bands, header) != 0).all():
        if not good.any():
            raise InputError(f"{header} flags every band as bad")
        place = np.arange(bands) if nm is None else nm
        kept = np.flatnonzero(good)[np.argsort(place[good])]
        for band in np.flatnonzero(~good):
            low, share = divmod(float(np.interp(place[band], place[kept], range(len(kept)))), 1)
            pair = array[kept[int(low) : int(low) + 2]]
            array[band] = (1 - share) * pair[0] + share * pair[-1]
        notes.append(f"replaced {np.sum(~good)} bad band(s) by interpolating between good ones")
    return array
