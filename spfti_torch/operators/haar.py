"""Full-depth orthonormal Haar analysis. The adjoint is the synthesis."""

import torch
from torch import Tensor, nn

from ..bases import haar_matrix, wavelet_step
from ..geometry import MAX_BANDS, MAX_SIDE, check_size
from .base import LinearOperator, Matrix, along_bands, check_axes


class SpectralHaar(LinearOperator):
    """`c = W x` along the bands of `(..., bands, rows, cols)`, from coarse to fine."""

    def __init__(self, bands: int) -> None:
        super().__init__()
        check_size("bands", bands, 2, MAX_BANDS)
        self.bands = bands
        self.matrix = Matrix(haar_matrix(bands))

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, self.bands, None, None)
        return along_bands(self.matrix.like(x), x)

    def adjoint(self, y: Tensor) -> Tensor:
        check_axes(y, self.bands, None, None)
        return along_bands(self.matrix.like(y).T, y)


class SpatialHaar(LinearOperator):
    """The isotropic 2-D Haar transform of `(..., side, side)`.

    Each level replaces the top-left corner `a` by `S a Sᵀ`, where `S` is one filter-bank step.
    The layout is that of `pywt.coeffs_to_array(pywt.wavedec2(x, "haar", "periodization"))`.
    """

    def __init__(self, side: int) -> None:
        super().__init__()
        check_size("side", side, 1, MAX_SIDE)
        self.side = side
        sizes = [2**n for n in range(1, side.bit_length())]
        self._steps = [Matrix(wavelet_step(size, "haar")) for size in sizes]
        self.steps = nn.ModuleList(self._steps)

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, self.side, self.side)
        for step in reversed(self._steps):
            x = _on_corner(step.like(x), x)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        check_axes(y, self.side, self.side)
        for step in self._steps:
            y = _on_corner(step.like(y).T, y)
        return y


def _on_corner(matrix: Tensor, x: Tensor) -> Tensor:
    size = len(matrix)
    corner = matrix @ (x[..., :size, :size] @ matrix.T)
    if size == x.shape[-1]:
        return corner
    return torch.cat([torch.cat([corner, x[..., :size, size:]], -1), x[..., size:, :]], -2)
