"""Named arrays in NumPy, MATLAB and HDF5 files. Sizes are known before anything is unpacked."""

import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, LimitError
from .matlab_tags import Field, check_tags, struct_fields
from .npz import WIDEST_ITEM, as_input_error, open_npz, read_header, read_npy
from .spectral_axis import NAME

_MOST_ENTRIES, _LONGEST_TEXT = 10_000, 2**16
_TEXTS = ("axes", "spfti")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


class Entry(NamedTuple):
    """An array in a file, not yet loaded.

    HDF5 may give a `unit`, and for each of the `dimensions` a label and its scale's key.
    """

    shape: tuple[int, ...]
    load: Callable[[], Array]
    unit: str | None = None
    dimensions: tuple[tuple[str, str | None], ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self, name: str, most: int) -> Array:
        if self.size > most:
            raise LimitError(f"{name} declares {self.size:,} values, past the limit of {most:,}")
        return self.load()


class Container(NamedTuple):
    """The numeric `arrays` and the short `texts` of a file, by name."""

    kind: str
    arrays: dict[str, Entry]
    texts: dict[str, str]


def is_workbook(stream: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(stream) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except Exception:  # noqa: BLE001 - whatever is wrong with it, its own reader will say
        return False
    finally:
        stream.seek(0)


def container_kind(stream: IO[bytes]) -> str | None:
    """Which NumPy, MATLAB or HDF5 format the file's first bytes indicate, or None."""
    head = stream.read(520)
    stream.seek(0)
    if head.startswith(b"MATLAB") and b"\0" in head:
        return "MATLAB 7.3" if head[512:] == _HDF5 else "MATLAB"
    if head.startswith(b"PK") and is_workbook(stream):
        return None
    starts = {b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz", _HDF5: "HDF5"}
    return next((kind for start, kind in starts.items() if head.startswith(start)), None)


@contextmanager
def open_container(stream: IO[bytes], name: str) -> Iterator[Container]:
    kind = container_kind(stream)
    if kind is None:
        raise InputError(f"{name} is cut off, damaged or not a NumPy, MATLAB or HDF5 file")
    found = Container(kind, {}, {})
    with as_input_error(name, f"a whole {kind} file"):
        if kind == ".npy":
            header, stored = read_header(stream, name), stream.seek(0, os.SEEK_END)
            if header.dtype.itemsize > WIDEST_ITEM * (len(header.dtype.names or ()) or 1):
                raise InputError(f"{name} must hold numbers, not {header.dtype}")
            stream.seek(0)
            load = partial(read_npy, stream, name, stored, header.nbytes)
            found.arrays["array"] = Entry(header.shape, load)
            yield found
        elif kind == ".npz":
            with open_npz(stream, name) as archive:
                for key in archive.names:
                    header = archive.header(key)
                    if header.dtype.kind in "biufc":
                        load = partial(archive.read, key, header.size * WIDEST_ITEM)
                        found.arrays[key] = Entry(header.shape, load)
                yield found
        elif kind == "MATLAB":
            yield _matlab(stream, found)
        else:
            import h5py

            with h5py.File(stream, "r") as file:
                yield _hdf5(file, found)


def _matlab(stream: IO[bytes], found: Container) -> Container:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    def load(key: str) -> Array:
        stream.seek(0)
        return np.asarray(loadmat(stream, variable_names=[key])[key])

    def load_field(field: Field) -> Array:
        return np.asarray(loadmat(field.as_file(stream))["v"])

    check_tags(stream)
    try:
        variables = whosmat(stream, chars_as_strings=False)
    except MatReadError as error:
        raise ValueError(error) from None
    for key, shape, kind in variables[:_MOST_ENTRIES]:
        if kind.startswith(_MATLAB_NUMBERS):
            found.arrays[key] = Entry(shape, partial(load, key))
        elif (
            kind == "char"
            and key in _TEXTS
            and key not in found.texts
            and math.prod(shape) <= _LONGEST_TEXT
        ):
            found.texts[key] = "".join(load(key).ravel())
    if any(kind == "struct" for *_, kind in variables):
        for field in islice(struct_fields(stream), _MOST_ENTRIES):
            found.arrays[field.key] = Entry(field.shape, partial(load_field, field))
    return found


def _hdf5(file: Any, found: Container) -> Container:
    import h5py

    # MATLAB stores its axes in the opposite order.
    order = -1 if found.kind == "MATLAB 7.3" else 1

    def load(dataset: Any) -> Array:
        if math.prod(dataset.chunks or ()) > max(4 * dataset.size, 2**24):
            raise LimitError(f"{dataset.name} declares chunks far larger than itself")
        return np.asarray(dataset[()]).transpose(range(dataset.ndim)[::order])

    def visit(key: str, item: Any) -> bool | None:
        # Visiting follows no link to another file, and neither may a dataset's storage.
        own = isinstance(item, h5py.Dataset) and not item.is_virtual and not item.external
        if own and item.shape is not None and item.dtype.kind in "biufc" and key[0] != "#":
            scales = _dimensions(item) if item.ndim == 3 and order == 1 else ()
            found.arrays[key] = Entry(item.shape[::order], partial(load, item), _unit(item), scales)
        found.arrays.update(_spectral_attributes(item, f"{key}/"))
        return len(found.arrays) >= _MOST_ENTRIES or None

    file.visititems(visit)
    found.arrays.update(_spectral_attributes(file, ""))
    for key in _TEXTS:
        if isinstance(text := file.attrs.get(key), str):
            found.texts[key] = text
    return found


def _unit(item: Any, prefix: str = "") -> str | None:
    keys = (key for key in item.attrs if key.lower() in (f"{prefix}unit", f"{prefix}units"))
    for text in (np.ravel(item.attrs[key])[:1].tolist() for key in keys):
        if text and isinstance(text[0], str | bytes):
            return text[0].decode(errors="replace") if isinstance(text[0], bytes) else text[0]
    return None


def _dimensions(dataset: Any) -> tuple[tuple[str, str | None], ...]:
    """Each axis's label and its scale's key. A missing label is a wavelength scale's name."""
    return tuple(
        (
            axis.label or next(filter(NAME.match, axis.keys()), ""),
            (axis[0].name or "").strip("/") if len(axis) else None,
        )
        for axis in dataset.dims
    )


def _spectral_attributes(item: Any, path: str) -> dict[str, Entry]:
    """The item's wavelength attributes, as array entries with the keys `path` + attribute name."""
    entries = {}
    for key in (key for key in item.attrs if NAME.match(key)):
        if (values := np.asarray(item.attrs[key])).dtype.kind in "iuf" and values.size > 1:
            unit = _unit(item, f"{key.lower().removesuffix('s')}_") or _unit(
                item, f"{key.lower()}_"
            )
            entries[path + key] = Entry(values.shape, values.copy, unit)
    return entries
