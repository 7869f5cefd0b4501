"""A further pass: its plan, the merge, the loop and the advice."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from spfti_torch import InputError, acquire, compare, load_acquisition, reconstruct, rsnr, simulate
from spfti_torch.dyes.spectra import PAPER_DYES
from spfti_torch.formats.plans import load_plan
from spfti_torch.readings.conversion import convert
from spfti_torch.readings.merging import merged
from spfti_torch.readings.raw import Setup
from spfti_torch.sampling import greedy
from spfti_torch.sampling.plans import make_plan
from spfti_torch.simulation.bench import simulate_raw
from spfti_torch.simulation.cubes import example_cube, synthetic_cube
from spfti_torch.simulation.instrument import Bench
from spfti_torch.tasks.acquiring import simulate_two_passes
from spfti_torch.tasks.next_pass import plan_after

CUBE = example_cube(128, 32)
GRID = {"bands": 128, "side": 32}


def score(scan):
    return rsnr(CUBE, reconstruct(scan).cube)


def test_the_greedy_choice_is_that_of_a_dense_posterior(monkeypatch):
    monkeypatch.setattr(greedy, "_JITTER", 0)
    rng = np.random.default_rng(0)
    spectra, step = rng.standard_normal((2, 7)), rng.uniform(1, 2, 7) * [1, 1, 1, 1, 1, 1, 0]
    prior, weight = np.diag([3.0, 0.5]), rng.poisson(0.5, 7) * 1.0

    def error(weight):
        covariance = np.linalg.inv(np.linalg.inv(prior) + (spectra * weight) @ spectra.T)
        return np.trace(spectra.T @ covariance @ spectra)

    belief = greedy.Belief(
        spectra, np.linalg.inv(prior)[None], np.zeros((1, 7)), weight[None], step
    )
    found, expected = greedy.choose(belief, 9, rng)[1], []
    for _ in range(9):
        expected.append(np.argmin([error(weight + more) for more in np.diag(step)]))
        weight = weight + np.diag(step)[expected[-1]]
    assert sorted(found) == sorted(expected)


@pytest.mark.parametrize("patterns", ["hadamard", "binary", "split"])
@pytest.mark.parametrize("detector", ["balanced", "single-port"])
def test_merged_passes_are_one_table_of_their_rows(patterns, detector):
    instrument = {"patterns": patterns, "detector": detector}
    plans = [make_plan(32, 256, ratio=0.02, seed=seed, **instrument) for seed in (0, 1)]
    raws = [simulate_raw(CUBE, plan, seed=seed) for seed, plan in enumerate(plans)]
    names, setup = ("opd", "row", "col", "readings"), Setup(**GRID, **instrument, sigma=0.1)
    both = {name: np.concatenate([getattr(raw, name) for raw in raws]) for name in names}
    expected = convert(replace(raws[0], probability=None, **both), setup).acquisition
    found = merged(*(convert(raw, setup).acquisition for raw in raws))
    np.testing.assert_allclose(found.value, expected.value, atol=1e-8)
    np.testing.assert_allclose(found.sigma, expected.sigma, 0.15)
    assert np.array_equal(found.opd, expected.opd)


def test_a_merge_keeps_the_order_in_time_and_refuses_another_grid():
    scan = simulate(CUBE, ratio=3 / 2**18)
    timed = replace(scan, time=[5.0, 3, 9], position=scan.opd + 0.25)
    assert merged(timed, timed).time.tolist() == [1, 0, 2, 4, 3, 5]
    assert merged(timed, replace(timed, time=[10, 11, 12])).time.tolist() == [5, 3, 9, 10, 11, 12]
    assert (merged(scan, timed).position - np.tile(scan.opd, 2)).tolist() == [0] * 3 + [0.25] * 3
    with pytest.raises(InputError, match="differ in opd_step_nm: None, then 100"):
        merged(scan, replace(scan, opd_step_nm=100))


def test_a_further_pass_keeps_to_its_light_and_to_the_stages_range():
    scan = simulate(CUBE, ratio=0.03, patterns="binary", defects="before-zpd=20")
    plan = plan_after(scan, 0.02)
    assert 0.97 <= len(plan.opd) / round(0.02 * 2**18) <= 1
    assert plan.opd.min() >= -20
    assert (np.diff(plan.opd) >= 0).all()
    assert set(plan.opd) == set(plan.opd[(plan.row == 0) & (plan.col == 0)])


def test_two_passes_beat_one_and_their_bleaching_is_calibrated():
    ideal = score(simulate_two_passes(CUBE, Bench(), 0.05, 20, 0))
    assert ideal > score(simulate(CUBE, ratio=0.05, density="designed")) + 0.7
    result = reconstruct(simulate_two_passes(CUBE, Bench.of(defects="typical"), 0.05, 20, 0))
    assert rsnr(CUBE, result.cube) > ideal - 2
    assert result.diagnostics["calibration"]["drift"] == pytest.approx(-0.2, abs=0.03)


def test_the_loop_previews_each_pass_and_stops_at_the_target():
    seen = []

    def measure(plan):
        return simulate_raw(CUBE, plan, seed=len(seen), dark=7).readings

    def preview(scan, result):
        seen.append((len(scan), rsnr(CUBE, result.cube)))

    settings = {"ratios": [0.01, 0.08, 0.5], "patterns": "split", "dark": 7, "target_rsnr": 27}
    scan = acquire(measure, **GRID, **settings, preview=preview)
    assert [count for count, _ in seen] == [2621, 2621 + 20972] == [2621, len(scan)]
    assert seen[0][1] < 27 < seen[1][1]


@pytest.mark.parametrize(
    ("measure", "ratios", "message"),
    [
        (lambda plan: np.ones(3), [0.01], "for each of the plan's 2,621 rows"),
        (lambda plan: np.full(len(plan.opd), np.nan), [0.01], "finite"),
        (lambda plan: 1 / 0, [0.01, -1], "ratio must be"),
        (lambda plan: 1 / 0, 0.01, "ratios must list"),
    ],
)
def test_the_loop_refuses_bad_input(measure, ratios, message):
    with pytest.raises(InputError, match=message):
        acquire(measure, **GRID, ratios=ratios)


def test_compare_scores_two_passes_at_the_same_light(tmp_path):
    settings = {"densities": ["paper", "two-pass"], "ratios": [0.02], "trials": 1}
    paper, two = compare({"cells": CUBE}, "lowrank", output=tmp_path, **settings)
    assert (two.light, two.readings) == (paper.light, paper.readings)
    assert two.rsnr_db > paper.rsnr_db + 1


@pytest.mark.parametrize("zpd", [0, 3])
def test_the_commands_reach_a_target_in_two_passes(spfti, zpd):
    def measured(name, seed):
        plan = load_plan(f"{name}.csv")
        raw = simulate_raw(CUBE, replace(plan, opd=np.clip(plan.opd - zpd, -128, 128)), seed=seed)
        np.savetxt(f"{name}.txt", raw.readings)
        return "import", f"{name}.txt", "--plan", f"{name}.csv", "-o", "scan.npz"

    grid = ("--side", 32, "--opd-count", 256, "--opd-step-nm", 81.4, "--density", "designed")
    assert spfti("plan", "-o", "a.csv", *grid, "--ratio", 0.02, "--no-masks").code == 0
    assert spfti(*measured("a", 0), "--zpd", zpd).code == 0
    target = round(score("scan.npz")) + 7
    after = ("plan", "--after", "scan.npz", "--target-rsnr")
    assert "takes about ratio" in spfti(*after, target, "-o", "b.csv", "--no-masks").out
    assert spfti(*measured("b", 1), "--after", "scan.npz").code == 0
    assert target - 2 < score(scan := load_acquisition("scan.npz")) < target + 5
    assert np.sum(np.diff(scan.opd) < 0) == 1
    assert "there is enough" in spfti(*after, 10).out
    assert "more than a full scan" in spfti(*after, 90).out
    assert "--side does not go with --after" in spfti(*after, 10, "--side", 8).err


def test_a_first_ratio_is_advised(spfti):
    grid = (
        "plan",
        "--side",
        32,
        "--opd-count",
        256,
        "--opd-step-nm",
        81.4,
        "--density",
        "designed",
    )
    dim, bright = (
        float(re.search(r"ratio (0\.\d+)", spfti(*grid, "--target-rsnr", 34, "--snr", snr).out)[1])
        for snr in (15, 30)
    )
    assert dim > 2 * bright
    cells = synthetic_cube(128, 32, seed=1, dyes=PAPER_DYES)
    found = reconstruct(simulate(cells, ratio=dim, snr=15, density="designed"))
    assert rsnr(cells, found.cube) == pytest.approx(34, abs=1)
    other = score(simulate(CUBE, ratio=dim, snr=15, density="designed"))
    assert other == pytest.approx(34, abs=5)


@pytest.mark.parametrize("shape", [(2, 1), (64, 1), (4, 2), (2, 16), (32, 8)])
@pytest.mark.parametrize(("gain", "snr"), [(0, 20), (1, -20), (1, np.inf), (1e30, 20)])
@pytest.mark.parametrize("ratio", [0.25, 3])
def test_extreme_scans_give_a_plan(shape, gain, snr, ratio):
    cube = gain * synthetic_cube(*shape).astype(float)
    scan = simulate(cube, ratio=1, snr=snr, density="designed")
    plan = plan_after(scan, ratio)
    assert len(plan.opd) == round(ratio * len(scan))
    assert scan.opd.min() <= plan.opd.min() <= plan.opd.max() <= scan.opd.max()


def test_a_further_plan_does_not_depend_on_learned_weights(acquisition, monkeypatch):
    def refuse(*_):
        raise AssertionError("a seed must give the same plan after retraining")

    monkeypatch.setattr("spfti_torch.methods.runtime._load", refuse)
    assert len(plan_after(acquisition, 0.1).opd) > 3000


def test_compare_tells_the_designed_plan_of_known_dyes(spfti):
    flags = ("--bands", 64, "--side", 16, "--ratio", 0.1, "--trials", 1, "--density", "designed")
    bench = ("--method", "minimum-energy", "--patterns", "binary")
    assert spfti("compare", "-o", "out", *flags, *bench, "--dyes", "GFP,Cy5").code == 0
    cube, plan = example_cube(64, 16), {"density": "designed", "patterns": "binary"}
    expected = rsnr(
        cube, reconstruct(simulate(cube, **plan, dyes="GFP,Cy5"), "minimum-energy").cube
    )
    (row,) = csv.DictReader(Path("out/results.csv").read_text("utf-8-sig").splitlines())
    assert float(row["rsnr_db"]) == pytest.approx(expected, abs=1e-3)
