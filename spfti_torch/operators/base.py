"""What all operators share."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..arrays import Array
from ..errors import InputError


class LinearOperator(nn.Module):
    """A linear map with its adjoint under the real inner product `Re ⟨u, v⟩`."""

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError


class Matrix(nn.Module):
    """A constant that is rounded afresh from float64 whenever the module changes precision."""

    values: Tensor

    def __init__(self, exact: Array) -> None:
        super().__init__()
        self.exact = exact
        values = torch.tensor(exact, dtype=torch.get_default_dtype())
        self.register_buffer("values", values, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        moved = fn(self.values)
        self.values = torch.tensor(self.exact, dtype=moved.dtype, device=moved.device)
        return self

    def like(self, x: Tensor) -> Tensor:
        if x.dtype == self.values.dtype:
            return self.values
        return torch.tensor(self.exact, dtype=x.dtype, device=self.values.device)


def check_axes(x: Tensor, *sizes: int | None, real: bool = False) -> None:
    """Refuse a tensor whose last axes are not `sizes`, where None stands for any size."""
    last = x.shape[-len(sizes) :]
    if len(last) < len(sizes) or any(s not in (None, n) for s, n in zip(sizes, last, strict=True)):
        wanted = ", ".join("any" if size is None else str(size) for size in sizes)
        raise InputError(f"expected a tensor of shape (..., {wanted}), not {tuple(x.shape)}")
    if not (x.is_floating_point() or (x.is_complex() and not real)):
        kind = "real floating-point" if real else "floating-point"
        raise InputError(f"expected a {kind} tensor, not {x.dtype}")


def along_bands(matrix: Tensor, cube: Tensor) -> Tensor:
    """`matrix` applied to axis -3."""
    return (matrix @ cube.flatten(-2)).reshape(*cube.shape[:-3], len(matrix), *cube.shape[-2:])


def dot_test(operator: LinearOperator, x: Tensor, seed: int = 0) -> float:
    """`|Re⟨A x, y⟩ − Re⟨x, Aᵀ y⟩| / (‖A x‖ ‖y‖)` for a random `y`: rounding, if all is well."""
    image = operator(x)
    generator = torch.Generator().manual_seed(seed)
    y = torch.randn(image.shape, dtype=image.dtype, generator=generator).to(image.device)
    mismatch = (image.conj() * y).real.sum() - (x.conj() * operator.adjoint(y)).real.sum()
    return float(mismatch.abs() / (image.norm() * y.norm()).clamp_min(torch.finfo(x.dtype).tiny))
