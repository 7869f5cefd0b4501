"""Running the ISTA network coarse to fine, from a binned cube to the full one.

The first `n × n` patterns measure the scene binned to `n × n` pixels. So one graph solves each
resolution in turn, whatever the cube's size. `coarse_to_fine` takes NumPy arrays or torch tensors.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.bases import hadamard_matrix, spectral_matrix
from ..core.subbands import pattern_levels
from ..subspace.spectra import atoms

# Patterns are grouped as the finest level, the next, and all coarser ones.
SHELLS = 3
# The step is exact for this many colours, which are the leading spectral components.
COLOURS = 8
# The coarsest side. It is solved twice, since the first call starts with no spectra.
_FIRST_SIDE = 4


def sides(side: int) -> list[tuple[int, int]]:
    """Return the input side and the output side of each call of the network."""
    first = min(side, _FIRST_SIDE)
    return [
        *pairwise([first, first, *(2**n for n in range(first.bit_length() - 1, side.bit_length()))])
    ]


def _widening(side: int, before: int) -> Array:
    """Linear interpolation that keeps each coarse pixel's light, in orthonormal units."""
    if side == before:
        return np.eye(side)
    padded = np.eye(before)[np.clip(np.arange(-1, before + 1), 0, before - 1)]
    slope = (padded[2:] - padded[:-2]) / 8
    halves = np.stack([padded[1:-1] - slope, padded[1:-1] + slope], 1)
    return np.asarray(halves.reshape(side, -1) / np.sqrt(2))


def constants(bands: int, interferogram: str, side: int, before: int) -> dict[str, Array]:
    """Return the graph's inputs that do not depend on the readings."""
    levels = pattern_levels(side).reshape(side, side)
    shell = np.minimum(levels.max() - levels, SHELLS - 1)
    return {
        "widen": _widening(side, before),
        "hadamard": hadamard_matrix(side),
        "shells": 1.0 * (shell == np.arange(SHELLS)[:, None, None]),
        "spectral": spectral_matrix(bands, interferogram),
        "wavelets": atoms(bands, interferogram).folded.T,
        # Chirps, which no spectrum is orthogonal to.
        "probes": np.cos(np.outer(np.arange(1, COLOURS + 1), np.arange(bands) ** 2)) / bands**0.5,
    }


def coarse_to_fine(
    network: Callable[..., Any],
    mean: Any,
    weight: Any,
    interferogram: str,
    convert: Callable[[Array], Any],
) -> Any:
    """Reconstruct the cube from folded grids, coarse to fine. All are `(batch, side, side, bands)`.

    `convert` takes a NumPy constant to the type of `mean`.
    """
    side, bands = mean.shape[2:]
    cube = 0 * mean[:, :_FIRST_SIDE, :_FIRST_SIDE]
    for before, now in sides(side):
        fixed = {n: convert(a) for n, a in constants(bands, interferogram, now, before).items()}
        cube = network(mean=mean[:, :now, :now], weight=weight[:, :now, :now], coarse=cube, **fixed)
    return cube
