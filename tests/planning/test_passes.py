"""A further pass: its plan, the merge, the loop and the advice."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from spfti_torch import InputError, acquire, compare, load_acquisition, reconstruct, rsnr, simulate
from spfti_torch.dyes.spectra import PAPER_DYES
from spfti_torch.formats.own.plans import load_plan
from spfti_torch.planning import next_pass
from spfti_torch.planning.acquiring import simulate_two_passes
from spfti_torch.planning.next_pass import plan_after
from spfti_torch.readings.conversion import convert
from spfti_torch.readings.merging import merged
from spfti_torch.readings.raw import Setup
from spfti_torch.sampling import greedy
from spfti_torch.sampling.plans import make_plan
from spfti_torch.simulation.bench import simulate_raw
from spfti_torch.simulation.cubes import example_cube, synthetic_cube
from spfti_torch.simulation.defects import Defects
from spfti_torch.simulation.instrument import Bench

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


def test_a_further_pass_goes_to_the_patterns_that_lack_readings():
    """The first pass is lopsided, so a mix-up of the two orders of patterns would show."""
    scan = simulate(CUBE, ratio=0.1, density="designed")
    bare = (scan.row >= 8) & (scan.col < 8)
    first = replace(scan, **{k: getattr(scan, k)[~bare] for k in (*SLOT, "value", "probability")})
    plan = plan_after(first, 0.01)
    assert np.mean((plan.row >= 8) & (plan.col < 8)) > 0.45


SLOT = ("opd", "row", "col")
SHORT = ("--side", 16, "--opd-count", 140, "--opd-step-nm", 81.4, "--density", "designed")


@pytest.mark.parametrize("match_to_plan", [True, False])
def test_a_further_pass_keeps_a_short_scans_ratio_and_its_order(spfti, match_to_plan):
    assert spfti("plan", "-o", "a.csv", *SHORT, "--ratio", 0.2, "--order", "sylvester").code == 0
    assert spfti("simulate", "--plan", "a.csv", "-o", "r.csv", "--dyes", 2).code == 0
    told = ("--bands", 128, "--side", 16, "--order", "sylvester", "--opd-step-nm", 81.4)
    assert (
        spfti(
            "import", "r.csv", *(("--plan", "a.csv") if match_to_plan else told), "-o", "s.npz"
        ).code
        == 0
    )
    run = spfti("plan", "--after", "s.npz", "--ratio", 0.05, "-o", "b.csv")
    plan = load_plan("b.csv")
    assert len(plan.opd) == pytest.approx(0.05 * 140 * 16**2, rel=0 if match_to_plan else 0.02)
    assert (plan.order, "4.98%" in run.out) == ("sylvester", True)
    if match_to_plan:
        assert load_acquisition("s.npz").ratio == pytest.approx(0.2)
    assert (
        spfti(
            "plan", "--after", "s.npz", "--ratio", 0.05, "-o", "c.csv", "--order", "sequency"
        ).code
        == 0
    )
    assert load_plan("c.csv").order == "sequency"


def test_advice_is_for_the_short_scan_that_is_planned(spfti):
    assert "do not reach 30 dB" in spfti("plan", *SHORT, "--target-rsnr", 30).out


def passes_as_tables(spfti, columns):
    """Plan, measure and import two passes. `columns(plan, readings, number)` makes each table."""
    cube = example_cube(64, 16)
    grid = ("--side", 16, "--opd-count", 128, "--opd-step-nm", 150, "--density", "designed")
    for number, planning in enumerate([grid, ("--after", "s.npz")]):
        assert spfti("plan", "-o", f"{number}.csv", *planning, "--ratio", 0.1).code == 0
        plan = load_plan(f"{number}.csv")
        # A further plan counts from the burst, which may be a fringe from the true ZPD.
        origin = load_acquisition("s.npz").opd_origin if number else 0
        moved = plan.opd + (round(origin - 7300.02 / 0.075) if origin else 0)
        plan = replace(plan, opd=moved)
        table, flags = columns(plan, simulate_raw(cube, plan, snr=30).readings[:, 0], number)
        head = ",".join(table)
        np.savetxt(
            f"r{number}.csv", np.transpose([*table.values()]), "%.9g", ",", header=head, comments=""
        )
        run = spfti("import", f"r{number}.csv", *flags, *planning[:2] * number, "-o", "s.npz")
        assert run.code == 0, run.err
    return rsnr(cube, reconstruct("s.npz").cube)


def test_advice_and_its_plan_share_one_calibration(spfti, monkeypatch):
    spfti("simulate", "-o", "s.npz", "--bands", 32, "--side", 8, "--ratio", 0.5, "--zpd", 0.3)
    plan = ("plan", "--after", "s.npz", "--ratio", 0.1, "--no-masks")
    spfti(*plan, "-o", "alone.csv")
    monkeypatch.setattr(next_pass, "calibrate", None)
    spfti(*plan, "-o", "advised.csv", "--target-rsnr", 60)
    assert Path("advised.csv").read_text() == Path("alone.csv").read_text()


def test_passes_share_their_monitors_level_and_none_is_imported_twice(spfti):
    def columns(plan, readings, number):
        lamp = np.full(len(readings), 2 - 0.6 * number)
        return {"value": readings * lamp / 2, "monitor": lamp}, ("--plan", f"{number}.csv")

    assert passes_as_tables(spfti, columns) > 30
    before = Path("s.npz").read_bytes()
    for number, dark in ((0, 0), (1, 0), (1, 3)):
        again = ("import", f"r{number}.csv", "--plan", f"{number}.csv", "--dark", dark)
        assert "already holds" in spfti(*again, "--after", "s.npz", "-o", "s.npz").err
    assert Path("s.npz").read_bytes() == before
    raw = simulate_raw(example_cube(64, 16), load_plan("1.csv"), snr=30, seed=5)
    np.savetxt("rerun.csv", raw.readings)
    assert (
        spfti("import", "rerun.csv", "--plan", "1.csv", "--after", "s.npz", "-o", "s.npz").code == 0
    )


@pytest.mark.parametrize("zpd", [(), ("--zpd", "auto"), ("--plan", "1.csv")])
def test_passes_with_positions_in_a_unit_share_their_zpd(spfti, zpd):
    def columns(plan, readings, number):
        table = {"mirror position (um)": 7300.02 + 0.075 * plan.opd, "row": plan.row}
        first = ("--bands", 64, "--side", 16, "--zpd", "auto")
        return table | {"col": plan.col, "value": readings}, zpd if number else first

    assert passes_as_tables(spfti, columns) > 30


def test_simulated_passes_share_no_noise_and_no_flicker():
    plan = make_plan(32, 256, ratio=0.02)
    clean = simulate_raw(CUBE, plan, snr=np.inf).readings[:, 0]
    for settings in ({"snr": 20}, {"snr": np.inf, "defects": Defects.of("flicker=0.1")}):
        errors = [
            np.sign(simulate_raw(CUBE, each, **settings, span=span).readings[:, 0] - clean)
            for each, span in [(plan, (0, 1)), (plan, (0.3, 1)), (replace(plan, after=99), (0, 1))]
        ]
        assert np.abs(np.corrcoef(errors) - np.eye(3)).max() < 0.1
