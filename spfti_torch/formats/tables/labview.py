"""Converting LabVIEW measurement files (`.lvm`) to text tables."""

import re

from ...core.errors import InputError
from ..units import nanometres

_MAGIC = "LabVIEW Measurement"
_END, _SPECIAL, _END_SPECIAL = "***end_of_header***", "***start_special***", "***end_special***"
# A segment's header has these fields in any order, and may have others.
_FIELDS = re.compile(r"channels|samples|date|time|notes|x0|delta_x|(test|uut|[xy])_(?!value).+")
_ANY_FIELD = re.compile(r"(?!nan$|inf$)[a-z][a-z_/ ]+\d*")


def is_labview(text: str) -> bool:
    return text.startswith(_MAGIC)


def labview_text(text: str, name: str) -> str:
    """Convert a LabVIEW file to its channels' names and rows, with tabs and decimal points.

    Comments are dropped, and a channel with no samples loses its name.
    Headers and special blocks become empty lines, so lines keep their number.
    """
    head = text[: max(text.find("***End_of_Header"), 0) or 4096]
    declared = re.search(r"^Separator([^\w\n])", head, re.M) or re.match(rf"{_MAGIC}([,;])", head)
    separator = declared[1] if declared and declared[1] != " " else "\t"
    mark = re.search(r"^Decimal_Separator\W([.,])", head, re.M)
    lines, in_header, in_special = text.split("\n"), True, False
    names, fields, unknown = list[str](), dict[str, list[str]](), list[int]()
    for number, line in enumerate(lines):
        cells, lines[number] = line.split(separator), ""
        tag = cells[0].strip().lower()
        if in_special or tag == _SPECIAL:
            in_special = tag != _END_SPECIAL
        elif tag == "x_value":
            own, in_header = _names(cells, fields.get("y_unit_label", [])), False
            if names and own != names:
                raise InputError(
                    f"{name}, line {number + 1}: this segment has the channels "
                    f"{', '.join(own[1:]):.100}, but the first has {', '.join(names[1:]):.100}"
                )
            empty = {n for n, count in enumerate(fields.get("samples", ())) if count == "0"}
            header = "\t".join("" if n in empty else title for n, title in enumerate(own))
            lines[number], names = "" if names else header, own
        elif in_header or tag == _END or (tag[:1].isalpha() and _FIELDS.fullmatch(tag)):
            in_header, fields[tag] = tag != _END, cells
            while unknown:
                lines[unknown.pop()] = ""
        elif (row := "\t".join(cells[: len(names) or None])).strip():
            if tag[:1].isalpha() and _ANY_FIELD.fullmatch(tag):  # A header may follow.
                unknown.append(number)
            elif "," in row and mark and mark[1] == ".":
                raise InputError(
                    f"{name}, line {number + 1}: it has a comma, but the file declares a decimal "
                    "point"
                )
            else:
                unknown.clear()
            lines[number] = row.replace(",", ".")  # LabVIEW never groups thousands.
    if in_special or in_header:
        raise InputError(f"{name} is cut off: it ends in a header or in a special block")
    return "\n".join(lines)


def _names(cells: list[str], units: list[str]) -> list[str]:
    """The channel names, each with its unit if that is a length. `\\2C` is an escaped comma."""
    names = [re.sub(r"\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), c) for c in cells]
    names = [re.sub(r'[\s"]', " ", name).strip() for name in names]
    for place, unit in enumerate(units[: len(names)]):
        names[place] += f" ({unit})" * bool(nanometres(unit))
    while not names[-1]:
        names.pop()
    return names[:-1] if names[-1] == "Comment" else names
