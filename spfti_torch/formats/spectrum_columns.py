"""Which columns of a table are wavelengths, and which are emission spectra."""

import re

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from .spectral_axis import NAME, is_spectral_unit
from .tables import Table, plain
from .units import split_length


def _words(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W_])({words})(?![^\W_])", re.I)


_AXIS = re.compile(r"wave ?(length|number)|lambda|λ", re.I)
_EMISSION = _words("em|emi|emission|fluorescence")
_OTHER = _words("ex|exc|excitation|ab|abs|absorption|absorbance|transmittance|2p|two.?photon")
# How the spectrum was taken, as in "Emission (ex 488 nm)" or "Emission, λex = 488 nm".
_CONDITION = re.compile(
    r"\s*[(\[](?=[^)\]]*\d{3})[^)\]]*[)\]]"
    r"|[\s,;_]+λ?_?(ex|exc|excitation|em)[\s.=:@_]*\d{3}\S*( nm)?",
    re.I,
)
# What a spectrometer saves beside the sample's signal.
_BESIDE = re.compile(
    r"(pixel|px|index|idx|point|channel)s?(no|nr|number|index)?|no|nr|n|unnamed\d*|time|r\dc?|"
    r"(dark|ref|reference|background|bkg|baseline|blank|lamp|white)"
    r"(counts|current|signal|spectrum|intensity|scan|reference|\d)?|"
    r"sd|std|stdev|stddev|error|uncertainty|comments?"
)
# Names that say nothing of the dye. Several of them are one signal, more or less corrected.
_SIGNAL = re.compile(
    r"|y|data|values?|counts|cps|spectrum|s\dc?(r\dc?)?|(raw|corrected|normali[sz]ed|relative)?"
    r"(sample|signal|scope|intensity|counts|data)?(correctedfordark|corrected|au)?"
)
_LEAST_TO_LOOK_LIKE_AN_AXIS = 8


def _bare(title: str) -> str:
    return _CONDITION.sub("", title)


def _is_axis(title: str) -> bool:
    name = re.sub(r"(?i)\s*[(\[].*|[\s_/,]+(cm\W*1|1/cm|ev)$|\.\d+$", "", title.strip())
    return bool(
        _AXIS.search(_bare(title))
        or NAME.fullmatch(name)
        or NAME.fullmatch(split_length(title)[0])
        or (is_spectral_unit(title) and plain(title) not in ("m", "mm", "cm"))
        or plain(title) == "band"
    )


def is_header(cells: list[str]) -> bool:
    named = any(_is_axis(cell) or _kind(cell) or plain(cell) == "pixel" for cell in cells)
    return len(cells) > 1 and named


def _kind(title: str) -> str:
    """In "Alexa Fluor 488 Ab (EM)" the last such word is the one that counts."""
    title = _bare(title)
    found = [(m.start(), "emission") for m in _EMISSION.finditer(title)]
    found += [(m.start(), "other") for m in _OTHER.finditer(title)]
    return max(found)[1] if found else ""


def is_no_dye(title: str) -> bool:
    return _kind(title) == "other" or bool(_BESIDE.fullmatch(plain(title)))


def dye_name(title: str, stem: str) -> str:
    """A column's name for its dye, or the file's if it has none."""

    def without_kind(text: str) -> str:
        return re.sub(r"\(\s*\)|\[\s*\]", "", _EMISSION.sub("", text)).strip(" _-")

    nameless = _SIGNAL.fullmatch(plain(without_kind(_bare(title))))
    return without_kind(stem) or stem if nameless else without_kind(title)


def _looks_like_an_axis(values: Array) -> bool:
    steps = np.diff(values := values[~np.isnan(values)].real)
    if len(steps) < _LEAST_TO_LOOK_LIKE_AN_AXIS or not 150 <= values.min() <= values.max() <= 3000:
        return False
    return bool(np.all(steps * steps[0] > 0) and np.ptp(steps) < 0.5 * abs(steps.mean()))


def emission_columns(table: Table, stem: str, most_rows: int) -> dict[int, int]:
    """The place of each emission column, and of the wavelengths to its left."""
    names = table.names or [""] * table.width

    def unnamed_axis(place: int) -> bool:
        try:
            return _looks_like_an_axis(table.numbers([place], most_rows, blanks=True)[:, 0])
        except InputError:
            return False

    axes = [n for n, title in enumerate(table.titles or names) if _is_axis(title)]
    rest = [
        n for n in range(table.width) if n not in axes and not _BESIDE.fullmatch(plain(names[n]))
    ]
    if not axes and rest[:1] != [0]:
        raise InputError(f"{table.name} has no column of wavelengths, only {names[0]:.40}")
    axes = axes or [rest.pop(0)]
    if table.names:  # A second axis may have the first one's name, or none.
        twins = [n for n in rest if not _kind(names[n]) and n + 1 in rest][:64]
        axes += [n for n in twins if names[n] == names[axes[0]] or unnamed_axis(n)]
        rest = [n for n in rest if names[n] and n not in axes]
        rest = [n for n in rest if not table.is_text(n)] or rest
    kinds = {n: _kind(names[n]) or _kind(stem) * (len(rest) == 1) for n in rest}
    chosen = [n for n in rest if kinds[n] == "emission"] or [n for n in rest if not kinds[n]]
    if not chosen:
        raise InputError(f"{table.name} holds no emission spectrum, only excitation or absorption")
    if len(chosen) > 1 and not table.names:
        raise InputError(
            f"{table.name} has {table.width} columns and no header: add one that names the "
            "wavelength and emission columns"
        )
    corrected = [n for n in chosen if re.search(r"(?i)corr|\dc|/\s*r\d", names[n])]
    if corrected and len(axes) == 1 and all(_SIGNAL.fullmatch(plain(names[n])) for n in chosen):
        chosen = corrected[-1:]
    return {n: max([axis for axis in axes if axis < n] or axes[:1]) for n in chosen}
