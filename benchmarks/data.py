"""The benchmark cubes, which live outside the repository."""

import os
import sys
from pathlib import Path

import numpy as np

from spfti_torch.arrays import Array

DATA = Path(os.environ.get("SPFTI_DATA", Path(__file__).parents[2] / "shared" / "data"))
CUBES = ("synthetic", "ht29", "fly", "jump", "five_dyes", "drifting_line")


def benchmark_cube(name: str) -> Array:
    path = DATA / "benchmark" / f"{name}.npz"
    if not path.is_file():
        sys.exit(f"{path} is absent; point SPFTI_DATA at the external data folder")
    with np.load(path) as archive:
        return np.asarray(archive["cube"])
