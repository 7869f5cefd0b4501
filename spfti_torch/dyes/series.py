"""Merging the dyes of a series of scans, each from the scan that determines it best."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..core.arrays import Array
from ..reconstruction import Reconstruction
from .labels import unused_name
from .request import MOST_FOUND
from .separation import degrees

# Spectra are of one dye within this many standard errors, and always within the least angle, which
# allows for a dye that changes a little. Past the greatest angle they never are.
_STANDARD_ERRORS, _LEAST_APART, _MOST_APART = 3.0, 10.0, 30.0
# A later scan's spectrum takes an earlier one's place if its error is below this share of that's.
_BETTER = 0.8


class Sighting(NamedTuple):
    """A dye as found in one scan. `entry` is from that scan's diagnostics."""

    scan: int
    spectrum: Array
    entry: dict[str, Any]

    @property
    def is_named(self) -> bool:
        return bool(self.entry["spectrum"] != "found")

    @property
    def error(self) -> float:
        """The spectrum's uncertainty in degrees: large if unknown, and infinite if not fitted."""
        error = self.entry.get("uncertainty_deg", np.inf)
        return float(_MOST_APART if error is None else error)


def sightings(result: Reconstruction, scan: int) -> list[Sighting]:
    entries = result.diagnostics.get("dyes", ())
    return [Sighting(scan, result.spectra[entry["name"]], entry) for entry in entries]


def dyes_of_series(
    scans: Iterable[list[Sighting]], wavelengths_nm: Array | None, most: int | None = None
) -> dict[str, Sighting]:
    """The named dyes, then up to `most` found ones from the shortest wavelength to the longest."""
    named: dict[str, Sighting] = {}
    found: list[Sighting] = []
    for scan in scans:
        for dye in (dye for dye in scan if dye.is_named):
            named[dye.entry["name"]] = _better(named.get(dye.entry["name"], dye), dye)
        found = _joined(found, [dye for dye in scan if not dye.is_named])
    kept: list[Sighting] = []
    for dye in sorted(found, key=lambda dye: dye.error):
        if not _is_mixture(dye, [*named.values(), *kept]):
            kept.append(dye)
    for dye in sorted(kept[: most or MOST_FOUND], key=lambda dye: -np.argmax(dye.spectrum)):
        named[unused_name(dye.spectrum, wavelengths_nm, named)] = dye
    return named


def _better(earlier: Sighting, later: Sighting) -> Sighting:
    return later if later.error < _BETTER * earlier.error else earlier


def _reach(first: Sighting, second: Sighting) -> float:
    return float(
        np.clip(_STANDARD_ERRORS * np.hypot(first.error, second.error), _LEAST_APART, _MOST_APART)
    )


def _joined(known: list[Sighting], seen: list[Sighting]) -> list[Sighting]:
    """Pair one scan's dyes with the known ones, and add those that are left."""
    if not (known and seen):
        return known + seen
    apart = np.array(
        [[degrees(a.spectrum, b.spectrum) / _reach(a, b) for b in seen] for a in known]
    )
    pairs = zip(*scipy.optimize.linear_sum_assignment(np.minimum(apart, 1)), strict=True)
    partner = {row: col for row, col in pairs if apart[row, col] < 1}
    best = [_better(dye, seen[partner[n]]) if n in partner else dye for n, dye in enumerate(known)]
    return best + [dye for n, dye in enumerate(seen) if n not in partner.values()]


def _is_mixture(dye: Sighting, others: list[Sighting]) -> bool:
    """Whether it is a mix of other scans' dyes, as when two dyes coincide in one scan."""
    if not others or all(other.scan == dye.scan for other in others):
        return False
    spectra = np.array([other.spectrum for other in others])
    nearest = np.linalg.lstsq(spectra.T, dye.spectrum)[0] @ spectra
    noise = _STANDARD_ERRORS * (dye.entry["noise_deg"] or dye.entry["off_line_deg"])
    return bool(degrees(dye.spectrum, nearest) < max(noise, _LEAST_APART))
