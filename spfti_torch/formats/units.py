"""Units of length, as the headers of tables spell them."""

import re
import unicodedata

_NANOMETRES = {
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1.0),
    **dict.fromkeys(("um", "μm", "micron", "micrometer", "micrometre"), 1e3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e6),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e7),
    **dict.fromkeys(("m", "meter", "metre"), 1e9),
    **dict.fromkeys(("å", "angstrom", "ångström"), 0.1),
}


def nanometres(unit: str) -> float | None:
    """The length of a unit in nm, or None if it is no unit of length."""
    word = unicodedata.normalize("NFKC", unit).strip(" ()[]").casefold()
    return _NANOMETRES.get(word) or _NANOMETRES.get(word.removesuffix("s") if len(word) > 3 else "")


def split_length(title: str) -> tuple[str, float | None]:
    """A column's name without case and punctuation, and the length in nm of its unit.

    >>> split_length("Mirror position (µm)"), split_length("opd_nm"), split_length("opd [steps]")
    (('mirrorposition', 1000.0), ('opd', 1.0), ('opd', None))
    """
    if bracketed := re.match(r"(.*?\S)\s*[(\[](?:in )?([^)\]]*)", title):
        name, unit = bracketed[1], nanometres(bracketed[2])
    else:
        parts = re.match(r"(.*?)(?:[\s_]in)?[\s_/,.-]+([^\s_/,.-]+)$", title.strip())
        unit = nanometres(parts[2]) if parts else None
        name = parts[1] if parts and unit else title
    return re.sub(r"[\W_]", "", name).casefold(), unit
