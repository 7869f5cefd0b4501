"""A wrong cube never gets a confident estimate."""

from dataclasses import replace

import numpy as np
import pytest
from benches import BANDS, CUBE, SIDE, STEP, read, subset
from oracles import paley
from scipy.linalg import hadamard

from spfti_torch import Reconstruction, reconstruct, rsnr, simulate, synthetic_cube
from spfti_torch.methods.table import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning")


def outcome(acquisition, truth=CUBE, **options):
    result = reconstruct(acquisition, **options)
    return rsnr(truth, result.cube), result.diagnostics["estimated_rsnr"], " ".join(result.warnings)


@pytest.mark.parametrize(
    ("defect", "cause"),
    [
        ({"phase": np.pi}, "negative"),
        ({"level": 1}, "band 0"),
        ({"zpd": 0.3}, "zero path difference"),
    ],
)
def test_without_calibration_a_defect_is_named(defect, cause):
    score, estimate, warnings = outcome(read(**defect), calibrate="off")
    assert cause in warnings
    assert estimate < max(score, 0) + 6


def test_a_forgotten_single_port_is_mended_and_named():
    acquisition = read(level=1)
    score, _, warnings = outcome(replace(acquisition, value=acquisition.value / 2), CUBE / 2)
    assert score > 20
    assert "--detector single-port" in warnings


@pytest.mark.parametrize("shift", [1, -1, 2])
@pytest.mark.parametrize("patterns", ["hadamard", "binary"])
def test_readings_out_of_step_are_moved_back(spfti, shift, patterns):
    np.save("cube.npy", CUBE)
    scan = ("--side", SIDE, "--opd-step-nm", STEP, "--opd-count", 2 * BANDS, "--no-masks")
    spfti("plan", "-o", "p.csv", *scan, "--patterns", patterns)
    spfti("simulate", "cube.npy", "--plan", "p.csv", "--bare", "-o", "r.npy")
    np.save("late.npy", np.roll(np.load("r.npy"), shift))
    spfti("reconstruct", "r.npy", "--plan", "p.csv", "-o", "right.npy")
    run = spfti("reconstruct", "late.npy", "--plan", "p.csv", "-o", "c.npy")
    assert f"{abs(shift)} row" in run.err
    assert rsnr(CUBE, np.load("c.npy")) > rsnr(CUBE, np.load("right.npy")) - 1


def test_a_slip_in_the_middle_of_the_scan_is_named():
    acquisition = read()
    value, middle = acquisition.value.copy(), len(acquisition) // 2
    value[middle:] = np.roll(value[middle:], 1)
    score, estimate, warnings = outcome(replace(acquisition, value=value))
    assert score > 25 or "out of step" in warnings
    assert estimate < score + 6 or "out of step" in warnings


def test_sylvester_masks_read_as_paley_are_named():
    acquisition, masks = read(), hadamard(SIDE) / np.sqrt(SIDE)
    number = np.argmax(paley(SIDE).T @ masks, axis=1)
    wrong = replace(acquisition, row=number[acquisition.row], col=number[acquisition.col])
    score, estimate, warnings = outcome(wrong)
    assert (score < 10, estimate < 3, "--order sylvester" in warnings) == (True, True, True)


@pytest.mark.parametrize("reach", [20, 40])
def test_a_short_scan_reports_its_resolution_and_no_more_quality_than_it_has(reach):
    sharp = CUBE * (1 + 0.3 * np.sign(np.sin(np.arange(BANDS) / 2)))[:, None, None]
    acquisition = read(sharp)
    result = reconstruct(subset(acquisition, np.abs(acquisition.opd) <= reach))
    figures, peak = result.diagnostics, result.wavelengths_nm[sharp.sum((1, 2)).argmax()]
    assert figures["resolution_nm"] == pytest.approx(peak**2 / (2 * reach * STEP), 0.2)
    assert "extrapolated" in figures["estimate_covers"]
    assert figures["estimated_rsnr"] < rsnr(sharp, result.cube) + 5


@pytest.mark.parametrize(("row", "col", "within"), [(0, 0, 4), (0, 0, BANDS), (1, 0, BANDS)])
def test_a_gap_in_a_coarse_pattern_lowers_the_estimate(row, col, within):
    scan = read()
    lost = (scan.row == row) & (scan.col == col) & (np.abs(scan.opd) <= within)
    score, estimate, warnings = outcome(subset(scan, ~lost))
    assert estimate < score + 5
    assert "coarsest patterns lack" in warnings


def test_a_single_ports_reference_noise_is_not_taken_for_a_dye():
    acquisition = simulate(CUBE, detector="single-port", photons=1e5, snr=np.inf, ratio=0.3)
    score, estimate, _ = outcome(acquisition)
    assert score > outcome(acquisition, calibrate="off")[0] + 2
    assert estimate < score + 4


@pytest.mark.parametrize("method", METHODS)
def test_every_methods_cube_is_held_against_the_readings(monkeypatch, method):
    def wrong(options):
        cube = np.random.default_rng(0).random(CUBE.shape) * 1e6
        return lambda _: Reconstruction(cube=cube, diagnostics={"estimated_rsnr": 115.0})

    monkeypatch.setattr(f"spfti_torch.methods.{METHODS[method].module}.prepare", wrong)
    _, estimate, warnings = outcome(read(), method=method)
    assert (estimate, "contradicts the readings" in warnings) == (0, True)


@pytest.mark.parametrize("seed", range(4))
def test_rounding_cannot_blow_up_a_white_noise_cube(seed):
    cube = np.random.default_rng(seed).standard_normal((8, 32, 32))
    acquisition, scores = simulate(cube, ratio=0.06, snr=80, seed=seed), []
    for run in range(10):
        wiggle = 1 + 1e-15 * np.random.default_rng(run).standard_normal(len(acquisition))
        score, estimate, _ = outcome(replace(acquisition, value=acquisition.value * wiggle), cube)
        assert (estimate or 0) < 6
        scores.append(score)
    assert min(scores) > -3
    assert np.ptp(scores) < 0.1


@pytest.mark.parametrize("seed", [0, 1])
def test_a_scan_that_starts_at_zpd_is_not_vouched_for(seed):
    """One draw looks ideal, and in the other the ZPD is found but not the phase."""
    assert "both sides of ZPD" in outcome(read(seed=seed, zpd=0.3, phase=0.4, first=0))[2]


def test_light_that_a_single_ports_level_hides_lowers_the_estimate():
    cube = synthetic_cube(128, 32, seed=8187)
    assert cube[0].any()
    defects = {"position_nm": 0.8, "flicker": 0.0038, "spikes": 3e-4}
    settings = {"detector": "single-port", "opd_step_nm": 81.4, "defects": defects}
    score, estimate, _ = outcome(simulate(cube, ratio=0.053, snr=26, seed=8187, **settings), cube)
    assert estimate < score + 5
