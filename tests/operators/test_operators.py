import io

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from spfti_torch import Acquisition, InputError, load_acquisition
from spfti_torch import operators as ops

MODELS = ["real", "complex"]
SHAPE = (8, 4, 4)


def awkward(interferogram):
    """Repeats, k = 0, both ends of the scan, the last k before them, and both of ±k."""
    half = 8 if interferogram == "real" else 4
    opd = [0, 0, -half, half, half - 1, 1 - half, 2, -2, 2, 1]
    row, col = [0, 0, 1, 1, 3, 3, 2, 2, 2, 0], [0, 0, 2, 2, 1, 1, 3, 3, 3, 1]
    return Acquisition(
        shape=SHAPE, opd=opd, row=row, col=col, value=np.ones(10), interferogram=interferogram
    )


CASES = {
    "hadamard": lambda: (ops.Hadamard(4), SHAPE),
    "hadamard-haar": lambda: (ops.HadamardHaar(4), SHAPE),
    "spatial-haar": lambda: (ops.SpatialHaar(4), SHAPE),
    "spectral-haar": lambda: (ops.SpectralHaar(8), SHAPE),
    "restriction": lambda: (ops.Restriction(awkward("real")), (16, 4, 4)),
    **{f"scan-{m}": lambda m=m: (ops.Interferometer(8, m), SHAPE) for m in MODELS},
    **{f"sensing-{m}": lambda m=m: (ops.Sensing(awkward(m)), SHAPE) for m in MODELS},
    **{f"fused-{m}": lambda m=m: (ops.FusedSensing(awkward(m)), SHAPE) for m in MODELS},
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]()


def normal(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 1e-6), (torch.float64, 1e-14)])
def test_dot_test(case, dtype, limit):
    operator, shape = case
    x = normal(2, 3, *shape, dtype=dtype)
    assert ops.dot_test(operator, x) < limit
    assert operator.adjoint(operator(x)).dtype == dtype


def test_dot_test_catches_an_adjoint_that_overwrites_repeats():
    class Overwriting(ops.Restriction):
        def adjoint(self, y):
            return y.new_zeros(256).index_copy(0, self.index, y).reshape(self.shape)

    assert ops.dot_test(Overwriting(awkward("real")), normal(16, 4, 4)) > 1e-3


def test_gradcheck(case):
    operator, shape = case
    x = normal(*shape).requires_grad_()
    assert torch.autograd.gradcheck(operator, x, fast_mode=True)
    assert torch.autograd.gradcheck(
        operator.adjoint, operator(x).detach().requires_grad_(), fast_mode=True
    )


def test_a_batch_leaves_each_member_alone(case):
    operator, shape = case
    members = [scale * normal(*shape, dtype=torch.float32) for scale in (0, 1e-8, 1e8)]
    for member, result in zip(members, operator(torch.stack(members)), strict=True):
        assert (result - operator(member)).norm() <= 1e-6 * member.norm()


@pytest.mark.parametrize("name", CASES)
def test_buffers_are_exact_after_conversion_and_reload(name):
    (operator, shape), (fresh, _), stream = CASES[name](), CASES[name](), io.BytesIO()
    x = normal(*shape)
    expected = operator(x)
    torch.save(operator.half().float().state_dict(), stream)
    stream.seek(0)
    fresh.load_state_dict(torch.load(stream, weights_only=True))
    for converted in (operator.double(), fresh.double()):
        torch.testing.assert_close(converted(x), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("side", [1, 2, 16])
def test_transforms_match_the_recursion_and_pywavelets(side):
    x, hadamard = normal(8, side, side), oracles.paley(side)
    np.testing.assert_allclose(ops.Hadamard(side)(x), hadamard @ x.numpy() @ hadamard, atol=1e-13)
    np.testing.assert_allclose(
        ops.SpectralHaar(8)(x), oracles.spectral_analysis(x.numpy()), atol=1e-13
    )
    haar = ops.SpatialHaar(side)(x)
    np.testing.assert_allclose(haar, oracles.spatial_analysis(x.numpy()), atol=1e-13)
    np.testing.assert_allclose(ops.HadamardHaar(side)(haar), ops.Hadamard(side)(x), atol=1e-13)


@pytest.mark.parametrize("interferogram", MODELS)
def test_sensing_matches_the_dense_matrix_at_awkward_slots(interferogram):
    acquisition = awkward(interferogram)
    matrix, x = oracles.sensing_matrix(acquisition), normal(*SHAPE)
    y = normal(10, dtype=torch.complex128 if interferogram == "complex" else torch.float64)
    sensing, fused = ops.Sensing(acquisition), ops.FusedSensing(acquisition)
    np.testing.assert_allclose(sensing(x), matrix @ x.numpy().ravel(), atol=1e-13)
    back = (matrix.conj().T @ y.numpy()).real.reshape(SHAPE)
    np.testing.assert_allclose(sensing.adjoint(y), back, atol=1e-13)
    np.testing.assert_allclose(fused.adjoint(y), oracles.analysis(back), atol=1e-13)


@given(st.integers(1, 6), st.sampled_from(MODELS), st.integers(0, 99))
def test_a_full_scan_keeps_energy(octaves, interferogram, seed):
    x = normal(2**octaves, 2, 2, seed=seed)
    assert ops.Interferometer(2**octaves, interferogram)(x).norm() == pytest.approx(x.norm())


@pytest.mark.parametrize("interferogram", MODELS)
def test_conformance(data, interferogram):
    acquisition = load_acquisition(data / "conformance" / f"{interferogram}.npz")
    expected = np.load(data / "conformance" / f"{interferogram}_expected.npz")
    values = ops.Sensing(acquisition)(torch.tensor(expected["cube"], dtype=torch.float64))
    np.testing.assert_allclose(values, expected["noiseless"], atol=1e-10)


def test_no_buffer_grows_with_the_square_of_the_pixels():
    acquisition = Acquisition(shape=(4, 256, 256), opd=[0], row=[0], col=[0], value=[1.0])
    for operator in (ops.Sensing(acquisition), ops.FusedSensing(acquisition), ops.SpatialHaar(256)):
        assert max(buffer.numel() for buffer in operator.buffers()) <= 256**2


def test_wrong_sizes_are_refused():
    with pytest.raises(InputError, match="power of two"):
        ops.Hadamard(6)
    with pytest.raises(InputError, match=r"shape \(\.\.\., 4, 4\)"):
        ops.Hadamard(4)(torch.zeros(4, 8))
