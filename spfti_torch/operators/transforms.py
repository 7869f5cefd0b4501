"""The Hadamard and Haar transforms. Each is made of `Kronecker` products."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ..core.arrays import Array
from ..core.bases import haar_matrix, hadamard_matrix, wavelet_step
from ..core.geometry import MAX_BANDS, MAX_SIDE, check_size
from .base import LinearOperator, Matrix, check_axes


class Kronecker(LinearOperator):
    """A Kronecker product: one matrix along each of several axes, before `trailing` untouched ones.

    A matrix given as a tensor is not copied, so it may be learned, or be the input of a graph. An
    `nn.Parameter` becomes a parameter of the module, and any other tensor a buffer.

    >>> import torch
    >>> Kronecker([torch.ones(1, 2), torch.eye(3)], trailing=1)(torch.ones(2, 3, 5)).shape
    torch.Size([1, 3, 5])
    """

    # A state dict of version 1 lacks the matrices.
    _version = 2

    def __init__(self, matrices: Sequence[Array | Tensor], trailing: int = 0) -> None:
        super().__init__()
        self._names = [f"matrix_{axis}" for axis in range(len(matrices))]
        for name, matrix in zip(self._names, matrices, strict=True):
            if isinstance(matrix, nn.Parameter):
                self.register_parameter(name, matrix)
            elif isinstance(matrix, Tensor):
                self.register_buffer(name, matrix)
            else:
                self.add_module(name, Matrix(matrix))
        self.output_shape, self.input_shape = (
            (*(m.shape[side] for m in matrices), *[None] * trailing) for side in (0, 1)
        )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state, prefix, *rest)
        metadata, _, missing, *_ = rest
        if metadata.get("version", 1) < self._version:
            own = {prefix + name for name in self._names}
            missing[:] = [key for key in missing if key not in own]

    def _matrix(self, name: str, like: Tensor) -> Tensor:
        matrix: Matrix | Tensor = getattr(self, name)
        if isinstance(matrix, Matrix):
            return matrix.like(like)
        return (
            matrix if matrix.dtype == like.dtype or matrix.is_complex() else matrix.to(like.dtype)
        )

    def _along_axes(self, x: Tensor, transposed: bool) -> Tensor:
        sizes = self.output_shape if transposed else self.input_shape
        check_axes(x, *sizes)
        for axis, name in enumerate(self._names, x.dim() - len(sizes)):
            matrix = self._matrix(name, x)
            matrix = matrix.T if transposed else matrix
            if axis == x.dim() - 1:
                x = x @ matrix.T
            elif axis == x.dim() - 2:
                x = matrix @ x
            else:
                shape = (*x.shape[:axis], matrix.shape[0], *x.shape[axis + 1 :])
                x = (matrix @ x.flatten(axis + 1)).reshape(shape)
        return x

    def forward(self, x: Tensor) -> Tensor:
        return self._along_axes(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._along_axes(y, True)


class Hadamard(Kronecker):
    """`z = H x H` on `(..., side, side)`. It is its own adjoint and inverse.

    >>> import torch
    >>> Hadamard(4)(torch.ones(4, 4))[0, :2]
    tensor([4., 0.])
    """

    def __init__(self, side: int, trailing: int = 0) -> None:
        check_size("side", side, 1, MAX_SIDE)
        super().__init__([hadamard_matrix(side)] * 2, trailing)
        self.side = side


class SpectralHaar(Kronecker):
    """Full-depth Haar analysis along the bands of `(..., bands, rows, cols)`, coarse to fine.

    >>> import torch
    >>> SpectralHaar(4)(torch.ones(4, 1, 1)).flatten()
    tensor([2., 0., 0., 0.])
    """

    def __init__(self, bands: int) -> None:
        check_size("bands", bands, 2, MAX_BANDS)
        super().__init__([haar_matrix(bands)], 2)
        self.bands = bands


class _Pyramid(LinearOperator):
    """Mallat's algorithm: each level replaces the top-left corner `a` by `S a Sᵀ`."""

    def __init__(self, side: int, wavelet: str, trailing: int, from_patterns: bool) -> None:
        super().__init__()
        check_size("side", side, 1, MAX_SIDE)
        steps = [wavelet_step(side >> n, wavelet) for n in range(side.bit_length() - 1)]
        if from_patterns and steps:  # The finest step absorbs the Hadamard matrix, at no cost.
            steps[0] = steps[0] @ hadamard_matrix(side)
        self._steps = [Kronecker([step] * 2, trailing) for step in steps]
        self.side, self.steps = side, nn.ModuleList(self._steps)
        self.input_shape = self.output_shape = (side, side, *[None] * trailing)

    def _walk(self, x: Tensor, analyse: bool) -> Tensor:
        check_axes(x, *self.input_shape)
        x = x if analyse else x.clone()
        for step in self._steps if analyse else reversed(self._steps):
            corner: Any = (..., *map(slice, step.input_shape))
            part = step.forward(x[corner]) if analyse else step.adjoint(x[corner])
            if part.shape == x.shape:
                x = part
            else:
                x[corner] = part
        return x


class SpatialHaar(_Pyramid):
    """The isotropic 2-D Haar analysis of `(..., side, side)`. The adjoint is the synthesis.

    The layout is that of `pywt.coeffs_to_array(pywt.wavedec2(x, "haar", "periodization"))`.

    >>> import torch
    >>> round(SpatialHaar(4)(torch.ones(4, 4)).abs().sum().item(), 5)
    4.0
    """

    def __init__(self, side: int) -> None:
        super().__init__(side, "haar", 0, from_patterns=False)

    def forward(self, x: Tensor) -> Tensor:
        return self._walk(x, analyse=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._walk(y, analyse=False)


class HadamardHaar(_Pyramid):
    """From the coefficients of `SpatialHaar`, or of another wavelet, to those of `Hadamard`.

    With Haar each `m x m` subband becomes `H_m block H_m`, and the map is its own inverse.

    >>> import torch
    >>> x = torch.rand(8, 8)
    >>> torch.allclose(HadamardHaar(8)(SpatialHaar(8)(x)), Hadamard(8)(x), atol=1e-5)
    True
    """

    def __init__(self, side: int, wavelet: str = "haar", trailing: int = 0) -> None:
        super().__init__(side, wavelet, trailing, from_patterns=True)

    def forward(self, x: Tensor) -> Tensor:
        return self._walk(x, analyse=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._walk(y, analyse=True)
