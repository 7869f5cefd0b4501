"""`spfti check`, saved calibrations, and real recordings."""

import json
from dataclasses import replace

import numpy as np
import pytest
from benches import ANGLES, CUBE, jitter, read
from PIL import Image
from scipy.io import loadmat

from spfti_torch import InputError, reconstruct, rsnr, save_acquisition, simulate, synthetic_cube

pytestmark = pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning")
OPTICS = {"zpd": 0.4, "phase": np.pi + 6 * (ANGLES - 1.1) ** 2, "shift": jitter(0.15)}


def test_check_names_each_defect_and_draws_it(spfti):
    save_acquisition(read(zpd=0.25, gain=lambda t: 0.7**t, spikes=5), "scan.npz")
    run = spfti("check", "scan.npz")
    for words in ("0.250 steps (25.0 nm)", "changes by -30.0%", "5 readings are spikes"):
        assert words in run.out
    red = (np.asarray(Image.open("scan-check.png"))[..., :3] == (213, 94, 0)).all(axis=2)
    assert red.any()
    checked = json.loads(spfti("check", "scan.npz", "--json", "-o", "f.svg").out)["calibration"]
    solved = json.loads(spfti("reconstruct", "scan.npz", "-o", "c.h5", "--json").out)
    origin = json.loads(spfti("info", "c.h5", "--json").out)
    assert checked == solved["calibration"] == origin["calibration"]


def test_check_passes_an_ideal_instrument(spfti):
    save_acquisition(read(), "scan.npz")
    run = spfti("check", "scan.npz")
    assert (run.code, "looks ideal" in run.out, "warning" in run.err) == (0, True, False)


def test_a_bright_scans_calibration_helps_a_dim_one(spfti):
    save_acquisition(read(ratio=0.5, snr=35, **OPTICS), "bright.npz")
    assert spfti("check", "bright.npz", "--save", "bench.json").code == 0
    dim = read(ratio=0.02, snr=-5, seed=1, **OPTICS)
    ideal, alone = (
        rsnr(CUBE, reconstruct(a).cube) for a in (read(ratio=0.02, snr=-5, seed=1), dim)
    )
    for mode in ("auto", "off"):
        helped = rsnr(CUBE, reconstruct(dim, calibration="bench.json", calibrate=mode).cube)
        assert helped > max(ideal - 1, alone + 0.2)
    # The same scan, with its OPD counted from elsewhere.
    kept = np.abs(dim.opd) < 120
    moved = replace(dim, opd=np.where(kept, dim.opd - 2, dim.opd), opd_origin=2)
    assert (
        rsnr(CUBE, reconstruct(moved, calibration="bench.json", calibrate="off").cube) > ideal - 1
    )
    assert json.loads(spfti("info", "bench.json", "--json").out)["polarity"] == -1


GOOD = {"kind": "spfti calibration", "format_version": 1, "opd_step_nm": 100, "opd_origin": 0}
GOOD |= {"polarity": 1, "phase": [0] * 128, "stops": [], "shift": []}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"phase": [0] * 64}, "another grid: it has 64 bands"),
        ({"opd_step_nm": 81.4}, "another grid: its opd_step_nm is 81.4"),
        ({"opd_origin": 300}, "another grid: it has ZPD near"),
        ({"phase": [float("nan")] * 128}, "phase must be a list of finite numbers"),
        ({"stops": [1, 0], "shift": [0, 0]}, "ascending stops"),
        ({"polarity": "up"}, "polarity must be"),
        ({"format_version": 2}, "format_version 2 is unknown"),
        ({"kind": "other"}, "no calibration"),
    ],
)
def test_a_wrong_calibration_is_refused(tmp_path, change, message):
    (tmp_path / "c.json").write_text(json.dumps(GOOD | change))
    with pytest.raises(InputError, match=message):
        reconstruct(read(ratio=0.01), calibration=tmp_path / "c.json")


@pytest.mark.parametrize(("name", "target"), [("full", 30), ("tenth", 25)])
def test_a_real_ftir_cameras_recording(spfti, data, name, target):
    table = data / "recordings" / f"agilent_{name}.csv"
    flags = ("--bands", 256, "--side", 8, "--detector", "single-port", "--zpd", "auto", "--json")
    report = json.loads(spfti("reconstruct", table, "-o", "c.npy", *flags).out)["calibration"]
    cube, reference = np.load("c.npy"), np.load(data / "recordings" / "agilent.npz")["cube"]
    assert rsnr(reference, cube) > target
    assert (report["zpd"], report["polarity"]) == (pytest.approx(68.54, abs=0.1), -1)


def test_a_real_white_led(spfti, data):
    flags = ("--bands", 512, "--side", 1, "--detector", "single-port", "--zpd", "auto")
    spfti("reconstruct", data / "recordings" / "white_led.csv", "-o", "c.mat", *flags)
    stored = loadmat("c.mat")
    spectrum, nm = stored["cube"].ravel() / stored["cube"].max(), stored["wavelengths_nm"].ravel()
    assert nm[np.argmax(spectrum * (nm < 500))] == pytest.approx(461, 0.03)
    blue, gap, phosphor, beyond = (spectrum[abs(nm - at) < 8].mean() for at in (461, 492, 580, 900))
    assert min(blue, phosphor) > 2 * gap > 10 * abs(beyond)


def test_a_level_of_no_size_is_not_reported():
    scan = simulate(synthetic_cube(32, 16), ratio=0.5, snr=30, defects="zpd=0.3,inverted")
    assert reconstruct(scan).diagnostics["calibration"]["mended"] == ["zpd", "polarity"]
