"""Plan, simulated instrument, import and reconstruction, as a loop."""

from dataclasses import replace

import numpy as np
import oracles
import pytest

from spfti_torch import InputError, load_acquisition, reconstruct, rsnr, synthetic_cube
from spfti_torch.core.noise import find_noise
from spfti_torch.instrument.detectors import DETECTORS
from spfti_torch.instrument.masks import PATTERNS
from spfti_torch.readings.centring import scan_warnings
from spfti_torch.readings.conversion import convert
from spfti_torch.readings.raw import Setup
from spfti_torch.sampling.plans import make_plan
from spfti_torch.simulation.bench import simulate_raw

CUBE = synthetic_cube(16, 8, seed=2, dyes=2).astype(float)
instruments = pytest.mark.parametrize(
    ("patterns", "detector"), [(p, d) for p in PATTERNS for d in DETECTORS]
)


def errors(acquisition):
    return acquisition.value - oracles.sensing_matrix(acquisition) @ CUBE.ravel()


@instruments
def test_raw_readings_are_sums_of_light_and_convert_exactly(patterns, detector):
    plan = make_plan(8, 32, ratio=0.2, patterns=patterns, detector=detector)
    raw, hadamard = simulate_raw(CUBE, plan, snr=np.inf, dark=5), oracles.paley(8)
    pattern = np.einsum("im,jm->mij", hadamard[:, plan.row], hadamard[:, plan.col])
    masks = {"hadamard": [pattern], "binary": [pattern > 0], "split": [pattern > 0, pattern < 0]}
    if patterns == "alternate":
        masks[patterns] = [plan.sign[:, None, None] * pattern > 0]
    fringe = oracles.fringes(plan.opd, 16, "real")
    fringe = (fringe + 1 / 4) / 2 if detector == "single-port" else fringe
    expected = np.einsum("smij,mb,bij->ms", masks[patterns], fringe, CUBE) + 5
    np.testing.assert_allclose(raw.readings, expected, atol=1e-9)
    imported = convert(raw, Setup(dark=5).following(plan))
    np.testing.assert_allclose(errors(imported.acquisition), 0, atol=1e-9)
    assert not scan_warnings(imported.acquisition)


@instruments
@pytest.mark.parametrize("noise", [{"snr": 20}, {"snr": np.inf, "photons": 1e5}])
def test_sigma_describes_the_converted_noise(patterns, detector, noise):
    plan = make_plan(8, 32, ratio=1, patterns=patterns, detector=detector)
    scores = []
    for seed in range(8):
        imported = convert(simulate_raw(CUBE, plan, seed=seed, **noise), Setup().following(plan))
        acquisition = imported.acquisition
        sigma = find_noise(acquisition).sigma
        scores.append(np.mean(errors(acquisition) ** 2) / np.mean(np.square(sigma)))
        assert not scan_warnings(imported.acquisition)
    assert np.mean(scores) == pytest.approx(1, abs=0.1 if "photons" in noise else 0.06)


def test_photon_counts_are_poisson():
    plan = make_plan(8, 32, ratio=20, patterns="binary", detector="single-port")
    readings = simulate_raw(CUBE, plan, snr=np.inf, photons=400).readings[:, 0]
    counts = readings[(plan.opd == 0) & (plan.row + plan.col == 0)] * 400 / (CUBE.sum() / 4)
    np.testing.assert_allclose(counts, np.round(counts), atol=1e-6)
    assert (counts.mean(), counts.var()) == pytest.approx((400, 400), rel=0.2)


@pytest.mark.parametrize(
    ("options", "lost", "message"),
    [
        ({"patterns": "binary"}, (1, 0, 0), "all-on pattern .* opd 1, row 0, col 0"),
        ({"detector": "single-port"}, (0, 2, 1), "zero path difference.* opd 0, row 2, col 1"),
    ],
)
def test_a_missing_reference_is_named(options, lost, message):
    plan = make_plan(8, 32, ratio=0.5, **options)
    raw = simulate_raw(CUBE, plan)
    kept = (np.stack([raw.opd, raw.row, raw.col], 1) != lost).any(axis=1)
    with pytest.raises(InputError, match=message):
        reconstruct(convert(raw.select(kept), Setup().following(plan))[0], calibrate="off")


@pytest.mark.parametrize("zpd", ["16", "auto"])
def test_zero_path_difference_is_given_or_found(zpd):
    plan = make_plan(8, 32, ratio=0.3, patterns="binary", detector="single-port")
    imported = convert(simulate_raw(CUBE, plan, zpd=16), Setup(zpd=zpd).following(plan))
    assert np.array_equal(imported.acquisition.opd, plan.opd)


def test_an_asymmetric_interferogram_warns():
    plan = make_plan(8, 32, ratio=0.5, patterns="binary")
    raw = simulate_raw(CUBE, plan)
    shifted = replace(raw, opd=np.minimum(raw.opd + 1, 16))
    (warning,) = scan_warnings(convert(shifted, Setup().following(plan)).acquisition)
    assert "too asymmetric" in warning


@pytest.mark.parametrize(
    ("patterns", "detector", "table", "form"),
    [
        ("binary", "single-port", "r.csv", ["--bare"]),
        ("split", "balanced", "r.mat", ["--bare"]),
        ("split", "single-port", "r.tsv", []),
        ("hadamard", "single-port", "r.npy", ["--bare"]),
    ],
)
def test_the_loop(spfti, patterns, detector, table, form):
    instrument = ("--patterns", patterns, "--detector", detector)
    scan = ("--side", 16, "--opd-step-nm", 150, "--opd-count", 120, "--ratio", 0.4)
    spfti("plan", "-o", "p.csv", *scan, *instrument, "--no-masks")
    light = ("--photons", 1e6, "--dark", 7, "--dyes", "acridine orange")
    spfti("simulate", "--plan", "p.csv", "-o", table, *light, *form)
    assert spfti("import", table, "--plan", "p.csv", "--dark", 7, "-o", "a.npz").code == 0
    assert load_acquisition("a.npz").opd_step_nm == 150
    spfti("reconstruct", "a.npz", "-o", "stored.npy")
    spfti("reconstruct", table, "--plan", "p.csv", "--dark", 7, "-o", "direct.npy")
    spfti("reconstruct", "a.npz", "-o", "bpdn.npy", "--method", "bpdn", "--weighting", "density")
    assert np.array_equal(np.load("stored.npy"), np.load("direct.npy"))
    assert rsnr(np.load("r-truth.npy"), np.load("stored.npy")) > 22
    assert rsnr(np.load("r-truth.npy"), np.load("bpdn.npy")) > 12


def test_a_bare_column_may_have_decimal_commas_but_not_another_length(spfti, tmp_path):
    spfti("plan", "-o", "p.csv", "--side", 1, "--opd-step-nm", 150, "--opd-count", 4, "--ratio", 1)
    (tmp_path / "r.txt").write_text("Signal\n1,5\n-2,25\n3\n0,125\n")
    spfti("import", "r.txt", "--plan", "p.csv", "-o", "a.npz")
    assert load_acquisition("a.npz").value.tolist() == [1.5, -2.25, 3, 0.125]
    (tmp_path / "r.txt").write_text("value,note\n1,a\n2,b\n3,c\n4,d\n")
    spfti("import", "r.txt", "--plan", "p.csv", "-o", "a.npz")
    assert load_acquisition("a.npz").value.tolist() == [1, 2, 3, 4]
    (tmp_path / "r.txt").write_text("1\n2\n3\n")
    assert (
        "3 readings, but the plan has 4"
        in spfti("import", "r.txt", "--plan", "p.csv", "-o", "b.npz").err
    )
