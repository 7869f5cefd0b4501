"""The method `lowrank` as a torch module.

The fit runs in NumPy, and what it finds counts as constant: the spectra, the variances, and any
part of the cube that falls back on ISTA or BPDN. The last pass is then run again in torch, from the
readings through the images and two rounds of the learned prior to the cube, so that gradients flow.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from ..core.arrays import Array
from ..core.bases import spectral_matrix
from ..core.noise import find_noise
from ..graphs.base import Graph
from ..graphs.weights import torch_function
from ..instrument.acquisition import Acquisition
from ..methods.lowrank.estimate import Estimate
from ..methods.lowrank.refining import graph_inputs
from ..methods.lowrank.solution import slots_of, solve
from ..methods.lowrank.whitening import FIRMNESS, LEAST_SIDE, on_grid, whiten
from ..methods.options import Options
from ..methods.runtime import Runtime
from ..operators import Hadamard, Kronecker, Sensing
from ..subspace.slots import Slots
from .folding import fold_tensors


class LowRank(nn.Module):
    """The low-rank method, called as `network(sensing, readings, sigma)`.

    See `spfti_torch.networks.load`.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph, self._version = graph, graph.version

    def forward(self, sensing: Sensing, readings: Tensor, sigma: Tensor | float) -> Tensor:
        grids, cubes = fold_tensors(sensing, readings, sigma), []
        values = readings.detach().reshape(grids.sigma.shape).cpu().numpy()
        for value, noise, mean in zip(values, grids.sigma.detach().cpu(), grids.mean, strict=True):
            scan = replace(sensing.acquisition, value=value, sigma=noise.numpy())
            cubes.append(self._one(scan, mean.to(next(self.parameters()))))
        cube = torch.stack(cubes) * grids.scale.to(cubes[0])
        return cube.reshape(*readings.shape[:-1], *cube.shape[1:])

    def _one(self, scan: Acquisition, mean: Tensor) -> Tensor:
        """Reconstruct one scan, in the units of its folded grid `mean`, which carries gradients."""
        slots, whole, scale = slots_of(scan, find_noise(scan))
        if scale == 0:
            return 0 * mean
        runtime = Runtime(torch_function(self.graph), self._version, {})
        solution = solve(slots, whole, runtime, None, Options())
        cube = mean.new_tensor(solution.cube)
        if solution.estimate is None:
            return cube + 0 * mean
        again = self._last_pass(solution.estimate, solution.slots, mean, scan.interferogram)
        return torch.add(
            cube, again - again.detach(), alpha=1 - sum(solution.mixture.shares.values())
        )

    def _last_pass(self, found: Estimate, slots: Slots, mean: Tensor, interferogram: str) -> Tensor:
        def grid(values: Array) -> Tensor:
            return mean.new_tensor(on_grid(values, slots.side))

        def at_slots(values: Array) -> Tensor:
            return grid(slots.table(values).toarray().T)

        def mixing(matrix: Array) -> Kronecker:
            return Kronecker([mean.new_tensor(matrix)], 2)

        subspace, images, hadamard = found.subspace, found.images, Hadamard(slots.side).to(mean)
        leftover, spectra = slots.each(subspace.leftover), subspace.spectra.folded
        # The images are linear in the readings. `change` is 0, and carries their gradient.
        moment = mixing(spectra)(
            at_slots(slots.weight_with(subspace.leftover)) * (mean - mean.detach())
        )
        change = (grid(images.covariance) * moment).sum(1)
        last = grid(images.mean) + change
        if slots.side >= LEAST_SIDE:
            whitened = whiten(images, subspace.prior, spectra)
            bands = spectra @ spectral_matrix(slots.bands, interferogram)
            inputs, _ = graph_inputs(self._version, whitened, bands, found.last.guess)
            feed = {name: mean.new_tensor(array) for name, array in inputs.items()}
            white = mixing(np.linalg.inv(whitened.colour))(change)
            pull = (white - (feed["gain"] * white).sum(2)) / mean.new_tensor(FIRMNESS).view(
                2, 1, 1, 1
            )
            feed |= {"start": feed["start"] + hadamard(white), "pull": feed["pull"] + pull}
            if self._version > 1:
                # The guess came from the first pass. A first round on these inputs is nearly the
                # same, so its gradient is used for the guess (a straight-through estimator).
                cold = self.graph(**feed | {key: 0 * feed[key] for key in ("guess", "warm")})[:, 0]
                feed["guess"] = feed["guess"] + (cold - cold.detach())
            correction = self.graph(**feed) if self._version == 1 else self.graph(**feed)[:, 0]
            last = last + mixing(whitened.colour)(hadamard(correction))
        fitted = mixing(spectra).adjoint(last)
        fitted = fitted + at_slots(leftover / (leftover + 1 / slots.weight)) * (mean - fitted)
        return hadamard.forward(mixing(spectral_matrix(slots.bands, interferogram)).adjoint(fitted))
