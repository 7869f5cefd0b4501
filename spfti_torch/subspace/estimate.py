"""The two passes of `lowrank`: fit and check, then refine on all the measurements."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from . import held_out
from .blind_spots import coarse_error, tail_error
from .fit import Model, fit_model, refit_spectra
from .images import Images, Residuals, update_prior
from .known import unexplained_share, with_dyes
from .rival import sparse_error
from .slots import Slots
from .spectra import atoms
from .whitening import whiten

Network = Callable[..., Array]
# Smaller images have no neighbourhoods for the learned prior to look at.
_LEAST_SIDE = 4
# The most that a slot's mean square may exceed that of the measured ones.
_MOST_GROWTH = 30.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """A folded grid as `(patterns, bands)`, with what the held-out slots said of its first pass.

    The last two errors come on top of `error`, and no blend with BPDN lessens them.
    """

    table: Array
    rank: int
    fitted: Slots
    held: Slots
    predicted: Array
    error: float
    rival_error: float
    unexplained: float
    coarse_error: float
    tail_error: float


def run_pass(model: Model, slots: Slots, images: Images, network: Network) -> Array:
    """The mean of `images` after the learned prior."""
    if slots.side < _LEAST_SIDE:
        return images.mean
    whitened = whiten(slots, images, model.prior, model.spectra.folded)
    return whitened.corrected(images, network(**whitened.inputs))


def remainder(slots: Slots, model: Model, fit: Array) -> Array:
    """The part of each measured slot's residual that is signal, by Wiener's rule."""
    leftover = model.leftover[slots.level, slots.frequency]
    return np.asarray((slots.mean - fit) * leftover / (leftover + 1 / slots.weight))


def estimate(
    slots: Slots, interferogram: str, network: Network, dyes: Array | None
) -> Estimate | None:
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
    network: Network,
    dyes: Array | None,
) -> Estimate:
    basis = atoms(slots.bands, interferogram)
    model = fit_model(fitted, basis)
    images = model.images(fitted)
    unexplained = 0.0 if dyes is None else unexplained_share(model, images, dyes, interferogram)
    blind = dyes is None or unexplained > 0
    if dyes is not None and not blind:
        model = with_dyes(model, fitted, dyes)
        images = model.images(fitted)
    first = run_pass(model, fitted, images, network)
    predicted = held.sample(first, model.spectra.folded)
    missed = Residuals.of(fitted, model.spectra, images, model.leftover).missed_leftover()
    model = replace(model, leftover=model.leftover + missed)
    factor = held_out.calibrate(held, slots, predicted, model, images)

    model = replace(model, prior=update_prior(fitted, images, model.prior))
    if blind:
        covariance = held_out.PRIOR_SHARE * images.covariance
        model = refit_spectra(model, basis, slots, first, covariance)
    images = model.images(slots)
    last = run_pass(model, slots, images, network)
    table = last.T.astype(np.float32) @ model.spectra.folded.astype(np.float32)
    fit = table.take(slots.index)
    table.put(slots.index, fit + remainder(slots, model, fit))
    error = factor * held_out.expected_error(slots, model, images)
    rival = sparse_error(slots, interferogram, last, model.spectra.folded)
    unseen = (
        coarse_error(slots, model, images),
        tail_error(slots, last, model.spectra.folded),
    )
    return Estimate(table, model.rank, fitted, held, predicted, error, rival, unexplained, *unseen)
