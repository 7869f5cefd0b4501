"""The two passes of `lowrank`: fit and check, then refine on all the measurements.

The cube is `spectraᵀ · images`. The first pass fits both to all but the held-out slots (`fit`), and
improves the images by the learned prior (`prior`). The held-out slots then scale the expected
error. The second pass refits the spectra on all slots, and applies the prior again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.bases import from_grid, hadamard_2d, spectral_matrix
from ...subspace.fit import Subspace, fit_subspace, refit_spectra
from ...subspace.images import Images, Residuals, update_prior
from ...subspace.slots import Slots
from ...subspace.spectra import atoms
from . import held_out
from .blind_spots import coarse_error, tail_error
from .bpdn_forecast import sparse_error
from .known_dyes import Known, unexplained_share, with_dyes, with_missing
from .refining import USUAL_SHARE, Prior, Refined, refine
from .whitening import on_grid

# A fit has diverged if its mean square over all slots is this many times that of the measured ones.
_MOST_GROWTH = 30.0
# The remainder takes a transform of the whole grid. It is left out if it is worth under 0.01 dB.
_NEGLIGIBLE = 0.002


class Check(NamedTuple):
    """Held-out slots, a fit's prediction of them, and a factor for its expected squared error."""

    held: Slots
    predicted: Array
    factor: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted spectra and their images, with the held-out check of the first pass.

    Attributes:
        rest: The signal at each measured slot that no component has, unless it is negligible.
        error: The model's squared error, times `check.factor`.
        outside_error: The part of `error` that no component has.
        coarse_error, tail_error: These come on top of `error`, and no blend lessens them.
        blind_rank: The number of components that were found without the named dyes.
    """

    subspace: Subspace
    images: Images
    last: Refined
    check: Check
    rest: Array | None
    error: float
    outside_error: float
    bpdn_error: float
    unexplained: float
    coarse_error: float
    tail_error: float
    blind_rank: int

    def cube(self, slots: Slots, interferogram: str) -> Array:
        images, folded = on_grid(self.last.mean, slots.side), self.last.folded
        if self.rest is None:
            spectra = folded @ spectral_matrix(slots.bands, interferogram)
            return np.tensordot(spectra.T.astype(np.float32), hadamard_2d(images), 1)
        grid = np.tensordot(folded.T.astype(np.float32), images, 1)
        grid.reshape(-1)[slots.on_grid] += self.rest
        return from_grid(grid, interferogram)


def remainder(slots: Slots, subspace: Subspace, missed: Array) -> Array:
    """The part of each measured slot's residual that is signal, by Wiener's rule."""
    rest = slots.weight_with(subspace.leftover)
    rest *= slots.each(subspace.leftover)
    rest *= missed
    return rest.astype(np.float32)


def unless_broken(fit: Callable[[], Estimate | None]) -> Estimate | None:
    """Return `fit()`, or None if it raises a floating-point or linear algebra error."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return fit()
    except (FloatingPointError, np.linalg.LinAlgError):
        return None


def estimate(
    slots: Slots, interferogram: str, network: Prior, dyes: Known | None
) -> Estimate | None:
    """Run both passes. Return None if too few slots can be held out, or if the fit breaks down.

    Complete `dyes` replace the blind spectra if they explain all that those do.
    """
    return unless_broken(partial(_two_passes, slots, interferogram, network, dyes))


def _two_passes(
    slots: Slots, interferogram: str, network: Prior, dyes: Known | None
) -> Estimate | None:
    fitted, held = held_out.split(slots)
    if len(held) < held_out.LEAST_HELD:
        return None
    basis = atoms(slots.bands, interferogram)
    subspace = fit_subspace(fitted, basis)
    images = subspace.images(fitted)
    unexplained, blind, blind_rank = 0.0, True, subspace.rank
    if dyes is not None and dyes.complete:
        unexplained = unexplained_share(subspace, images, fitted, dyes.folded, interferogram)
        if not (blind := unexplained > 0):
            subspace = with_dyes(subspace, fitted, dyes.folded)
            images = subspace.images(fitted)
    missed = Residuals.of(fitted, subspace.spectra, images, subspace.leftover).missed_leftover()
    prior = update_prior(fitted, images, subspace.prior)
    del fitted  # The network needs the memory.
    first = refine(subspace, slots, interferogram, images, network)
    predicted = held.sample(first.mean, subspace.spectra.folded)
    subspace = replace(subspace, prior=prior, leftover=subspace.leftover + missed)
    expected = held_out.expected_at(held, subspace, images.mean, first.share * images.covariance)
    factor = held_out.error_factor(held, slots, predicted, expected)
    if network is not None and getattr(network, "version", None) != 1:
        # Held-out slots belong to measured patterns, so they understate the others' error. They may
        # raise the prior's own error estimate in full, but lower it by only half as many dB.
        factor = max(factor, factor**0.5)

    if blind:
        covariance = USUAL_SHARE * images.covariance
        subspace = refit_spectra(subspace, basis, slots, first.mean, covariance)
        blind_rank = subspace.rank
        if dyes is not None:
            subspace = with_missing(subspace, slots, dyes.folded)
    check, earlier = Check(held, predicted, factor), (first.mean, first.folded)
    return last_pass(
        slots, interferogram, network, subspace, earlier, check, unexplained, blind_rank
    )


def last_pass(
    slots: Slots,
    interferogram: str,
    network: Prior,
    subspace: Subspace,
    earlier: tuple[Array, Array],
    check: Check,
    unexplained: float,
    blind_rank: int,
) -> Estimate | None:
    """Refine the images on all slots and estimate the error. Return None if the fit diverges.

    It has diverged if it fits the slots worse than zero does, or is far larger where nothing was
    measured.
    """
    images = subspace.images(slots)
    last = refine(subspace, slots, interferogram, images, network, earlier)
    missed = slots.mean - slots.sample(last.mean, last.folded)
    rest = remainder(slots, subspace, missed)
    missed -= rest
    energy = np.sum((last.mean @ last.mean.T) * (last.folded @ last.folded.T))
    most = _MOST_GROWTH * (slots.mean @ slots.mean) * slots.bands * slots.side**2 / len(slots)
    if not (
        slots.weight @ missed**2 <= slots.weight @ slots.mean**2 + len(slots) and energy <= most
    ):
        return None
    error, outside = held_out.expected_error(slots, subspace, images, last.share)
    return Estimate(
        *(subspace, images, last, check),
        rest=rest if np.vdot(rest, rest) > _NEGLIGIBLE * min(check.factor, 1) * error else None,
        error=check.factor * error,
        outside_error=check.factor * outside,
        bpdn_error=sparse_error(slots, interferogram, last.mean, last.folded),
        unexplained=unexplained,
        coarse_error=coarse_error(slots, subspace, images),
        tail_error=tail_error(slots, last.mean, last.folded),
        blind_rank=blind_rank,
    )
