"""Samples that resemble a defect, or that hide one."""

import numpy as np
import pytest
from benches import BANDS, CUBE, SIDE, read

from spfti_torch import reconstruct, rsnr, simulate, synthetic_cube
from spfti_torch.calibration.driver import calibrate

pytestmark = pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning")


def test_the_grain_of_a_sample_survives_the_correction():
    """It is white along the scan, as noise is, but repeats agree on it."""
    cube = CUBE * np.random.default_rng(0).normal(1, 0.15, CUBE.shape)
    ideal, found = (reconstruct(read(cube, 1.0, 40, zpd=zpd)) for zpd in (0, 0.2))
    assert rsnr(cube, found.cube) > rsnr(cube, ideal.cube) - 3
    assert found.diagnostics["estimated_rsnr"] < rsnr(cube, found.cube) + 4


def test_light_in_band_0_is_no_constant_level():
    cube = CUBE + CUBE.max(axis=0) * np.exp(-np.arange(BANDS) / 12)[:, None, None]
    cube[0] *= 1.5
    assert calibrate(read(cube, 0.5, 30)).report["status"] == "ideal"


def test_a_single_ports_level_stays_out_of_the_lowest_bands():
    cube = synthetic_cube(256, 32, seed=3002)
    scan = simulate(cube, ratio=0.3, snr=16, seed=3002, detector="single-port")
    squares = (reconstruct(scan).cube - cube) ** 2
    assert squares[:4].sum() < 0.05 * squares.sum()


def test_a_level_that_ends_up_in_the_lowest_bands_lowers_the_estimate():
    cube = CUBE.copy()
    cube[1] += 0.5 * CUBE.max(axis=0)
    result = reconstruct(read(cube))
    assert result.diagnostics["estimated_rsnr"] < rsnr(CUBE, result.cube) + 3


def test_a_tilted_field_is_found_on_an_even_sample():
    """All-on then leaks into patterns that are dim themselves."""
    cube = CUBE.mean(axis=(1, 2), keepdims=True) + CUBE
    scan = simulate(cube, ratio=0.1, opd_step_nm=100, defects="field_tilt_nm=30")
    assert calibrate(scan).report["field_zpd_nm"] == pytest.approx(30, rel=0.1)


def test_a_curved_field_of_one_step_is_mended():
    cube = CUBE[:, : SIDE // 2, : SIDE // 2]
    ideal, found = (
        reconstruct(simulate(cube, ratio=0.2, snr=30, opd_step_nm=100, defects=defects))
        for defects in ("dark=1e-9", "field_curve_nm=130")
    )
    assert rsnr(cube, found.cube) > rsnr(cube, ideal.cube) - 3


def test_a_gain_along_two_sweeps_keeps_the_size_of_the_cube():
    cube = synthetic_cube(256, 16, seed=4021)
    defects = "zpd=0.577,position_nm=4.67,drift=-0.065,phase_ripple=0.219,backlash_nm=-29.1"
    scan = simulate(cube, ratio=0.0261, snr=21.6, seed=4021, opd_step_nm=81.4, defects=defects)
    assert np.vdot(reconstruct(scan).cube, cube) / np.vdot(cube, cube) == pytest.approx(1, abs=0.03)
