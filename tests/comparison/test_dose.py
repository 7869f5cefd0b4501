import math
import re

import numpy as np
import pytest

from spfti_torch import InputError, compare, rsnr, synthetic_cube
from spfti_torch.comparison import sweep
from spfti_torch.comparison.scans import Scan
from spfti_torch.core.bases import hadamard_matrix
from spfti_torch.planning import advice
from spfti_torch.planning.dose import all_on_exposures
from spfti_torch.sampling.plans import make_plan
from spfti_torch.simulation.ideal import noiseless_values
from spfti_torch.simulation.instrument import Bench

CUBE = synthetic_cube(16, 8, seed=1, dyes=2)


def noise(scan, cube=CUBE):
    return np.std(scan.value - noiseless_values(cube, "real", scan.opd, scan.row, scan.col))


@pytest.mark.parametrize("patterns", ["hadamard", "binary", "split", "alternate"])
def test_the_dose_counts_every_lit_pixel_of_every_mask(patterns):
    plan = make_plan(8, 32, ratio=0.3, patterns=patterns, detector="single-port")
    signs = np.sign(hadamard_matrix(8))
    shown = signs[plan.row, :, None] * signs[plan.col, None, :]
    shown *= 1 if plan.sign is None else plan.sign[:, None, None]
    lit = np.sum(shown > 0) + np.sum(shown < 0) * (patterns in ("hadamard", "split"))
    assert plan.reference.any()
    assert all_on_exposures(plan) == lit / 64


@pytest.mark.parametrize(("dose", "snr", "power"), [(1e7, math.inf, 0.5), (1e16, 10, 1)])
def test_fewer_readings_share_the_same_dose(tmp_path, monkeypatch, dose, snr, power):
    monkeypatch.setattr(sweep, "write_report", lambda *_: None)
    scans = []

    def keep(scan):
        scans.append(scan)
        return CUBE / 2

    settings = {"ratios": [0.25], "snrs": [snr], "trials": 1, "calibrate": "off"}
    short, full = compare({"c": CUBE}, [keep], output=tmp_path, dose=dose, **settings)
    assert (
        len({*zip(scans[1].opd, scans[1].row, scans[1].col, strict=True)}) == len(scans[1]) == 2048
    )
    assert (full.density, full.ratio, full.reading_snr_db) == ("full", 1, snr)
    assert [row.photons * row.readings for row in (short, full)] == pytest.approx([dose] * 2)
    assert [short.dose, full.dose] == pytest.approx([dose] * 2)
    assert noise(scans[1]) / noise(scans[0]) == pytest.approx(4**power, rel=0.1)
    with pytest.raises(InputError, match="dose: "):
        compare({"c": CUBE}, [keep], output=tmp_path, dose=2 * dose, **settings)


def test_a_full_scan_without_a_dose_has_the_snr_that_is_named():
    scan = Scan(CUBE, "", "full", 20, 1, 0, "real", Bench()).measure()
    clean = noiseless_values(CUBE, "real", scan.opd, scan.row, scan.col)
    assert rsnr(clean, scan.value) == pytest.approx(20, abs=0.5)
    assert scan.sigma == pytest.approx(noise(scan), rel=0.05)


def test_the_command_takes_a_dose(spfti, tmp_path, monkeypatch):
    monkeypatch.setattr("spfti_torch.comparison.page.Page.figure", lambda *_: None)
    small = ("--bands", 16, "--side", 8, "--ratio", 0.2, "--trials", 1, "--dose", 1e8)
    command = ("compare", "-o", "out", *small, "--method", "minimum-energy")
    assert re.search(r"\| full +\| minimum-energy \| 1 ", spfti(*command).out)
    assert "Best use of a fixed dose" in (tmp_path / "out" / "report.html").read_text()
    assert ",inf," in (tmp_path / "out" / "results.csv").read_text()
    for flags, message in (
        (("--photons", 1e6), "only one of them"),
        (("--fixed-exposure", "shot"), "cannot go with dose"),
        (("--dose", -1), "dose must be"),
        (("--paper",), "--paper does not go"),
    ):
        assert message in spfti(*command, *flags).err


def test_a_plan_is_advised_for_a_dose(spfti, monkeypatch):
    monkeypatch.setattr(advice, "_DOSE_RATIOS", (0.05, 0.25, 0.5))
    grid = ("plan", "--side", 8, "--opd-count", 64, "--opd-step-nm", 150, "--density", "designed")
    run = spfti(*grid, "--dose", 1e7, "-o", "p.csv", "--no-masks")
    scores = {float(r): float(s) for r, s in re.findall(r"ratio (\S+): (\S+) dB", run.out)}
    chosen, best = float(re.search(r"has ratio ([\d.]*\d)", run.out)[1]), max(scores.values())
    # It is the least ratio within 0.5 dB of the best. The scores are printed to 0.1 dB.
    assert scores[chosen] > best - 0.6
    assert all(score < best - 0.4 for ratio, score in scores.items() if ratio < chosen)
    photons = float(re.search(r"counts (\S+) photons", run.out)[1])
    assert photons * chosen * 64 * 8**2 == pytest.approx(1e7, rel=0.01)
    assert "none of these" in spfti(*grid, "--dose", 1e4, "--target-rsnr", scores[0.5]).out
    assert "--dose does not go" in spfti("plan", "--after", "a.npz", "--dose", 1e9).err


def test_a_smaller_stand_in_has_the_snr_of_the_whole_field(monkeypatch):
    flat, snrs = np.ones((16, 1, 1)), []

    def listen(scan):
        cube = flat * np.ones(scan.shape)
        snrs.append(noise(scan, cube))
        return type("Result", (), {"cube": cube / 2})

    monkeypatch.setattr(advice, "prepare", lambda *_, **__: listen)
    monkeypatch.setattr(
        advice, "synthetic_cube", lambda _, side, **__: flat * np.ones((side, side))
    )
    monkeypatch.setattr(advice, "_DOSE_RATIOS", (0.5,))
    settings = {"opd_step_nm": 150, "patterns": "hadamard", "detector": "balanced"}
    for most in (32, 8):
        monkeypatch.setattr(advice, "_MOST_SIDE", most)
        advice.ratio_for_dose(32, 32, 1e9, None, math.inf, None, (400, 700), **settings)
    assert snrs[1] == pytest.approx(snrs[0], rel=0.1)
