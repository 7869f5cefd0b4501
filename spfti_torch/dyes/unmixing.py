"""Abundance maps, given the dyes' spectra."""

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.nonnegative import nonnegative_least_squares

# With no fit to count them, a cube's components count down to this share of its energy.
_LEAST_SHARE = 0.003


def check_distinct(spectra: dict[str, Array]) -> None:
    """Refuse spectra that are linearly dependent, since they cannot be unmixed."""
    names, matrix = list(spectra), np.stack(list(spectra.values()))
    for count in range(2, len(names) + 1):
        if np.linalg.matrix_rank(matrix[:count], rtol=1e-5) < count:
            raise InputError(
                f"dyes: on these {matrix.shape[1]} bands {names[count - 1]} cannot be told apart "
                f"from {', '.join(names[: count - 1])}"
            )


def abundances(cube: Array, spectra: dict[str, Array]) -> dict[str, Array]:
    """Unmix by nonnegative least squares in each pixel. A map is a dye's light at its peak band."""
    span, mixing = np.linalg.qr(np.stack(list(spectra.values()), axis=1))
    seen = (span.T.astype(cube.dtype) @ cube.reshape(len(cube), -1)).astype(np.float64)
    maps = nonnegative_least_squares(mixing, seen)
    return dict(zip(spectra, maps.reshape(-1, *cube.shape[1:]).astype(cube.dtype), strict=True))


def share_outside(cube: Array, spectra: Array) -> float:
    """The share of the cube's energy outside the span of the `(dyes, bands)` spectra."""
    pixels, span = cube.reshape(len(cube), -1), np.linalg.qr(spectra.T)[0].astype(cube.dtype)
    total, inside = (
        np.einsum("bp,bp->b", x, x).sum(dtype=float) for x in (pixels, span.T @ pixels)
    )
    return float(max(1 - inside / total, 0)) if total else 0.0


def count_components(cube: Array, most: int) -> int:
    pixels = cube.reshape(len(cube), -1)
    energy = np.linalg.eigvalsh(pixels @ pixels.T)
    return int(np.clip(np.sum(energy > _LEAST_SHARE * energy.sum()), 1, most))
