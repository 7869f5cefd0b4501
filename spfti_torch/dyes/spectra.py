"""Known dyes on a band grid: by name, from files, or as arrays."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, LimitError
from ..core.geometry import band_wavenumbers, reference_opd_step
from ..core.resampling import band_weights
from ..formats.spectra import Dye, read_dyes

# Names or files; spectra by name; or an array of spectra.
Dyes = Sequence[str | os.PathLike[str]] | Mapping[str, Array] | Array
MAX_DYES = 16
PAPER_DYES = ("R-phycoerythrin", "acridine orange", "TetraSpeck blue")


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


@cache
def _named_dyes() -> dict[str, Dye]:
    with (files("spfti_torch.data") / "paper_spectra.csv").open("rb") as stream:
        return {_key(dye.name): dye for dye in read_dyes(stream, "paper_spectra.csv")}


def named_dye(name: str) -> Dye:
    if _key(name) not in _named_dyes():
        raise InputError(f"dyes: {name:.80} is no file or known dye ({', '.join(PAPER_DYES)})")
    return _named_dyes()[_key(name)]


def find_dyes(entry: str | os.PathLike[str] | Dye) -> list[Dye]:
    """The dyes of a file or of a name. Text may list several, with commas between."""
    if isinstance(entry, Dye):
        return [entry]
    text = os.fspath(entry)
    if not isinstance(entry, str) or os.path.isfile(text):  # noqa: PTH113 - takes any length
        return read_dyes(text, text)
    if "," in text:
        return [dye for part in text.split(",") for dye in find_dyes(part.strip())]
    return [named_dye(text)]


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
        entries = [dyes] if isinstance(dyes, str | os.PathLike) else dyes
        if not all(isinstance(entry, str | os.PathLike | Dye) for entry in entries):
            raise InputError("dyes must be names or files, a mapping of spectra, or one array")
        found = [dye for entry in entries for dye in find_dyes(entry)][: MAX_DYES + 1]
        if band_wavelengths_nm is not None:  # A wedge's bands are even in its own wavenumbers.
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
    if not pairs:
        raise InputError("dyes is empty")
    if len(pairs) > MAX_DYES:
        raise LimitError(f"dyes is past the limit of {MAX_DYES} entries")
    spectra: dict[str, Array] = {}
    for name, spectrum in pairs:
        if name in spectra:
            raise InputError(f"dyes: {name} is given twice")
        spectra[name] = _normalised(name, spectrum, bands)
    return spectra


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
