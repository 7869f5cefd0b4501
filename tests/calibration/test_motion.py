"""A sample that moves within one scan. Fourier shifts and SciPy's make the readings here."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from benches import ANGLES, BANDS, CUBE, DYES, SIDE, STEP, read
from scipy import ndimage

from spfti_torch import reconstruct, rsnr, simulate, synthetic_cube
from spfti_torch.calibration.driver import calibrate
from spfti_torch.calibration.motion.driver import mend_motion
from spfti_torch.calibration.report import merged, plain_report, sentences
from spfti_torch.methods.table import prepare

IMAGES = np.tensordot(np.linalg.pinv(DYES.T), CUBE, 1)
RATIO = 0.04


def moved(scan, images_at, moments=40):
    """With the images that `images_at` gives for each time from −½ to ½."""
    value, paley = scan.value.copy(), oracles.paley(SIDE)
    fringes = np.cos(np.outer(scan.opd, ANGLES)) @ DYES.T / np.sqrt(BANDS)
    for at in np.array_split(np.arange(len(scan)), moments):
        change = paley @ (images_at(at.mean() / len(scan) - 0.5) - IMAGES) @ paley
        value[at] += np.sum(change[:, scan.row[at], scan.col[at]].T * fringes[at], axis=1)
    return replace(scan, value=value)


def shifted(down, right, **how):
    return np.stack([ndimage.shift(image, (down, right), **how) for image in IMAGES])


def test_a_drift_is_mended_and_reported_in_pixels():
    still = read(ratio=RATIO, shuffled=True)
    scan = moved(still, lambda time: shifted(-1.2 * time, 0.9 * time, order=1, mode="constant"))
    result = reconstruct(scan)
    report, score = result.diagnostics["calibration"], rsnr(CUBE, result.cube)
    assert report["mended"] == ["motion"]
    assert report["motion_drift_px"] == pytest.approx([-1.2, 0.9], abs=0.1)
    assert " up, " in sentences(report)[0]
    assert score > rsnr(CUBE, prepare("lowrank", calibrate="off")(scan).cube) + 5
    assert result.diagnostics["estimated_rsnr"] < score + 6


def test_a_jump_is_not_taken_for_a_defect_of_the_instrument():
    still = read(ratio=RATIO)
    scan = moved(still, lambda time: shifted(*np.multiply([2.5, -1], time > 0.1), mode="reflect"))
    found = calibrate(scan)
    assert (found.report["mended"], found.warnings) == (["motion"], [])
    assert found.report["motion_jumps_px"] == [pytest.approx([2.5, -1], abs=0.05)]
    assert found.report["motion_jump_times"] == [pytest.approx(0.6, abs=0.01)]
    assert "at 60% of the scan" in sentences(found.report)[0]


def test_a_simulated_jump_is_found_beside_the_typical_defects_of_a_single_port():
    defects = "typical,jump-px=2,jump-time=0.4,motion-angle=90"
    kinds = {"patterns": "split", "detector": "single-port", "opd_step_nm": STEP}
    figures = mend_motion(simulate(CUBE, ratio=RATIO, snr=30, defects=defects, **kinds)).figures
    assert figures["motion_jumps_px"] == [pytest.approx([2, 0], abs=0.1)]
    assert figures["motion_jump_times"] == [pytest.approx(0.4, abs=0.01)]


def test_a_deformation_is_named_as_motion():
    steadied = mend_motion(simulate(CUBE, ratio=RATIO, defects="deformation-px=1.5"))
    assert "motion cannot be mended" in steadied.warnings[0]
    assert steadied.figures["deformation_px"] == pytest.approx(1.5, rel=0.5)
    assert steadied.error > 3e-4


@pytest.mark.parametrize("defects", ["typical", "field-tilt-nm=200,colour-bleaching=0.4"])
def test_a_still_sample_shows_no_motion(defects):
    scan = simulate(CUBE, ratio=RATIO, defects=defects, opd_step_nm=STEP)
    assert mend_motion(scan).acquisition is scan


def test_the_simulator_drifts_the_sample_as_scipy_does():
    still, scan = (
        simulate(CUBE, ratio=RATIO, snr=np.inf, defects=f"dark=1e-9,motion-px={x}") for x in (0, 2)
    )
    wanted = moved(still, lambda time: shifted(time, np.sqrt(3) * time, mode="nearest"), 100)
    assert rsnr(wanted.value - still.value, scan.value - still.value) > 20


def test_a_report_keeps_why_the_interferometer_was_not_fitted():
    report = merged(plain_report("skipped", "it is too dim"), ["lag"], {"lag": 0.1})
    assert (report["status"], report["mended"]) == ("skipped", ["lag"])
    assert sentences(report)[1:] == ["not calibrated: it is too dim"]


@pytest.mark.parametrize("patterns", ["binary", "alternate"])
def test_a_fading_half_light_level_is_neither_motion_nor_noise(patterns):
    bench = {"patterns": patterns, "detector": "single-port", "snr": 30, "opd_step_nm": STEP}
    steady, fading = (
        reconstruct(simulate(CUBE, ratio=RATIO, density="designed", defects=defects, **bench))
        for defects in (None, "bleaching=0.2")
    )
    assert "motion" not in fading.diagnostics["calibration"]["mended"]
    assert rsnr(CUBE, fading.cube) > rsnr(CUBE, steady.cube) - 3


def test_two_dyes_side_by_side_are_no_jump():
    scan = simulate(synthetic_cube(128, 32, seed=7), defects="typical")
    assert mend_motion(scan).acquisition is scan


def test_a_line_that_shifts_across_the_field_is_no_motion():
    """Eight images cannot describe this sample, and a drift would stand in for a ninth."""
    cube = synthetic_cube(128, 32, seed=8101)[::2, ::2, ::2]
    scan = simulate(cube, ratio=0.5, seed=8101, defects={"bleaching": 0.12})
    assert mend_motion(scan).acquisition is scan
