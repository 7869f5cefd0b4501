"""Warnings are few, ranked, never repeated, and never advise what was given."""

import time
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from spfti_torch import (
    plot,
    reconstruct_frames,
    save_acquisition,
    simulate,
    simulate_movie,
    synthetic_cube,
    synthetic_movie,
)
from spfti_torch.cli import console
from spfti_torch.core.activity import doing
from spfti_torch.core.orders import ORDERS, from_paley, to_paley
from spfti_torch.core.ranking import Grave, Minor, Symptom, ranked
from spfti_torch.methods.plausibility import cube_warnings
from spfti_torch.methods.table import prepare


def test_the_gravest_comes_first_and_hides_its_symptoms():
    usual = [Minor("minor"), Symptom("symptom"), "plain", "plain"]
    assert ranked(usual) == ("plain", "symptom", "minor")
    assert ranked([*usual, Grave("grave")]) == ("grave", "plain", "minor")
    assert {type(message) for message in ranked([*usual, Grave("grave")])} == {str}


def test_a_wrong_cube_is_said_first():
    scan = simulate(synthetic_cube(64, 16, seed=1, dyes=2), ratio=0.05, snr=5)
    upside_down = replace(scan, value=-scan.value, opd_step_nm=400.0)
    first, *others = prepare("minimum-energy", calibrate="off")(upside_down).warnings
    assert first.startswith("the cube is implausible")
    assert any("aliases" in message for message in others)


def test_absent_dyes_share_one_warning():
    scan = simulate(synthetic_cube(128, 16, seed=1, dyes=["EGFP"]), ratio=0.1, opd_step_nm=81.4)
    [warning] = prepare("lowrank", dyes=["EGFP", "DAPI", "Cy5"])(scan).warnings
    assert warning.startswith("DAPI and Cy5 are not detected")


# Sequency order that is read as Paley order often passes unnoticed, as the manual says.
@pytest.mark.parametrize(
    ("true", "given"), [pair for pair in product(ORDERS, ORDERS) if pair != ("sequency", "paley")]
)
def test_the_order_that_is_advised_is_the_true_one(true, given):
    cube = synthetic_cube(8, 64, seed=3, dyes=2)
    scan = simulate(cube, ratio=1, snr=40)
    labels = to_paley(given, 64)[from_paley(true, 64)]
    read = replace(scan, row=labels[scan.row], col=labels[scan.col], order=given)
    said = [c.message for c in cube_warnings(cube, read, read.instrument) if c.message]
    advised = [message.split("--order ")[1] for message in said if "--order" in message]
    assert advised == [f"{true}."] * (true != given)


@pytest.mark.parametrize("detector", ["balanced", "single-port"])
def test_a_single_port_is_not_advised_to_one_who_gave_it(acquisition, detector):
    level = np.zeros(acquisition.shape) + 1e-3 * (np.arange(64) == 0)[:, None, None]
    bench = replace(acquisition.instrument, detector=detector)
    [message] = [c.message for c in cube_warnings(level, acquisition, bench) if c.message]
    assert ("--detector single-port" in message) == (detector == "balanced")


def test_a_folder_gets_each_warning_once(spfti, tmp_path, cube):
    (tmp_path / "scans").mkdir()
    for seed in range(3):
        scan = simulate(cube, ratio=0.3, seed=seed)
        save_acquisition(replace(scan, value=-scan.value), f"scans/{seed}.npz")
    flags = "--method", "minimum-energy", "--calibrate", "off"
    lines = spfti("reconstruct", "scans", "-o", "cubes", *flags).err.splitlines()
    [warning] = [line for line in lines if line.startswith("warning")]
    assert "all 3 scans" in warning
    assert [line[:6] for line in lines if " of 3: " in line] == ["1 of 3", "2 of 3", "3 of 3"]


def test_a_long_silent_step_is_named(monkeypatch, capsys):
    monkeypatch.setattr(console, "_PATIENCE", 0.01)
    said = ""
    with console.guarded_terminal(), doing("counting sheep"):
        for _ in range(3000):
            if said := capsys.readouterr().err:
                break
            time.sleep(0.01)
    assert said.startswith("still counting sheep, after")


@pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning")
def test_one_frame_of_a_movie_can_be_drawn():
    movie = simulate_movie(synthetic_movie(64, 16, frames=1, dyes=2), 0.3, 0.02)
    *_, frame = reconstruct_frames(movie)
    assert "frame 1; its readings put the RSNR" in frame._repr_html_()
    assert plot(frame).axes
