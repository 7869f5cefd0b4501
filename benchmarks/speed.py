"""Every solver side by side on the reference case, in one process."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from spgl1 import spg_bpdn
from threadpoolctl import threadpool_limits

from spfti_torch import Acquisition, rsnr, simulate
from spfti_torch.arrays import Array
from spfti_torch.folding import fold
from spfti_torch.methods import prepare
from spfti_torch.noise import find_noise, noise_bound
from spfti_torch.simulation.instrument import noiseless_values
from spfti_torch.solvers.problem import Problem
from spfti_torch.theory.sparsity import analyse

from .data import benchmark_cube
from .measuring import median_seconds, peak_megabytes, show


def spgl1(acquisition: Acquisition, epsilon: float) -> Array:
    """With its default tolerances, on our folded and fused operators and data of unit scale."""
    folded = fold(acquisition)
    problem = Problem.of(folded, (epsilon**2 - folded.floor) ** 0.5, "haar", torch.device("cpu"))
    root, shapes = problem.weight.sqrt(), [block.zeros().shape for block in problem.blocks]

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
        x = spg_bpdn(operator, (root * problem.mean).numpy(), problem.radius)[0]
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


def main() -> None:
    cube = benchmark_cube("synthetic")
    acquisition = simulate(cube)
    epsilon = noise_bound(acquisition, find_noise(acquisition), None)
    solvers = {
        "BPDN, gap 1e-3": prepare("bpdn"),
        "BPDN, gap 1e-4": prepare("bpdn", tolerance=1e-4),
        **{
            f"{method}, {backend}": prepare(method, backend=backend)
            for method in ("ista", "lowrank")
            for backend in ("onnx", "torch")
        },
    }
    works: dict[str, Callable[[], Array]] = {
        name: partial(lambda solve: solve(acquisition).cube, solver)
        for name, solver in solvers.items()
    }
    works["spgl1"] = partial(spgl1, acquisition, epsilon)
    optimum = prepare("bpdn", tolerance=1e-6)(acquisition).diagnostics["l1"]
    rows, slots = [], (acquisition.opd, acquisition.row, acquisition.col)
    for name, work in works.items():
        memory = peak_megabytes(work)
        seconds, found = median_seconds(work, 3 if name == "spgl1" else 9)
        residual = np.linalg.norm(acquisition.value - noiseless_values(found, "real", *slots))
        excess = np.abs(analyse(found)).sum() / optimum - 1
        figures = f"{excess:+.1e}", f"{residual / epsilon:.5f}", f"{rsnr(cube, found):.2f}"
        rows.append([name, f"{seconds:.3f}", f"{memory:.0f}", *figures])
    passes = floor(*cube.shape[:2])
    seconds, _ = median_seconds(lambda: [passes() for _ in range(20)], 5)
    rows.append(["floor: one dense pass each way", f"{seconds / 20:.4f}", "", "", "", ""])
    header = ["Solver", "Time (s)", "Peak (MB)", "ℓ1 over optimum", "Residual / ε", "RSNR (dB)"]
    show("The reference case", header, rows)
