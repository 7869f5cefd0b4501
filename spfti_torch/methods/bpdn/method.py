"""Basis pursuit denoising, solved to a certified relative duality gap."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from ...core.arrays import Array
from ...core.bases import check_wavelet
from ...core.diagnostics import joined
from ...core.errors import InputError
from ...core.folding import Folded, fold
from ...core.noise import Noise, find_noise, noise_bound
from ...core.ranking import Grave
from ...core.threads import one_blas_thread
from ...instrument.acquisition import Acquisition
from ...operators.devices import find_device
from ...reconstruction import Reconstruction
from ..options import Options
from ..table import Solver
from .driver import Driver
from .problem import Problem

# The relative rounding error of each difference in `Folded.floor`, which sums their squares.
_ROUNDING = 1e-13


def prepare(options: Options) -> Solver:
    check_wavelet(options.wavelet)
    find_device(options.device, double=True)
    return partial(bpdn, options=options)


def _squared_weights(acquisition: Acquisition, weighting: str) -> Array | None:
    if weighting == "noise":
        return None
    if acquisition.probability is None:
        raise InputError("weighting density needs the field probability, which is missing")
    return 1 / acquisition.probability


def bpdn(acquisition: Acquisition, options: Options) -> Reconstruction:
    weights = _squared_weights(acquisition, options.weighting)
    folded = fold(acquisition, weights)
    noise: Noise | None = None
    if (epsilon := options.epsilon) is None:
        noise = find_noise(acquisition)
        epsilon = noise_bound(acquisition, noise, weights)
    warnings = list(noise.warnings if noise else ())
    least = math.sqrt(folded.floor)
    everything = math.sqrt(folded.floor + np.sum(folded.weight * folded.mean**2))
    if epsilon < least - _ROUNDING * everything:
        raise InputError(_infeasible(epsilon, least, noise))

    radius = math.sqrt(max(epsilon - least, 0) * (epsilon + least))
    cube, figures = solve_folded(folded, radius if radius > _ROUNDING * everything else 0, options)
    if figures["l1"] == 0 and folded.mean.any():
        warnings.append(
            Grave("the cube is zero: epsilon is so large that it covers all the readings.")
        )
    converged = figures["gap"] <= options.tolerance
    if not converged:
        warnings.append(
            f"BPDN did not converge: after {figures['iterations']} iterations its gap is "
            f"{figures['gap']:.1e}, above the tolerance of {options.tolerance:g}. The cube is "
            "feasible but not optimal. Allow more iterations or time, or a larger tolerance."
        )
    names = ("weighting", "tolerance", "wavelet", "nonnegative")
    return Reconstruction(
        cube=cube,
        diagnostics=joined(
            figures
            | {"epsilon": float(epsilon), "converged": converged}
            | (noise.diagnostics if noise else {})
        ),
        warnings=tuple(warnings),
        settings={name: getattr(options, name) for name in names} | {"epsilon": float(epsilon)},
    )


def _infeasible(epsilon: float, least: float, noise: Noise | None) -> str:
    cause = "" if noise is None else f" (from sigma {noise.rms:.6g}, which looks too small)"
    # Rounded up, so that the printed value can be given back.
    return (
        f"epsilon {epsilon:.6g}{cause} is infeasible: repeated readings disagree by more than "
        f"that. The smallest feasible epsilon is {least * (1 + 1e-8):.9g}"
    )


@torch.inference_mode()
def solve_folded(folded: Folded, radius: float, options: Options) -> tuple[Array, dict[str, Any]]:
    """Solve BPDN, and return the cube and its diagnostics. `radius²` is `ε² − folded.floor`."""
    energy = float(np.sum(folded.weight * folded.mean**2))
    if math.sqrt(energy) * (1 - _ROUNDING) <= radius:
        residual = math.sqrt(energy + folded.floor)
        return np.zeros(folded.shape), {
            "iterations": 0,
            "residual": residual,
            "gap": 0.0,
            "l1": 0.0,
        }
    # NumPy's idle threads would spin on torch's cores for a tenth of a second.
    with one_blas_thread():
        problem = Problem.of(folded, radius, options.wavelet, torch.device(options.device))
    driver = Driver(problem, options, folded.floor)
    best = driver.run()
    cube = best.problem.synthesise(best.x).mul_(problem.unit)
    if options.nonnegative:
        cube.relu_()  # Rounding alone is below 0.
    return cube.index_select(0, problem.synthesis.pixels).T.contiguous().view(
        folded.shape
    ).cpu().numpy(), {
        "iterations": driver.iterations,
        "residual": math.hypot(best.residual * problem.residual_unit, math.sqrt(folded.floor)),
        "gap": driver.gap,
        "l1": best.l1 * problem.unit,
    }
