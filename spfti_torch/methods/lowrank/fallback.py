"""Blending with BPDN, for samples that a few spectra do not describe. This loads torch."""

import math
from dataclasses import replace
from typing import Any

from scipy.special import chdtri

from ...core.arrays import Array
from ...core.folding import Folded
from ..bpdn.method import solve_folded
from ..options import Options
from .estimate import Estimate
from .held_out import Blend, best_blend
from .slots import Slots, to_table

# The trial only has to predict the held-out slots, which it does long before its gap closes.
_TRIAL = {"tolerance": 0.01, "max_iterations": 400}
_FINAL = {"tolerance": 0.002, "max_iterations": 1200}


def _bpdn(slots: Slots, whole: Folded, options: Options, effort: dict[str, Any]) -> Array:
    # The weights are precisions, so the noise's squared norm is a chi-square. Its 95th percentile
    # is BPDN's own epsilon, unless the repeats show that sigma is too small.
    count = len(whole.slot)
    room = max(chdtri(count + whole.spare, 0.05) - whole.floor, count / 2) * len(slots) / count
    seconds = options.max_seconds and options.max_seconds / 2
    options = replace(options, max_seconds=seconds, **effort)
    cube, _ = solve_folded(slots.folded(whole.interferogram), math.sqrt(room), options)
    return to_table(cube, whole.interferogram)


def blend_with_bpdn(
    found: Estimate | None, slots: Slots, whole: Folded, options: Options
) -> tuple[Array, Blend]:
    """The share is chosen on the held-out slots, which BPDN's trial run does not see either."""
    if found is None:
        return _bpdn(slots, whole, options, _FINAL), Blend(1.0, 1.0)
    trial = _bpdn(found.fitted, whole, options, _TRIAL).take(found.held.index)
    blend = best_blend(found.held, slots, found.predicted, trial)
    if blend.share == 0:
        return found.table, blend
    sparse = _bpdn(slots, whole, options, _FINAL)
    return found.table + blend.share * (sparse - found.table), blend
