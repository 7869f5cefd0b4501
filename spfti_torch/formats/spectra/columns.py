"""Which columns of a table are wavelengths, and which are emission spectra."""

import re

import numpy as np

from ...core.errors import InputError, LimitError
from ..spectral_axis import NAME, declared_unit, is_spectral_unit
from ..tables.numerals import LARGEST
from ..tables.reading import Table, plain
from ..units import split_length


def _words(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W_])({words})(?=int(ensity)?\b|wl\b|wave|[\W_]|$)", re.I)


_AXIS = re.compile(r"wave ?(length|number)|lambda|λ", re.I)
_EMISSION = _words("em|emi|emission|fluorescence")
_OTHER = _words(
    "ex|exc|excitation|2p|two.?photon|ab|abs|absor[bp](?:ance|tance|tion|tivity)|od|optical density"
    "|extinction|epsilon|ε|transmi(?:ttance|ssion)|% ?[tr]|reflectance"
)
# How the spectrum was taken, as in "Emission (ex 488 nm)" or "Emission, λex = 488 nm".
_CONDITION = re.compile(
    r"\s*[(\[](?=[^)\]]*\d{3})[^)\]]*[)\]]"
    r"|[\s,;_]+λ?_?(ex|exc|excitation|em)[\s.=:@_]*\d{3}\S*( nm)?",
    re.I,
)
# Names of the columns that a spectrometer saves beside the sample's signal.
_BESIDE = re.compile(
    r"(pixel|px|index|idx|point|channel)s?(no|nr|number|index)?|no|nr|n|unnamed\d*|time|r\dc?|"
    r"(dark|ref|reference|background|bkg|baseline|blank|lamp|white)"
    r"(counts|current|signal|spectrum|intensity|scan|reference|\d)?|"
    r"sd|std|stdev|stddev|error|uncertainty|comments?"
)
# Generic signal names, with no dye in them. Several in a table are one signal, raw or corrected.
_SIGNAL = re.compile(
    r"|y|data|values?|counts|cps|spectrum|s\dc?(r\dc?)?|(raw|corrected|normali[sz]ed|relative)?"
    r"(sample|signal|scope|int|intensity|counts|data)?(correctedfordark|corrected|au)?"
)
# JCAMP labels that suit an emission spectrum (`_LIGHT`), and labels that rule one out.
_LIGHT = re.compile(
    r"(?i)arb|\ba\.? ?u\b|count|cps|intens|emiss|fluor|lumin|photon|radian|rfu|signal|energy|power"
    r"|volt|^(relative|normali[sz]ed)?( units)?$"
)
_NOT_LIGHT = re.compile(r"(?i)^[\s%]*[art][\s%]*$|kubelka|raman|nmr|mass|dichro|interferogram")
_LEAST_STEPS, _MOST_TRIED, _MOST_COLUMNS = 8, 16, 2048


def _bare(title: str) -> str:
    return _CONDITION.sub("", title)


def is_axis(title: str) -> bool:
    """Whether a column's title names a spectral axis: wavelength, wavenumber, energy or band."""
    name = re.sub(r"(?i)\s*[(\[].*|[\s_/,]+(cm\W*1|1/cm|ev)$|\.\d+$", "", title.strip())
    return bool(
        _AXIS.search(_bare(title))
        or NAME.fullmatch(name)
        or NAME.fullmatch(split_length(title)[0])
        or (is_spectral_unit(title) and plain(title) not in ("m", "mm", "cm"))
        or plain(title) == "band"
    )


def _is_label(cell: str) -> bool:
    """Whether the cell is the key of a setting above the numbers, such as JASCO's `XUNITS`."""
    return plain(cell) in ("xunits", "yunits", "datatype", "title")


def is_header(cells: list[str]) -> bool:
    named = any(is_axis(cell) or _kind(cell) or plain(cell) == "pixel" for cell in cells)
    return len(cells) > 1 and named and not _is_label(cells[0])


def _kind(title: str) -> str:
    """Classify a title as `"emission"`, `"other"` (such as excitation) or `""`.

    The last keyword counts, as in "Alexa Fluor 488 Ab (EM)".
    """
    title = _bare(title)
    found = [(m.start(), "emission") for m in _EMISSION.finditer(title)]
    found += [(m.start(), "other") for m in _OTHER.finditer(title)]
    return max(found)[1] if found else ""


def is_emission(title: str, data_type: str, unit: str, name: str) -> bool:
    """Whether a JCAMP block with these labels is an emission. A unit that is unknown is refused."""
    labels = (title, data_type, unit)
    if (
        _BESIDE.fullmatch(plain(title))
        or _BESIDE.fullmatch(plain(unit))
        or "other" in map(_kind, labels)
    ):
        return False
    if _NOT_LIGHT.search(data_type) or _NOT_LIGHT.search(unit):
        return False
    if not (_LIGHT.search(unit) or "emission" in map(_kind, labels)):
        raise InputError(
            f"{name}: it is not clear whether YUNITS of {unit:.40} is an emission. If it is, write "
            "ARBITRARY UNITS there"
        )
    return True


def dye_name(title: str, stem: str) -> str:
    """The dye's name from a column's title, or from the file's `stem` if the title is generic."""

    def without_kind(text: str) -> str:
        return re.sub(r"\(\s*\)|\[\s*\]", "", _EMISSION.sub("", text)).strip(" _-")

    nameless = _SIGNAL.fullmatch(plain(without_kind(_bare(title))))
    return (without_kind(stem) or stem) if nameless else without_kind(title)


def _shapes(table: Table, places: list[int], most_rows: int) -> dict[int, str]:
    """Classify the monotonic columns: `"even"` or `"uneven"` if they could be nm, or `"steady"`."""
    try:
        columns = table.numbers(places, most_rows, blanks=True).real.T
    except InputError:
        each = places[:_MOST_TRIED] if len(places) > 1 else []
        return {n: shape for n in each for shape in _shapes(table, [n], most_rows).values()}
    shapes = {}
    for place, column in zip(places, columns, strict=True):
        steps = np.diff(values := column[np.abs(column) <= LARGEST])
        if len(steps) and np.all(np.sign(steps) * np.sign(steps[0]) > 0):
            nm = len(steps) >= _LEAST_STEPS and 150 <= values.min() <= values.max() <= 3000
            even = nm and np.ptp(steps) < 0.5 * abs(steps.mean())
            shapes[place] = "even" if even else "uneven" if nm else "steady"
    return shapes


def _unclear(table: Table, reason: str) -> InputError:
    return InputError(
        f"{table.name}: {reason}. Its columns are {', '.join(table.titles):.300}. Keep only "
        "wavelengths and emission, or name them as in 'Wavelength (nm), Cy3 em, Cy3 ex'"
    )


def _axes(table: Table, most_rows: int) -> tuple[list[int], dict[int, str]]:
    """The indices of the wavelength columns, and the `_shapes` of possible spectra by index."""
    names = table.names or [""] * table.width
    titles = table.titles or names
    axes = [n for n, title in enumerate(titles) if is_axis(title)]
    rest = [n for n in {*range(table.width)} - {*axes} if not _BESIDE.fullmatch(plain(names[n]))]
    if not axes and min(rest, default=1) and not any(map(declared_unit, titles)):
        raise InputError(f"{table.name} has no column of wavelengths, only {names[0]:.40}")
    rest = sorted(n for n in rest if not table.is_text(n)) or sorted(rest)
    # One column beside its wavelengths is a spectrum, whatever it looks like.
    shapes = _shapes(table, rest, most_rows) if table.names and len(rest) > 1 else {}
    axes += [n for n in shapes if declared_unit(titles[n])]
    axes = axes or [0] * (0 in rest)
    for n in (n for n in rest if table.names and n not in axes):
        # A second axis may have the first one's name, or any.
        if n + 1 in rest and (shapes.get(n) == "even" or (axes and names[n] == names[axes[0]])):
            axes.append(n)
    if not axes:
        raise _unclear(table, "no column holds wavelengths")
    rest = [n for n in rest if n not in axes and (names[n] or not table.names)]
    return sorted(axes), {n: shapes.get(n, "") for n in rest}


def emission_columns(table: Table, stem: str, most_rows: int) -> dict[int, int]:
    """Map the index of each emission column to the index of its wavelength column."""
    if table.width > _MOST_COLUMNS:
        raise LimitError(f"{table.name} is past the limit of {_MOST_COLUMNS} columns")
    names = table.names or [""] * table.width
    axes, rest = _axes(table, most_rows)
    axis_of = {n: max([axis for axis in axes if axis < n] or axes[:1]) for n in rest}
    # In "Ex (nm), Counts, Em (nm), Counts" the wavelengths say what the counts are.
    kinds = {n: _kind(names[n]) or _kind(names[axis_of[n]]) for n in rest}
    kinds = {n: kind or _kind(stem) * (len(rest) == 1) for n, kind in kinds.items()}
    unnamed = [n for n in rest if not kinds[n]]
    chosen = [n for n in rest if kinds[n] == "emission"] or unnamed
    if not chosen:
        raise InputError(
            f"{table.name} holds no emission spectrum, only excitation or absorption: its columns "
            f"are {', '.join(names):.300}"
        )
    if len(chosen) > 1 and not table.names:
        raise InputError(
            f"{table.name} has {table.width} columns and no header: add one that names the "
            "wavelength and emission columns"
        )
    corrected = [n for n in chosen if re.search(r"(?i)corr|\dc|/\s*r\d", names[n])]
    if corrected and len(axes) == 1 and all(_SIGNAL.fullmatch(plain(names[n])) for n in chosen):
        chosen = corrected[-1:]
    dyes = [dye_name(names[n], "") for n in chosen]
    for n in chosen:
        if rest[n] in ("even", "uneven") and n + 1 in rest:
            raise _unclear(table, f"{names[n]:.40} could be wavelengths or a spectrum")
        # A wavelength column to the right of its spectrum must be the only one, and be monotonic.
        behind = axes[0] > min(rest) and (len(axes) > 1 or not _shapes(table, axes, most_rows))
        if behind or _kind(names[axis_of[n]]) == "other":
            raise _unclear(table, f"it is not clear which wavelengths go with {names[n]:.40}")
    if dyes.count("") > 1:
        raise _unclear(table, "several columns could be the emission")
    if all(dyes) and chosen[0] not in unnamed:
        for n in (n for n in unnamed if dye_name(names[n], "") not in ("", *dyes)):
            raise _unclear(table, f"it is not clear whether {names[n]:.40} is an emission")
    return {n: axis_of[n] for n in chosen}
