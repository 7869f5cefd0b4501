"""Abundance maps of known dyes."""

import numpy as np
from scipy.optimize import nnls

from ..core.arrays import Array
from ..core.errors import InputError


def check_distinct(spectra: dict[str, Array]) -> None:
    names, matrix = list(spectra), np.stack(list(spectra.values()))
    for count in range(2, len(names) + 1):
        if np.linalg.matrix_rank(matrix[:count], rtol=1e-5) < count:
            raise InputError(
                f"dyes: on these {matrix.shape[1]} bands {names[count - 1]} cannot be told apart "
                f"from {', '.join(names[: count - 1])}"
            )


def abundances(cube: Array, spectra: dict[str, Array]) -> dict[str, Array]:
    """Nonnegative least squares in each pixel. A map is the dye's intensity at its peak band."""
    span, mixing = np.linalg.qr(np.stack(list(spectra.values()), axis=1))
    seen = (span.T.astype(cube.dtype) @ cube.reshape(len(cube), -1)).astype(np.float64)
    maps = np.linalg.solve(mixing, seen)
    for pixel in np.flatnonzero((maps < 0).any(axis=0)):
        maps[:, pixel] = nnls(mixing, seen[:, pixel], maxiter=1000)[0]
    return dict(zip(spectra, maps.reshape(-1, *cube.shape[1:]).astype(cube.dtype), strict=True))
