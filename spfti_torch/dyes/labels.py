"""Words for a spectrum: its peak, and the catalogue's entries that it resembles."""

from collections.abc import Collection

import numpy as np

from ..core.arrays import Array
from .catalogue import catalogue
from .separation import degrees
from .shapes import figures_of

# Entries within this many degrees resemble a spectrum, and this many of them are named.
_RESEMBLES, _MOST_NAMED = 20.0, 3


def peak_of(spectrum: Array, wavelengths_nm: Array | None) -> tuple[float, float | None]:
    """The position of a spectrum's peak in bands, and in nm if the wavelengths are known."""
    band = float(figures_of(spectrum)[0])
    if wavelengths_nm is None:
        return band, None
    wavenumber = np.interp(band, np.arange(len(spectrum)), 1 / wavelengths_nm)
    return band, float(1 / wavenumber) if wavenumber else None


def place_of(spectrum: Array, wavelengths_nm: Array | None) -> str:
    """A spectrum's peak as text, such as `520 nm` or `band 40`."""
    band, nm = peak_of(spectrum, wavelengths_nm)
    return f"band {band:.0f}" if nm is None else f"{nm:.0f} nm"


def unused_name(spectrum: Array, wavelengths_nm: Array | None, taken: Collection[str]) -> str:
    """A found dye's name, after its peak."""
    first = f"dye at {place_of(spectrum, wavelengths_nm)}"
    names = [first, *(f"{first} ({number})" for number in range(2, len(taken) + 2))]
    return next(name for name in names if name not in taken)


def resemblances(spectra: Array, wavelengths_nm: Array | None) -> list[list[str]]:
    """The nearest entries to each spectrum. Many dyes look alike, so this identifies nothing."""
    if wavelengths_nm is None:
        return [[] for _ in spectra]
    entries, centres = [*catalogue().values()], 1 / wavelengths_nm
    inside = centres + np.gradient(centres) * np.array([[-1], [0], [1]]) / 3
    shapes = [np.interp(inside, dye.wavenumbers, dye.emission, 0, 0).sum(0) for dye in entries]
    return [
        [entries[n].name for n in np.argsort(row, stable=True)[:_MOST_NAMED] if row[n] < _RESEMBLES]
        for row in degrees(spectra, np.array(shapes))
    ]
