"""What the option `dyes` asks for: known dyes, and how many to find."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, LimitError
from ..instrument.acquisition import Acquisition
from .spectra import Dyes, by_name, dye_spectra, entries_of, find_dyes, is_auto
from .unmixing import check_distinct

# More than this many cannot be separated blindly in reasonable time, or with any confidence.
MOST_FOUND = 8


class Searched(dict[str, Array]):
    """Spectra by name from an earlier `auto`. Warnings then do not advise `auto` again."""


@dataclass(frozen=True, eq=False)
class Request:
    """The parsed option `dyes`. `known` holds spectra on the band grid, by name.

    `approximate` names those that were not measured, and are to be refined. `unknown` is how many
    more dyes there are, or None if that is to be found out. `searched` says that `known` is the
    outcome of an earlier `auto`.
    """

    known: dict[str, Array]
    approximate: frozenset[str]
    unknown: int | None
    searched: bool = False

    @property
    def is_exact(self) -> bool:
        return self.unknown == 0 and not self.approximate


def unknown_count(word: str) -> int | None:
    """The N of `auto:N`, or None for `auto`."""
    if not (count := re.sub(r"(?i)^auto", "", word.strip())):
        return None
    if not re.fullmatch(r"\s*:\s*[0-9]{1,6}", count) or not int(count.split(":")[1]):
        raise InputError(f"dyes: {word:.40} must be auto, or auto:N with N from 1 to {MOST_FOUND}")
    if (number := int(count.split(":")[1])) > MOST_FOUND:
        raise LimitError(f"dyes: {word:.40} is past the limit of {MOST_FOUND} dyes to find")
    return number


def is_shaped_by_data(dyes: Dyes) -> bool:
    """Whether any dye is to be found, or refined from the catalogue's shape."""
    return any(
        is_auto(entry) or any(dye.approximate for dye in find_dyes(entry))
        for entry in entries_of(dyes)
        if not isinstance(entry, Mapping | np.ndarray)
    )


def read_request(dyes: Dyes, scan: Acquisition) -> Request:
    if scan.shape[0] == 1:
        raise InputError("a plain image has no spectra to tell dyes by, so leave out dyes")
    entries: list[Any] = [dyes] if isinstance(dyes, Mapping | np.ndarray) else entries_of(dyes)
    if not entries:
        raise InputError("dyes is empty")
    counts = [unknown_count(str(entry)) for entry in entries if is_auto(entry)]
    if len(counts) > 1:
        raise InputError("dyes: auto is given twice")
    grid = scan.shape[0], scan.interferogram, scan.opd_step_nm, scan.band_wavelengths_nm
    known: dict[str, Array] = {}
    approximate: set[str] = set()
    for entry in (entry for entry in entries if not is_auto(entry)):
        if isinstance(entry, str | os.PathLike):
            entry = find_dyes(entry)
        elif not (isinstance(entry, Mapping) or entry is dyes):
            entry = [entry]
        known = by_name([*known.items(), *dye_spectra(entry, *grid).items()])
        if isinstance(entry, list):
            approximate |= {dye.name for dye in entry if dye.approximate}
    if known:
        check_distinct(known)
    return Request(
        known, frozenset(approximate), counts[0] if counts else 0, isinstance(dyes, Searched)
    )
