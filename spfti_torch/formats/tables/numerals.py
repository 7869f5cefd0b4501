"""Parsing numbers with a decimal point or comma, grouped thousands or an imaginary part."""

import re
from collections.abc import Iterable

from ...core.errors import InputError

DECIMALS = ("point", "comma")
# Sums of the squares of larger numbers would overflow.
LARGEST = 1e100
_GROUPING = "\u00a0\u202f\u2009'\u2019 "
_REAL = (
    rf"(?:\d{{1,3}}(?:[.,{_GROUPING}]\d{{3}})+(?:[.,]\d+)?|\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?"
)
_NUMBER = re.compile(
    rf"\(?[+-]?(?:{_REAL}|nan|inf(?:inity)?)(?: ?[+-]{{1,2}} ?{_REAL}[ij]|[ij])?\)?", re.IGNORECASE
)
# In 1,234 and in 1.234 the mark may be a decimal mark or may group thousands.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {mark: re.compile(rf"-?\d{{1,40}}(?:\{mark}\d{{1,40}})?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{other}\d{{3}})+(?:\{mark}\d*)?")
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    return len(cell) < 100 and _NUMBER.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str], delimiter: str | None, name: str) -> str:
    """Detect the decimal mark of these numbers. Raise `InputError` if it is ambiguous."""
    ambiguous = None
    for cell in cells:
        marks = [mark for mark in cell if mark in ".,"]
        if _EITHER.fullmatch(cell):
            # A point is a decimal point, unless semicolons suggest that it might group thousands.
            ambiguous = cell if marks == [","] or delimiter == ";" else ambiguous
        elif marks and not cell.rstrip(")").endswith(("i", "j")):
            repeated = len(marks) > 1 and len(set(marks)) == 1
            return {".": ",", ",": "."}[marks[0]] if repeated else marks[-1]
    if ambiguous is not None:
        raise InputError(
            f"{name}: in {ambiguous} the mark may be a decimal mark or may group thousands; "
            "pass --decimal point or --decimal comma"
        )
    return "."


def to_number(cell: str, mark: str) -> float | complex:
    """Parse a real or complex number with this decimal mark, or raise `ValueError`."""
    if _PLAIN[mark].fullmatch(cell):
        return float(cell.replace(",", "."))
    if not is_number(cell):
        raise ValueError
    other = "," if mark == "." else "."
    if other in cell and not _GROUPED[mark].fullmatch(cell):
        raise ValueError
    plain = re.sub(f"[{other}{_GROUPING}]", "", cell).replace(mark, ".").lower()
    plain = plain.replace("d", "e").replace("+-", "-")
    if plain.rstrip(")").endswith(("i", "j")):
        return complex(plain.replace("i", "j"))
    return float(plain)
