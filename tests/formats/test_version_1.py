"""Files as version 1 of each format wrote them. They must always open, so never regenerate them."""

from pathlib import Path

import numpy as np
import pytest

from spfti_torch import load_acquisition, reconstruct, rsnr
from spfti_torch.formats.plans import load_plan
from spfti_torch.formats.stacks import read_stack

STORED = Path(__file__).parent / "version_1"


def test_an_acquisition():
    scan = load_acquisition(STORED / "scan.npz")
    assert (len(scan), scan.shape, scan.opd_step_nm) == (1229, (16, 16, 16), 150)
    assert (scan.value.sum(), scan.sigma) == pytest.approx((2407.458401, 1.1778575))


def test_a_plan():
    plan = load_plan(STORED / "plan.csv")
    assert (plan.side, plan.bands, plan.opd_step_nm, plan.patterns) == (2, 4, 150, "binary")
    assert plan.opd.tolist() == [-2, -2, -1, -1, 0, 0, 0, 0, 1, 2]
    assert plan.probability[plan.reference].tolist() == [0.2, 0.2]


@pytest.mark.parametrize("name", ["cube.ome.tif", "cube.hdr", "cube.h5", "cube.mat"])
def test_a_cube(name):
    stack = read_stack(STORED / name)
    assert np.array_equal(stack.array, np.arange(16).reshape(4, 2, 2))
    assert stack.wavelengths_nm == pytest.approx([2400, 800, 480, 2400 / 7])
    assert (stack.about["method"], stack.about["settings"]) == ("bpdn", {"wavelet": "haar"})


@pytest.mark.parametrize("suffix", [".safetensors", ".onnx"])
@pytest.mark.parametrize(("method", "score"), [("ista", 14.1), ("lowrank", 25.3)])
def test_a_checkpoint(method, score, suffix):
    result = reconstruct(STORED / "scan.npz", method, checkpoint=STORED / f"{method}{suffix}")
    assert rsnr(np.load(STORED / "truth.npy"), result.cube) > score - 0.1
