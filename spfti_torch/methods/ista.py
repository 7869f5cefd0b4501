"""The method `ista`. `graphs/ista.py` has the algorithm."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.diagnostics import joined
from ..core.folding import Folded
from ..core.noise import find_noise, fold_by_precision
from ..core.result import rescaled
from ..core.threads import one_blas_thread
from ..graphs.earlier.levels import walk
from ..graphs.scales import coarse_to_fine
from ..instrument.acquisition import Acquisition
from ..reconstruction import Reconstruction
from .options import Options
from .runtime import Runtime, load_runtime
from .table import Solver

# How the graph of each checkpoint version is called.
WALKS: dict[int, Callable[..., Any]] = {1: walk, 2: coarse_to_fine}


def prepare(options: Options) -> Solver:
    return partial(_reconstruct, load_runtime("ista", options))


def _single(array: Array) -> Array:
    return array.astype(np.float32)


def _reconstruct(runtime: Runtime, acquisition: Acquisition) -> Reconstruction:
    noise = find_noise(acquisition)
    folded, scale = fold_by_precision(acquisition, noise)
    return Reconstruction(
        cube=rescaled(solve_folded(runtime, folded), scale),
        diagnostics=joined(noise.diagnostics),
        warnings=noise.warnings,
        settings=runtime.settings,
    )


def solve_folded(runtime: Runtime, folded: Folded) -> Array:
    """Run the ISTA network and return its cube. The weights of `folded` must be precisions."""
    bands, side, _ = folded.shape
    grids = (
        folded.by_pattern(v).reshape(1, side, side, bands) for v in (folded.mean, folded.weight)
    )
    with one_blas_thread():
        cube = WALKS[runtime.version](runtime.run, *grids, folded.interferogram, _single)
    return np.ascontiguousarray(cube[0].transpose(2, 0, 1))
