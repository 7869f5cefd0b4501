"""BPDN by spgl1, with its default settings, in three ways."""

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from spgl1 import spg_bpdn
from threadpoolctl import threadpool_limits

from spfti_torch import Acquisition
from spfti_torch.core.arrays import Array
from spfti_torch.core.folding import fold
from spfti_torch.core.noise import find_noise, noise_bound
from spfti_torch.methods.bpdn.problem import Problem
from spfti_torch.operators import FusedSensing, SpatialHaar, SpectralHaar


def _weights_and_epsilon(scan: Acquisition) -> tuple[Array, float]:
    assert scan.probability is not None
    return 1 / scan.probability, noise_bound(scan, find_noise(scan), 1 / scan.probability)


def _solve(operator: LinearOperator, target: Array, radius: float) -> Array:
    # NumPy's idle threads would take the cores from torch's, and slow spgl1 down.
    with threadpool_limits(1, "blas"):
        return np.asarray(spg_bpdn(operator, target, radius)[0])


def plain(scan: Acquisition, norm: float | None = None) -> Array:
    """Weighting `density` with the public fast operator, on data as they are or of this norm."""
    (weights, epsilon), (bands, side, _) = _weights_and_epsilon(scan), scan.shape
    sensing, root = FusedSensing(scan).double().to_scipy(), np.sqrt(weights)
    operator = LinearOperator(
        sensing.shape, lambda x: root * (sensing @ x), lambda y: sensing.T @ (root * y), dtype=float
    )
    target = root * scan.value
    gain = 1.0 if norm is None else norm / float(np.linalg.norm(target))
    x = torch.from_numpy(_solve(operator, gain * target, gain * epsilon) / gain).view(scan.shape)
    return np.asarray((SpectralHaar(bands) @ SpatialHaar(side)).adjoint(x).numpy())


def scaled(scan: Acquisition) -> Array:
    """The same on data of norm 100. Its tolerances are partly absolute, so scale can matter."""
    return plain(scan, 100.0)


def folded(scan: Acquisition) -> Array:
    """The same with all the help that we can give: our folded operators and data of unit scale."""
    weights, epsilon = _weights_and_epsilon(scan)
    slots = fold(scan, weights)
    problem = Problem.of(slots, (epsilon**2 - slots.floor) ** 0.5, "haar", torch.device("cpu"))
    root, sizes = problem.weight.sqrt(), [len(level) for level in problem.levels]

    def parts(x: Array) -> list[torch.Tensor]:
        return [*torch.split(torch.from_numpy(x), sizes)]

    operator = LinearOperator(
        (len(root), sum(sizes)),
        lambda x: (root * problem.measure(parts(x))).numpy(),
        lambda y: torch.cat(problem.correlate(root * torch.from_numpy(y))).numpy(),
        dtype=float,
    )
    cube = problem.synthesise(
        parts(_solve(operator, (root * problem.mean).numpy(), problem.radius))
    )
    return (cube[problem.synthesis.pixels] * problem.unit).T.reshape(scan.shape).numpy()
