"""Known dyes on a band grid: by name, from files, or as arrays."""

import csv
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from ..arrays import Array
from ..errors import InputError, LimitError
from ..geometry import REFERENCE_OPD_STEP_NM, band_wavenumbers, reference_opd_step
from ..options import Dyes

MAX_DYES = 16
PAPER_DYES = ("R-phycoerythrin", "acridine orange", "TetraSpeck blue")


@dataclass(frozen=True, eq=False)
class Dye:
    """An emission spectrum, sampled at ascending wavenumbers in 1/nm."""

    name: str
    wavenumbers: Array
    emission: Array

    def on_bands(self, centres: Array) -> Array:
        """The mean emission over each of the evenly spaced bands, and 0 outside its range."""
        # As many points a band as the dye has, so that a line narrower than a band is not missed.
        width = centres[1] - centres[0]
        points = int(np.clip(np.round(width / np.median(np.diff(self.wavenumbers))), 1, 256))
        inside = centres[:, None] + width * ((np.arange(points) + 0.5) / points - 0.5)
        return np.asarray(np.interp(inside, self.wavenumbers, self.emission, 0, 0).mean(axis=1))


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


@cache
def _named_dyes() -> dict[str, Dye]:
    header, *rows = csv.reader(
        (files("spfti_torch.data") / "paper_spectra.csv").read_text().splitlines()
    )
    table = np.array(rows, dtype=float)
    centres = band_wavenumbers(len(table), "real", REFERENCE_OPD_STEP_NM)
    return {
        _key(name): Dye(name, centres, emission)
        for name, emission in zip(header[1:], table.T[1:], strict=True)
    }


def find_dyes(entry: str | os.PathLike[str]) -> list[Dye]:
    """The dye of this name."""
    named = _named_dyes().get(_key(os.fspath(entry)))
    if named is None:
        raise InputError(f"dyes: {entry!s:.80} is not a known dye ({', '.join(PAPER_DYES)})")
    return [named]


def dye_spectra(
    dyes: Dyes, bands: int, interferogram: str = "real", opd_step_nm: float | None = None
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
        if not all(isinstance(entry, str | os.PathLike) for entry in entries):
            raise InputError("dyes must be names or files, a mapping of spectra, or one array")
        pairs = [(dye.name, dye.on_bands(centres)) for e in entries for dye in find_dyes(e)]
    if not pairs:
        raise InputError("dyes is empty")
    if len(pairs) > MAX_DYES:
        raise LimitError(f"dyes has {len(pairs)} entries, past the limit of {MAX_DYES}")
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
