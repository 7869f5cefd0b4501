"""The Paley-Hadamard transform of images, and of their Haar coefficients."""

import torch
from torch import Tensor, nn

from ..bases import hadamard_matrix
from ..geometry import MAX_SIDE, check_size
from .base import LinearOperator, Matrix, check_axes


def sandwich(matrix: Tensor, blocks: Tensor) -> Tensor:
    """`matrix @ block @ matrix` on the last two axes."""
    return matrix @ (blocks @ matrix)


class Hadamard(LinearOperator):
    """`z = H x H` on `(..., side, side)`. It is its own adjoint and inverse."""

    def __init__(self, side: int) -> None:
        super().__init__()
        check_size("side", side, 1, MAX_SIDE)
        self.side = side
        self.matrix = Matrix(hadamard_matrix(side))

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, self.side, self.side)
        return sandwich(self.matrix.like(x), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)


class HadamardHaar(LinearOperator):
    """From `SpatialHaar` coefficients to `Hadamard` coefficients, without forming the image.

    Each `m x m` subband becomes `H_m block H_m`. The map is its own adjoint and inverse.
    """

    def __init__(self, side: int) -> None:
        super().__init__()
        check_size("side", side, 1, MAX_SIDE)
        self.side = side
        self.levels = nn.ModuleList(Hadamard(2**n) for n in range(side.bit_length() - 1))

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, self.side, self.side)
        done = x[..., :1, :1]
        for n, level in enumerate(self.levels):
            low, high = slice(0, 2**n), slice(2**n, 2 ** (n + 1))
            top = torch.cat([done, level(x[..., low, high])], -1)
            bottom = torch.cat([level(x[..., high, low]), level(x[..., high, high])], -1)
            done = torch.cat([top, bottom], -2)
        return done

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)
