"""Orthonormal maps between wavelet and Hadamard coefficients, along axis 0."""

import torch
from torch import Tensor, nn

from ..bases import hadamard_matrix, wavelet_step
from ..operators.base import Matrix

_BITS_PER_PASS = 5


def on_both_axes(matrix: Tensor, x: Tensor) -> Tensor:
    """`matrix @ image @ matrix.T` for each square image that axis 0 holds, flattened."""
    m = len(matrix)
    count = x.shape[:-1].numel() // m**2
    half = torch.bmm(matrix.expand(count, m, m), x.reshape(count, m, -1))
    return torch.bmm(matrix.expand(count * m, m, m), half.view(count * m, m, -1)).view(x.shape)


class Spatial(nn.Module):
    def to_patterns(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def to_wavelets(self, z: Tensor) -> Tensor:
        raise NotImplementedError


class HaarSubbands(Spatial):
    """Subbands of `m x m`, each `H_m block H_m`, as a Kronecker product of small Hadamard matrices.

    That permutes a subband's coefficients, which the ℓ1 norm does not see, and keeps the cost per
    coefficient nearly the same at every size.
    """

    def __init__(self, m: int) -> None:
        super().__init__()
        bits = 2 * (m.bit_length() - 1)
        passes = -(-bits // _BITS_PER_PASS)
        self.size = m**2
        self._factors = [
            Matrix(hadamard_matrix(2 ** ((bits + n) // passes))) for n in range(passes)
        ]
        self.factors = nn.ModuleList(self._factors)

    def to_patterns(self, x: Tensor) -> Tensor:
        shape, count = x.shape, len(x) // self.size
        for matrix in (factor.like(x) for factor in self._factors):
            x = torch.bmm(matrix.expand(count, -1, -1), x.view(count, len(matrix), -1))
            count *= len(matrix)
        return x.view(shape)

    def to_wavelets(self, z: Tensor) -> Tensor:
        return self.to_patterns(z)


class WholeImage(Spatial):
    """Any wavelet, by its filter bank. The finest step is merged with the Hadamard matrix."""

    def __init__(self, side: int, wavelet: str) -> None:
        super().__init__()
        self.side = side
        self._steps = [Matrix(wavelet_step(2**n, wavelet)) for n in range(1, side.bit_length() - 1)]
        self.steps = nn.ModuleList(self._steps)
        hadamard = hadamard_matrix(side)
        self.last = Matrix(hadamard @ wavelet_step(side, wavelet).T if side > 1 else hadamard)

    def _on_corners(self, matrices: list[Tensor], x: Tensor) -> Tensor:
        image = x.view(self.side, self.side, -1)
        for matrix in matrices:
            corner = image[: len(matrix), : len(matrix)]
            corner.copy_(on_both_axes(matrix, corner))
        return x

    def to_patterns(self, x: Tensor) -> Tensor:
        x = self._on_corners([step.like(x).T for step in self._steps], x.clone())
        return on_both_axes(self.last.like(x), x)

    def to_wavelets(self, z: Tensor) -> Tensor:
        z = on_both_axes(self.last.like(z).T, z)
        return self._on_corners([step.like(z) for step in reversed(self._steps)], z)


class Corner(Spatial):
    """A small `WholeImage` as one matrix."""

    def __init__(self, side: int) -> None:
        super().__init__()
        identity = torch.eye(side**2, dtype=torch.float64)
        self.matrix = Matrix(WholeImage(side, "haar").to_patterns(identity).numpy())

    def to_patterns(self, x: Tensor) -> Tensor:
        return self.matrix.like(x) @ x

    def to_wavelets(self, z: Tensor) -> Tensor:
        return self.matrix.like(z).T @ z
