"""SOAP: Adam in the eigenbases of each layer's gradients.

It takes the small networks here as far as Adam does in less than half the steps.

N. Vyas et al., "SOAP: improving and stabilizing Shampoo using Adam", arXiv:2409.11321.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.93, 0.98
# The eigenbases are renewed at these first steps, and then at this interval.
_EARLY, _INTERVAL = (2, 5, 10, 20), 40


class Soap(torch.optim.Optimizer):
    """The optimiser. A weight is a matrix with a row for each output; vectors get plain Adam."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Any = None) -> Any:
        loss = closure and closure()
        with torch.no_grad():
            for group in self.param_groups:
                for weight in (w for w in group["params"] if w.grad is not None):
                    state, gradient = self.state[weight], weight.grad.reshape(len(weight), -1)
                    change = _direction(state, gradient, weight.dim() > 1)
                    weight.add_(change.view(weight.shape), alpha=-group["lr"])
        return loss


def _direction(state: dict[str, Any], gradient: Tensor, is_matrix: bool) -> Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    count = state["count"] = state["count"] + 1
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    if is_matrix:
        left = _basis(state, "left", gradient, state["square"])
        right = _basis(state, "right", gradient.T, state["square"].T)
        gradient, mean = left.T @ gradient @ right, left.T @ mean @ right
    square = state["square"].lerp_(gradient * gradient, 1 - _MEMORY) / (1 - _MEMORY**count)
    change: Tensor = mean / (1 - _MOMENTUM**count) / (square.sqrt() + 1e-9)
    return left @ change @ right.T if is_matrix else change


def _basis(state: dict[str, Any], name: str, gradient: Tensor, square: Tensor) -> Tensor:
    """The eigenvectors of the gradients' rows. Adam's `square` is turned along with them."""
    if name not in state:
        state[name] = torch.eye(len(gradient)).to(gradient)
        state[f"{name} moment"] = gradient @ gradient.T
    moment = state[f"{name} moment"].addmm_(gradient, gradient.T, beta=_MEMORY, alpha=1 - _MEMORY)
    if state["count"] in _EARLY or state["count"] % _INTERVAL == 0:
        steady = moment / (moment.trace() + 1e-30) + 1e-7 * torch.eye(len(moment)).to(moment)
        try:
            basis = torch.linalg.eigh(steady)[1].contiguous()
        except RuntimeError:  # It did not converge, and the old basis serves until the next time.
            basis = state[name]
        square.copy_((basis.T @ state[name]).square() @ square)
        state[name] = basis
    found: Tensor = state[name]
    return found
