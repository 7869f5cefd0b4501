from dataclasses import replace

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spfti_torch import rsnr, simulate, synthetic_cube
from spfti_torch.core.algebra import inverse
from spfti_torch.core.bases import hadamard_2d, to_grid
from spfti_torch.core.noise import find_noise, fold_by_precision
from spfti_torch.core.subbands import pattern_order
from spfti_torch.graphs.earlier.lowrank import UnrolledPrior
from spfti_torch.methods.lowrank import held_out
from spfti_torch.methods.lowrank.blind_spots import coarse_error
from spfti_torch.methods.lowrank.estimate import estimate
from spfti_torch.methods.lowrank.refining import turned_rounds
from spfti_torch.methods.lowrank.whitening import whiten
from spfti_torch.methods.options import Options
from spfti_torch.methods.runtime import Runtime, load_runtime
from spfti_torch.subspace import fit as fit_module
from spfti_torch.subspace.fit import fit_subspace
from spfti_torch.subspace.images import Evidence
from spfti_torch.subspace.slots import Slots
from spfti_torch.subspace.spectra import atoms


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


def test_inverse_refuses_a_matrix_that_is_not_positive_definite():
    with pytest.raises(np.linalg.LinAlgError):
        inverse(np.stack([np.eye(2), [[1, 2], [2, 1]]], 2))


@pytest.mark.parametrize("share", [0, 1])
def test_an_estimates_cube_has_its_fit_and_its_remainder_at_each_slot(slots, share):
    found = estimate(slots, "real", None, None)
    rest = share * np.random.default_rng(0).standard_normal(len(slots)).astype(np.float32)
    cube = replace(found, rest=rest if share else None).cube(slots, "real")
    fit = np.einsum(
        "rs,rs->s", found.last.mean[:, slots.pattern], found.last.folded[:, slots.frequency]
    )
    np.testing.assert_allclose(to_grid(cube, "real").take(slots.on_grid), fit + rest, atol=1e-3)
    hadamard = oracles.paley(16)
    assert fit[0] + rest[0] == pytest.approx((hadamard @ cube.sum(0) @ hadamard)[0, 0] / 8, 1e-5)


def test_the_split_gives_each_slot_to_one_side(slots):
    fitted, held = held_out.split(slots)
    assert 0.02 < len(held) / len(slots) < 0.08
    assert sorted([*fitted.index, *held.index]) == sorted(slots.index)


def with_held_out_noise(slots, sigmas):
    held = np.isin(slots.index, held_out.split(slots)[1].index)
    noise = np.random.default_rng(1).standard_normal(len(slots)) / np.sqrt(slots.weight)
    return replace(slots, mean=slots.mean + sigmas * held * noise)


def test_held_out_slots_do_not_shape_their_prediction_but_scale_the_error(slots):
    network = load_runtime("lowrank", Options())
    plain, spoiled = (
        estimate(with_held_out_noise(slots, n), "real", network, None) for n in (0, 3)
    )
    assert np.array_equal(plain.check.predicted, spoiled.check.predicted)
    assert spoiled.error > 10 * plain.error


@pytest.mark.parametrize("factor", [30, 300])
def test_the_error_factor_is_the_ratio_of_the_true_error_to_the_expected(slots, factor):
    fitted, held = held_out.split(slots)
    subspace = fit_subspace(fitted, atoms(slots.bands, "real"))
    images = subspace.images(fitted)
    expected = held_out.expected_at(held, subspace, images.mean, 0.4 * images.covariance)
    errors = np.random.default_rng(0).standard_normal((50, len(held)))
    errors *= np.sqrt(factor * expected + 1 / held.weight)
    found = [held_out.error_factor(held, slots, held.mean + e, expected) for e in errors]
    assert np.mean(found) == pytest.approx(factor, 0.15)


def test_the_networks_consistency_step_is_the_exact_proximal_one(slots):
    model = fit_subspace(slots, atoms(slots.bands, "real"))
    images = model.images(slots)
    whitened = whiten(images, model.prior, model.spectra.folded)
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


@pytest.mark.parametrize(
    ("errors", "share", "remaining"),
    [((1, 1), 0.5, 0.5), ((1, 30), 0, 1), ((30, 1), 1, 1 / 900), ((3**0.5, 1), 0.75, 0.25)],
)
def test_a_blend_of_independent_errors_is_the_inverse_variance_one(slots, errors, share, remaining):
    held = held_out.split(slots)[1]
    held = replace(held, weight=np.full(len(held), 1e9))
    # Errors that are exactly uncorrelated, and of the given sizes, under the slots' importance.
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((len(held), 2)))[0].T
    first, second = held.mean + np.c_[errors,] * axes / np.sqrt(held_out.importance(held, slots))
    blend = held_out.best_blend(held, slots, first, second)
    assert blend.share == pytest.approx(share, abs=0.06)
    assert blend.remaining == pytest.approx(remaining, 0.03)


def test_unmeasured_coarse_slots_add_their_variance_to_the_error(slots):
    subspace = fit_subspace(slots, atoms(slots.bands, "real"))
    images, raised = subspace.images(slots), replace(subspace, leftover=subspace.leftover + 1)
    added = coarse_error(slots, raised, images) - coarse_error(slots, subspace, images)
    assert added == pytest.approx(16 * slots.bands - np.sum(slots.pattern < 16))
    assert coarse_error(slots.coarse(4), subspace, images) == 0


def test_the_turned_rounds_pose_the_same_problem():
    seen = set()

    def consistency(start, pull, gain, hadamard, guess, **_):
        seen.add(start.tobytes())
        moved = (gain[0] * (hadamard @ guess @ hadamard)).sum(1)
        return (start + hadamard @ (pull[0] - moved) @ hadamard)[:, None]

    inputs = UnrolledPrior.examples(np.random.default_rng(0))[0]
    found = turned_rounds(Runtime(consistency, 2, {}), inputs, inputs["guess"], 7)
    plain = [inputs["guess"]]
    for _ in range(7):
        plain.append(consistency(**inputs | {"guess": plain[-1]})[:, 0])
    assert found == pytest.approx(np.mean(plain[1:], axis=0), abs=1e-4)
    assert len(seen) == 8


def test_the_fit_goes_on_while_it_still_gains():
    """With so few coarse readings, the eleven rounds that suit most scans are far too few."""
    cube = synthetic_cube(128, 32, seed=10)
    scan = simulate(cube, ratio=0.1, density="uniform", seed=10)
    folded, scale = fold_by_precision(scan, find_noise(scan))
    slots, truth = Slots.of(folded), to_grid(cube / scale, "real").reshape(128, -1)

    def score(*schedule):
        fit = fit_subspace(slots, atoms(128, "real"), *schedule)
        return rsnr(truth[:, pattern_order(32)], fit.spectra.folded.T @ fit.images(slots).mean)

    assert score() > score(((8, 5), (16, 4), (32, 2))) + 2


def test_the_fit_of_a_rich_scan_stops_early(slots, monkeypatch):
    rounds, refit = [], fit_module.refit_variances
    monkeypatch.setattr(fit_module, "refit_variances", lambda *a: rounds.append(1) or refit(*a))
    fit_subspace(slots, atoms(slots.bands, "real"), ((8, 50), (16, 50)))
    assert 6 <= len(rounds) <= 14
