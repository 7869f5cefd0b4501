"""The two passes of `lowrank`: fit and check, then refine on all the measurements.

The cube is `spectraᵀ · images`. The first pass fits both to all but the held-out slots (`fit`), and
improves the images by the learned prior (`prior`). The held-out slots then scale the expected
error. The second pass refits the spectra on all slots, and the prior goes on from there.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ..runtime import Runtime
from . import held_out
from .blind_spots import coarse_error, tail_error
from .bpdn_forecast import sparse_error
from .fit import Subspace, fit_subspace, refit_spectra
from .images import Images, Residuals, update_prior
from .known_dyes import Known, unexplained_share, with_dyes, with_missing
from .refining import USUAL_SHARE, Refined, refine
from .slots import Slots
from .spectra import atoms

# The most that a slot's mean square may exceed that of the measured ones.
_MOST_GROWTH = 30.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """A folded grid as `(patterns, bands)`, with what the held-out slots said of its first pass.

    Attributes:
        error: The model's squared error, times the `factor` that the held-out slots show.
        outside_error: The part of `error` that no component has.
        coarse_error, tail_error: These come on top of `error`, and no blend lessens them.
        blind_rank: How many components the data showed with no help from named dyes.
    """

    table: Array
    subspace: Subspace
    images: Images
    last: Refined
    fitted: Slots
    held: Slots
    predicted: Array
    factor: float
    error: float
    outside_error: float
    bpdn_error: float
    unexplained: float
    coarse_error: float
    tail_error: float
    blind_rank: int


def remainder(slots: Slots, subspace: Subspace, fit: Array) -> Array:
    """The part of each measured slot's residual that is signal, by Wiener's rule."""
    leftover = subspace.leftover[slots.level, slots.frequency]
    return np.asarray((slots.mean - fit) * leftover / (leftover + 1 / slots.weight))


def estimate(
    slots: Slots, interferogram: str, network: Runtime | None, dyes: Known | None
) -> Estimate | None:
    """None if there are too few slots to check a fit on, or if the fit breaks down.

    Complete `dyes` replace the blind spectra if they explain all that those do.
    """
    fitted, held = held_out.split(slots)
    if len(held) < held_out.LEAST_HELD:
        return None
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            found = _two_passes(slots, fitted, held, interferogram, network, dyes)
    except (FloatingPointError, np.linalg.LinAlgError):
        return None
    return found if _is_sane(found.table, slots) else None


def _is_sane(table: Array, slots: Slots) -> bool:
    """The last pass has no held-out slots, so it is held against the readings themselves.

    It must fit them better than zero does, and must not be far larger where nothing was measured.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        missed = slots.weight @ (slots.mean - table.take(slots.index)) ** 2
        energy = float(np.vdot(table, table))
    return bool(
        missed <= slots.weight @ slots.mean**2 + len(slots)
        and energy <= _MOST_GROWTH * (slots.mean @ slots.mean) * table.size / len(slots)
    )


def _two_passes(
    slots: Slots,
    fitted: Slots,
    held: Slots,
    interferogram: str,
    network: Runtime | None,
    dyes: Known | None,
) -> Estimate:
    basis = atoms(slots.bands, interferogram)
    subspace = fit_subspace(fitted, basis)
    images = subspace.images(fitted)
    unexplained, blind, blind_rank = 0.0, True, subspace.rank
    if dyes is not None and dyes.complete:
        unexplained = unexplained_share(subspace, images, fitted, dyes.folded, interferogram)
        if not (blind := unexplained > 0):
            subspace = with_dyes(subspace, fitted, dyes.folded)
            images = subspace.images(fitted)
    first = refine(subspace, fitted, images, network)
    predicted = held.sample(first.mean, subspace.spectra.folded)
    missed = Residuals.of(fitted, subspace.spectra, images, subspace.leftover).missed_leftover()
    subspace = replace(subspace, leftover=subspace.leftover + missed)
    factor = held_out.error_factor(held, slots, predicted, subspace, images, first.share)
    if network is not None and network.version > 1:
        # Held-out slots belong to patterns that were measured, and flatter the others. So they may
        # raise the network's own statement in full, but lower it by half as many dB only.
        factor = max(factor, factor**0.5)

    subspace = replace(subspace, prior=update_prior(fitted, images, subspace.prior))
    if blind:
        covariance = USUAL_SHARE * images.covariance
        subspace = refit_spectra(subspace, basis, slots, first.mean, covariance)
        blind_rank = subspace.rank
        if dyes is not None:
            subspace = with_missing(subspace, slots, dyes.folded)
    images = subspace.images(slots)
    last = refine(subspace, slots, images, network, first)
    table = last.mean.T.astype(np.float32) @ subspace.spectra.folded.astype(np.float32)
    fit = table.take(slots.index)
    table.put(slots.index, fit + remainder(slots, subspace, fit))
    error, outside = held_out.expected_error(slots, subspace, images, last.share)
    return Estimate(
        *(table, subspace, images, last, fitted, held, predicted),
        factor=factor,
        error=factor * error,
        outside_error=factor * outside,
        bpdn_error=sparse_error(slots, interferogram, last.mean, last.folded),
        unexplained=unexplained,
        coarse_error=coarse_error(slots, subspace, images),
        tail_error=tail_error(slots, last.mean, last.folded),
        blind_rank=blind_rank,
    )
