"""A single-pixel camera with no interferometer."""

import json
from dataclasses import replace

import numpy as np
import pytest
from benches import write_table
from PIL import Image
from scipy.linalg import hadamard

from spfti_torch import (
    InputError,
    load_instrument,
    load_readings,
    make_plan,
    reconstruct,
    rsnr,
    simulate,
)
from spfti_torch.formats.own.plans import load_plan
from spfti_torch.methods.table import METHODS
from spfti_torch.simulation.cubes import stain_images

pytestmark = pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning")

SIDE = 16
IMAGE = stain_images(np.random.default_rng(2), 1, SIDE) + 0.1


def pairs_table(path):
    masks = hadamard(SIDE**2) > 0
    sums = np.stack([masks, ~masks]) @ IMAGE.ravel()
    sums += np.random.default_rng(0).normal(0, 0.02, sums.shape)
    write_table(path, pattern=np.arange(SIDE**2), positive=sums[0], negative=sums[1])
    return {"bands": 1, "side": SIDE, "patterns": "split", "order": "sylvester"}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_table_with_no_opd(method, tmp_path):
    scan = load_readings(tmp_path / "r.csv", **pairs_table(tmp_path / "r.csv"))
    assert scan.ratio == 1
    assert rsnr(IMAGE, reconstruct(scan, method).cube) > 35


@pytest.mark.parametrize("patterns", ["binary", "alternate"])
def test_the_masks_of_a_plan_give_the_image(spfti, patterns):
    """The readings are taken from the mask files, as an instrument would."""
    flags = ("--bands", 1, "--side", SIDE, "--patterns", patterns)
    spfti("plan", "-o", "p.csv", *flags, "--packed", "masks.npy", "--moves", "moves.csv")
    shown = np.unpackbits(np.load("masks.npy"), axis=2)[np.loadtxt("moves.csv", int, skiprows=1)]
    np.savetxt("r.txt", np.sum(shown * IMAGE, axis=(1, 2)))
    spfti("import", "r.txt", "--plan", "p.csv", "-o", "scan.npz")
    assert "looks ideal" in spfti("check", "scan.npz", "--save", "bench.json").out
    assert load_instrument("bench.json").shape == IMAGE.shape
    assert Image.open("scan-check.png").width > 500
    spfti("reconstruct", "scan.npz", "-o", "image.npy", "--method", "minimum-energy")
    assert rsnr(IMAGE, np.load("image.npy")) > 100


def test_python_and_the_command_show_each_pattern_once(spfti):
    spfti("plan", "-o", "p.csv", "--bands", 1, "--side", SIDE, "--no-masks")
    for plan in (load_plan("p.csv"), make_plan(SIDE, bands=1)):
        assert sorted(plan.row * SIDE + plan.col) == [*range(SIDE**2)]
    assert len(make_plan(SIDE, bands=1, ratio=0.1).opd) == round(0.1 * SIDE**2)
    assert len(make_plan(SIDE, bands=8, opd_step_nm=100).opd) == round(0.1 * 16 * SIDE**2)


def test_a_picture_is_simulated_and_a_leak_leaves_no_spot(spfti):
    np.save("picture.npy", IMAGE[0])
    spfti("plan", "-o", "p.csv", "--bands", 1, "--side", SIDE, "--patterns", "binary", "--no-masks")
    spfti(
        "simulate",
        "picture.npy",
        "--plan",
        "p.csv",
        "--snr",
        40,
        "--defects",
        "leak=0.01",
        "-o",
        "r.csv",
    )
    run = spfti("reconstruct", "r.csv", "--plan", "p.csv", "-o", "image.npy", "--json")
    assert json.loads(run.out)["calibration"]["leak"] == pytest.approx(0.01, rel=0.3)
    assert rsnr(IMAGE, np.load("image.npy")) > 28


def test_missing_patterns_are_guessed_better_than_by_zeros():
    scan = simulate(stain_images(np.random.default_rng(2), 1, 32), ratio=0.4, snr=30)
    truth, result = stain_images(np.random.default_rng(2), 1, 32), reconstruct(scan)
    assert (score := rsnr(truth, result.cube)) > rsnr(
        truth, reconstruct(scan, "minimum-energy").cube
    ) + 3
    assert 0 < result.diagnostics["estimated_rsnr"] < score + 6


def test_patterns_that_were_never_measured_are_named(tmp_path):
    scan = load_readings(tmp_path / "r.csv", **pairs_table(tmp_path / "r.csv"))
    kept = np.maximum(scan.row, scan.col) < SIDE // 2
    columns = {name: getattr(scan, name)[kept] for name in ("opd", "row", "col", "value")}
    result = reconstruct(replace(scan, **columns))
    assert "binned to 8 x 8" in result.diagnostics["estimate_covers"]
    assert any("never measured" in warning for warning in result.warnings)
    assert not any("never measured" in warning for warning in reconstruct(scan).warnings)


def test_a_named_dye_can_be_simulated(spfti):
    spfti("simulate", "--bands", 1, "--side", SIDE, "--dyes", "DAPI", "--ratio", 3, "-o", "a.npz")
    assert rsnr(np.load("a-truth.npy"), reconstruct("a.npz").cube) > 15


def test_what_needs_an_interferometer_is_refused():
    with pytest.raises(InputError, match="no interferometer"):
        simulate(IMAGE, detector="single-port")
    with pytest.raises(InputError, match="no spectra"):
        reconstruct(simulate(IMAGE, ratio=1), dyes="auto")


def test_the_projectors_positive_masks_alone_give_its_picture(data):
    path = data / "recordings" / "projector_pairs.csv"
    setup = {"bands": 1, "side": 16, "order": "sylvester", "dark": 27.4}
    pattern, positive, negative = np.loadtxt(path, delimiter=",", skiprows=1).T
    split = (positive - negative) @ hadamard(256)[pattern.astype(int)] / 256
    result = reconstruct(load_readings(path, patterns="binary", column="positive", **setup))
    assert (score := rsnr(split, result.cube.ravel())) > 13
    assert result.diagnostics["estimated_rsnr"] == pytest.approx(score, abs=6)
