"""Known dyes: as the fit's spectra, and as a test of the blind fit."""

import numpy as np

from ...core.arrays import Array
from ...core.bases import spectral_matrix
from .fit import Subspace, refit_variances
from .images import Images
from .slots import Slots
from .spectra import Spectra

_ROUNDS = 5
# Light counts as unexplained past this multiple of what the blind spectra's own errors give.
_SIGNIFICANT, _LEAST_SHARE = 6.0, 1e-4


def unexplained_share(
    subspace: Subspace, images: Images, folded: Array, interferogram: str
) -> float:
    """The share of the blind fit's energy that the dyes cannot make, or 0 if chance explains it."""
    found, moment = subspace.spectra.folded, images.mean @ images.mean.T
    # An offset under a pattern's fringes, such as its reference's noise, lands in band 0.
    offset = spectral_matrix(folded.shape[1], interferogram)[:, 0]
    span = np.linalg.qr(np.vstack([folded, offset]).T)[0]
    outside = found - found @ span @ span.T
    energy, total = (np.sum(moment * (part @ part.T)) for part in (outside, found))
    chance = np.diag(moment) @ subspace.spectra.variance.sum(axis=1)
    return (
        float(energy / total) if energy > max(_SIGNIFICANT * chance, _LEAST_SHARE * total) else 0.0
    )


def with_dyes(blind: Subspace, slots: Slots, folded: Array) -> Subspace:
    """The model whose spectra span the dyes, and whose variances start from the blind ones."""
    span = np.linalg.qr(folded.T)[0].T
    turn = span @ blind.spectra.folded.T
    prior = turn @ blind.prior @ turn.T
    # A dye that the blind fit missed needs some variance to grow from.
    prior += (1e-3 * np.einsum("grr->g", prior)[:, None, None] + 1e-12) * np.eye(len(span))
    empty = np.empty(0)
    subspace = Subspace(Spectra(empty, span, 0 * span, empty, empty), prior, blind.leftover)
    for _ in range(_ROUNDS):
        subspace = refit_variances(subspace, slots, subspace.images(slots))
    return subspace
