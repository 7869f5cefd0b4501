"""Running a version 1 ISTA network over the spatial Haar levels, from coarse to fine.

The levels are independent problems, so one graph solves each in turn, whatever the cube's size.
It also gets the energy of the coarser level. `walk` takes NumPy arrays or torch tensors.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array, Indices
from ...core.bases import fused_spectral_matrix, haar_matrix, hadamard_matrix
from ...core.subbands import between_bases, level_patterns

# The levels inside this corner have too few pixels to average over, so they form one level.
_CORNER = 4


class Level(NamedTuple):
    """One Haar level. `left @ subband @ right` maps between its Haar and Hadamard coefficients.

    Attributes:
        patterns: Flat indices, as `(subbands, rows, cols)`.
        parents: For each of them, the places of its three parents within the level before.
    """

    patterns: Indices
    left: Array
    right: Array
    parents: Indices | None


@lru_cache(maxsize=4)
def levels(side: int) -> tuple[Level, ...]:
    corner = min(side, _CORNER)
    patterns = np.arange(side**2).reshape(side, side)[:corner, :corner].reshape(1, 1, -1)
    found = [Level(patterns, np.ones((1, 1)), between_bases(np.eye(corner**2), corner), None)]
    places = level_patterns(corner)[-1]
    for subbands in level_patterns(side)[corner.bit_length() :]:
        parents = np.moveaxis(places.repeat(2, 1).repeat(2, 2), 0, -1)
        matrix = hadamard_matrix(subbands.shape[1])
        found.append(Level(subbands, matrix, matrix, np.stack([parents] * 3)))
        places = np.arange(subbands.size).reshape(subbands.shape)
    return tuple(found)


def walk(
    network: Callable[..., Any],
    mean: Any,
    weight: Any,
    interferogram: str,
    convert: Callable[[Array], Any],
) -> Any:
    """Reconstruct the cube level by level. The arguments are those of `coarse_to_fine`."""
    batch, side, _, bands = mean.shape
    mean, weight = (grid.reshape(batch, -1, bands) for grid in (mean, weight))
    spectral, patterns = convert(fused_spectral_matrix(bands, interferogram)), 0 * mean
    energy: Any = None
    for level in levels(side):
        if level.parents is None:
            rows = convert(np.ones((batch, bands)))
            around = convert(np.ones((batch, *level.patterns.shape)))
        else:
            energy = energy / (energy.mean((1, 2))[:, None, None] + 1e-30)
            rows, around = energy.mean(1), energy.mean(2)[:, level.parents].mean(-1)
        left, right = convert(level.left), convert(level.right)
        coefficients = network(
            mean=mean[:, level.patterns],
            weight=weight[:, level.patterns],
            spectral=spectral,
            left=left,
            right=right,
            parent_rows=rows,
            parent_pixels=around,
        )
        patterns[:, level.patterns] = _over_pixels(left, coefficients, right)
        energy = coefficients.reshape(batch, -1, bands) ** 2
    spectra, hadamard = patterns @ convert(haar_matrix(bands)), convert(hadamard_matrix(side))
    return _over_pixels(hadamard, spectra.reshape(batch, side, side, bands), hadamard)


def _over_pixels(left: Any, values: Any, right: Any) -> Any:
    """Apply `left` along the rows and `right` along the columns of `(..., rows, cols, bands)`."""
    return (left @ (right @ values).reshape(*values.shape[:-2], -1)).reshape(values.shape)
