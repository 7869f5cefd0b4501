"""Real masks and detectors, with readings that are written out from their formulas here."""

from dataclasses import replace
from functools import cache

import numpy as np
import oracles
import pytest
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import lfilter

from spfti_torch import (
    InputError,
    calibrate,
    load_acquisition,
    load_readings,
    make_plan,
    reconstruct,
    rsnr,
    save_acquisition,
)
from spfti_torch.calibration import driver
from spfti_torch.simulation.cubes import stain_images
from spfti_torch.simulation.defects import Defects

pytestmark = pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning")

BANDS, SIDE = 32, 16
DYES = np.exp(-0.5 * ((np.arange(BANDS) - np.array([[13], [19]])) / 1.5) ** 2)
CUBE = np.einsum("db,dij->bij", DYES, stain_images(np.random.default_rng(5), 2, SIDE) + 0.2)
PEAK = CUBE.sum() / BANDS**0.5
SUMMED = ["split", "binary", "alternate"]


@cache
def plan_of(patterns, detector="balanced"):
    return make_plan(
        SIDE, bands=BANDS, opd_step_nm=120, ratio=0.5, patterns=patterns, detector=detector
    )


def light(plan, leak=0.0, blur=0.0):
    """What passes each mask, in the order in which they are shown."""
    signs = np.sign(oracles.paley(SIDE))
    pattern = signs[plan.row][:, :, None] * signs[plan.col][:, None]
    pattern = pattern * (1 if plan.sign is None else plan.sign[:, None, None])
    masks = 1.0 * np.stack([pattern > 0, pattern < 0][: plan.masks], axis=1)
    masks = gaussian_filter(masks, (0, 0, blur, blur)) ** 2 + leak * (1 - masks)
    if plan.patterns == "hadamard":
        masks = pattern[:, None] / SIDE
    fringes = oracles.fringes(plan.opd, BANDS, "real")
    fringes = (fringes + BANDS**-0.5) / 2 if plan.detector == "single-port" else fringes
    return np.einsum("msij,mij->ms", masks, np.tensordot(fringes, CUBE, 1)).ravel()


def noisy(plan, readings, seed=0):
    sigma = 0.0007 * PEAK / (SIDE if plan.patterns == "hadamard" else 1)
    return readings + sigma * np.random.default_rng(seed).standard_normal(len(readings))


def scan_of(plan, readings):
    return load_readings(readings.reshape(-1, plan.masks), plan)


def outcome(plan, readings, truth=CUBE):
    result = reconstruct(scan_of(plan, readings))
    score = rsnr(truth, result.cube)
    assert result.warnings or result.diagnostics["estimated_rsnr"] < score + 6
    return score, result.diagnostics["calibration"], " ".join(result.warnings)


@cache
def ideal(patterns, detector="balanced"):
    return outcome(plan := plan_of(patterns, detector), noisy(plan, light(plan)))[0]


def lagged(readings, kept):
    return lfilter([1 - kept], [1, -kept], readings)


def compressed(readings, share):
    return readings / (1 + share * np.abs(readings) / PEAK)


DEFECTS = {
    "leak": (0.005, lambda plan: light(plan, leak=0.005)),
    "lag": (0.03, lambda plan: lagged(light(plan), 0.03)),
    "compression": (0.04, lambda plan: compressed(light(plan), 0.04)),
    "dark": (0.04 * PEAK, lambda plan: light(plan) + 0.04 * PEAK),
}


@pytest.mark.parametrize("patterns", SUMMED)
@pytest.mark.parametrize("name", DEFECTS)
def test_each_defect_is_measured_and_mended(name, patterns):
    (size, read), plan = DEFECTS[name], plan_of(patterns)
    score, report, _ = outcome(plan, noisy(plan, read(plan)))
    assert report[name] == pytest.approx(size, rel=0.15)
    assert score > ideal(patterns) - 1.5


@pytest.mark.parametrize("patterns", ["split", "binary"])
@pytest.mark.parametrize("detector", ["balanced", "single-port"])
def test_four_defects_together_leave_no_spot(patterns, detector):
    plan = plan_of(patterns, detector)
    readings = compressed(lagged(light(plan, leak=0.003), 0.01), 0.02) + 0.038 * PEAK
    assert outcome(plan, noisy(plan, readings))[0] > ideal(patterns, detector) - 3


@pytest.mark.parametrize("patterns", SUMMED)
def test_the_simulator_has_the_same_defects(patterns):
    plan = plan_of(patterns)
    defects = Defects.of("leak=0.01,lag=0.2,compression=0.1,clipping=0.8")
    found = defects.added_to(plan.instrument, CUBE, 1.0, 0).read(CUBE, plan).ravel()
    expected = compressed(lagged(light(plan, leak=0.01), 0.2), 0.1).clip(-0.8 * PEAK, 0.8 * PEAK)
    assert np.allclose(found[20:], expected[20:], atol=1e-9 * PEAK)
    found = Defects.of("blur=0.9").added_to(plan.instrument, CUBE, 1.0, 0).read(CUBE, plan)
    assert np.allclose(found.ravel(), light(plan, blur=0.9), atol=1e-5 * PEAK)


@pytest.mark.parametrize("patterns", SUMMED)
@pytest.mark.parametrize("seed", range(4))
def test_ideal_masks_are_left_as_they_are(patterns, seed):
    scan = scan_of(plan := plan_of(patterns), noisy(plan, light(plan), seed))
    assert driver.calibrate(scan).acquisition is scan


def test_a_lag_under_signed_patterns_is_mended():
    score, report, _ = outcome(plan := plan_of("hadamard"), noisy(plan, lagged(light(plan), 0.1)))
    assert report["lag"] == pytest.approx(0.1, abs=0.005)
    assert score > ideal("hadamard") - 1.5


@pytest.mark.parametrize("patterns", ["hadamard", "split", "binary"])
def test_clipped_readings_are_left_out_and_named(patterns):
    readings = noisy(plan := plan_of(patterns), light(plan))
    limit = 0.7 * readings.max()
    score, report, warnings = outcome(plan, readings.clip(-limit, limit))
    assert report["clipped"] == np.sum(np.abs(readings) >= limit)
    assert "saturates" in warnings
    # Signed patterns have no half-light level that could stand in for all-on.
    assert score > ideal(patterns) - (7 if patterns == "hadamard" else 3)


def test_blur_is_measured_and_the_cube_is_of_the_blurred_scene():
    readings = noisy(plan := plan_of("split"), light(plan, blur=0.9))
    result = reconstruct(scan_of(plan, readings))
    assert result.diagnostics["calibration"]["blur_pixels"] == pytest.approx(0.9, abs=0.05)
    assert "blurred" in result.diagnostics["estimate_covers"]
    assert rsnr(gaussian_filter(CUBE, (0, 0.9, 0.9)), result.cube) > ideal("split")


def test_single_masks_under_blur_are_told_which_kind_would_help():
    readings = noisy(plan := plan_of("binary"), light(plan, blur=0.9))
    score, _, warnings = outcome(plan, readings, gaussian_filter(CUBE, (0, 0.9, 0.9)))
    assert score > 12
    assert "Split masks would help" in warnings


@pytest.mark.parametrize(("patterns", "gain"), [("split", 2), ("binary", 8)])
@pytest.mark.parametrize("rough", [True, False])
def test_the_lamps_wander_is_followed(patterns, gain, rough):
    readings = light(plan := plan_of(patterns))
    steps = np.random.default_rng(1).standard_normal(len(readings))
    lamp = lfilter([1], [1, -0.99], steps) if rough else gaussian_filter1d(steps, 50)
    readings = noisy(plan, readings * (1 + 0.03 * lamp / lamp.std()))
    score, report, _ = outcome(plan, readings)
    assert 0.01 < report["wander"] < 0.09
    assert score > rsnr(CUBE, reconstruct(scan_of(plan, readings), calibrate="off").cube) + gain


@pytest.mark.parametrize("patterns", ["hadamard", *SUMMED])
@pytest.mark.parametrize(("word", "place"), [("lost", 0.3), ("doubled", 0.55)])
def test_a_slipped_trigger_is_mended_and_its_row_given(patterns, word, place):
    readings = noisy(plan := plan_of(patterns), light(plan))
    at = int(place * len(readings))
    slipped = np.delete(readings, at) if word == "lost" else np.insert(readings, at, readings[at])
    score, report, warnings = outcome(plan, np.resize(slipped, len(readings)))
    assert report["slipped_rows"] == [pytest.approx(at / plan.masks, abs=40)]
    assert f"trigger was {word}" in warnings
    assert score > ideal(patterns) - 1.5


@pytest.mark.parametrize("patterns", ["binary", "split"])
def test_a_table_that_is_short_by_a_lost_trigger_is_accepted(patterns, tmp_path):
    readings = noisy(plan := plan_of(patterns), light(plan))
    np.savetxt(tmp_path / "short.txt", np.delete(readings, len(readings) // 2))
    with pytest.warns(UserWarning, match="trigger was lost at row"):
        scan = load_readings(tmp_path / "short.txt", plan)
    assert rsnr(CUBE, reconstruct(scan).cube) > ideal(patterns) - 1.5
    np.savetxt(tmp_path / "other.txt", np.random.default_rng(0).permutation(readings)[1:])
    with pytest.raises(InputError, match=f"the plan has {len(plan.opd):,} rows"):
        load_readings(tmp_path / "other.txt", plan)


@pytest.mark.parametrize("patterns", ["split", "alternate"])
def test_pairs_and_signs_are_stored(patterns, tmp_path):
    scan = scan_of(plan := plan_of(patterns), noisy(plan, light(plan, leak=0.005)))
    save_acquisition(scan, tmp_path / "scan.npz")
    (leak,) = calibrate(load_acquisition(tmp_path / "scan.npz")).defects
    assert (leak.name, *leak.values) == ("leak", pytest.approx(0.005, rel=0.15))


def test_pairs_that_no_longer_give_the_values_are_passed_over():
    scan = scan_of(plan := plan_of("split"), noisy(plan, light(plan)))
    doubled = replace(scan, value=2 * scan.value, sigma=2 * scan.sigma)
    assert rsnr(2 * CUBE, reconstruct(doubled).cube) > ideal("split") - 0.1
    half = {
        name: getattr(scan, name)[::2] for name in ("opd", "row", "col", "value", "probability")
    }
    assert replace(scan, **half).pairs is None
