"""Recorded positions: from a column in the lab's own units to steps on the OPD grid."""

from typing import NamedTuple

import numpy as np
import scipy

from ..core.arrays import Array, Indices
from ..core.errors import InputError
from ..formats.tables.reading import Table, require
from ..formats.units import split_length
from ..instrument.acquisition import MOST_POSITION_ERROR
from .wedge import WedgeTable

_KINDS = {
    **dict.fromkeys(("opd", "pathdifference", "opticalpathdifference", "retardation"), "opd"),
    **{f"{part}{end}": "mirror" for part in ("mirror", "stage") for end in ("", "position", "pos")},
    **dict.fromkeys(("mirrortravel", "travel"), "mirror"),
    **dict.fromkeys(("wedge", "wedgeposition"), "wedge"),
    "position": "position",
}
# Positions within this many steps of the grid count as on it, since tables round them.
ON_GRID = 1e-4


class PositionColumn(NamedTuple):
    """A column of positions, whose unit is `nm` of OPD. Its zero is arbitrary unless `is_opd`."""

    place: int
    title: str
    nm: float
    is_opd: bool


def names_position(title: str) -> bool:
    return split_length(title)[0] in _KINDS


def position_column(table: Table, wedge: WedgeTable | None, needed: bool) -> PositionColumn | None:
    """Find the column that gives each reading's position as a length, or return None.

    Args:
        needed: Nothing else gives the OPD, so an unclear column is refused, and not passed over.
    """
    found, unclear = [], None
    for place, title in enumerate(table.titles):
        name, unit = split_length(title)
        kind = _KINDS.get(name)
        if kind is None or (unit is None and name == "opd"):
            continue
        if unit is None:
            unclear = f"column {title!r:.40} needs its unit in the header, as in '{title:.40} (um)'"
        elif kind != "opd" and wedge is not None:
            found.append(PositionColumn(place, title, unit / 1e6 * wedge.opd_per_mm, False))
        elif kind in ("opd", "mirror"):  # Light goes to the mirror and back.
            found.append(
                PositionColumn(place, title, unit * (1 + (kind == "mirror")), kind == "opd")
            )
        else:
            unclear = (
                f"column {title!r:.40} does not give the path difference. Name it 'opd' or 'mirror "
                "position', with its unit, or pass a wedge's --wavelength-table"
            )
    if unclear and needed and not found:
        raise InputError(f"{table.name}: {unclear}")
    if len(found) > 1:
        raise InputError(
            f"{table.name} has two columns of positions, {found[0].title!r:.40} and "
            f"{found[1].title!r:.40}, which may be contradictory; keep one"
        )
    return found[0] if found else None


def infer_step(table: Table, recorded_nm: Array, index: Indices | None) -> float:
    """Estimate the OPD step in nm from positions evenly spaced up to the stage's error."""
    if index is not None and np.ptp(index) > 0:
        return abs(float(np.polyfit(index, recorded_nm, 1)[0])) or 1.0
    stops = np.unique(recorded_nm)
    gaps = np.diff(stops)
    if len(gaps):
        steps = gaps / np.median(gaps)
        whole = np.round(steps)
        if whole.min() >= 1 and np.abs(steps - whole).max() < 0.25:
            return float(f"{np.ptp(stops) / whole.sum():.9g}")
    raise InputError(f"{table.name}: its positions are unevenly spaced, so it needs --opd-step-nm")


def align_with_indices(table: Table, column: PositionColumn, steps: Array, index: Indices) -> Array:
    """Align recorded positions, in steps, with their OPD indices in direction and in offset."""
    if np.mean((steps - steps.mean()) * index) < 0:  # The stage counts the other way.
        steps = -steps
    offset = float(np.median(steps - index))
    steps = steps - (round(offset) if column.is_opd else offset)
    apart = np.abs(steps - index)
    # One step is reserved, since centring on ZPD may move the grid by a fraction of a step.
    most = MOST_POSITION_ERROR - 1
    wanted = (
        f"within {most:g} of its OPD index, so the two are contradictory. Check the unit and "
        "--opd-step-nm"
    )
    require(table, f"{column.title:.40}, in steps,", steps, apart <= most, wanted)
    return np.asarray(steps)


def nearest_samples(position: Array) -> Indices:
    """Assign each position, in steps, to an index of the OPD grid.

    Positions about a step apart get distinct indices, by isotonic regression, so that none is
    empty.
    """
    stops, which = np.unique(position, return_inverse=True)
    rank = np.arange(len(stops))
    apart = np.round(scipy.optimize.isotonic_regression(stops - rank).x) + rank
    samples = apart if np.abs(apart - stops).max() <= 1 else np.round(stops)
    return samples.astype(np.int64)[which]
