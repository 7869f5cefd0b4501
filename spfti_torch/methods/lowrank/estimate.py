"""The two passes of `lowrank`: fit and check, then refine on all the measurements.

The cube is `spectraᵀ · images`. The first pass fits both to all but the held-out slots (`fit`), and
improves the images by the learned prior (`prior`). The held-out slots then scale the expected
error. The second pass refits the spectra on all slots, and applies the prior again.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ..runtime import Run
from . import held_out
from .blind_spots import coarse_error, tail_error
from .bpdn_forecast import sparse_error
from .fit import Subspace, fit_subspace, refit_spectra
from .images import Images, Residuals, update_prior
from .known_dyes import unexplained_share, with_dyes
from .slots import Slots
from .spectra import atoms
from .whitening import LEAST_SIDE, whiten

# The most that a slot's mean square may exceed that of the measured ones.
_MOST_GROWTH = 30.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """A folded grid as `(patterns, bands)`, with what the held-out slots said of its first pass.

    The last two errors come on top of `error`, and no blend with BPDN lessens them.
    """

    table: Array
    subspace: Subspace
    images: Images
    fitted: Slots
    held: Slots
    predicted: Array
    error: float
    bpdn_error: float
    unexplained: float
    coarse_error: float
    tail_error: float


def run_pass(subspace: Subspace, slots: Slots, images: Images, network: Run) -> Array:
    """The mean of `images` after the learned prior."""
    if slots.side < LEAST_SIDE:
        return images.mean
    whitened = whiten(slots, images, subspace.prior, subspace.spectra.folded)
    return whitened.corrected(images, network(**whitened.inputs))


def remainder(slots: Slots, subspace: Subspace, fit: Array) -> Array:
    """The part of each measured slot's residual that is signal, by Wiener's rule."""
    leftover = subspace.leftover[slots.level, slots.frequency]
    return np.asarray((slots.mean - fit) * leftover / (leftover + 1 / slots.weight))


def estimate(slots: Slots, interferogram: str, network: Run, dyes: Array | None) -> Estimate | None:
    """None if there are too few slots to check a fit on, or if the fit breaks down.

    `dyes` are folded spectra. They replace the blind ones if they explain all that those do.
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
    network: Run,
    dyes: Array | None,
) -> Estimate:
    basis = atoms(slots.bands, interferogram)
    subspace = fit_subspace(fitted, basis)
    images = subspace.images(fitted)
    unexplained = 0.0 if dyes is None else unexplained_share(subspace, images, dyes, interferogram)
    blind = dyes is None or unexplained > 0
    if dyes is not None and not blind:
        subspace = with_dyes(subspace, fitted, dyes)
        images = subspace.images(fitted)
    first = run_pass(subspace, fitted, images, network)
    predicted = held.sample(first, subspace.spectra.folded)
    missed = Residuals.of(fitted, subspace.spectra, images, subspace.leftover).missed_leftover()
    subspace = replace(subspace, leftover=subspace.leftover + missed)
    factor = held_out.error_factor(held, slots, predicted, subspace, images)

    subspace = replace(subspace, prior=update_prior(fitted, images, subspace.prior))
    if blind:
        covariance = held_out.PRIOR_SHARE * images.covariance
        subspace = refit_spectra(subspace, basis, slots, first, covariance)
    images = subspace.images(slots)
    last = run_pass(subspace, slots, images, network)
    table = last.T.astype(np.float32) @ subspace.spectra.folded.astype(np.float32)
    fit = table.take(slots.index)
    table.put(slots.index, fit + remainder(slots, subspace, fit))
    error = factor * held_out.expected_error(slots, subspace, images)
    bpdn_error = sparse_error(slots, interferogram, last, subspace.spectra.folded)
    unseen = (
        coarse_error(slots, subspace, images),
        tail_error(slots, last, subspace.spectra.folded),
    )
    return Estimate(
        table, subspace, images, fitted, held, predicted, error, bpdn_error, unexplained, *unseen
    )
