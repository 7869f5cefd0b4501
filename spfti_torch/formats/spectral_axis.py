"""Converting a spectral axis, in any unit that instruments declare, to wavelengths in nm."""

import re
import unicodedata

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from .units import nanometres

# For these units, the wavelength in nm is the constant divided by the value.
_RECIPROCAL = {
    **dict.fromkeys(("cm-1", "1/cm", "/cm", "cm1", "wavenumber", "wavenumbers", "kayser"), 1e7),
    **{"ev": 1239.841984, "mev": 1239841.984, "energy": 1239.841984},
    **{"thz": 299792.458, "ghz": 299792458.0, "mhz": 299792458e3, "hz": 299792458e9},
}
_PLAUSIBLE_NM, _LEAST_WAVENUMBER = (100, 20_000), 1000
# Smaller values count as 0, so that their reciprocals cannot overflow.
_LEAST = 1e-30
# Matches the whole name of a spectral axis, without its unit.
NAME = re.compile(
    r"(?:(?:em|emission|ex|excitation|band|cent(?:er|re)|photon)[\W_]*)?"
    r"(?:wave(?:[\W_]*(?:length|number))?s?|lambdas?|λ|wl|wvl|wn|energy|energies)",
    re.I,
)


def _word(unit: str) -> str:
    word = unicodedata.normalize("NFKC", unit).replace("−", "-").casefold()
    return re.sub(r"[\s^*{}()\[\]]", "", word)


def is_spectral_unit(unit: str) -> bool:
    return bool(nanometres(unit)) or _word(unit) in _RECIPROCAL


def declared_unit(title: str) -> str | None:
    """The unit in a column's or an array's name, as in `Wavelength (Å)` or `energy_eV`."""
    bracketed = re.findall(r"[(\[](?:in )?([^)\]]*)", title)
    last = re.findall(r"[\s_/,](?=((?:1/)?[^\s_/,]+)$)", title.strip())
    for unit in (*bracketed, *last, title):
        if is_spectral_unit(unit := "Å" if unit == "A" else unit):
            return unit
    name = re.search(r"wave[\W_]*number|\bwn\b|energ", title, re.I)
    return name and ("eV" if name[0].lower() == "energ" else "cm-1")


def unit_notes(values: Array, nm: Array, unit: str | None, remedy: str) -> list[str]:
    """A note if `as_nanometres` had to guess the unit. `remedy` says how to declare cm⁻¹."""
    factor = float(nm.min() / values.min())
    if _word(unit or "") in _RECIPROCAL or np.isclose(factor, nanometres(unit or "") or 0):
        return []
    taken = next(word for word in ("nm", "µm", "m") if np.isclose(factor, nanometres(word) or 0))
    span = f"the wavelengths, {values.min():.6g} to {values.max():.6g},"
    if unit:
        return [f"{span} cannot be in {unit:.20}, so they are taken as {taken}"]
    is_ambiguous = taken == "nm" and float(nm.max()) > _LEAST_WAVENUMBER
    remark = f"; if they are in cm⁻¹, {remedy}" * is_ambiguous
    return [f"{span} have no known unit, so they are taken as {taken}{remark}"]


@np.errstate(over="ignore")
def as_nanometres(values: Array, name: str, unit: str | None = None) -> Array:
    """Convert to wavelengths in nm. A missing or implausible unit of length is guessed."""
    if values.dtype.kind not in "iuf" or not (values.size and (values > _LEAST).all()):
        raise InputError(f"{name}: wavelengths must be numbers above 0")
    values = values.astype(np.float64)
    middle = np.median(values)
    if constant := _RECIPROCAL.get(_word(unit or "")):
        candidates = [constant / values]
    else:
        # Headers often say nm for values in micrometres, or the reverse.
        factors = (nanometres(unit or "") or 1, 1, 1e3, 1e9)
        candidates = [values * factor for factor in factors]
    for nm in candidates:
        if _PLAUSIBLE_NM[0] <= np.median(nm) <= _PLAUSIBLE_NM[1] and nm.min() > _LEAST:
            return np.asarray(nm)
    if unit:
        raise InputError(f"{name}: {middle:g} {unit:.20} is no wavelength from 100 nm to 20 µm")
    raise InputError(f"{name}: wavelengths around {middle:g} are neither nm, µm nor m")
