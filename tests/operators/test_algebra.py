"""Shapes, `.T`, `@`, the adapters, and the folded operators."""

import copy
import sys
import types

import numpy as np
import oracles
import pytest
import torch
from scipy.sparse.linalg import lsqr

from spfti_torch import InputError, reconstruct, simulate, synthetic_cube
from spfti_torch import operators as ops
from spfti_torch.core.bases import hadamard_2d, spectral_matrix
from spfti_torch.core.folding import fold
from spfti_torch.core.subbands import between_bases
from spfti_torch.operators.working import Working

MODELS = ["real", "complex"]


def scan(interferogram="real", shape=(8, 4), ratio=0.6):
    return simulate(synthetic_cube(*shape), ratio=ratio, interferogram=interferogram)


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("interferogram", MODELS)
def test_the_product_of_the_parts_is_the_dense_matrix(interferogram):
    acquisition, x = scan(interferogram), normal(8, 4, 4)
    scanner = ops.Restriction(acquisition) @ ops.Interferometer(8, interferogram)
    product = scanner @ ops.Hadamard(4) @ (ops.SpectralHaar(8) @ ops.SpatialHaar(4)).T
    matrix = oracles.sensing_matrix(acquisition) @ oracles.synthesis_matrix((8, 4, 4))
    assert (product.input_shape, product.output_shape) == ((8, 4, 4), (len(acquisition),))
    assert (product.T.input_shape, product.T.output_shape) == ((len(acquisition),), (8, 4, 4))
    np.testing.assert_allclose(y := product @ x, matrix @ x.numpy().ravel(), atol=1e-12)
    np.testing.assert_allclose(
        (product.T @ y).ravel(), (matrix.conj().T @ y.numpy()).real, atol=1e-12
    )
    np.testing.assert_allclose(product.T.T @ x, y)


def test_a_product_of_operators_that_do_not_fit_is_refused():
    with pytest.raises(InputError, match=r"\(4, 4\) does not fit an input of \(8, 8\)"):
        ops.Hadamard(8) @ ops.Hadamard(4)


def test_kronecker_is_numpys_and_its_tensors_can_be_learned():
    left, right, x = normal(2, 3).requires_grad_(), normal(5, 4).numpy(), normal(3, 4, 6)
    operator, dense = ops.Kronecker([left, right], trailing=1), np.kron(left.detach(), right)
    np.testing.assert_allclose(operator(x).detach().reshape(10, 6), dense @ x.view(12, 6).numpy())
    operator(x).sum().backward()
    np.testing.assert_allclose(left.grad[0], np.einsum("kj,ijt->i", right, x))
    assert ops.dot_test(ops.Kronecker([left.detach(), right], 1), x) < 1e-14


@pytest.mark.parametrize("interferogram", MODELS)
def test_scipy_solves_with_an_operator(interferogram):
    acquisition = scan(interferogram)
    flat, (matrix, value) = ops.Sensing(acquisition).to_scipy(), oracles.real_system(acquisition)
    matrix, value = matrix[: flat.shape[0]], value[: flat.shape[0]]
    np.testing.assert_allclose(flat @ np.eye(128), matrix, atol=1e-13)
    found = lsqr(flat, value, atol=1e-13, btol=1e-13)[0]
    np.testing.assert_allclose(found, np.linalg.pinv(matrix, 1e-9) @ value, atol=1e-7)


def test_scipy_needs_every_size():
    with pytest.raises(InputError, match="needs the sizes"):
        ops.SpectralHaar(8).to_scipy()
    assert ops.SpectralHaar(8).to_scipy((8, 2, 2)).shape == (32, 32)


def test_deepinv_inverts_the_physics():
    try:
        import deepinv  # noqa: F401
    except (ImportError, RuntimeError):
        pytest.skip("deepinv is not installed, or does not load with this torch")
    acquisition = scan()
    physics, y = ops.Sensing(acquisition).to_deepinv(), torch.tensor(acquisition.value)[None]
    expected = reconstruct(acquisition, "minimum-energy", calibrate="off").cube
    np.testing.assert_allclose(physics.A_dagger(y)[0], expected, atol=0.01 * expected.max())


def test_the_deepinv_adapter_hands_over_both_directions(monkeypatch):
    class LinearPhysics:
        def __init__(self, forward, adjoint, **settings):
            self.A, self.A_adjoint, self.settings = forward, adjoint, settings

    monkeypatch.setitem(sys.modules, "deepinv.physics", None)
    sensing, x = ops.Sensing(scan()), normal(1, 8, 4, 4)
    with pytest.raises(InputError, match=r"spfti-torch\[deepinv\]"):
        sensing.to_deepinv()
    monkeypatch.setitem(sys.modules, "deepinv.physics", types.SimpleNamespace(**locals()))
    physics = sensing.to_deepinv(tol=0.1)
    assert physics.settings == {"tol": 0.1}
    assert torch.equal(physics.A_adjoint(physics.A(x, unused=1)), sensing.T @ sensing @ x)
    twin = copy.deepcopy(physics)
    sensing.to("meta")
    assert torch.equal(twin.A(x), twin.operator(x))


@pytest.mark.parametrize("side", [1, 2, 16])
def test_the_numpy_twins_are_the_operators(side):
    x = normal(8, side, side)
    np.testing.assert_allclose(hadamard_2d(x.numpy()), ops.Hadamard(side)(x), atol=1e-13)
    twin = between_bases(x.numpy().reshape(8, -1).T, side).T.reshape(x.shape)
    np.testing.assert_allclose(twin, ops.HadamardHaar(side)(x), atol=1e-13)


def folded_grid(cube, interferogram):
    hadamard = oracles.paley(cube.shape[1])
    return np.tensordot(spectral_matrix(len(cube), interferogram), hadamard @ cube @ hadamard, 1)


@pytest.mark.parametrize("interferogram", MODELS)
def test_unfolding_gives_the_readings_and_folds_as_its_numpy_twin(interferogram):
    acquisition, x = scan(interferogram, ratio=1.5), normal(8, 4, 4).numpy()
    unfolding, weight = ops.Unfolding(acquisition), normal(len(acquisition)).exp()
    np.testing.assert_allclose(
        unfolding(torch.tensor(folded_grid(x, interferogram))),
        oracles.sensing_matrix(acquisition) @ x.ravel(),
        atol=1e-13,
    )
    assert ops.dot_test(unfolding, normal(2, 8, 4, 4)) < 1e-14
    twin = fold(acquisition, weight.numpy())
    grids = unfolding.fold(torch.tensor(acquisition.value), weight)
    for grid, values in zip(grids, (twin.mean, twin.weight), strict=True):
        np.testing.assert_allclose(grid.ravel()[twin.slot], values, atol=1e-10)


@pytest.mark.parametrize("wavelet", ["haar", "db2"])
@pytest.mark.parametrize("ratio", [0.05, 2])
@pytest.mark.parametrize(("side", "interferogram"), [(4, "complex"), (32, "real"), (128, "real")])
def test_the_levels_together_are_an_orthonormal_wavelet_synthesis(
    side, interferogram, ratio, wavelet
):
    # A level has its own order of wavelets, so the oracle's are compared as sorted values.
    acquisition = scan(interferogram, (4, side), ratio)
    levels, cube = ops.LevelSensing.of(acquisition, wavelet), normal(4, side, side).numpy()
    hadamard, parts = oracles.paley(side), []
    patterns = (hadamard @ oracles.spectral_analysis(cube, wavelet) @ hadamard).reshape(4, -1).T
    grid = folded_grid(cube, interferogram).ravel()
    for level in levels:
        parts.append(x := level.spatial.adjoint(torch.tensor(patterns[level.patterns])))
        for batch in (x, x.float(), x[None]):
            np.testing.assert_allclose(level(batch).ravel(), grid[level.index], atol=1e-4)
            assert ops.dot_test(level, batch) < 1e-6
        for kept in ([0, 2], [0, 1, 2, 3]):  # Few spectral wavelets, and all.
            chosen = (normal(*x.shape) > 0.5) & torch.isin(torch.arange(4), torch.tensor(kept))
            some, y = Working(level, chosen.flatten().nonzero()[:, 0]), level(x)
            for cast in (torch.Tensor.double, torch.Tensor.float):
                np.testing.assert_allclose(
                    some.forward(cast(x[chosen])), level(x * chosen), atol=1e-4
                )
                np.testing.assert_allclose(
                    some.adjoint(cast(y)), level.adjoint(y)[chosen], atol=1e-4
                )
    expected = np.sort(oracles.analysis(cube, wavelet), None)
    np.testing.assert_allclose(torch.cat(parts).ravel().sort().values, expected, atol=1e-10)
    assert sorted(torch.cat([level.index for level in levels])) == sorted(fold(acquisition).slot)


def test_a_level_is_differentiable_and_knows_its_coverage():
    level = ops.LevelSensing.of(scan(shape=(4, 16), ratio=0.05))[1].double()
    x = normal(*level.input_shape).requires_grad_()
    assert torch.autograd.gradcheck(level, x, fast_mode=True)
    assert torch.autograd.gradcheck(level.T, level(x).detach().requires_grad_(), fast_mode=True)
    energy = np.square(level.to_scipy() @ np.eye(x.numel())).sum(0).reshape(x.shape)
    np.testing.assert_allclose(Working(level).coverage(x).view(x.shape)[0], energy.mean(0))


@pytest.mark.parametrize(
    ("method", "operator"),
    [("bpdn", ops.LevelSensing), ("ista", ops.Kronecker), ("lowrank", ops.Kronecker)],
)
@pytest.mark.parametrize("direction", ["forward", "adjoint"])
def test_the_methods_run_on_the_public_operators(
    monkeypatch, acquisition, method, operator, direction
):
    monkeypatch.setattr(operator, direction, lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        reconstruct(acquisition, method, **{} if method == "bpdn" else {"backend": "torch"})
