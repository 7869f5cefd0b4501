"""Updating an earlier result, once more readings of the same scan have come.

The earlier variances are kept, the spectra are refitted once, and only the last pass runs again.
The new slots serve as held-out ones, since the earlier fit never saw them. If it predicts them
badly, the fit starts afresh.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ...core.arrays import Array
from ...subspace.fit import Subspace, refit_spectra
from ...subspace.slots import Slots
from ...subspace.spectra import atoms
from ..runtime import Runtime
from . import held_out
from .estimate import Check, Estimate, last_pass, unless_broken
from .fallback import needs_no_blend
from .known_dyes import Known

# The fit starts afresh once the slots' total precision has changed by this factor.
_MOST_GROWTH = 1.25
# The readings are compared with the earlier ones at this side, which holds most of their energy.
_COMPARED_SIDE = 16
# The fit starts afresh if the new slots' squared error is this many times the expected one, plus
# this many standard errors.
_SURPRISE, _STANDARD_ERRORS = 1.5, 4.0


@dataclass(frozen=True, eq=False)
class State:
    """A fit that an update can resume from, in the units of readings divided by `scale`.

    Attributes:
        origin: The shape, interferogram, weights and dyes, which an update must share.
        mean, covariance: Of the images, after the learned prior.
        seen: The `index` of its slots. `coarse` are the coarsest of them.
        fitted_on: The slots' total precision when the spectra were fitted.
        blended: Other methods had a share in the cube, so an update cannot resume from it.
    """

    origin: tuple[Any, ...]
    scale: float
    subspace: Subspace
    mean: Array
    covariance: Array
    seen: Array
    coarse: Slots
    check: Check
    unexplained: float
    blind_rank: int
    fitted_on: float
    blended: bool = False

    @classmethod
    def of(
        cls,
        found: Estimate,
        slots: Slots,
        interferogram: str,
        network: Runtime,
        known: Known | None,
        scale: float,
        earlier: Self | None,
    ) -> Self:
        """Keep what an update needs. `earlier` is the state `found` resumed from, in its units."""
        coarse = slots.coarse(_COMPARED_SIDE)
        return cls(
            *(_origin(slots, interferogram, network, known), scale, found.subspace),
            mean=found.last.mean,
            covariance=(found.last.share * found.images.covariance).astype(np.float32),
            seen=slots.index.astype(np.int32),
            coarse=coarse.select(np.arange(len(coarse))),  # A view would keep all slots alive.
            check=found.check,
            unexplained=found.unexplained,
            blind_rank=found.blind_rank,
            fitted_on=earlier.fitted_on if earlier else float(slots.weight.sum()),
        )

    def in_units_of(self, scale: float) -> Self | None:
        """Convert to `scale`. Return None if it differs tenfold, which suggests another scan."""
        if not 0.1 < (gain := self.scale / scale) < 10:
            return None

        def rescaled(slots: Slots) -> Slots:
            return replace(slots, mean=gain * slots.mean, weight=slots.weight / gain**2)

        old, (held, predicted, factor) = self.subspace, self.check
        return replace(
            self,
            scale=scale,
            subspace=Subspace(old.spectra, gain**2 * old.prior, gain**2 * old.leftover),
            mean=gain * self.mean,
            covariance=gain**2 * self.covariance,
            coarse=rescaled(self.coarse),
            check=Check(rescaled(held), gain * predicted, factor),
            fitted_on=self.fitted_on / gain**2,
        )


def _origin(
    slots: Slots, interferogram: str, network: Runtime, known: Known | None
) -> tuple[Any, ...]:
    dyes = known and (known.folded.tobytes(), known.complete)
    return slots.bands, slots.side, interferogram, network.settings.get("weights_sha256"), dyes


def update(
    state: State, slots: Slots, interferogram: str, network: Runtime, known: Known | None
) -> Estimate | None:
    """Update the fit in `state` with the new slots. Return None if it must start afresh."""
    if state.origin != _origin(slots, interferogram, network, known):
        return None
    found = unless_broken(partial(_updated, state, slots, interferogram, network))
    return found if found is not None and needs_no_blend(found) else None


def _updated(state: State, slots: Slots, interferogram: str, network: Runtime) -> Estimate | None:
    if not 1 / _MOST_GROWTH < slots.weight.sum() / state.fitted_on < _MOST_GROWTH:
        return None
    unseen = np.ones(slots.bands * slots.side**2, bool)
    unseen[state.seen] = False
    is_new = unseen.take(slots.index)
    new, coarse = slots.select(np.flatnonzero(is_new)), slots.coarse(_COMPARED_SIDE)
    if len(slots) - len(new) < len(state.seen):
        return None
    # Repeats move a slot by less than its noise. Another scan would move it by twice that variance.
    moved = coarse.mean[~is_new[: len(coarse)]] - state.coarse.mean
    if (
        state.coarse.weight @ moved**2 > len(moved)
        or (check := _checked(state, new, slots)) is None
    ):
        return None
    subspace, earlier = state.subspace, (state.mean, state.subspace.spectra.folded)
    if len(subspace.spectra.coefficients) == subspace.rank:  # None is a named dye's.
        basis = atoms(slots.bands, interferogram)
        subspace = refit_spectra(subspace, basis, slots, state.mean, state.covariance)
    kept = state.unexplained, state.blind_rank
    return last_pass(slots, interferogram, network, subspace, earlier, check, *kept)


def _checked(state: State, new: Slots, slots: Slots) -> Check | None:
    """Check the earlier fit on the new slots. Return None if it predicts them badly.

    They need not be a fair sample of the unmeasured ones, so they may only raise the error.
    """
    predicted, factor = new.sample(state.mean, state.subspace.spectra.folded), state.check.factor
    expected = held_out.expected_at(new, state.subspace, state.mean, state.covariance)
    squares = (new.mean - predicted) ** 2 / (max(factor, 1) * expected + 1 / new.weight)
    fine = held_out.can_be_held(new, slots)
    for some in (squares[fine], squares[~fine]):
        if some.sum() > _SURPRISE * len(some) + _STANDARD_ERRORS * np.sqrt(2 * len(some)):
            return None
    if fine.sum() < held_out.LEAST_HELD:
        return state.check
    held, predicted = new.select(fine), predicted[fine]
    factor = max(factor, held_out.error_factor(held, slots, predicted, expected[fine]))
    return (
        Check(held, predicted, factor)
        if len(held) > len(state.check.held) / 4
        else state.check._replace(factor=factor)
    )
