"""The method `ista` as a torch module."""

import torch
from torch import Tensor, nn

from ...operators import Sensing, SpatialHaar, SpectralHaar
from ..graph_input import fold_tensors
from .layers import UnrolledIsta
from .levels import walk


class Ista(nn.Module):
    """Call it as `network(sensing, readings, sigma)`. See `spfti_torch.networks.load`."""

    def __init__(self, graph: UnrolledIsta) -> None:
        super().__init__()
        self.graph = graph

    def forward(self, sensing: Sensing, readings: Tensor, sigma: Tensor | float) -> Tensor:
        grids, like = fold_tensors(sensing, readings, sigma), next(self.parameters())
        bands, side, _ = shape = sensing.acquisition.shape
        mean, weight = (grid.flatten(2).mT.to(like) for grid in grids[:2])
        coefficients, interferogram = torch.empty_like(mean), sensing.acquisition.interferogram
        for patterns, level in walk(self.graph, mean, weight, interferogram, like.new_tensor):
            coefficients[:, patterns] = level
        haar = (SpectralHaar(bands) @ SpatialHaar(side)).to(like.device)
        cube: Tensor = haar.adjoint(coefficients.mT.reshape(-1, *shape)) * grids.scale.to(like)
        return cube.reshape(*readings.shape[:-1], *shape)
