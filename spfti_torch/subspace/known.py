"""Known dyes: as the model's spectra, as a test of the blind fit, and as abundance maps."""

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array
from ..bases import spectral_matrix
from ..errors import InputError
from .fit import Model, refit_variances
from .images import Images
from .slots import Slots
from .spectra import Spectra

_ROUNDS = 5
# Light counts as unexplained past this multiple of what the blind spectra's own errors give.
_SIGNIFICANT, _LEAST_SHARE = 6.0, 1e-4


def check_distinct(spectra: dict[str, Array]) -> None:
    names, matrix = list(spectra), np.stack(list(spectra.values()))
    for count in range(2, len(names) + 1):
        if np.linalg.matrix_rank(matrix[:count], rtol=1e-5) < count:
            raise InputError(
                f"dyes: on these {matrix.shape[1]} bands {names[count - 1]} cannot be told apart "
                f"from {', '.join(names[: count - 1])}"
            )


def unexplained_share(model: Model, images: Images, folded: Array, interferogram: str) -> float:
    """The share of the blind fit's energy that the dyes cannot make, or 0 if chance explains it."""
    found, moment = model.spectra.folded, images.mean @ images.mean.T
    # An offset under a pattern's fringes, such as its reference's noise, lands in band 0.
    offset = spectral_matrix(folded.shape[1], interferogram)[:, 0]
    span = np.linalg.qr(np.vstack([folded, offset]).T)[0]
    outside = found - found @ span @ span.T
    energy, total = (np.sum(moment * (part @ part.T)) for part in (outside, found))
    chance = np.diag(moment) @ model.spectra.variance.sum(axis=1)
    return (
        float(energy / total) if energy > max(_SIGNIFICANT * chance, _LEAST_SHARE * total) else 0.0
    )


def with_dyes(blind: Model, slots: Slots, folded: Array) -> Model:
    """The model whose spectra span the dyes, and whose variances start from the blind ones."""
    span = np.linalg.qr(folded.T)[0].T
    turn = span @ blind.spectra.folded.T
    prior = turn @ blind.prior @ turn.T
    # A dye that the blind fit missed needs some variance to grow from.
    prior += (1e-3 * np.einsum("grr->g", prior)[:, None, None] + 1e-12) * np.eye(len(span))
    empty = np.empty(0)
    model = Model(Spectra(empty, span, 0 * span, empty, empty), prior, blind.leftover)
    for _ in range(_ROUNDS):
        model = refit_variances(model, slots, model.images(slots))
    return model


def abundances(cube: Array, spectra: dict[str, Array]) -> dict[str, Array]:
    """Nonnegative least squares in each pixel. A map is the dye's intensity at its peak band."""
    span, mixing = np.linalg.qr(np.stack(list(spectra.values()), axis=1))
    seen = (span.T.astype(cube.dtype) @ cube.reshape(len(cube), -1)).astype(np.float64)
    maps = np.linalg.solve(mixing, seen)
    for pixel in np.flatnonzero((maps < 0).any(axis=0)):
        maps[:, pixel] = nnls(mixing, seen[:, pixel], maxiter=1000)[0]
    return dict(zip(spectra, maps.reshape(-1, *cube.shape[1:]).astype(cube.dtype), strict=True))
