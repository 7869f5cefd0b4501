"""Files as version 2 of each format wrote them. They must always open, so never regenerate them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from spfti_torch import load_acquisition, reconstruct, rsnr
from spfti_torch.formats.own.plans import load_plan
from spfti_torch.sampling.plans import make_plan

STORED = Path(__file__).parent / "version_2"


def test_an_acquisition():
    scan = load_acquisition(STORED / "scan.npz")
    assert (scan.position.tolist(), scan.time.tolist()) == ([-1.25, 0, 0.75], [0, 2, 5])
    assert (scan.opd_origin, scan.wavelengths_nm.tolist()) == (7.5, [600, 450])
    assert (scan.patterns, scan.detector, scan.level_removed) == ("split", "single-port", False)


def test_a_plan():
    plan, paley = load_plan(STORED / "plan.csv"), make_plan(4, 8, ratio=0.06)
    assert plan.order == "sylvester"
    assert (plan.row.tolist(), plan.col.tolist()) == (paley.row.tolist(), paley.col.tolist())


@pytest.mark.parametrize("suffix", [".safetensors", ".onnx"])
def test_a_checkpoint(suffix):
    """The figures are those that the release which wrote it gave."""
    first, weights = STORED.with_name("version_1"), STORED / f"lowrank{suffix}"
    result = reconstruct(first / "scan.npz", checkpoint=weights, error_map=True)
    found = rsnr(np.load(first / "truth.npy"), result.cube), result.diagnostics["estimated_rsnr"]
    assert found == pytest.approx((21.925, 23.939), 1e-3)
    assert result.error_map.mean() == pytest.approx(0.6571, 1e-3)


@pytest.mark.parametrize("recipe", ["run/recipe.yaml", "lowrank"])
def test_a_run_of_that_network_goes_on(spfti, tmp_path, recipe):
    shutil.copytree(STORED / "training", tmp_path / "run")
    assert "resuming: 2 of 4 steps" in spfti("train", recipe, "-o", "run").err
    curve = np.loadtxt("run/validation.csv", delimiter=",", skiprows=1)
    assert curve[:, 3] == pytest.approx([15.81, 15.81], abs=0.1)
