"""Blending with ISTA and BPDN, for samples that a few spectra do not describe.

Each in turn is run without the held-out slots, and its prediction of them sets its share. A method
is skipped where the low-rank estimate is clearly better than it is forecast to be.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from ...core.arrays import Array
from ...core.bases import to_grid
from ...core.errors import InputError
from ...core.stopwatch import loading
from ...subspace.slots import Slots
from ..installed import has_torch
from ..ista import solve_folded
from ..options import Options
from ..runtime import load_runtime
from .estimate import Estimate
from .held_out import best_blend, importance, split

# A method is tried unless BPDN's forecast error is this many times the estimate's. That is a lead
# of 7 dB for ISTA, and of 3.5 dB for BPDN. Past it a trial is seldom worth its time.
_CLEAR_LEAD = {"ista": 5.0, "bpdn": 2.25}
# Past this lead ISTA is first tried at a quarter or half of the side, which is far quicker, if this
# many slots are held out there.
_LIKELY_LEAD, _LEAST_TO_JUDGE = 2.5, 500
# That trial must leave at most this share of the error, and so must BPDN where the cube is mostly
# ISTA's. Held-out slots overstate smaller gains, since they include none of the coarsest patterns.
_WORTHWHILE = 0.75
# The trial only has to predict the held-out slots, which it does long before its gap closes.
_TRIAL = {"tolerance": 0.01, "max_iterations": 400}
_FINAL = {"tolerance": 0.001, "max_iterations": 1200}
# The held-out slots are too few to confirm a gain of more than 17 dB.
_LEAST_REMAINING = 0.02
# ISTA is left out if its error at measured slots is this share of that at unmeasured ones.
_MOST_UNSEEN = 0.25
# It takes this many slots to show that an image has no features, within this many standard errors.
_LEAST_FOR_FEATURELESS, _STANDARD_ERRORS = 100, 3.0


class FoldedSummary(NamedTuple):
    """The scalar fields of `Folded`, and its number of slots."""

    interferogram: str
    slots: int
    floor: float
    spare: int


@dataclass
class Mixture:
    """A cube, and the share that each other method has in it.

    Attributes:
        remaining: The share of the low-rank estimate's error that is left.
        settings: What identifies ISTA's weights, if it was tried.
        lacks_bpdn: Whether BPDN would have been tried, were torch installed.
    """

    cube: Array
    shares: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_CLEAR_LEAD, 0.0))
    remaining: float = 1.0
    settings: dict[str, Any] = field(default_factory=dict)
    lacks_bpdn: bool = False

    def take(self, method: str, cube: Array, share: float) -> None:
        self.cube = self.cube + share * (cube.astype(np.float32, copy=False) - self.cube)
        self.shares = {name: old * (1 - share) for name, old in self.shares.items()}
        self.shares[method] = share


def is_featureless(slots: Slots) -> bool:
    """Whether the all-on pattern alone holds light, so that held-out slots can check nothing."""
    power, others = slots.weight * slots.mean**2, slots.pattern > 0
    count = int(others.sum())
    excess = (power[others].sum() - count) / math.sqrt(2 * count + 1)
    return count >= _LEAST_FOR_FEATURELESS and excess < _STANDARD_ERRORS and power.sum() > 2 * count


def needs_no_blend(found: Estimate) -> bool:
    """Whether the estimate is so far ahead of BPDN's forecast that a blend is unlikely to help."""
    return found.bpdn_error >= _LIKELY_LEAD * found.error


def mix(found: Estimate | None, slots: Slots, whole: FoldedSummary, options: Options) -> Mixture:
    """Blend the estimate with ISTA and BPDN. With no estimate use BPDN, or ISTA without torch."""
    kind = whole.interferogram
    if found is None:
        mixture = Mixture(np.zeros((), np.float32), lacks_bpdn=not has_torch())
        method = "ista" if mixture.lacks_bpdn else "bpdn"
        mixture.take(method, _solver(method, mixture, whole, options)(slots, _FINAL), 1.0)
        return mixture
    mixture, (held, predicted, _) = Mixture(found.cube(slots, kind)), found.check
    for method, lead in _CLEAR_LEAD.items():
        if found.bpdn_error >= lead * found.error:
            continue
        if method == "bpdn" and not has_torch():
            mixture.lacks_bpdn = True
            continue
        solve, fitted = _solver(method, mixture, whole, options), split(slots)[0]
        binned = (held.coarse(slots.side // factor) for factor in (4, 2))
        coarse = next((some for some in binned if len(some) >= _LEAST_TO_JUDGE), None)
        if needs_no_blend(found) and coarse is not None:
            trial = to_grid(solve(fitted.coarse(coarse.side), _TRIAL), kind).take(coarse.on_grid)
            own = predicted[: len(coarse)]
            if best_blend(coarse, slots, own, trial).remaining > _WORTHWHILE:
                continue
        grid = to_grid(solve(fitted, _TRIAL).astype(np.float32, copy=False), kind)
        if method == "ista" and _misses_its_readings(grid, fitted, held, slots):
            continue
        trial = grid.take(held.on_grid)
        left = mixture.remaining * found.error
        forecast = left / (left + found.bpdn_error) if method == "bpdn" else 0.0
        blend = best_blend(held, slots, predicted, trial, forecast)
        displaces_ista = mixture.shares["ista"] > 0.5
        if blend.share and not (displaces_ista and blend.remaining > _WORTHWHILE):
            mixture.take(method, solve(slots, _FINAL), blend.share)
            mixture.remaining = max(mixture.remaining * blend.remaining, _LEAST_REMAINING)
            predicted = predicted + blend.share * (trial - predicted)
    return mixture


def _misses_its_readings(grid: Array, fitted: Slots, held: Slots, slots: Slots) -> bool:
    """Whether much of the error is at fitted slots, where the held-out check cannot detect it.

    That happens to ISTA in a nearly full scan with very little noise.
    """

    def excess(some: Slots) -> Array:
        return np.asarray((some.mean - grid.take(some.on_grid)) ** 2 - 1 / some.weight)

    unmeasured = float(importance(held, slots) @ excess(held))
    noise = float(np.sum(1 / fitted.weight))
    return bool(excess(fitted).sum() > _MOST_UNSEEN * max(unmeasured, noise))


@loading()
def _solver(
    method: str, mixture: Mixture, whole: FoldedSummary, options: Options
) -> Callable[[Slots, dict[str, Any]], Array]:
    """Load the method, and return a function from slots and BPDN's stopping options to a cube."""
    kind = whole.interferogram
    if method == "ista":
        runtime = load_runtime("ista", replace(options, checkpoint=None))
        mixture.settings["ista_weights_sha256"] = runtime.settings["weights_sha256"]
        return lambda slots, _: solve_folded(runtime, slots.folded(kind))
    from ...operators.devices import find_device  # These need torch.
    from ..bpdn import method as bpdn

    try:
        find_device(options.device, double=True)
    except InputError:  # The networks' device may have no float64.
        options = replace(options, device="cpu")

    def solve(slots: Slots, effort: dict[str, Any]) -> Array:
        # The weights are precisions, so the noise's squared norm is a chi-square. Its 95th
        # percentile is BPDN's own epsilon, unless the repeats show that sigma is too small.
        count = whole.slots
        room = max(chdtri(count + whole.spare, 0.05) - whole.floor, count / 2) * len(slots) / count
        seconds = options.max_seconds and options.max_seconds / 2
        settings = replace(options, max_seconds=seconds, **effort)
        return bpdn.solve_folded(slots.folded(kind), math.sqrt(room), settings)[0]

    return solve
