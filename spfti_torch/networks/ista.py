"""The method `ista` as a torch module."""

from torch import Tensor, nn

from ..graphs.base import Graph
from ..methods.ista import WALKS
from ..operators import Sensing
from .folding import fold_tensors


class Ista(nn.Module):
    """Unrolled ISTA, called as `network(sensing, readings, sigma)`.

    See `spfti_torch.networks.load`.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph

    def forward(self, sensing: Sensing, readings: Tensor, sigma: Tensor | float) -> Tensor:
        grids, like = fold_tensors(sensing, readings, sigma), next(self.parameters())
        mean, weight = (grid.permute(0, 2, 3, 1).contiguous().to(like) for grid in grids[:2])
        kind = sensing.acquisition.interferogram
        found = WALKS[self.graph.version](self.graph, mean, weight, kind, like.new_tensor)
        cube: Tensor = found.permute(0, 3, 1, 2) * grids.scale.to(like)
        return cube.reshape(*readings.shape[:-1], *cube.shape[1:])
