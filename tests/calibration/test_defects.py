"""Each defect is found, reported at its true size, and mended."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from benches import ANGLES, BANDS, CUBE, STEP, jitter, read

from spfti_torch import reconstruct, rsnr, simulate, synthetic_cube
from spfti_torch.calibration.driver import calibrate
from spfti_torch.methods.table import METHODS

pytestmark = [
    pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
U = (ANGLES - ANGLES[44]) / 0.35
NEAR = pytest.approx
# The defect, the dB that it may cost, what must be mended, and figures of the report.
CASES = {
    "zpd": ({"zpd": 0.4}, 1.5, ["zpd"], {"zpd": NEAR(0.4, abs=0.005), "zpd_nm": NEAR(40, abs=0.5)}),
    "far zpd": ({"zpd": -6.3}, 2.5, ["zpd"], {"zpd": NEAR(-6.3, abs=0.005)}),
    "s-shaped phase": ({"phase": 0.6 * (np.sin(2 * U) - 2 * U) + 0.5}, 1.5, ["zpd", "phase"], {}),
    "inverted": ({"phase": np.pi}, 0.4, ["polarity"], {"polarity": -1}),
    "jitter": (
        {"shift": jitter(0.04)},
        2.5,
        ["position error"],
        {"position_error_nm": NEAR(4, 0.2)},
    ),
    "bleaching": ({"gain": lambda t: 0.6**t}, 0.5, ["drift"], {"drift": NEAR(-0.4, abs=0.01)}),
    "a wavering lamp": (
        {"gain": lambda t: 1 + 0.1 * np.sin(7 * t) + 0.2 * t**2, "shuffled": True},
        0.5,
        ["drift"],
        {},
    ),
    "one dye bleaching": (
        {"last_dye_gain": lambda t: 0.6**t},
        1.5,
        ["drift"],
        {"drift_by_colour": NEAR(0.4, abs=0.08)},
    ),
    "dark": ({"dark": 1.5}, 0.2, ["dark"], {"dark": NEAR(1.5 * read().sigma, 0.03)}),
    "spikes": ({"spikes": 30}, 0.5, ["spikes"], {"spikes": 30}),
    "flicker": ({"flicker": 0.01}, 1.5, ["noise"], {"flicker": NEAR(0.01, 0.15)}),
    "low contrast": ({"level": 8}, 0.7, ["level"], {"contrast": NEAR(1 / 8, 0.02)}),
}
EVERYTHING = {
    **{"zpd": 0.3, "phase": 0.5 * U**2, "shift": jitter(0.03), "gain": lambda t: 0.8**t},
    **{"flicker": 0.005, "spikes": 6, "dark": 1},
}


@cache
def ideal_score(method="lowrank", first=-BANDS):
    return rsnr(CUBE, reconstruct(read(first=first), method).cube)


@pytest.mark.parametrize("name", CASES)
def test_a_defect_is_found_and_mended(name):
    defect, cost, mended, figures = CASES[name]
    acquisition = read(**defect)
    result = reconstruct(acquisition)
    score, report = rsnr(CUBE, result.cube), result.diagnostics["calibration"]
    assert score > ideal_score() - cost
    assert report["mended"] == mended
    assert {key: report[key] for key in figures} == figures
    assert result.diagnostics["estimated_rsnr"] == pytest.approx(score, abs=4.5)
    if name != "flicker":
        assert rsnr(CUBE, reconstruct(acquisition, "ista", calibrate="off").cube) < ideal_score(
            "ista"
        )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_recovers_from_all_defects_at_once(method):
    result = reconstruct(read(**EVERYTHING), method)
    assert rsnr(CUBE, result.cube) > ideal_score(method) - (2.5 if method == "lowrank" else 0.7)
    assert result.warnings == ()
    assert result.diagnostics.get("converged", True)


@pytest.mark.parametrize("first", [-2, -12])
def test_a_one_sided_scan_is_calibrated(first):
    result = reconstruct(read(zpd=0.3, phase=0.5 * U**2, first=first))
    assert rsnr(CUBE, result.cube) > ideal_score(first=first) - 1.5


def test_sigma_need_not_be_known():
    acquisition = read(**EVERYTHING)
    result = reconstruct(replace(acquisition, sigma=None))
    assert result.diagnostics["calibration"]["sigma"] == pytest.approx(acquisition.sigma, 0.05)
    assert result.diagnostics["sigma_source"] == "calibration"
    assert rsnr(CUBE, result.cube) > ideal_score() - 2.5


def test_noiseless_readings_are_calibrated_too():
    exact = reconstruct(read(snr=np.inf), "bpdn").cube
    assert rsnr(CUBE, reconstruct(read(snr=np.inf, zpd=0.3), "bpdn").cube) > rsnr(CUBE, exact) - 1


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_units_do_not_matter(scale):
    acquisition = read(zpd=0.3, dark=1)
    scaled = replace(acquisition, value=acquisition.value * scale, sigma=acquisition.sigma * scale)
    plain, found = (calibrate(a).acquisition.value for a in (acquisition, scaled))
    assert rsnr(plain, found / scale) > 80


def test_rounding_does_not_change_the_result():
    acquisition = read(**EVERYTHING)
    wiggle = 1 + 1e-15 * np.random.default_rng(0).standard_normal(len(acquisition))
    first, second = (
        calibrate(a) for a in (acquisition, replace(acquisition, value=acquisition.value * wiggle))
    )
    assert rsnr(first.acquisition.value, second.acquisition.value) > 100


@pytest.mark.parametrize("seed", range(24))
def test_an_ideal_acquisition_is_left_exactly_as_it_is(seed):
    rng = np.random.default_rng(seed)
    cube = synthetic_cube(int(rng.choice([32, 128])), int(rng.choice([8, 32])), seed=seed)
    density = ("paper", "paper", "uniform")[seed % 3]
    ratio, snr = 10 ** rng.uniform(-2, 0), (0, 20, 40, np.inf)[seed % 4]
    acquisition = simulate(cube, ratio=ratio, snr=snr, seed=seed, density=density)
    found = calibrate(acquisition)
    assert (found.acquisition, found.warnings) == (acquisition, [])


def test_signal_that_a_few_spectra_miss_is_not_taken_for_a_defect():
    centre = 50 + np.linspace(-20, 20, 32)[:, None]
    line = CUBE.sum(0) * np.exp(-0.5 * ((np.arange(BANDS)[:, None, None] - centre) / 1.5) ** 2)
    assert calibrate(read(line, snr=40), always_fit=True).report["mended"] == []
    ideal, shifted = (rsnr(line, reconstruct(read(line, zpd=z), "ista").cube) for z in (0, 0.3))
    untouched = rsnr(line, reconstruct(read(line, zpd=0.3), "ista", calibrate="off").cube)
    # The correction's own regression limits such a sample. The manual gives the loss.
    assert shifted > max(ideal - 4.5, untouched + 3)


@pytest.mark.parametrize(
    ("patterns", "detector"),
    [("binary", "balanced"), ("binary", "single-port"), ("split", "single-port")],
)
def test_raw_instruments_are_calibrated(patterns, detector):
    bench = {"patterns": patterns, "detector": detector, "opd_step_nm": STEP}
    ideal, real = (
        rsnr(CUBE, reconstruct(simulate(CUBE, defects=defects, **bench)).cube)
        for defects in (None, "zpd=0.3,phase=0.5,bleaching=0.2,spikes=2e-4,dark=1,contrast=0.5")
    )
    assert real > max(ideal - 2, 20)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [({"interferogram": "complex"}, "complex"), ({"ratio": 0.0002}, "too few readings")],
)
def test_it_says_where_it_cannot_calibrate(settings, reason):
    report = reconstruct(simulate(CUBE, **settings), "minimum-energy").diagnostics["calibration"]
    assert (report["status"], reason in report["reason"]) == ("skipped", True)


def test_a_fit_that_breaks_down_is_a_warning(monkeypatch):
    def broken(*_):
        raise np.linalg.LinAlgError

    acquisition = read(zpd=0.3)
    monkeypatch.setattr("spfti_torch.calibration.fit.joint_step", broken)
    result = reconstruct(acquisition, "ista")
    assert np.array_equal(result.cube, reconstruct(acquisition, "ista", calibrate="off").cube)
    assert result.diagnostics["calibration"]["status"] == "failed"
    assert "calibration was not possible" in result.warnings[0]


@pytest.mark.parametrize("spikes", [0, 10])
def test_a_line_that_shifts_across_the_field_is_not_taken_for_spikes(spikes):
    centre = np.linspace(36, 52, CUBE.shape[1])[:, None]
    line = CUBE.sum(0) * np.exp(-0.5 * ((np.arange(BANDS)[:, None, None] - centre) / 0.7) ** 2)
    scan = read(line, ratio=0.06, snr=30, spikes=spikes)
    assert 0.7 * spikes <= len(scan) - len(calibrate(scan).acquisition) <= spikes
