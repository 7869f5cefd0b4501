"""Known dyes: as the fit's spectra, and as a test of the blind fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.bases import spectral_matrix
from ...subspace.fit import Subspace, refit_variances
from ...subspace.images import Images
from ...subspace.slots import Slots
from ...subspace.spectra import Spectra

_ROUNDS = 5
# Light counts as unexplained past this multiple of what the blind spectra's own errors give.
_SIGNIFICANT, _LEAST_SHARE = 6.0, 1e-4
# A named dye gets its own component if this share of its norm is outside the blind spectra's span.
_MISSING = 0.4


class Known(NamedTuple):
    """Known dyes' folded spectra. If `complete`, they are exact and the sample has no others."""

    folded: Array
    complete: bool


def unexplained_share(
    subspace: Subspace, images: Images, slots: Slots, folded: Array, interferogram: str
) -> float:
    """The share of the blind fit's energy outside the dyes' span, or 0 if it is insignificant."""
    # The blind spectra rest on the coarsest patterns, and are guesses where those were not read.
    read = np.unique(slots.coarse(4).frequency)
    found, moment = subspace.spectra.folded[:, read], images.mean @ images.mean.T
    # An offset under a pattern's fringes, such as its reference's noise, lands in band 0.
    offset = spectral_matrix(folded.shape[1], interferogram)[:, 0]
    span = np.linalg.qr(np.vstack([folded, offset])[:, read].T)[0]
    outside = found - found @ span @ span.T
    energy, total = (np.sum(moment * (part @ part.T)) for part in (outside, found))
    chance = np.diag(moment) @ subspace.spectra.variance[:, read].sum(axis=1)
    return (
        float(energy / total) if energy > max(_SIGNIFICANT * chance, _LEAST_SHARE * total) else 0.0
    )


def with_dyes(blind: Subspace, slots: Slots, folded: Array) -> Subspace:
    """The model whose spectra span the dyes, and whose variances start from the blind ones."""
    span = np.linalg.qr(folded.T)[0].T
    empty = np.empty(0)
    spectra = Spectra(empty, span, 0 * span, empty, empty)
    return _restarted(blind, slots, spectra, span @ blind.spectra.folded.T)


def with_missing(blind: Subspace, slots: Slots, folded: Array) -> Subspace:
    """Add a component to the blind model for each dye that it lacks, which may just be faint."""
    old = blind.spectra
    grown = old.folded
    for dye in folded / np.linalg.norm(folded, axis=1, keepdims=True):
        outside = dye - np.linalg.lstsq(grown.T, dye)[0] @ grown
        if (length := np.linalg.norm(outside)) > _MISSING:
            grown = np.vstack([grown, outside / length])
    if len(grown) == blind.rank:
        return blind
    rows = [(0, len(grown) - blind.rank), (0, 0)]
    # The added spectra are as long as the weakest blind one, so that their first variance suits.
    grown[blind.rank :] *= np.linalg.norm(old.folded, axis=1).min()
    spectra = replace(
        old,
        folded=grown,
        variance=np.pad(old.variance, rows),
        coefficient_variance=np.pad(old.coefficient_variance, rows),
    )
    return _restarted(blind, slots, spectra, np.eye(len(grown), blind.rank))


def _restarted(blind: Subspace, slots: Slots, spectra: Spectra, turn: Array) -> Subspace:
    """Refit the variances for new `spectra`. `turn` takes the blind model's images to theirs."""
    prior = turn @ blind.prior @ turn.T
    # A dye that the blind fit missed needs some variance to grow from.
    prior += (1e-3 * np.einsum("grr->g", prior)[:, None, None] + 1e-12) * np.eye(len(turn))
    subspace = Subspace(spectra, prior, blind.leftover)
    for _ in range(_ROUNDS):
        subspace = refit_variances(subspace, slots, subspace.images(slots))
    return subspace
