"""Known dyes on a band grid: by name, from files, or as arrays."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, LimitError
from ..core.geometry import band_wavenumbers, reference_opd_step
from ..core.resampling import band_weights
from ..formats.spectra.reading import Dye, read_dyes
from .catalogue import named_dye

# Names or files; spectra by name; or an array of spectra.
Dyes = Sequence[str | os.PathLike[str]] | Mapping[str, Array] | Array
MAX_DYES = 16
AUTO = re.compile(r"\s*auto\s*(:|$)", re.I)
PAPER_DYES = ("R-phycoerythrin", "acridine orange", "TetraSpeck blue")


@dataclass(frozen=True)
class Auto:
    """The word `auto` or `auto:N`, where it must never be taken for a file's name."""

    word: str

    def __str__(self) -> str:
        return self.word


def _is_file(entry: str) -> bool:
    return os.path.isfile(entry)  # noqa: PTH113 - takes any length


def entries_of(dyes: Any) -> list[Any]:
    """Flatten `dyes` into one entry for each name or file, splitting text at commas."""
    if isinstance(dyes, str) and "," in dyes and not _is_file(dyes):
        return [part.strip() for part in dyes.split(",")]
    if isinstance(dyes, str | Mapping | np.ndarray) or not isinstance(dyes, Iterable):
        return [dyes]
    return [entry for part in dyes for entry in entries_of(part)]


def is_auto(entry: object) -> bool:
    """Whether it is `auto` or `auto:N`, which ask for dyes to be found."""
    if isinstance(entry, str):
        return bool(AUTO.match(entry)) and not _is_file(entry)
    return isinstance(entry, Auto)


def find_dyes(entry: str | os.PathLike[str] | Dye) -> list[Dye]:
    """Read the dyes of a file, or look up a name in the catalogue."""
    if isinstance(entry, Dye):
        return [entry]
    if is_auto(entry):
        raise InputError("dyes: auto finds dyes in a scan, so it applies to reconstruct alone")
    text = os.fspath(entry)
    return [named_dye(text)] if text is entry and not _is_file(text) else read_dyes(text, text)


def dye_spectra(
    dyes: Dyes,
    bands: int,
    interferogram: str = "real",
    opd_step_nm: float | None = None,
    band_wavelengths_nm: Array | None = None,
) -> dict[str, Array]:
    """Each dye's spectrum on the band grid, with a peak of 1.

    Without an OPD step the bands are taken to span the reference case's wavenumbers.
    """
    pairs: list[tuple[str, Array]]
    if isinstance(dyes, Mapping):
        pairs = [(str(name), np.asarray(spectrum)) for name, spectrum in dyes.items()]
    elif isinstance(dyes, np.ndarray):
        pairs = [(f"dye {n}", spectrum) for n, spectrum in enumerate(np.atleast_2d(dyes), 1)]
    else:
        step = opd_step_nm or reference_opd_step(interferogram)
        centres = band_wavenumbers(bands, interferogram, step)
        entries = entries_of(dyes)
        if not all(isinstance(entry, str | os.PathLike | Dye) for entry in entries):
            raise InputError("dyes must be names or files, a mapping of spectra, or one array")
        found = [dye for entry in entries for dye in find_dyes(entry)][: MAX_DYES + 1]
        if band_wavelengths_nm is not None and _is_even(1 / band_wavelengths_nm):
            centres = 1 / band_wavelengths_nm
        elif band_wavelengths_nm is not None:  # A wedge's bands are even in its own wavenumbers.
            stretch = centres * band_wavelengths_nm
            found = [
                replace(
                    d,
                    wavenumbers=d.wavenumbers
                    * np.interp(d.wavenumbers, 1 / band_wavelengths_nm, stretch),
                )
                for d in found
            ]
        pairs = [(d.name, band_weights(d.wavenumbers, centres) @ d.emission) for d in found]
    return {name: _normalised(name, spectrum, bands) for name, spectrum in by_name(pairs).items()}


def by_name(pairs: Sequence[tuple[str, Array]]) -> dict[str, Array]:
    """Collect named spectra in a dict. Refuse none at all, too many, or a name given twice."""
    if not pairs:
        raise InputError("dyes is empty")
    if len(pairs) > MAX_DYES:
        raise LimitError(f"dyes is past the limit of {MAX_DYES} entries")
    spectra: dict[str, Array] = {}
    for name, spectrum in pairs:
        if name in spectra:
            raise InputError(f"dyes: {name} is given twice")
        spectra[name] = spectrum
    return spectra


def _is_even(wavenumbers: Array) -> bool:
    return bool(np.allclose(np.diff(wavenumbers), wavenumbers[1] - wavenumbers[0], 1e-9, 0))


def _normalised(name: str, spectrum: Array, bands: int) -> Array:
    if spectrum.shape != (bands,) or spectrum.dtype.kind not in "iuf":
        raise InputError(f"dyes: {name} must be {bands} real numbers, one per band")
    if not np.isfinite(spectrum).all():
        raise InputError(f"dyes: {name} holds NaN or infinite values")
    if spectrum.max() <= 0:
        raise InputError(f"dyes: {name} emits no light in any of the {bands} bands")
    return np.asarray(spectrum / float(spectrum.max()), np.float64)


def spectra_of(
    dyes: Dyes | None, bands: int, interferogram: str, opd_step_nm: float | None
) -> Array | None:
    """`dye_spectra` as `(dyes, bands)`, if there are dyes."""
    if dyes is None:
        return None
    return np.stack([*dye_spectra(dyes, bands, interferogram, opd_step_nm).values()])
