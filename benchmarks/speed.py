"""Every solver side by side on the reference case, in one process."""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from spgl1 import spg_bpdn
from threadpoolctl import threadpool_limits

from spfti_torch import Acquisition, rsnr, simulate
from spfti_torch.core.arrays import Array
from spfti_torch.core.folding import fold
from spfti_torch.core.noise import find_noise, noise_bound
from spfti_torch.methods.bpdn.problem import Problem
from spfti_torch.methods.options import WEIGHTINGS
from spfti_torch.methods.table import Solver, prepare
from spfti_torch.simulation.ideal import noiseless_values
from spfti_torch.theory.sparsity import analyse

from .data import benchmark_cube
from .measuring import median_seconds, peak_megabytes, show

# Only weighting `noise` gets this far: its repeats condition the problem badly for spgl1.
SPGL1_ITERATIONS = 150


def spgl1(acquisition: Acquisition, weights: Array | None, epsilon: float) -> Array:
    """With its default tolerances, on our folded and fused operators and data of unit scale."""
    folded = fold(acquisition, weights)
    problem = Problem.of(folded, (epsilon**2 - folded.floor) ** 0.5, "haar", torch.device("cpu"))
    root, shapes = problem.weight.sqrt(), [len(level) for level in problem.levels]

    def parts(x: Array) -> list[torch.Tensor]:
        pieces = torch.split(torch.from_numpy(x), [shape.numel() for shape in shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def adjoint(y: Array) -> Array:
        return torch.cat(
            [p.view(-1) for p in problem.correlate(root * torch.from_numpy(y))]
        ).numpy()

    size = (len(root), int(np.prod(folded.shape)))
    operator = LinearOperator(
        size, lambda x: (root * problem.measure(parts(x))).numpy(), adjoint, dtype=float
    )
    # NumPy's idle threads would take the cores from torch's, and slow spgl1 down.
    with threadpool_limits(1, "blas"):
        x = spg_bpdn(
            operator, (root * problem.mean).numpy(), problem.radius, iter_lim=SPGL1_ITERATIONS
        )[0]
    return (problem.synthesise(parts(x)) * problem.unit).T.reshape(folded.shape).numpy()


def floor(bands: int, side: int) -> Callable[[], None]:
    """The dense float32 products of one forward and one adjoint pass."""
    x, spectral, hadamard = (
        torch.rand(bands, side, side),
        torch.rand(bands, bands),
        torch.rand(side, side),
    )

    def passes() -> None:
        for matrix in (spectral, spectral.T):
            torch.mm(matrix, (hadamard @ (x @ hadamard)).flatten(1))

    return passes


@cache
def _optimum(acquisition: Acquisition, weighting: str) -> dict[str, Any]:
    return prepare("bpdn", weighting=weighting, tolerance=1e-6)(acquisition).diagnostics


def _row(
    name: str, work: Callable[[], Array], cube: Array, acquisition: Acquisition, weighting: str
) -> list[str]:
    exact = _optimum(acquisition, weighting)
    if name.startswith("spgl1"):  # One run is long enough to time, and to watch meanwhile.
        runs: list[tuple[float, Array]] = []
        memory = peak_megabytes(lambda: runs.append(median_seconds(work, 1)), 0.05)
        seconds, found = runs[0]
    else:
        memory = peak_megabytes(work)
        seconds, found = median_seconds(work, 9)
    slots, weights = (
        (acquisition.opd, acquisition.row, acquisition.col),
        _weights(acquisition, weighting),
    )
    squares = (acquisition.value - noiseless_values(found, "real", *slots)) ** 2
    residual = np.sqrt(np.sum(squares if weights is None else weights * squares)) / exact["epsilon"]
    excess = np.abs(analyse(found)).sum() / exact["l1"] - 1
    figures = f"{excess:+.1e}", f"{residual:.5f}", f"{rsnr(cube, found):.2f}"
    return [name, f"{seconds:.3f}", f"{memory:.0f}", *figures]


def _weights(acquisition: Acquisition, weighting: str) -> Array | None:
    assert acquisition.probability is not None
    return 1 / acquisition.probability if weighting == "density" else None


def main() -> None:
    cube = benchmark_cube("synthetic")
    acquisition = simulate(cube)
    rows: list[list[str]] = []

    def add(name: str, weighting: str, solver: Solver) -> None:
        rows.append(_row(name, lambda: solver(acquisition).cube, cube, acquisition, weighting))

    for method, backend in itertools.product(("ista", "lowrank"), ("onnx", "torch")):
        add(f"{method}, {backend}", "noise", prepare(method, backend=backend))
    for weighting, tolerance in itertools.product(WEIGHTINGS, (1e-3, 1e-4)):
        solver = prepare("bpdn", weighting=weighting, tolerance=tolerance)
        add(f"bpdn, {weighting}, gap {tolerance:g}", weighting, solver)
    for weighting in WEIGHTINGS:
        weights = _weights(acquisition, weighting)
        epsilon = noise_bound(acquisition, find_noise(acquisition), weights)
        work = partial(spgl1, acquisition, weights, epsilon)
        rows.append(_row(f"spgl1, {weighting}", work, cube, acquisition, weighting))
    passes = floor(*cube.shape[:2])
    seconds, _ = median_seconds(lambda: [passes() for _ in range(20)], 5)
    rows.append(["floor: one dense pass each way", f"{seconds / 20:.4f}", "", "", "", ""])
    header = ["Solver", "Time (s)", "Peak (MB)", "ℓ1 over optimum", "Residual / ε", "RSNR (dB)"]
    show("The reference case", header, rows)
