"""Emission spectra from the tables in which dyes are shared."""

import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.geometry import REFERENCE_OPD_STEP_NM, band_wavenumbers
from .npz import Source
from .tables import Table, plain, read_table

MAX_BYTES, MAX_ROWS = 2**24, 50_000
_AXIS = re.compile(r"wave ?lengths?|wavelength_?nm|lambda|λ|^\W*(nm|[uµ]m|wl|band)\W*$", re.I)
_EMISSION = re.compile(r"(?<![^\W_])(em|emi|emission|fluorescence)(?![^\W_])", re.I)
_OTHER = re.compile(
    r"(?<![^\W_])(ex|exc|excitation|ab|abs|absorption|absorbance|2p|two.?photon)(?![^\W_])", re.I
)
_GENERIC = ("", "intensity", "value", "normalized", "normalised", "counts", "spectrum", "y")


@dataclass(frozen=True, eq=False)
class Dye:
    """An emission spectrum, sampled at wavenumbers in 1/nm. An `approximate` one is a sketch."""

    name: str
    wavenumbers: Array
    emission: Array
    approximate: bool = False


def as_nanometres(wavelengths: Array, name: str) -> Array:
    """Light that an interferometer sees is of hundreds of nm, so the unit shows in the numbers."""
    if np.iscomplexobj(wavelengths) or not (wavelengths > 0).all():
        raise InputError(f"{name}: wavelengths must be numbers above 0")
    middle = np.median(wavelengths)
    for factor in (1, 1e3, 1e9):
        if 100 <= middle * factor <= 20_000:
            return wavelengths.astype(np.float64) * factor
    raise InputError(f"{name}: wavelengths around {middle:g} are neither nm, µm nor m")


def _is_header(cells: list[str]) -> bool:
    named = sum(bool(p.search(cell)) for cell in cells for p in (_AXIS, _EMISSION, _OTHER))
    return len(cells) > 1 and named > 0


def _emission_columns(table: Table, stem: str) -> dict[int, int]:
    """The place of each emission column, and of the wavelengths to its left."""
    names = table.names or [""] * table.width
    axes = [n for n, title in enumerate(names) if _AXIS.search(title)] or [0]
    rest = [n for n in range(table.width) if n not in axes and (names[n] or not table.names)]
    # In "Alexa Fluor 488 Ab (EM)" the last such word is the one that counts.
    kinds = {n: _last_kind(names[n]) or _last_kind(stem) * (len(rest) == 1) for n in rest}
    chosen = [n for n in rest if kinds[n] == "emission"] or [n for n in rest if not kinds[n]]
    if not chosen:
        raise InputError(f"{table.name} holds no emission spectrum, only excitation or absorption")
    if len(chosen) > 1 and not table.names:
        raise InputError(
            f"{table.name} has {table.width} columns and no header: add one that names the "
            "wavelength and emission columns"
        )
    return {n: max([axis for axis in axes if axis < n] or axes[:1]) for n in chosen}


def _last_kind(title: str) -> str:
    found = [(m.start(), "emission") for m in _EMISSION.finditer(title)]
    found += [(m.start(), "other") for m in _OTHER.finditer(title)]
    return max(found)[1] if found else ""


def read_dyes(source: Source, name: str) -> list[Dye]:
    """Every emission spectrum of a table. Excitation and absorption columns are passed over."""
    table = read_table(source, name, _is_header, most_rows=MAX_ROWS, most_bytes=MAX_BYTES)
    if table.width < 2:
        raise InputError(f"{name} needs a column of wavelengths and one of emission")
    stem, dyes = PurePath(name).stem, []
    for place, axis in _emission_columns(table, stem).items():
        pairs = table.numbers([axis, place], MAX_ROWS, blanks=True)
        pairs = pairs[~np.isnan(pairs).any(axis=1)]
        if len(pairs) < 2 or np.iscomplexobj(pairs) or np.isinf(pairs).any():
            raise InputError(f"{name}: column {place + 1} needs two or more finite, real values")
        if table.names and plain(table.names[axis]) == "band":
            step = band_wavenumbers(len(pairs), "real", REFERENCE_OPD_STEP_NM)[0] * 2
            wavenumbers = (pairs[:, 0] + 0.5) * step
        else:
            wavenumbers = 1 / as_nanometres(pairs[:, 0], name)
        title = _without_kind(table.names[place] if table.names else "")
        title = _without_kind(stem) or stem if plain(title) in _GENERIC else title
        # Values below 0 are the noise of a baseline.
        dyes.append(Dye(title, wavenumbers, np.maximum(pairs[:, 1], 0)))
    return dyes


def _without_kind(title: str) -> str:
    return re.sub(r"\(\s*\)|\[\s*\]", "", _EMISSION.sub("", title)).strip(" _-")
