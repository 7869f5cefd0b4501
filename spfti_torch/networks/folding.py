"""From readings and their sigma, as tensors, to the folded grids that the networks take."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.errors import InputError
from ..core.noise import LEAST_RELATIVE_VARIANCE, NOISE_RANGE, parts
from ..operators import Sensing
from ..operators.base import check_axes


class Grids(NamedTuple):
    """Folded grids as `fold_by_precision` makes them: float64 `(batch, bands, side, side)`.

    `mean` has unit RMS, and `scale` restores the readings' units. `sigma` is `(batch, M)`.
    """

    mean: Tensor
    weight: Tensor
    scale: Tensor
    sigma: Tensor


def fold_tensors(sensing: Sensing, readings: Tensor, sigma: Tensor | float) -> Grids:
    """Fold readings into `Grids`. `sigma` is one number, or one per batch member or per reading."""
    check_axes(readings, *sensing.output_shape)
    sigma = torch.as_tensor(sigma, dtype=torch.float64, device=readings.device)
    if sigma.shape == readings.shape[:-1] and sigma.shape != readings.shape[-1:]:
        sigma = sigma[..., None]
    try:
        sigma = sigma.expand(readings.shape).reshape(-1, readings.shape[-1])
    except RuntimeError:
        raise InputError(f"sigma of shape {tuple(sigma.shape)} does not fit the readings") from None
    if not (readings.isfinite().all() and sigma.isfinite().all() and (sigma >= 0).all()):
        raise InputError("the readings must be finite, and sigma finite and 0 or more")
    typical = sigma.square().mean(1, keepdim=True).sqrt()
    relative = torch.where(typical > 0, sigma / typical.clamp_min(1e-300), 1)
    flat = readings.reshape(sigma.shape).to(torch.promote_types(readings.dtype, torch.float64))
    mean, weight = sensing.unfolding.fold(
        flat, 1 / relative.square().clamp_min(LEAST_RELATIVE_VARIANCE)
    )
    # The networks commute with a change of units, so the scale needs no gradient.
    scale = mean.detach().square().mean((1, 2, 3), keepdim=True).sqrt()
    unit = torch.where(scale > 0, scale, 1)
    noise = (typical[..., None, None] / unit).clamp(*NOISE_RANGE)
    return Grids(mean / unit, weight * parts(sensing.acquisition) / noise**2, scale, sigma)
