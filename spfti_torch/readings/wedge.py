"""A birefringent wedge, whose path difference per millimetre depends on the wavelength.

The transform is the same as for a mirror. Only the bands' wavelengths change.
"""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.geometry import band_wavenumbers
from ..formats.npz import Source, source_name
from ..formats.tables.reading import plain, read_table, require
from ..formats.units import split_length

_MOST_ROWS, _MOST_BYTES = 50_000, 2**24
_WAVELENGTH, _FRINGES = ("wave", "lambda", "λ", "nm"), ("fringe", "freq")


@dataclass(frozen=True, eq=False)
class WedgeTable:
    """A wedge's calibration table from its maker, in ascending wavelength."""

    wavelengths_nm: Array
    fringes_per_mm: Array

    @property
    def opd_per_mm(self) -> float:
        """The wedge's nominal OPD in nm per mm of travel, at the table's middle wavelength."""
        middle = (self.wavelengths_nm[0] + self.wavelengths_nm[-1]) / 2
        paths = self.wavelengths_nm * self.fringes_per_mm
        return float(np.interp(middle, self.wavelengths_nm, paths))

    def band_wavelengths(self, bands: int, interferogram: str, opd_step_nm: float) -> Array:
        """Each band's wavelength in nm. Beyond the table, the nearest end's OPD per mm is used."""
        if interferogram != "real":
            raise InputError("a wavelength table needs a real interferogram, not a complex one")
        fringes = band_wavenumbers(bands, interferogram, opd_step_nm) * self.opd_per_mm
        paths = (self.wavelengths_nm * self.fringes_per_mm)[::-1]
        return np.asarray(np.interp(fringes, self.fringes_per_mm[::-1], paths) / fringes)


def load_wedge_table(source: Source, name: str | None = None) -> WedgeTable:
    """Read a table of wavelength, in nm unless its header says otherwise, and fringes per mm."""
    name = name or source_name(source)

    def kind(title: str) -> int | None:
        kinds = (any(w in plain(title) for w in words) for words in (_FRINGES, _WAVELENGTH))
        return next((1 - n for n, found in enumerate(kinds) if found), None)

    table = read_table(
        source,
        name,
        lambda cells: {0, 1} <= set(map(kind, cells)),
        most_rows=_MOST_ROWS,
        most_bytes=_MOST_BYTES,
    )
    places, unit = [0, 1], 1.0
    if table.names is not None:
        kinds = [kind(title) for title in table.names]
        places = [kinds.index(0), kinds.index(1)]
        unit = split_length(table.titles[places[0]])[1] or 1.0
    elif table.width != 2:
        raise InputError(f"{name} needs two columns: wavelength (nm), and fringes per mm")
    columns = table.numbers(places, _MOST_ROWS).real.T
    for key, column in zip(("wavelength", "fringes per mm"), columns, strict=True):
        require(table, key, column, (column > 0) & (column < 1e30), "a number above 0")
    wavelengths, fringes = np.unique(columns * [[unit], [1]], axis=1)
    if len(fringes) < 2 or (np.diff(fringes) >= 0).any() or (np.diff(wavelengths) == 0).any():
        raise InputError(
            f"{name} is contradictory or too short: the fringes per mm must fall as the "
            "wavelength rises, over two rows or more"
        )
    if wavelengths[0] < 100:
        raise InputError(
            f"{name}: its wavelengths start at {wavelengths[0]:g} nm. They must be the first "
            "column, in nm, unless a header names the columns and the unit"
        )
    return WedgeTable(wavelengths, fringes)
