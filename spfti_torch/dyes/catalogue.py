"""Dyes by name: the paper's three, measured, and common ones drawn from their peak and widths."""

import csv
import difflib
import re
from functools import cache
from importlib.resources import files

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..formats.spectra.reading import Dye, read_dyes
from .shapes import figures_of, line

# Figures from neither FPbase nor SpekCheck, interpolated on these curves from GitHub (both MIT):
# - Alexa Fluor 405: DrStoltzfus/fluorescenceviewer at f947974, "Spectra Raw Data/AF450.csv". The
#   file is misnamed: its columns say 405.
# - Alexa Fluor 750: the same, "Spectra Raw Data/AF750.csv".
# - Fura-2: neherlab/PoissonNMF at e1ad2a9, "SpectralLibrary/SpectraLibrary/fura-2.emn". It does not
#   say whether calcium was bound, and its top is flat from 507 to 517 nm.
CREDIT = (
    "Approximate spectra are drawn from each dye's peak and widths, read from the curves of FPbase "
    "(T. Lambert and its contributors), SpekCheck (Micron Oxford), fluorescenceviewer "
    "(C. Stoltzfus) and PoissonNMF (the Neher lab, with spectra mostly from G. McNamara). Measured "
    "ones are from Moshtaghpour, Bioucas-Dias and Jacques. For an exact spectrum, give --dyes a "
    "file: export one from fpbase.org/spectra or the maker's spectra viewer, or best measure it on "
    "your instrument."
)
# Where a curve ended above a tenth of its peak, that point is put this many times as far from the
# peak as the half maximum.
_USUAL_REACH = {"red": 2.6, "blue": 1.8}
_PREFIXES = {
    r"alexa(fluor|flour)?|af(?=\d)": "alexa",
    r"janelia(fluor|flour)?": "jf",
    "iflour": "ifluor",
    "syber": "sybr",
    "cyanine": "cy",
}
_ALIASES = {"fluorescein": "fitc", "fura": "fura2", "pe": "rphycoerythrin", "rpe": "rphycoerythrin"}
_SAMPLES = 300
_WAVELENGTH = re.compile(r"(?<!\d)(?<!\d\.)[3-8]\d\d(?!\d)")
# The number in a trade name is usually the absorption peak, about this far below the emission's.
_STOKES_SHIFT_NM = 20
_NEAR_NM = 25


def _key(name: str) -> str:
    key = re.sub(r"[\W_™]", "", name).casefold()
    for pattern, prefix in _PREFIXES.items():
        key = re.sub(f"^(?:{pattern})", prefix, key)
    return _ALIASES.get(key, key)


@cache
def figures() -> dict[str, Array]:
    """Each approximate dye's nm, ascending, at these heights: tenth, half, peak, half, tenth."""
    text = (files("spfti_torch.data") / "dye_figures.csv").read_text("utf-8")
    rows = list(csv.reader(text.splitlines()))[1:]
    return {row[0]: np.array([float(row[n] or "nan") for n in (2, 3, 1, 4, 5)]) for row in rows}


def _drawn(name: str, nm: Array) -> Dye:
    away = np.abs(1 / nm - 1 / nm[2])
    sides = {"red": away[3:], "blue": away[1::-1]}
    shape = [1 / nm[2]]
    for side, (half, tenth) in sides.items():
        shape += [np.log(half), np.log(np.nan_to_num(tenth / half, nan=_USUAL_REACH[side]))]
    ends = 3.5 * np.exp([shape[1] + shape[2], shape[3] + shape[4]])
    wavenumbers = shape[0] + np.linspace(-ends[0], ends[1], _SAMPLES)
    wavenumbers = wavenumbers[wavenumbers > 0]
    return Dye(name, wavenumbers, line(np.array(shape), wavenumbers), approximate=True)


@cache
def catalogue() -> dict[str, Dye]:
    """All known dyes, by a key that ignores case, spaces and the usual abbreviations."""
    with (files("spfti_torch.data") / "paper_spectra.csv").open("rb") as stream:
        dyes = read_dyes(stream, "paper_spectra.csv")
    dyes += [_drawn(name, nm) for name, nm in figures().items()]
    return {_key(dye.name): dye for dye in dyes}


def peak_and_halves(dye: Dye) -> Array:
    """The wavelengths in nm of a dye's peak, and of its shorter and longer half maximum."""
    if dye.approximate:
        return figures()[dye.name][[2, 1, 3]]
    peak, red, _, blue, _ = figures_of(dye.emission)
    places = peak + np.array([0, np.exp(blue), -np.exp(red)])
    return np.asarray(1 / np.interp(places, np.arange(len(dye.emission)), dye.wavenumbers))


def _relatives(family: str, number: int) -> list[str]:
    """Keys that start with `family` and hold a wavelength, the nearest to `number` first."""
    away = {
        key: abs(int(found[0]) - number)
        for key in catalogue()
        if key.startswith(family) and (found := _WAVELENGTH.search(key))
    }
    return sorted(away, key=lambda key: away[key])


def _peaking_near(nm: int) -> list[str]:
    """Keys of the dyes whose emission peaks near `nm`, the nearest first."""
    away = {key: abs(float(peak_and_halves(dye)[0]) - nm) for key, dye in catalogue().items()}
    return sorted((key for key in away if away[key] <= _NEAR_NM), key=lambda key: away[key])


def near_names(text: str) -> list[str]:
    """The catalogue's names that contain `text`, or else look like it.

    An unknown name with a wavelength in it gets the nearest two of its family, and then the three
    dyes whose emission peaks nearest. A bare number, or one in nm, is itself the emission peak.
    """
    text = text[:80]
    key, entries = _key(text), catalogue()
    holding = [name for name in entries if key and key in name]
    keys = holding or difflib.get_close_matches(key, entries, 3, 0.65)
    if key not in entries and (found := _WAVELENGTH.search(text)):
        number, family = int(found[0]), re.split(r"\d", key)[0]
        keys = (holding or _relatives(family, number) or keys)[:2] if family else holding
        shift = _STOKES_SHIFT_NM if family and not key.endswith("nm") else 0
        keys += _peaking_near(number + shift)[:3]
    return [entries[k].name for k in dict.fromkeys(keys)]


def named_dye(name: str) -> Dye:
    if (dye := catalogue().get(_key(name[:200]))) is None:
        near = near_names(name)[:4]
        caution = "A similar name or wavelength does not make it the same dye."
        guess = f" Did you mean {' or '.join(near)}? {caution}" if near else ""
        raise InputError(
            f"dyes: {name:.80} is no file or known dye.{guess} `spfti dyes` lists the known ones; "
            "for any other, give its spectrum as a file."
        )
    return dye
