"""The readings as the sample would have given them at rest, where it was in mid-scan."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...instrument.acquisition import Acquisition
from ...instrument.masks import MASKS
from ...instrument.model import references_of
from ...instrument.raw_values import with_references
from ...instrument.references import ALL_ON, SlotGroups
from ..scan import scan_of
from .scene import Scene
from .search import find_motion
from .verdict import judged

# A smaller image cannot show a shift, nor can fewer readings.
_LEAST_SIDE, _LEAST_READINGS = 8, 256


@dataclass(frozen=True, eq=False)
class Steadied:
    """`acquisition` is the one that was given, unless the sample moved.

    Attributes:
        names: Of what was found, for the report, as are the `figures`.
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


def _change(scene: Scene) -> Array:
    """Each reading becomes what the images give at rest, plus its own residual.

    That is scaled up where the motion blurred the pattern. A last term makes the regression on
    these readings give the same images as the fit did.
    """
    mean, contrast, amounts = scene.mean, scene.contrast, scene.amounts
    pull = scene.by_pattern.of(amounts * (scene.weight * contrast * scene.residual)[:, None])
    pull -= np.einsum("rsp,sp->pr", scene.prior.precision, mean)
    at_rest = scene.still(mean - np.einsum("rsp,ps->rp", scene.covariance, pull))
    moving = np.vecdot(amounts, scene.seen) + scene.deformed
    return np.asarray(at_rest - moving + scene.residual * (1 / contrast - 1))
