"""The benchmark cubes, which live outside the repository."""

import os
import sys
from pathlib import Path

import numpy as np

from spfti_torch import rsnr, simulate
from spfti_torch.core.arrays import Array
from spfti_torch.methods.table import Solver

DATA = Path(os.environ.get("SPFTI_DATA", Path(__file__).parents[2] / "shared" / "data"))
CUBES = ("synthetic", "ht29", "fly", "jump", "five_dyes", "drifting_line")
MICROGRAPHS = ("ht29", "fly", "jump")


def benchmark_cube(name: str) -> Array:
    path = DATA / "benchmark" / f"{name}.npz"
    if not path.is_file():
        sys.exit(f"{path} is absent; point SPFTI_DATA at the external data folder")
    with np.load(path) as archive:
        return np.asarray(archive["cube"])


def mean_rsnr(solver: Solver, name: str, ratio: float, draws: int = 3) -> float:
    """At SNR 20 dB, over the seeds from 0."""
    cube = benchmark_cube(name)
    cubes = (solver(simulate(cube, ratio=ratio, seed=seed)).cube for seed in range(draws))
    return float(np.mean([rsnr(cube, found) for found in cubes]))
