from pathlib import Path

import numpy as np
import pytest
import torch
from spfti_torch.training.lowrank_task import _variance, interval_loss

from benchmarks.error_map import coverage
from spfti_torch import InputError, ReconstructionWarning, reconstruct, simulate, synthetic_cube
from spfti_torch.dyes.spectra import PAPER_DYES, dye_spectra
from spfti_torch.methods.table import prepare


def covered(cube, **scan):
    result = prepare("lowrank", error_map=True)(simulate(cube, **scan))
    return coverage(cube, result.cube, result.error_map)


@pytest.mark.parametrize("name", ["ht29", "jump", "five_dyes"])
@pytest.mark.parametrize("ratio", [0.005, 0.1])
def test_intervals_cover_the_dim_and_the_bright_alike(data, name, ratio):
    """This guards what is reached. The manual shows where that is outside 85 to 95%."""
    cube = np.load(data / "benchmark" / f"{name}.npz")["cube"]
    assert covered(cube, ratio=ratio, density="designed") == pytest.approx(0.9, abs=0.07)


@pytest.mark.parametrize(
    "scan",
    [{}, {"interferogram": "complex"}, {"defects": "typical"}, {"photons": 1e6, "snr": np.inf}],
    ids=str,
)
def test_intervals_hold_on_other_instruments_and_imperfect_dyes(scan):
    shares = [covered(synthetic_cube(128, 32, seed=seed), ratio=0.05, **scan) for seed in range(4)]
    # Calibration adds a cautious allowance of its own, as the manual says.
    most = 0.99 if "defects" in scan else 0.97
    assert all(0.83 < share < most for share in np.mean(shares, axis=0))


def test_each_dyes_map_has_its_own_error():
    spectra, cube = dye_spectra(PAPER_DYES, 256), synthetic_cube(256, 32, seed=7, dyes=PAPER_DYES)
    maps = np.tensordot(np.linalg.pinv(np.array([*spectra.values()]).T), cube, 1)
    result = reconstruct(simulate(cube, ratio=0.02), dyes=spectra)
    found, errors = ([*part.values()] for part in (result.abundances, result.abundance_errors))
    assert np.mean([*map(coverage, maps, found, errors)], axis=0) == pytest.approx(0.9, abs=0.06)


def test_the_map_scales_with_the_unit_and_leaves_the_cube_alone(cube, acquisition):
    plain, result = reconstruct(acquisition), reconstruct(acquisition, error_map=True)
    assert plain.error_map is None
    assert np.array_equal(plain.cube, result.cube)
    scaled = reconstruct(simulate(cube * 1e6, ratio=0.3, snr=25, seed=2), error_map=True)
    assert scaled.error_map == pytest.approx(1e6 * result.error_map, 0.02)


def test_with_no_checked_fit_the_error_is_unknown_and_not_zero():
    scan = simulate(np.ones((32, 1, 1)).cumsum(0) * np.ones((16, 16)), ratio=0.5)
    with pytest.warns(ReconstructionWarning) as caught:
        assert np.isnan(reconstruct(scan, error_map=True).error_map).all()
    assert any("all NaN" in str(warning.message) for warning in caught)


def test_weights_of_version_1_give_a_rough_map_and_say_so(acquisition):
    old = Path(__file__).parents[1] / "formats" / "version_1" / "lowrank.onnx"
    with pytest.warns(ReconstructionWarning, match="version 1"):
        assert (reconstruct(acquisition, checkpoint=old, error_map=True).error_map > 0).all()


def test_other_methods_refuse(acquisition):
    with pytest.raises(InputError, match="it is for lowrank"):
        reconstruct(acquisition, "ista", error_map=True)


def test_the_training_loss_is_least_at_the_true_covariance():
    torch.manual_seed(0)
    own, factor = torch.tensor([1.0, 0.5]), torch.tensor([2.0, -2.0])
    miss = own[:, None] * torch.randn(2, 40_000) + factor[:, None] * torch.randn(40_000)
    probes = torch.tensor([[1.0, 0], [0, 1], [0.7, 0.7], [0.7, -0.7]])

    def loss(own, factor):
        return interval_loss(probes @ miss, _variance(probes, own[:, None], factor[:, None]))

    wrong = [(1.2 * own, 1.2 * factor), (own / 1.2, factor / 1.2), (own, factor.abs())]
    assert loss(own, factor) < min(loss(*features) for features in wrong)
