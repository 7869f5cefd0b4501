"""Motion correction: rewriting the readings as if the sample had stayed at its mid-scan place."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.variances import EVIDENCE
from ...instrument.acquisition import Acquisition
from ...instrument.masks import MASKS
from ...instrument.model import references_of
from ...instrument.raw_values import with_references
from ...instrument.references import ALL_ON, SlotGroups
from ..readout.halves import mean_in
from ..scan import Scan, scan_of
from .scene import Scene
from .search import find_motion
from .verdict import judged

# A smaller image cannot show a shift, nor can fewer readings.
_LEAST_SIDE, _LEAST_READINGS = 8, 256


@dataclass(frozen=True, eq=False)
class Steadied:
    """The result of motion correction. `acquisition` is the input, unless the sample moved.

    Attributes:
        names, figures: The names and the measurements of what was found, for the report.
        error: The squared error that the motion leaves in the cube, as a share of its energy.
    """

    acquisition: Acquisition
    names: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: float = 0.0


def mend_motion(acquisition: Acquisition) -> Steadied:
    bands, side, _ = acquisition.shape
    seen = np.maximum(acquisition.row, acquisition.col) < _LEAST_SIDE**2
    if bands == 1 or side < _LEAST_SIDE or seen.sum() < _LEAST_READINGS:
        return Steadied(acquisition)
    raw, variance = with_references(acquisition)
    slots, own = SlotGroups(acquisition.opd, acquisition.row, acquisition.col, side), raw
    holds_all_on = MASKS[acquisition.patterns].reference is not None
    if holds_all_on:
        own = raw - slots.means(raw)[slots.places(ALL_ON)] / 2
    # Recorded positions would make each reading a stop of its own.
    scan = scan_of(replace(acquisition, position=None), own, variance)
    scan = _with_steady_level(scan) if holds_all_on else scan
    unit = float(np.sqrt(np.median(scan.variance)))
    found = find_motion(replace(scan, value=scan.value / unit, variance=scan.variance / unit**2))
    if found is None:
        return Steadied(acquisition)
    scene, order = found[0], np.argsort(scan.source)
    change = unit * _change(scene)[order]
    if holds_all_on:
        change += slots.means(change)[slots.places(ALL_ON)]
    if variance is None:
        variance = scene.noise * scan.variance[order]
    references = references_of(acquisition.instrument, acquisition.level_removed)
    value, variance = slots.subtract(
        references, raw + change, variance / scene.contrast[order] ** 2
    )
    return Steadied(replace(acquisition, value=value, sigma=np.sqrt(variance)), *judged(*found))


def _with_steady_level(scan: Scan) -> Scan:
    """Take off the trend of each stop's half-light level, which fine patterns show best.

    A 0/1 mask holds half of all-on, and that fades while the mirror stands. In the order of the
    patterns, such a trend would look like motion.
    """
    stop, cell = scan.stop, scan.stop * (scan.level.max() + 1) + scan.level
    start = mean_in(stop, scan.time, 1.0 * (scan.pattern == 0))[stop]
    weight = (scan.pattern > 0) * 4.0**scan.level
    for _ in range(3):
        time, rest = (x - mean_in(stop, x, weight)[stop] for x in (scan.time, scan.value))
        known = np.bincount(stop, weight * time**2) + 1e-100
        slope = np.bincount(stop, weight * time * rest) / known
        spread = mean_in(cell, (rest - slope[stop] * time) ** 2, 1.0 * (scan.pattern > 0))[cell]
        weight = (scan.pattern > 0) / np.maximum(spread, scan.variance)
    chance = EVIDENCE / known
    slope *= 1 - chance / np.maximum(slope**2, chance)
    return replace(scan, value=scan.value - slope[stop] * (scan.time - start))


def _change(scene: Scene) -> Array:
    """The correction to add to each reading, to get the images' value at rest plus its residual.

    The residual is scaled up where motion blurred the pattern. A last term makes the regression on
    these readings give the same images as the fit did.
    """
    mean, contrast, amounts = scene.mean, scene.contrast, scene.amounts
    pull = scene.by_pattern.of(amounts * (scene.weight * contrast * scene.residual)[:, None])
    pull -= np.einsum("rsp,sp->pr", scene.prior.precision, mean)
    step = np.einsum("rsp,ps->rp", scene.covariance, pull)
    step[:, 0] = (
        0  # All-on is read many times, and its pull comes from what the edges do to others.
    )
    at_rest = scene.still(mean - step)
    moving = np.vecdot(amounts, scene.seen) + scene.deformed
    return np.asarray(at_rest - moving + scene.residual * (1 / contrast - 1))
