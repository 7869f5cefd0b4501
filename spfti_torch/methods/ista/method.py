"""The method `ista`."""

from functools import partial

import numpy as np

from ...core.arrays import Array
from ...core.bases import haar_matrix, hadamard_2d
from ...core.folding import Folded
from ...core.noise import find_noise, fold_by_precision
from ...core.result import Reconstruction, rescaled
from ...core.subbands import between_bases
from ...core.threads import one_blas_thread
from ...instrument.acquisition import Acquisition
from ..options import Options
from ..runtime import Run, Runtime, load_runtime
from ..table import Solver
from .levels import walk


def prepare(options: Options) -> Solver:
    return partial(_reconstruct, load_runtime("ista", options))


def _single(array: Array) -> Array:
    return array.astype(np.float32)


def _reconstruct(runtime: Runtime, acquisition: Acquisition) -> Reconstruction:
    noise = find_noise(acquisition)
    folded, scale = fold_by_precision(acquisition, noise)
    return Reconstruction(
        cube=rescaled(solve_folded(runtime.run, folded), scale),
        diagnostics=noise.diagnostics,
        warnings=noise.warnings,
        settings=runtime.settings,
    )


def solve_folded(graph: Run, folded: Folded) -> Array:
    """The cube, for weights that are precisions."""
    bands, side, _ = folded.shape
    mean, weight = folded.by_pattern(folded.mean), folded.by_pattern(folded.weight)
    coefficients = np.empty_like(mean)
    with one_blas_thread():
        for patterns, level in walk(graph, mean[None], weight[None], folded.interferogram, _single):
            coefficients[patterns] = level[0]
    spectra = _single(haar_matrix(bands)).T @ between_bases(coefficients, side).T
    return hadamard_2d(spectra.reshape(folded.shape))
