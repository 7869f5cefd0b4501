"""The dose of a scan: the photons on the sample, and how one dose is shared among the readings."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.geometry import MAX_ROWS
from ..instrument.acquisition import Acquisition
from ..instrument.masks import MASKS
from ..sampling.plans import Plan
from ..simulation.instrument import Bench

# The arguments of `make_plan` that read every slot once.
EVERY_SLOT: dict[str, Any] = {"ratio": 1.0, "density": "per-opd", "repeats": False}


def full_scan_fits(opd_count: int, side: int) -> bool:
    return opd_count * side**2 <= MAX_ROWS // 2


def all_on_exposures(rows: Plan | Acquisition) -> float:
    """The light that these rows put on the sample, as a number of exposures with every pixel lit.

    A 0/1 mask lights half of the pixels, unless it is all-on. A signed pattern lights all of
    them, and so do the two masks of a split pattern together.
    """
    masks = MASKS[rows.patterns]
    if not masks.sums_pixels:
        return float(len(rows.opd))
    level, pattern = np.sum(masks.shown, axis=0)
    return float(level * len(rows.opd) + pattern * np.count_nonzero(rows.row + rows.col == 0))


def at_dose(bench: Bench, plan: Plan, dose: float, snr: float) -> tuple[Bench, float]:
    """Return the bench and the detector's SNR at which `plan` puts `dose` photons on the sample.

    The detector's noise is the same in every reading, however bright. `snr` is the SNR that this
    noise gives a full scan of signed patterns at this dose.
    """
    exposures = all_on_exposures(plan)
    brighter = plan.opd_count * plan.side**2 / exposures
    return replace(bench, photons=dose / exposures), snr + 20 * math.log10(brighter)
