import csv
import math
import re
from pathlib import Path

import numpy as np
import pytest
from processes import start, wait_for
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from spfti_torch import InputError, compare, reconstruct, rsnr, simulate, synthetic_cube
from spfti_torch.comparison.contenders import parse_method
from spfti_torch.comparison.metrics import score
from spfti_torch.comparison.monte_carlo import monte_carlo_epsilon
from spfti_torch.comparison.paper import paper_grid, published_curves
from spfti_torch.comparison.summary import Point, light_needed
from spfti_torch.formats.own.checkpoints import shipped

CUBE = synthetic_cube(16, 8, seed=1, dyes=2)


def rows(path):
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("lowrank-tv:weight=0.5,max-iterations=20", {"weight": 0.5, "max_iterations": 20}),
        ("minimum-energy:sigma=2,calibrate=off", {"sigma": 2.0, "calibrate": "off"}),
        ("bpdn:nonnegative=False,epsilon=3", {"nonnegative": False, "epsilon": 3.0}),
    ],
)
def test_a_method_takes_the_options_of_reconstruct(text, options):
    assert parse_method(text).options == options


def test_measures_match_scikit_image(cube):
    truth = cube.astype(float)
    estimate = truth + np.random.default_rng(0).normal(0, 3, truth.shape)
    scores, span = score(truth, estimate), np.ptp(truth)
    assert scores["psnr_db"] == pytest.approx(
        peak_signal_noise_ratio(truth, estimate, data_range=span)
    )
    assert scores["ssim"] == pytest.approx(
        structural_similarity(truth, estimate, data_range=span, channel_axis=0)
    )
    assert score(1e-8 * truth, 1e-8 * estimate) == pytest.approx(scores)
    one, both = np.array([1.0, 0])[:, None, None], np.ones((2, 1, 1))
    assert score(one, both)["spectral_angle_deg"] == pytest.approx(45)


def test_the_light_needed_is_interpolated_and_never_extrapolated():
    points = [Point(x, x, 1, 0, 0, {"rsnr_db": db}, {}) for x, db in ((0.01, 10), (1, 30))]
    assert light_needed(points, 20) == ("=", pytest.approx(0.1))
    assert [light_needed(points, target) for target in (5, 35)] == [("≤", 0.01), (">", 1)]


def test_a_sweep_with_a_users_functions(tmp_path):
    def mine(acquisition):
        return reconstruct(acquisition, "minimum-energy").cube

    def broken(acquisition):
        raise ZeroDivisionError("<b>oops</b>")

    methods = ["minimum-energy", mine, broken, "bpdn:max_iterations=1"]
    settings = {"output": tmp_path, "ratios": [0.2, 0.5], "trials": 2, "seed": 4}
    name = "=<script>$x$"
    outcomes = compare({name: CUBE}, methods, **settings)
    assert [row.status for row in outcomes] == ["ok", "ok", "failed", "unconverged"] * 4
    assert outcomes[0].rsnr_db == outcomes[1].rsnr_db
    assert outcomes[4].rsnr_db == pytest.approx(rsnr(CUBE, mine(simulate(CUBE, ratio=0.2, seed=5))))
    table, report = rows(tmp_path / "results.csv"), (tmp_path / "report.html").read_text()
    assert (len(table), table[0]["cube"], table[2]["rsnr_db"]) == (16, f"'{name}", "")
    assert not re.search(r'<script|<b>|(src|href)="(?!data:)', report)
    assert "ZeroDivisionError: &lt;b&gt;oops" in report
    assert (
        sorted(path.suffix for path in (tmp_path / "figures").iterdir())
        == [".pdf"] * 2 + [".svg"] * 2
    )

    for change, message in (({"seed": 5}, "seed: 4 there, 5 here"), ({"snrs": [10]}, "snrs")):
        with pytest.raises(InputError, match=message):
            compare({name: CUBE}, methods, **settings | change)
    with pytest.raises(InputError, match="sha256"):
        compare({name: 2 * CUBE}, methods, **settings)


def test_a_function_whose_data_changed_is_run_again_and_our_methods_are_not(tmp_path):
    knobs = {"gain": 1.0}

    def mine(acquisition):
        return knobs["gain"] * reconstruct(acquisition, "minimum-energy").cube

    def run(folder):
        settings = {"output": tmp_path / folder, "ratios": [0.2], "trials": 1}
        return compare({"cells": CUBE}, ["minimum-energy", mine], **settings)

    ours, before = run("resumed")
    knobs["gain"] = 0.05
    again, after = run("resumed")
    assert again == ours
    assert after.rsnr_db == run("fresh")[1].rsnr_db < before.rsnr_db - 3
    assert float(rows(tmp_path / "resumed" / "results.csv")[1]["rsnr_db"]) < 1


def test_a_killed_run_resumes_without_redoing_or_losing(spfti, tmp_path):
    command = ("compare", "-o", "out", "--bands", 32, "--side", 16, "--method", "ista")
    command += ("--ratio", 0.2, "--trials", 60)
    journal = tmp_path / "out" / "state" / "outcomes.jsonl"
    with start(*command) as process:
        wait_for(lambda: journal.exists() and journal.read_text().count("\n") >= 3)
        process.kill()
    before = journal.read_text().splitlines()
    with journal.open("a") as stream:
        stream.write('{"cube": "half a li')
    assert f"resuming: {len(before)} of 60" in spfti(*command).err
    after = journal.read_text().splitlines()
    assert (after[: len(before)], len(after)) == (before, 60)
    assert [int(row["trial"]) for row in rows(tmp_path / "out" / "results.csv")] == list(range(60))


@pytest.mark.parametrize(("limit", "gain"), [("detector", 20), ("shot", 10)])
def test_a_fixed_exposure_gives_fewer_readings_more_light(tmp_path, limit, gain):
    (row,) = compare(
        {"c": CUBE},
        ["minimum-energy"],
        output=tmp_path,
        ratios=[0.125],
        trials=1,
        fixed_exposure=limit,
    )
    assert row.reading_snr_db == pytest.approx(20 + gain * math.log10((2048 + 32) / (256 + 32)))


def test_users_cubes_and_checkpoints_join(spfti, tmp_path):
    np.save("mine.npy", CUBE)
    flags = ("--method", "ista", "--checkpoint", shipped("ista", ".onnx"), "--trials", 1)
    spfti("compare", "mine.npy", "-o", "out", *flags, "--ratio", 0.3, "--density", "paper,uniform")
    scores = [(row["cube"], row["rsnr_db"]) for row in rows(tmp_path / "out" / "results.csv")]
    assert scores[0] == scores[1] != scores[2] == scores[3]


def test_the_papers_epsilon_covers_95_percent_of_draws():
    clean = np.zeros((16, 8, 8)) + 1
    draws = [[simulate(clean, snr=snr, seed=n) for snr in (20, np.inf)] for n in range(300)]
    norms = [np.linalg.norm((a.value - b.value) / a.probability**0.5) for a, b in draws]
    assert monte_carlo_epsilon(draws[0][0], "paper") == pytest.approx(
        np.percentile(norms, 95), 0.05
    )


def test_the_paper_is_redone_over_its_published_curves(spfti, tmp_path):
    grid = paper_grid(quick=False)
    assert (len(grid["ratios"]), grid["snrs"], grid["trials"]) == (11, [10, 15, 20], 10)
    small = ("--bands", 32, "--side", 8, "--snr", 20, "--method", "ista")
    run = spfti("compare", "--paper", "--quick", "-o", "out", *small)
    assert f"(paper {published_curves()['bpdn', 20][0.1]:.1f})" in run.out
    assert len(rows(tmp_path / "out" / "results.csv")) == 4 * 3
    assert len(list((tmp_path / "out" / "figures").glob("*paper*.pdf"))) == 2


def test_the_packaged_curves_are_the_published_ones(data):
    for row in rows(data / "paper" / "rsnr.csv"):
        curve = published_curves()[row["method"], float(row["snr_db"])]
        assert curve[float(row["ratio"])] == float(row["rsnr_db"])


def test_a_real_bench_is_scored_with_and_without_calibration(spfti):
    small = ("--bands", 128, "--side", 16, "--ratio", 0.2, "--trials", 1, "--defects", "typical")
    run = spfti(
        "compare", "-o", "study", *small, "--method", "ista", "--method", "ista:calibrate=off"
    )
    assert run.code == 0
    with Path("study/results.csv").open() as table:
        calibrated, raw = (float(row["rsnr_db"]) for row in csv.DictReader(table))
    assert calibrated > raw + 5
    other = spfti(
        "compare",
        "-o",
        "study",
        *small,
        "--method",
        "ista",
        "--method",
        "ista:calibrate=off",
        "--detector",
        "single-port",
    )
    assert "detector: absent there" in other.err
