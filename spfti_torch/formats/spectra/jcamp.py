"""Reading uncompressed JCAMP-DX files. Each block is one spectrum."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, LimitError

# Possessive quantifiers prevent backtracking, so a long run of digits is matched in linear time.
_NUMBER = r"[+-]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+"
_LONGEST_LABEL, _MOST_PER_ROW = 200, 32
_DATA_LABELS = ("TITLE", "XYDATA", "XYPOINTS", "PEAKTABLE")


class Block(NamedTuple):
    title: str
    x: Array
    y: Array
    x_unit: str | None
    y_unit: str
    data_type: str


def is_jcamp(text: str) -> bool:
    return bool(re.match(r"\s*##\s*TITLE\s*=", text[:200], re.I))


def blocks(text: str, name: str, most_rows: int) -> Iterator[Block]:
    if re.search(r"(?<!\d)\d{1000}", text):
        raise LimitError(f"{name} is past the limit of 1,000 digits in a number")
    labels: dict[str, str] = {}
    rows: list[list[float]] = []
    label, count = "", 0
    for number, whole in enumerate([*text.split("\n"), "##END="], 1):
        line = whole.partition("$$")[0].strip()
        if line.startswith("##"):
            key, _, value = line[2:].partition("=")
            label = re.sub(r"[\s_/-]", "", key).upper()
            if label in ("TITLE", "END"):
                if rows:
                    yield _block(labels, rows, name)
                labels, rows = {}, []
            labels[label] = value.strip()[:_LONGEST_LABEL]
        elif line and (
            label in _DATA_LABELS[1:] or re.match(rf"{_NUMBER}[\s,;]++{_NUMBER}$", line)
        ):
            if not re.fullmatch(rf"(?:{_NUMBER}|[\s,;])*+", line):
                raise InputError(
                    f"{name}, line {number}: these JCAMP data are damaged or compressed; export "
                    "the spectrum as plain numbers"
                )
            found = islice(re.finditer(_NUMBER, line), (most := _MOST_PER_ROW * most_rows) + 1)
            rows.append([float(each[0]) for each in found])
            if (count := count + len(rows[-1])) > most or len(rows) > most_rows:
                raise LimitError(f"{name} is past the limit of {most_rows:,} rows")


@np.errstate(all="ignore")  # What overflows is refused as not finite.
def _block(labels: dict[str, str], rows: list[list[float]], name: str) -> Block:
    def figure(label: str, default: float | None = None) -> float:
        try:
            return float(labels[label] if default is None else labels.get(label, default))
        except (KeyError, ValueError):
            raise InputError(f"{name}: ##{label} is missing or is no number") from None

    if "++" in labels.get("XYDATA", ""):  # A row is one x, then y values at evenly spaced x.
        y = np.array([value for row in rows for value in row[1:]])
        x = np.linspace(figure("FIRSTX"), figure("LASTX"), len(y))
    elif any(len(row) % 2 for row in rows):
        raise InputError(f"{name}: a row of JCAMP points does not hold pairs of numbers")
    else:
        x, y = np.array([value for row in rows for value in row]).reshape(-1, 2).T
        x = x * figure("XFACTOR", 1)
    if figure("NPOINTS", len(y)) != len(y):
        raise InputError(f"{name} is cut off: it has {len(y)} of {labels['NPOINTS']:.20} points")
    units = labels.get("XUNITS"), labels.get("YUNITS", ""), labels.get("DATATYPE", "")
    return Block(labels.get("TITLE", ""), x, y * figure("YFACTOR", 1), *units)
