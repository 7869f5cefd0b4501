"""Writing tables as delimited text, `.npy` or `.mat`."""

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...core.atomic import atomic_path, write_bytes
from ...core.errors import InputError

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
TEXT_SUFFIXES = tuple(_DELIMITERS)
TABLE_SUFFIXES = (*_DELIMITERS, ".npy", ".mat")
_CHUNK = 65536


def save_table(
    path: str | os.PathLike[str], columns: Mapping[str, Array], comments: Sequence[str] = ()
) -> None:
    """Write named columns in the extension's format. Text keeps every digit; `.npy` is a matrix."""
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise InputError(f"cannot write {path}: a table ends in {', '.join(TABLE_SUFFIXES)}")
    with atomic_path(path) as partial, partial.open("wb") as stream:
        if suffix == ".npy":
            matrix = np.stack(list(columns.values()), axis=1)
            np.save(stream, matrix[:, 0] if len(columns) == 1 else matrix)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(stream, dict(columns), oned_as="column")
        else:
            join = _DELIMITERS[suffix].join
            stream.write("".join(f"# {line}\n" for line in comments).encode())
            stream.write(f"{join(columns)}\n".encode())
            for start in range(0, len(next(iter(columns.values()))), _CHUNK):
                parts = [map(repr, c[start : start + _CHUNK].tolist()) for c in columns.values()]
                stream.write(("\n".join(map(join, zip(*parts, strict=True))) + "\n").encode())


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write rows of numbers and text as CSV. A NaN becomes an empty cell."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(_cell, row) for row in rows)])
    write_bytes(path, text.getvalue().encode(errors="replace"))


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # A spreadsheet would run it as a formula.
    return "" if isinstance(value, float) and math.isnan(value) else value
