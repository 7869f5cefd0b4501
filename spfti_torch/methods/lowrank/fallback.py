"""Blending with ISTA and BPDN, for samples that a few spectra do not describe.

Each in turn is run without the held-out slots, and its prediction of them sets its share. A method
is skipped where the low-rank estimate is clearly better than it is forecast to be.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from ...core.arrays import Array
from ...core.errors import InputError
from ...core.folding import Folded
from ..ista.method import solve_folded
from ..options import Options
from ..runtime import load_runtime
from .estimate import Estimate
from .held_out import best_blend, importance
from .slots import Slots, to_table

# A method is tried unless BPDN's forecast error is this many times the estimate's. ISTA is usually
# a few dB better than BPDN, so it takes a lead of 7 dB to skip it, and 3.5 dB to skip BPDN.
_CLEAR_LEAD = {"ista": 5.0, "bpdn": 2.25}
# The trial only has to predict the held-out slots, which it does long before its gap closes.
_TRIAL = {"tolerance": 0.01, "max_iterations": 400}
_FINAL = {"tolerance": 0.001, "max_iterations": 1200}
# The held-out slots are too few to vouch for a gain of more than 17 dB.
_LEAST_REMAINING = 0.02
# ISTA is left out if its error at measured slots is this share of that at unmeasured ones.
_MOST_UNSEEN = 0.25
# It takes this many slots to show that an image has no features, within this many standard errors.
_LEAST_FOR_FEATURELESS, _STANDARD_ERRORS = 100, 3.0


@dataclass
class Mixture:
    """A `(patterns, bands)` table, and the share that each other method has in it.

    Attributes:
        remaining: The share of the low-rank estimate's error that is left.
        loading: The seconds spent on loading the other methods.
        settings: What identifies ISTA's weights, if it was tried.
    """

    table: Array
    shares: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_CLEAR_LEAD, 0.0))
    remaining: float = 1.0
    loading: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)

    def take(self, method: str, table: Array, share: float) -> None:
        self.table = self.table + share * (table - self.table)
        self.shares = {name: old * (1 - share) for name, old in self.shares.items()}
        self.shares[method] = share


def is_featureless(slots: Slots) -> bool:
    """Whether the all-on pattern alone holds light, so that held-out slots can check nothing."""
    power, others = slots.weight * slots.mean**2, slots.pattern > 0
    count = int(others.sum())
    excess = (power[others].sum() - count) / math.sqrt(2 * count + 1)
    return count >= _LEAST_FOR_FEATURELESS and excess < _STANDARD_ERRORS and power.sum() > 2 * count


def mix(found: Estimate | None, slots: Slots, whole: Folded, options: Options) -> Mixture:
    """With no checked estimate to compare against, the table is BPDN's."""
    if found is None:
        mixture = Mixture(np.zeros((), np.float32))
        mixture.take("bpdn", _solver("bpdn", mixture, whole, options)(slots, _FINAL), 1.0)
        return mixture
    mixture, predicted = Mixture(found.table), found.predicted
    for method, lead in _CLEAR_LEAD.items():
        if found.bpdn_error >= lead * found.error:
            continue
        solve = _solver(method, mixture, whole, options)
        table = solve(found.fitted, _TRIAL)
        if method == "ista" and _misses_its_readings(table, found, slots):
            continue
        trial = table.take(found.held.index)
        if (blend := best_blend(found.held, slots, predicted, trial)).share:
            mixture.take(method, solve(slots, _FINAL), blend.share)
            mixture.remaining = max(mixture.remaining * blend.remaining, _LEAST_REMAINING)
            predicted = predicted + blend.share * (trial - predicted)
    return mixture


def _misses_its_readings(table: Array, found: Estimate, slots: Slots) -> bool:
    """Whether much of the error is at measured slots, where the held-out ones cannot show it.

    That happens to ISTA in a nearly full scan with very little noise.
    """

    def excess(some: Slots) -> Array:
        return np.asarray((some.mean - table.take(some.index)) ** 2 - 1 / some.weight)

    unmeasured = float(importance(found.held, slots) @ excess(found.held))
    noise = float(np.sum(1 / found.fitted.weight))
    return bool(excess(found.fitted).sum() > _MOST_UNSEEN * max(unmeasured, noise))


def _solver(
    method: str, mixture: Mixture, whole: Folded, options: Options
) -> Callable[[Slots, dict[str, Any]], Array]:
    """Loads the method, and returns a function from slots and BPDN's effort to a table."""
    start, kind = time.perf_counter(), whole.interferogram
    if method == "ista":
        runtime = load_runtime("ista", replace(options, checkpoint=None))
        mixture.settings["ista_weights_sha256"] = runtime.settings["weights_sha256"]
        mixture.loading += time.perf_counter() - start
        return lambda slots, _: to_table(solve_folded(runtime.run, slots.folded(kind)), kind)
    from ...operators.devices import find_device  # These need torch.
    from ..bpdn import method as bpdn

    try:
        find_device(options.device, double=True)
    except InputError:  # The networks' device may have no float64.
        options = replace(options, device="cpu")

    mixture.loading += time.perf_counter() - start

    def solve(slots: Slots, effort: dict[str, Any]) -> Array:
        # The weights are precisions, so the noise's squared norm is a chi-square. Its 95th
        # percentile is BPDN's own epsilon, unless the repeats show that sigma is too small.
        count = len(whole.slot)
        room = max(chdtri(count + whole.spare, 0.05) - whole.floor, count / 2) * len(slots) / count
        seconds = options.max_seconds and options.max_seconds / 2
        settings = replace(options, max_seconds=seconds, **effort)
        return to_table(bpdn.solve_folded(slots.folded(kind), math.sqrt(room), settings)[0], kind)

    return solve
