"""The method `ista`."""

from functools import partial

import numpy as np

from ..acquisition import Acquisition
from ..arrays import Array
from ..bases import haar_matrix, hadamard_2d
from ..methods import Solver
from ..noise import find_noise, fold_by_precision
from ..options import Options
from ..result import Reconstruction, rescaled
from ..subbands import between_bases
from .ista_blocks import walk
from .runtime import Model, load_model


def prepare(options: Options) -> Solver:
    return partial(_reconstruct, load_model("ista", options), options)


def _single(array: Array) -> Array:
    return array.astype(np.float32)


def _reconstruct(model: Model, options: Options, acquisition: Acquisition) -> Reconstruction:
    noise = find_noise(acquisition, options.sigma)
    folded, scale = fold_by_precision(acquisition, noise)
    bands, side, _ = folded.shape
    mean, weight = folded.by_pattern(folded.mean), folded.by_pattern(folded.weight)
    coefficients = np.empty_like(mean)
    for patterns, block in walk(model.run, mean[None], weight[None], folded.interferogram, _single):
        coefficients[patterns] = block[0]
    spectra = _single(haar_matrix(bands)).T @ between_bases(coefficients, side).T
    return Reconstruction(
        cube=rescaled(hadamard_2d(spectra.reshape(folded.shape)), scale),
        diagnostics=noise.diagnostics,
        warnings=noise.warnings,
        settings=model.settings,
    )
