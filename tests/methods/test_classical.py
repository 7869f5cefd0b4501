"""The penalised methods, against CVXPY on dense matrices."""

import subprocess
import sys

import cvxpy
import numpy as np
import oracles
import pytest

from spfti_torch import (
    ReconstructionWarning,
    reconstruct,
    rsnr,
    save_acquisition,
    simulate,
    synthetic_cube,
)
from spfti_torch.core.subbands import level_slices, pattern_order
from spfti_torch.methods.lowrank.variation import Variation, colour_metric
from spfti_torch.subspace.images import posterior

PENALISED = ["fista", "tv", "lowrank-tv"]
EXACTLY = {"tolerance": 1e-6, "calibrate": "off"}


def differences(*shape):
    """Forward differences along each axis, as matrices on flat arrays, with 0 at the far edge."""
    unit = np.eye(np.prod(shape)).reshape(*shape, -1)
    steps = [np.diff(unit, axis=n, append=unit.take([-1], n)) for n in range(len(shape))]
    return [step.reshape(-1, unit.shape[-1]) for step in steps]


@pytest.mark.parametrize("interferogram", ["real", "complex"])
@pytest.mark.parametrize("weight", [None, 0.05])
@pytest.mark.parametrize("method", ["fista", "tv"])
def test_the_optimum_is_cvxpys(method, weight, interferogram):
    scan = simulate(synthetic_cube(8, 4, seed=3), ratio=0.4, interferogram=interferogram)
    result = reconstruct(scan, method, weight=weight, **EXACTLY)
    (matrix, value), x = oracles.real_system(scan), cvxpy.Variable(128, nonneg=method == "tv")
    penalty = cvxpy.norm1(oracles.synthesis_matrix(scan.shape).T @ x)
    if method == "tv":
        penalty = cvxpy.sum(cvxpy.norm(cvxpy.vstack([d @ x for d in differences(8, 4, 4)]), 2, 0))
    variance = scan.sigma**2 / (1 + (interferogram == "complex"))
    misfit = cvxpy.sum_squares(matrix @ x - value) / variance / 2
    objective = misfit + (weight or result.diagnostics["weight"]) * penalty
    best = cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL)
    x.value = result.cube.ravel()
    assert objective.value == pytest.approx(best, rel=2e-4)


def test_the_images_total_variation_is_cvxpys():
    rng = np.random.default_rng(0)
    tables = rng.standard_normal((16, 2, 3)) * (rng.random((16, 1, 3)) < 0.5)
    values, folded = 3 * rng.standard_normal((16, 3)), rng.standard_normal((2, 5))
    prior = np.array([[[2, 0.5], [0.5, 0.4]]]) / [[[1]], [[3]], [[9]]]
    normal, moment = (
        np.einsum("prm,psm->rsp", tables, tables),
        np.einsum("prm,pm->rp", tables, values),
    )
    images = posterior(normal, moment, level_slices(4), prior)
    found = Variation(0.7, 1e-9, 20_000, np.inf)(images, prior, folded)

    x, hadamard = cvxpy.Variable((2, 16)), np.kron(*[oracles.paley(4)] * 2)[pattern_order(4)]
    down, across = (colour_metric(prior, folded)[0] @ x @ hadamard @ d.T for d in differences(4, 4))
    objective = sum(
        cvxpy.sum_squares(x[:, p] @ tables[p] - values[p]) / 2
        + 0.7 * cvxpy.normNuc(cvxpy.vstack([down[:, p], across[:, p]]))
        for p in range(16)
    )
    best = cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL)
    x.value = found
    assert objective.value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("method", PENALISED)
def test_the_chosen_weight_is_near_the_best_and_can_be_given_back(cube, acquisition, method):
    result = reconstruct(acquisition, method)
    weight, own = result.diagnostics["weight"], rsnr(cube, result.cube)
    low, same, high = (
        reconstruct(acquisition, method, weight=f * weight).cube for f in (0.2, 1, 5)
    )
    assert own > max(rsnr(cube, low), rsnr(cube, high)) - 0.3
    assert rsnr(result.cube, same) > own + 15
    assert rsnr(cube, high) < own - 0.5


@pytest.mark.parametrize("method", PENALISED)
def test_stopping_early_is_a_warning(acquisition, method):
    with pytest.warns(ReconstructionWarning, match=f"{method} did not converge: after 10 "):
        result = reconstruct(acquisition, method, max_iterations=10, tolerance=1e-9)
    assert not result.diagnostics["converged"]


def test_lowrank_tv_maps_dyes_with_no_torch_and_no_weights(tmp_path):
    dyes = ["acridine orange", "TetraSpeck blue"]
    cube = synthetic_cube(128, 16, seed=7, dyes=dyes)
    save_acquisition(scan := simulate(cube, ratio=0.1, density="designed"), tmp_path / "a.npz")
    result = reconstruct(scan, "lowrank-tv", dyes="auto", error_map=True)
    assert len(result.abundances) == 2
    assert result.diagnostics["estimated_rsnr"] == pytest.approx(rsnr(cube, result.cube), abs=4)
    program = """if True:
        import sys
        from spfti_torch import reconstruct
        reconstruct("a.npz", "lowrank-tv", dyes="auto")
        sys.exit(bool({"torch", "onnxruntime"} & sys.modules.keys()))"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
