import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spfti_torch.bases import hadamard_2d
from spfti_torch.noise import find_noise, fold_by_precision
from spfti_torch.subspace import held_out
from spfti_torch.subspace.algebra import inverse
from spfti_torch.subspace.fit import fit_model
from spfti_torch.subspace.images import Evidence
from spfti_torch.subspace.slots import Slots, to_cube, to_table
from spfti_torch.subspace.spectra import atoms
from spfti_torch.subspace.whitening import whiten


@pytest.fixture(scope="module")
def slots(acquisition):
    return Slots.of(fold_by_precision(acquisition, find_noise(acquisition))[0])


@given(st.integers(1, 12), st.integers(0, 99))
def test_inverse_matches_lapack(size, seed):
    factors = np.random.default_rng(seed).standard_normal((1030, size, size + 3))
    matrices = factors @ factors.transpose(0, 2, 1)
    found = inverse(matrices.transpose(1, 2, 0)).transpose(2, 0, 1)
    np.testing.assert_allclose(found, np.linalg.inv(matrices), atol=1e-8)


def test_inverse_is_stable_for_nearly_singular_matrices():
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 8, 8)))[0]
    sizes = np.array([1, 1, 1, 1e-3, 2e-9, 2e-9, 2e-9, 2e-9])
    found = inverse(((axes * sizes) @ axes.mT).transpose(1, 2, 0)).transpose(2, 0, 1)
    np.testing.assert_allclose(found * 2e-9, (axes / sizes) @ axes.mT * 2e-9, atol=1e-5)


def test_a_table_is_its_cube(cube):
    table = to_table(cube, "real")
    hadamard = oracles.paley(16)
    assert table[0, 0] == pytest.approx((hadamard @ cube.sum(0) @ hadamard)[0, 0] / 8, 1e-5)
    np.testing.assert_allclose(to_cube(table, "real"), cube, atol=1e-3)


def test_held_out_slots_are_not_fitted(slots):
    fitted, held = held_out.split(slots)
    assert 0.02 < len(held) / len(slots) < 0.08
    assert sorted([*fitted.index, *held.index]) == sorted(slots.index)


def test_the_networks_consistency_step_is_the_exact_proximal_one(slots):
    model = fit_model(slots, atoms(slots.bands, "real"))
    images = model.images(slots)
    whitened = whiten(slots, images, model.prior, model.spectra.folded)
    correction = np.random.default_rng(0).standard_normal(whitened.inputs["start"].shape)
    gain, pull = whitened.inputs["gain"][0], whitened.inputs["pull"][0]
    step = hadamard_2d(pull - np.einsum("rsij,sij->rij", gain, hadamard_2d(correction)))
    before, after = (whitened.corrected(images, c) for c in (correction, correction + step))

    weight, weighted = (table.toarray() for table in Evidence.of(slots, model.leftover))
    for pattern, level in ((5, 2), (200, 4)):
        normal = model.spectra.second_moment @ weight[pattern]
        precision = np.linalg.inv(model.prior[level])
        right = model.spectra.folded @ weighted[pattern] + precision @ before[:, pattern]
        np.testing.assert_allclose(
            after[:, pattern], np.linalg.solve(normal + precision, right), 1e-3
        )
