import re
from dataclasses import replace

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from spgl1 import spg_bpdn

from spfti_torch import (
    InputError,
    ReconstructionWarning,
    load_acquisition,
    reconstruct,
    rsnr,
    simulate,
    synthetic_cube,
)
from spfti_torch.core.folding import fold
from spfti_torch.methods.bpdn import driver
from spfti_torch.methods.bpdn.certificate import polished
from spfti_torch.methods.bpdn.problem import Problem, l1_norm
from spfti_torch.methods.bpdn.splitting import Splitting
from spfti_torch.sampling.densities import DENSITIES
from spfti_torch.theory.sparsity import ranked_support, sparse_cube


def small(interferogram="real", snr=20, shape=(8, 4), **options):
    cube = synthetic_cube(*shape, seed=3)
    return simulate(cube, **{"ratio": 0.4, "snr": snr, "interferogram": interferogram} | options)


def check_certificate(acquisition, result, optimum):
    """Everything is recomputed from the cube alone."""
    figures, settings = result.diagnostics, result.settings
    l1 = np.abs(oracles.analysis(result.cube, settings["wavelet"])).sum()
    residual = oracles.residual(acquisition, result.cube, settings["weighting"])
    rounding = 1e-11 * oracles.residual(acquisition, 0 * result.cube, settings["weighting"])
    assert residual <= (figures["epsilon"] or rounding)
    assert (figures["l1"], figures["residual"]) == pytest.approx((l1, residual), abs=rounding)
    assert -1e-6 <= 1 - optimum / l1 <= figures["gap"] + 1e-6


@pytest.mark.parametrize("interferogram", ["real", "complex"])
@pytest.mark.parametrize("weighting", ["noise", "density"])
@pytest.mark.parametrize(
    "options",
    [{}, {"wavelet": "db2"}, {"wavelet": "coif1", "nonnegative": True}, {"nonnegative": True}],
)
def test_optimum_matches_cvxpy(interferogram, weighting, options):
    acquisition = small(interferogram)
    result = reconstruct(acquisition, "bpdn", weighting=weighting, tolerance=1e-5, **options)
    optimum = oracles.optimal_l1(acquisition, result.diagnostics["epsilon"], weighting, **options)
    check_certificate(acquisition, result, optimum)
    assert result.diagnostics["gap"] <= 1e-5
    assert (result.cube.min() >= 0) == options.get("nonnegative", False)


@pytest.mark.parametrize("options", [{}, {"wavelet": "sym4"}, {"nonnegative": True}])
def test_separate_levels_and_sparse_products_match_cvxpy(options):
    acquisition = small(shape=(4, 16), ratio=0.08)
    result = reconstruct(acquisition, "bpdn", tolerance=2e-6 if not options else 1e-3, **options)
    optimum = oracles.optimal_l1(acquisition, result.diagnostics["epsilon"], **options)
    check_certificate(acquisition, result, optimum)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_dual_point_is_scaled_level_by_level_unless_the_cube_is_nonnegative(nonnegative):
    acquisition = small(shape=(4, 16), ratio=0.08)
    folded, device = fold(acquisition), torch.device("cpu")
    problem = Problem.of(folded, 0.0, "haar", device)
    y = problem.mean.clone()
    y[problem.slots[-1]] *= 500
    v = torch.ones(256, 4, dtype=torch.float64) if nonnegative else None
    peaks = [float(pull.abs().max()) for pull in problem.correlate(y, v)]
    parts = [float(problem.mean[at] @ y[at]) for at in problem.slots]
    # With `v`, one factor must serve all levels: only then does the scaled `v` stay nonnegative.
    scaled = np.divide(parts, max(peaks) if nonnegative else peaks)
    assert next(polished(problem, y, v))[0] == pytest.approx(scaled.sum())
    assert max(peaks) > 2 * min(peaks) > 2


def test_the_norm_and_residual_of_a_large_image_are_those_of_its_cube():
    acquisition = small(shape=(2, 256), ratio=0.05)
    result = reconstruct(acquisition, "bpdn", tolerance=0.01)
    hadamard, fringes = oracles.paley(256), oracles.fringes(acquisition.opd, 2, "real")
    patterns = (hadamard @ result.cube @ hadamard)[:, acquisition.row, acquisition.col]
    residual = np.linalg.norm(acquisition.value - np.sum(fringes * patterns.T, axis=1))
    assert result.diagnostics["residual"] == pytest.approx(residual)
    assert result.diagnostics["l1"] == pytest.approx(np.abs(oracles.analysis(result.cube)).sum())


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"weighting": "density"}])
def test_working_sets_change_no_optimum(monkeypatch, options):
    monkeypatch.setattr("spfti_torch.methods.bpdn.splitting._LEAST_SIZE", 0)
    monkeypatch.setattr("spfti_torch.methods.bpdn.splitting._MOST_FILL", 1)
    acquisition = small(shape=(16, 8), ratio=0.08)
    result = reconstruct(acquisition, "bpdn", tolerance=1e-4, **options)
    assert result.diagnostics["converged"]
    optimum = oracles.optimal_l1(acquisition, result.diagnostics["epsilon"], **options)
    check_certificate(acquisition, result, optimum)


@pytest.mark.parametrize(("bands", "side"), [(2, 1), (4, 2), (64, 32), (512, 4), (2, 128)])
def test_a_problems_synthesis_is_haars_and_agrees_with_its_sensing(bands, side):
    cube = np.random.default_rng(0).standard_normal((bands, side, side))
    scan = simulate(cube, ratio=0.5, snr=np.inf, density="uniform")
    problem = Problem.of(fold(scan), 0.0, "haar", torch.device("cpu"))
    voxels = torch.empty(side**2, bands, dtype=torch.float64)
    voxels[problem.synthesis.pixels] = torch.tensor(cube).flatten(1).T
    x = problem.analyse(voxels)
    np.testing.assert_allclose(
        np.sort(torch.cat(x)), np.sort(oracles.analysis(cube), None), atol=1e-9
    )
    np.testing.assert_allclose(problem.measure(x), problem.mean * problem.unit, atol=1e-5)
    np.testing.assert_allclose(problem.synthesise(x), voxels, atol=1e-12)


def test_a_nonnegative_solve_takes_a_few_hundred_iterations():
    acquisition = simulate(synthetic_cube(64, 32, seed=1, dyes=3), ratio=0.15)
    figures = reconstruct(acquisition, "bpdn", nonnegative=True, max_iterations=650).diagnostics
    assert figures["converged"]


@pytest.mark.parametrize(("upper", "longer"), [(1.0, True), (1.5, False)])
def test_the_nonnegative_step_is_shortened_only_for_what_the_constraints_miss(upper, longer):
    # A feasible cube far above the optimum, as where no reading fixes its level, needs long steps.
    problem = Problem.of(fold(small()), 1.0, "haar", torch.device("cpu"))
    state = Splitting(problem, nonnegative=True)
    state.x = problem.analyse(torch.ones_like(state.v))
    driver._balance(state, upper * l1_norm(state.x), gap=0.5)
    assert (state.stride > 1) == longer


def test_spgl1_finds_the_same_norm():
    acquisition = small()
    figures = reconstruct(acquisition, "bpdn", tolerance=1e-6).diagnostics
    matrix, value = oracles.real_system(acquisition)
    matrix = matrix @ oracles.synthesis_matrix(acquisition.shape)
    x = spg_bpdn(matrix, value, figures["epsilon"], opt_tol=1e-7, iter_lim=20_000)[0]
    assert np.abs(x).sum() == pytest.approx(figures["l1"], 1e-4)


@pytest.mark.parametrize("interferogram", ["real", "complex"])
def test_conformance(data, interferogram):
    acquisition = load_acquisition(data / "conformance" / f"{interferogram}.npz")
    expected = np.load(data / "conformance" / f"{interferogram}_expected.npz")
    options = {"weighting": "density", "epsilon": float(expected["epsilon"]), "tolerance": 1e-6}
    check_certificate(
        acquisition, reconstruct(acquisition, "bpdn", **options), expected["optimal_l1"]
    )


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}])
@pytest.mark.parametrize("iterations", [1, 9, 20])
def test_a_solve_that_is_cut_short_is_feasible_loud_and_honest(options, iterations):
    acquisition = small()
    with pytest.warns(ReconstructionWarning, match="did not converge"):
        result = reconstruct(
            acquisition, "bpdn", max_iterations=iterations, tolerance=1e-6, **options
        )
    assert (result.diagnostics["converged"], result.diagnostics["iterations"]) == (
        False,
        iterations,
    )
    optimum = oracles.optimal_l1(acquisition, result.diagnostics["epsilon"], **options)
    check_certificate(acquisition, result, optimum)


@given(st.integers(0, 999), st.sampled_from(DENSITIES), st.floats(0.02, 2), st.floats(0, 60))
def test_every_solve_converges_inside_epsilon(seed, density, ratio, snr):
    acquisition = small(snr=snr, ratio=ratio, seed=seed, density=density)
    matrix, value = oracles.real_system(acquisition)
    least = np.linalg.norm(value - matrix @ np.linalg.lstsq(matrix, value)[0])
    epsilon = min(np.hypot(least, acquisition.sigma), 0.99 * np.linalg.norm(value) + 0.01 * least)
    result = reconstruct(acquisition, "bpdn", epsilon=epsilon)
    assert result.diagnostics["converged"]
    assert oracles.residual(acquisition, result.cube) <= epsilon


def test_basis_pursuit_matches_cvxpy():
    acquisition = small(snr=np.inf)
    result = reconstruct(acquisition, "bpdn", epsilon=0, tolerance=1e-5)
    check_certificate(acquisition, result, oracles.optimal_l1(acquisition, 0))


def test_basis_pursuit_recovers_a_sparse_cube():
    order, signs = ranked_support((16, 16, 16), "cells", np.random.default_rng(0))
    cube = sparse_cube((16, 16, 16), order[:20], signs[:20])
    result = reconstruct(simulate(cube, ratio=0.3, snr=np.inf), "bpdn", tolerance=1e-7)
    assert rsnr(cube, result.cube) > 100


@pytest.mark.parametrize("ratio", [0.25, 0.5, 2])
def test_basis_pursuit_converges_where_most_readings_are_zero(ratio):
    order, signs = ranked_support((8, 8, 8), "cells", np.random.default_rng(0))
    cube = sparse_cube((8, 8, 8), order[:8], signs[:8])
    acquisition = simulate(cube, ratio=ratio, snr=np.inf, density="uniform")
    result = reconstruct(acquisition, "bpdn", max_iterations=2000)
    check_certificate(acquisition, result, oracles.optimal_l1(acquisition, 0))
    assert result.diagnostics["converged"]


@pytest.mark.parametrize("weighting", ["noise", "density"])
def test_a_few_huge_coefficients_over_faint_noise_converge(weighting):
    order, signs = ranked_support((32, 16, 16), "cells", np.random.default_rng(1))
    acquisition = simulate(sparse_cube((32, 16, 16), order[:17], signs[:17]), ratio=1, snr=40)
    result = reconstruct(acquisition, "bpdn", weighting=weighting, max_iterations=400)
    assert result.diagnostics["converged"]


def test_nonnegative_basis_pursuit_matches_cvxpy():
    acquisition = small(snr=np.inf)
    result = reconstruct(acquisition, "bpdn", nonnegative=True)
    optimum = oracles.optimal_l1(acquisition, 0, nonnegative=True)
    assert result.diagnostics["l1"] == pytest.approx(optimum, 1e-3)
    assert oracles.residual(acquisition, result.cube) < 2e-7 * np.linalg.norm(acquisition.value)


def test_a_large_epsilon_gives_zero():
    acquisition = small()
    with pytest.warns(ReconstructionWarning, match="the cube is zero"):
        result = reconstruct(acquisition, "bpdn", epsilon=np.linalg.norm(acquisition.value))
    assert result.diagnostics["converged"]
    assert not result.cube.any()


def test_an_infeasible_epsilon_is_refused_with_the_smallest_feasible_one():
    acquisition = small()
    with pytest.raises(InputError, match="smallest feasible epsilon") as refusal:
        reconstruct(acquisition, "bpdn", epsilon=0)
    least = float(re.findall(r"[\d.]+$", str(refusal.value))[0])
    matrix, value = oracles.real_system(acquisition)
    assert least == pytest.approx(
        np.linalg.norm(value - matrix @ np.linalg.lstsq(matrix, value)[0])
    )
    assert reconstruct(acquisition, "bpdn", epsilon=least).diagnostics["residual"] <= least


def test_negative_light_has_no_nonnegative_cube():
    acquisition = small()
    with pytest.raises(InputError, match="no nonnegative cube"):
        reconstruct(replace(acquisition, value=-acquisition.value), "bpdn", nonnegative=True)


def test_weighting_density_needs_probabilities():
    with pytest.raises(InputError, match="probability"):
        reconstruct(replace(small(), probability=None), "bpdn", weighting="density")


def test_progress_hears_of_every_iteration():
    heard = []
    result = reconstruct(small(), "bpdn", progress=lambda iteration, gap: heard.append(iteration))
    assert heard == list(range(1, result.diagnostics["iterations"] + 1))
