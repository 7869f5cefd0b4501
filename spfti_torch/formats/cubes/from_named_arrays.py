"""Finding the cube and its wavelengths among the arrays of a NumPy, MATLAB or HDF5 file."""

import re

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ..named_arrays import Container, Entry
from ..spectral_axis import NAME, as_nanometres, declared_unit, is_spectral_unit, unit_notes
from .image_stack import MAX_VALUES, Stack
from .provenance import AXES, read_provenance

_AXIS = re.compile(rf"(?:{NAME.pattern})(?:[\W_]*(?:[nuµ]?m|a|ev|cm\W*1|angstroms?))?", re.I)
_COUNTS = (
    re.compile(r"n?_?rows?|nr|nl|n?_?lines|h|height|ny", re.I),
    re.compile(r"n?_?col(umn)?s?|nc|n?_?samples|w|width|nx", re.I),
)
_LABELS = {"y": "y", "row": "y", "rows": "y", "x": "x", "col": "x", "cols": "x", "column": "x"}
_OTHER_AXIS = re.compile(r"z|t|time|depth|frames?", re.I)
_MOST_BANDS = 2**16


def _leaf(key: str) -> str:
    return key.rpartition("/")[2]


def _groups(key: str) -> list[str]:
    return [key.rsplit("/", n)[0] for n in range(1, key.count("/") + 1)]


def _nearest(arrays: dict[str, Entry], key: str, pattern: re.Pattern[str]) -> list[str]:
    """The keys that match `pattern` and share most of `key`'s path, but not another cube's."""
    others = {k.rpartition("/")[0] for k, entry in arrays.items() if len(entry.shape) > 2}
    others -= {*_groups(key), ""}
    named = [k for k in arrays if pattern.fullmatch(_leaf(k))]
    named = [k for k in named if others.isdisjoint(_groups(k))]

    def distance(other: str) -> tuple[int, int]:
        pairs = zip(key.split("/")[:-1], other.split("/")[:-1], strict=False)
        shared = next((n for n, (a, b) in enumerate(pairs) if a != b), None)
        return -(min(key.count("/"), other.count("/")) if shared is None else shared), other.count(
            "/"
        )

    least = min(map(distance, named), default=None)
    return [k for k in named if distance(k) == least]


def image_size(arrays: dict[str, Entry], key: str) -> tuple[int, int] | None:
    """The image's `(rows, cols)`, if scalars beside a bands-by-pixels matrix give them."""
    if len(arrays[key].shape) != 2:
        return None
    scalars = {k: entry for k, entry in arrays.items() if entry.size == 1}
    found = [_nearest(scalars, key, pattern) for pattern in _COUNTS]
    if not all(found):
        return None
    rows, cols = (scalars[keys[0]].read(keys[0], 1).real.item() for keys in found)
    fits = min(rows, cols) >= 1 and rows % 1 == cols % 1 == 0 and rows * cols in arrays[key].shape
    return (int(rows), int(cols)) if fits and min(arrays[key].shape) > 1 else None


def cube_names(arrays: dict[str, Entry]) -> list[str]:
    """The keys of the arrays that could be the cube."""
    deep = [key for key, entry in arrays.items() if len(entry.shape) >= 3]
    return (
        ["cube"]
        if "cube" in deep
        else deep or [k for k in [*arrays][:100] if image_size(arrays, k)]
    )


def read_cube_array(container: Container, name: str, variable: str | None) -> Stack:
    """Read the array `variable`, or else the file's one cube, with its wavelengths."""
    arrays, about = container.arrays, read_provenance(container.texts.get("spfti"), name)
    if variable is None:
        found = ["cube"] if about and "cube" in arrays else cube_names(arrays) or list(arrays)
        if len(found) != 1:
            raise InputError(
                f"{name} holds {', '.join(found) or 'no numeric array':.200}; "
                "name the cube with --variable"
            )
        variable = found[0]
    spellings = (variable.strip("/"), variable.replace(".", "/"))
    if (key := next((key for key in spellings if key in arrays), None)) is None:
        raise InputError(f"{name} has no array {variable:.60}, only {', '.join(arrays):.200}")
    array, notes = arrays[key].read(f"{name}: {key}", MAX_VALUES), list[str]()
    wavelengths, axes = _wavelengths(arrays, key, name, notes)
    if about or container.texts.get("axes") == AXES:
        axes = "byx"
        array = array[..., None] if array.ndim == 2 else array  # MATLAB drops a last axis of 1.
    elif size := image_size(arrays, key):
        by_band = array if array.shape[1] == size[0] * size[1] else array.T
        matlab = container.kind.startswith("MATLAB")
        array, axes = by_band.reshape(-1, *size, order="F" if matlab else "C"), "byx"
        way = "column" if matlab else "row"
        notes.append(f"took {key} as bands by {size[0]} x {size[1]} pixels, {way} by {way}")
    return Stack(array, axes, wavelengths, about, notes)


def _wavelengths(
    arrays: dict[str, Entry], key: str, name: str, notes: list[str]
) -> tuple[Array | None, str | None]:
    """The wavelengths in nm of the array `key`, and its axis order if HDF5's dimensions give it."""
    entry, axes = arrays[key], None
    words = [label or _leaf(scale or "") for label, scale in entry.dimensions]
    letters = [_LABELS.get(word.lower(), "") for word in words]
    scales = {n: s for n, (_, s) in enumerate(entry.dimensions) if s in arrays and not letters[n]}
    spectral = [
        n
        for n, scale in scales.items()
        if _AXIS.fullmatch(words[n].rstrip(")]")) or _AXIS.fullmatch(_leaf(scale))
    ]
    with_unit = [n for n, scale in scales.items() if is_spectral_unit(arrays[scale].unit or "")]
    found = [] if len(spectral) == 1 else _named_wavelengths(arrays, key, name)
    if not spectral and len(with_unit) == 1:
        spectral = with_unit
    elif not spectral and not found:
        spectral = [n for n, s in scales.items() if _could_be_wavelengths(arrays[s], words[n])]
        listed = " and ".join(scales[n] for n in spectral)
        if len(spectral) > 1:
            notes.append(f"passed over the scales {listed:.200}: each could be the wavelengths")
        elif spectral:
            notes.append(f"took the dimension scale {listed:.60} as the wavelengths")
    if len(words) == 3 and (len(spectral) == 1 or sorted(letters) == ["", "x", "y"]):
        band = spectral[0] if len(spectral) == 1 else letters.index("")
        rest = "xy" if "".join(letters).startswith("x") and "y" in letters else "yx"
        axes = f"{rest[:band]}b{rest[band:]}"
    if len(spectral) != 1 and not found:
        return None, axes
    at, label = (scales[spectral[0]], words[spectral[0]]) if len(spectral) == 1 else (found[0], "")
    unit = arrays[at].unit
    if not is_spectral_unit(unit or ""):
        unit = declared_unit(_leaf(at)) or declared_unit(label)
    values = arrays[at].read(f"{name}: {at}", _MOST_BANDS).ravel()
    nm = as_nanometres(values, name, unit)
    notes += unit_notes(values, nm, unit, "name them wavenumbers")
    return nm, axes


def _named_wavelengths(arrays: dict[str, Entry], key: str, name: str) -> list[str]:
    """The keys of the wavelength arrays nearest to `key`. HDF5 attributes count as arrays too."""
    found, shape = _nearest(arrays, f"{key}/", _AXIS), arrays[key].shape
    found = [k for k in found if arrays[k].size in shape] or found
    found = [k for k in found if re.match("(?i)wave_?length", _leaf(k))] or found
    found = [k for k in found if arrays[k].size > 1 or 1 in shape]
    if len({k.rpartition("/")[0] for k in found}) > 1:
        raise InputError(
            f"{name}: it is not clear which of {', '.join(found):.200} goes with {key}"
        )
    return found


def _could_be_wavelengths(scale: Entry, word: str) -> bool:
    """Whether a dimension scale is monotonic and in the range of light, unlike pixel indices."""
    other = _OTHER_AXIS.fullmatch(word) or (scale.unit and not is_spectral_unit(scale.unit))
    if other or not 1 < scale.size <= _MOST_BANDS:
        return False
    try:
        nm = as_nanometres(scale.load().ravel(), "", scale.unit)
    except InputError:
        return False
    steps = np.diff(nm)
    return bool(np.all(steps * steps[0] > 0) and nm.min() > max(100, 1.01 * np.abs(steps).min()))
