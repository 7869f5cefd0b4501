"""Reading dyes' emission spectra from a table or a JCAMP-DX file."""

import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, LimitError
from ...core.geometry import REFERENCE_OPD_STEP_NM, band_wavenumbers
from ..npz import Source
from ..spectral_axis import as_nanometres, declared_unit
from ..tables.numerals import LARGEST
from ..tables.reading import plain, read_table, text_of, text_table
from . import jcamp
from .columns import dye_name, emission_columns, is_emission, is_header

MAX_BYTES, MAX_ROWS, _MOST_SPECTRA = 2**24, 50_000, 256
# Wavelengths that jump back at most once in this many rows are stacked spectra, not shuffled rows.
_LEAST_BLOCK = 5


@dataclass(frozen=True, eq=False)
class Dye:
    """A dye's emission spectrum, at wavenumbers in 1/nm. An `approximate` one was not measured."""

    name: str
    wavenumbers: Array
    emission: Array
    approximate: bool = False


def read_dyes(source: Source, name: str) -> list[Dye]:
    """Read every emission spectrum in a file. Other columns are ignored."""
    stem, text = PurePath(name).stem, text_of(source, name, MAX_ROWS, MAX_BYTES)
    if text is not None and jcamp.is_jcamp(text):
        return _of_blocks(text, name, stem)
    if text is None:
        table = read_table(source, name, is_header, most_rows=MAX_ROWS, most_bytes=MAX_BYTES)
    else:
        table = text_table(text, name, is_header, any_footer=True)
    if table.width < 2:
        raise InputError(f"{name} needs a column of wavelengths and one of emission")
    found = (re.match(r"(?i)([xy]units)\W+(.{1,80})", line) for line in table.preamble)
    labels = {match[1].lower(): match[2].strip(' \t,;"') for match in found if match}
    if not is_emission("", "", labels.get("yunits", ""), name):
        raise InputError(f"{name} holds no emission spectrum: its YUNITS is {labels['yunits']}")
    if len(columns := emission_columns(table, stem, MAX_ROWS)) > _MOST_SPECTRA:
        raise LimitError(f"{name} is past the limit of {_MOST_SPECTRA} spectra")
    dyes, titles = [], table.titles or [""] * table.width
    places = sorted({*columns, *columns.values()})
    numbers = table.numbers(places, MAX_ROWS, blanks=True)
    for place, axis in columns.items():
        pairs = numbers[:, [places.index(axis), places.index(place)]]
        if len(lost := np.flatnonzero(np.isnan(pairs[:, 0]) & (np.abs(pairs[:, 1]) > 0))):
            raise InputError(f"{table.place(lost[0])}: there is an emission but no wavelength")
        x, y = pairs[~np.isnan(pairs).any(axis=1)].T
        _check(x, y, f"{name}: column {place + 1}")
        if plain(titles[axis]) == "band" and declared_unit(titles[axis]) is None:
            wavenumbers = (x + 0.5) * band_wavenumbers(len(x), "real", REFERENCE_OPD_STEP_NM)[0] * 2
        else:
            wavenumbers = 1 / as_nanometres(
                x, name, declared_unit(titles[axis]) or labels.get("xunits")
            )
        # Values below 0 are the noise of a baseline.
        dyes.append(Dye(dye_name(titles[place], stem), wavenumbers, np.maximum(y, 0)))
    return dyes


def _of_blocks(text: str, name: str, stem: str) -> list[Dye]:
    dyes, found = [], []
    for block in jcamp.blocks(text, name, MAX_ROWS):
        found.append(f"{block.title:.40} in {block.y_unit or 'no unit':.40}")
        if len(found) > _MOST_SPECTRA:
            raise LimitError(f"{name} is past the limit of {_MOST_SPECTRA} spectra")
        if is_emission(block.title, block.data_type, block.y_unit, name):
            _check(block.x, block.y, f"{name}: the block {block.title:.40}")
            wavenumbers = 1 / as_nanometres(block.x, name, block.x_unit)
            dyes.append(Dye(dye_name(block.title, stem), wavenumbers, np.maximum(block.y, 0)))
    if not dyes:
        raise InputError(
            f"{name} holds no emission spectrum; it has {', '.join(found) or 'no data':.200}"
        )
    return dyes


def _check(x: Array, y: Array, what: str) -> None:
    if len(x) < 2 or np.iscomplexobj(y) or not (np.abs([x, y]) <= LARGEST).all():
        raise InputError(f"{what} needs two or more finite, real values")
    steps = np.diff(x)
    back = steps * np.sign(np.median(steps)) < 0
    if np.any(back & (np.abs(steps) > np.ptp(x) / 4)) and back.sum() * _LEAST_BLOCK <= len(x):
        raise InputError(
            f"{what} holds several spectra, one after another: its wavelengths start again after "
            f"{x[np.argmax(back)]:g}. Give each its own columns, or its own file"
        )
