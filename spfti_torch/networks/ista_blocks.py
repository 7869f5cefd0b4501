"""The walk of the ISTA network over the spatial Haar levels, from coarse to fine.

The levels are independent problems, so one graph solves each in turn, whatever the cube's size.
It is told where the level before held energy. The walk takes NumPy arrays or torch tensors.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..bases import fused_spectral_matrix, hadamard_matrix
from ..subbands import between_bases, level_patterns

# The levels inside this corner have too few pixels to average over, so they form one block.
_CORNER = 4


class Block(NamedTuple):
    """`left @ block @ right` maps between its Haar and Hadamard coefficients.

    Attributes:
        patterns: Flat indices, as `(subbands, rows, cols)`.
        parents: For each of them, the places of its three parents within the block before.
    """

    patterns: Indices
    left: Array
    right: Array
    parents: Indices | None


@lru_cache(maxsize=4)
def blocks(side: int) -> tuple[Block, ...]:
    corner = min(side, _CORNER)
    patterns = np.arange(side**2).reshape(side, side)[:corner, :corner].reshape(1, 1, -1)
    found = [Block(patterns, np.ones((1, 1)), between_bases(np.eye(corner**2), corner), None)]
    places = level_patterns(corner)[-1]
    for level in level_patterns(side)[corner.bit_length() :]:
        parents = np.moveaxis(places.repeat(2, 1).repeat(2, 2), 0, -1)
        matrix = hadamard_matrix(level.shape[1])
        found.append(Block(level, matrix, matrix, np.stack([parents] * 3)))
        places = np.arange(level.size).reshape(level.shape)
    return tuple(found)


def walk(
    network: Callable[..., Any],
    mean: Any,
    weight: Any,
    interferogram: str,
    convert: Callable[[Array], Any],
) -> Iterator[tuple[Indices, Any]]:
    """Yield each block's patterns and Haar coefficients.

    Args:
        mean, weight: Folded grids as `(batch, side², bands)`.
        convert: From a NumPy constant to the type of `mean`.
    """
    batch, pixels, bands = mean.shape
    spectral = convert(fused_spectral_matrix(bands, interferogram))
    energy: Any = None
    for block in blocks(round(pixels**0.5)):
        if block.parents is None:
            rows = convert(np.ones((batch, bands)))
            around = convert(np.ones((batch, *block.patterns.shape)))
        else:
            energy = energy / (energy.mean((1, 2))[:, None, None] + 1e-30)
            rows, around = energy.mean(1), energy.mean(2)[:, block.parents].mean(-1)
        coefficients = network(
            mean=mean[:, block.patterns],
            weight=weight[:, block.patterns],
            spectral=spectral,
            left=convert(block.left),
            right=convert(block.right),
            parent_rows=rows,
            parent_pixels=around,
        )
        yield block.patterns, coefficients
        energy = coefficients.reshape(batch, -1, bands) ** 2
