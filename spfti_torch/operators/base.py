"""`LinearOperator`, its composition and adjoint, and the checks that all operators share."""

from collections.abc import Callable
from functools import partial
from itertools import chain, zip_longest
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..core.arrays import Array
from ..core.errors import InputError

Sizes = tuple[int | None, ...]


class LinearOperator(nn.Module):
    """A linear map with its adjoint under the real inner product `Re ⟨u, v⟩`.

    `A.T` is the adjoint as an operator. `A @ x` applies `A`, and `A @ B` is `A` after `B`.

    Attributes:
        input_shape, output_shape: The last axes of its tensors. None stands for any size.

    >>> from spfti_torch.operators import SpatialHaar
    >>> haar, x = SpatialHaar(4), torch.rand(3, 4, 4)
    >>> torch.allclose(haar.T @ haar @ x, x, atol=1e-6)
    True
    """

    input_shape: Sizes = ()
    output_shape: Sizes = ()

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def T(self) -> "LinearOperator":
        return _Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        return Chain(other, self) if isinstance(other, LinearOperator) else self(other)

    def to_scipy(self, input_shape: tuple[int, ...] | None = None) -> Any:
        """A real `scipy.sparse.linalg.LinearOperator` on flat float64 vectors.

        `input_shape` is needed where an axis may have any size. Of complex outputs, the real parts
        come first and the imaginary parts after them.
        """
        from scipy.sparse.linalg import LinearOperator as Flat

        shape: Any = input_shape or self.input_shape
        if not shape or None in shape:
            raise InputError(f"this operator takes shape {shape}, so to_scipy needs the sizes")
        device = next((part.device for part in chain(self.buffers(), self.parameters())), None)
        image = self(torch.zeros(shape, dtype=torch.float64, device=device))

        def forward(x: Array) -> Array:
            y = self(image.real.new_tensor(x).reshape(shape)).detach().cpu().numpy().ravel()
            return np.concatenate([y.real, y.imag][: 1 + image.is_complex()])

        def adjoint(y: Array) -> Array:
            parts = image.real.new_tensor(y).reshape(-1, *image.shape)
            x = self.adjoint(torch.complex(*parts) if image.is_complex() else parts[0])
            return x.detach().cpu().numpy().ravel()

        size = (image.numel() * (1 + image.is_complex()), int(np.prod(shape)))
        return Flat(size, forward, adjoint, dtype=np.float64)

    def to_deepinv(self, **settings: Any) -> Any:
        """A `deepinv.physics.LinearPhysics`, with the bands as channels. It needs deepinv."""
        try:
            from deepinv.physics import LinearPhysics
        except (ImportError, RuntimeError) as error:
            remedy = "pip install 'spfti-torch[deepinv]', with a torchvision that suits your torch"
            raise InputError(f"deepinv does not load ({error!s:.100}): {remedy}") from None
        physics = LinearPhysics(partial(_call, self), partial(_call, self.T), **settings)
        physics.operator = self  # So that `physics.to(device)` moves it too.
        return physics


def _call(operator: LinearOperator, x: Tensor, **_: Any) -> Any:
    """Apply `operator`. Unlike a lambda, a partial of this is copied and pickled with it."""
    return operator(x)


class _Adjoint(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator = operator
        self.input_shape, self.output_shape = operator.output_shape, operator.input_shape

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.forward(y)


class Chain(LinearOperator):
    """The composition of two operators: `first`, then `second`."""

    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__()
        self.first, self.second = first, second
        # An axis that one of them leaves alone has the size that the other gives it.
        sizes = (first.input_shape, first.output_shape, second.input_shape, second.output_shape)
        axes = list(zip_longest(*(reversed(shape) for shape in sizes)))[::-1]
        if any(None not in (given, taken) and given != taken for _, given, taken, _ in axes):
            raise InputError(f"an output of {sizes[1]} does not fit an input of {sizes[2]}")
        self.input_shape = tuple(a if b else c for a, b, c, _ in axes if a or not b)
        self.output_shape = tuple(d if c else b for _, b, c, d in axes if d or not c)

    def forward(self, x: Tensor) -> Tensor:
        return self.second.forward(self.first.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(self.second.adjoint(y))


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
        """Return the matrix in the dtype of `x`."""
        if x.dtype == (values := self.values).dtype:
            return values
        return torch.tensor(self.exact, dtype=x.dtype, device=values.device)


def check_axes(x: Tensor, *sizes: int | None, real: bool = False) -> None:
    """Refuse a tensor whose last axes are not `sizes`, where None stands for any size."""
    last = x.shape[-len(sizes) :]
    fits = (size in (None, found) for size, found in zip(sizes, last, strict=False))
    if last != sizes and (len(last) < len(sizes) or not all(fits)):
        wanted = ", ".join("any" if size is None else str(size) for size in sizes)
        raise InputError(f"expected a tensor of shape (..., {wanted}), not {tuple(x.shape)}")
    if not (x.is_floating_point() or (x.is_complex() and not real)):
        kind = "real floating-point" if real else "floating-point"
        raise InputError(f"expected a {kind} tensor, not {x.dtype}")


def dot_test(operator: LinearOperator, x: Tensor, seed: int = 0) -> float:
    """Return the adjoint's relative error, which is at rounding level if it is correct.

    It is `|Re⟨A x, y⟩ − Re⟨x, Aᵀ y⟩| / (‖A x‖ ‖y‖)` for a random `y`.

    >>> from spfti_torch.operators import Hadamard
    >>> dot_test(Hadamard(8), torch.rand(8, 8)) < 1e-6
    True
    """
    image = operator(x)
    generator = torch.Generator().manual_seed(seed)
    y = torch.randn(image.shape, dtype=image.dtype, generator=generator).to(image.device)
    mismatch = (image.conj() * y).real.sum() - (x.conj() * operator.adjoint(y)).real.sum()
    size = (image.norm() * y.norm()).clamp_min(torch.finfo(x.dtype).tiny)
    return float((mismatch.abs() / size).detach())
