import sys
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from spfti_torch import (
    InputError,
    compare,
    load_acquisition,
    load_cube,
    load_readings,
    make_plan,
    plot,
    reconstruct,
    save_plan,
)
from spfti_torch.comparison.excerpts import choose_view
from spfti_torch.comparison.figures import side_by_side_figure

GRID = {"wavelengths_nm": (450, 650), "resolution_nm": 30}


def test_a_plan_and_its_readings_are_those_of_the_commands(spfti, tmp_path):
    flags = ("--side", 8, "--wavelengths", 450, 650, "--resolution-nm", 30, "--seed", 3)
    spfti("plan", "-o", "p.csv", *flags, "--density", "designed", "--dyes", "GFP", "--ratio", 0.4)
    plan = make_plan(8, **GRID, seed=3, density="designed", dyes="GFP", ratio=0.4)
    save_plan(plan, "q.csv", masks="masks")
    assert (tmp_path / "q.csv").read_bytes() == (tmp_path / "p.csv").read_bytes()
    assert len([*(tmp_path / "masks").iterdir()]) == len([*(tmp_path / "p-masks").iterdir()])

    spfti("simulate", "--plan", "p.csv", "-o", "r.csv", "--bare", "--dark", 3)
    spfti("import", "r.csv", "--plan", "p.csv", "--dark", 3, "-o", "s.npz")
    column, expected = np.loadtxt("r.csv", skiprows=1), load_acquisition("s.npz")
    for readings, schedule in (("r.csv", "q.csv"), ("r.csv", plan), (column, plan)):
        assert load_readings(readings, schedule, dark=3).value == pytest.approx(expected.value)


def test_refusals_name_arguments_and_no_flags(tmp_path):
    (tmp_path / "r.csv").write_text("opd,row,col,value\n0,0,0,1\n")
    with pytest.raises(InputError, match="needs bands and side, or its plan"):
        load_readings(tmp_path / "r.csv")
    with pytest.raises(InputError, match="give opd_step_nm and opd_count, or wavelengths_nm"):
        make_plan(8)
    with pytest.raises(InputError, match="colour is not a setting"):
        load_readings(tmp_path / "r.csv", colour=1)
    with pytest.raises(InputError, match="for each of the plan's"):
        load_readings([1.0, 2.0], make_plan(8, **GRID))


def test_a_foreign_cube_is_read_as_stored_or_onto_a_grid(tmp_path):
    stack, nm = np.arange(5 * 9 * 12, dtype=np.uint16).reshape(5, 9, 12), [500, 520, 540, 560, 580]
    about = {"axes": "CYX", "Channel": {"EmissionWavelength": nm}}
    tifffile.imwrite(tmp_path / "c.ome.tif", stack, metadata=about, photometric="minisblack")
    stored = load_cube(tmp_path / "c.ome.tif")
    assert np.array_equal(stored.cube, stack)
    assert plot(stored).axes[-1].get_xlabel() == "Wavelength (nm)"
    fitted = load_cube(tmp_path / "c.ome.tif", bands=128, side=8)
    lit = fitted.wavelengths_nm[fitted.cube.any(axis=(1, 2))]
    assert (fitted.cube.shape, lit.min() > 490, lit.max() < 590) == ((128, 8, 8), True, True)


def test_a_figure_has_ascending_nanometres_and_states_its_conditions(acquisition, cube, tmp_path):
    result = reconstruct(replace(acquisition, opd_step_nm=150), dyes="auto", error_map=True)
    figure = plot(result, tmp_path / "r.svg")
    assert figure.get_suptitle().startswith("lowrank, ratio 0.3, SNR about 25")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert {*result.abundances} <= {ax.get_title() for ax in figure.axes}
    assert "held-out readings put the RSNR near" in result._repr_html_()
    beside = side_by_side_figure(cube, choose_view(cube), {}, {}, "", result.wavelengths_nm)
    for drawn in (figure, beside):
        (ax,) = (ax for ax in drawn.axes if ax.get_xlabel() == "Wavelength (nm)")
        assert ax.get_xlim()[0] < ax.get_xlim()[1]
        assert np.isin(ax.get_lines()[0].get_xdata(), result.wavelengths_nm).all()


def test_a_terminal_gets_a_bar_with_the_time_left(spfti, cube, capsys, monkeypatch, tmp_path):
    compare({"c": cube}, "minimum-energy", output="quiet", ratios=0.5, trials=1)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True, raising=False)
    compare({"c": cube}, "minimum-energy", output="loud", ratios=0.5, trials=2)
    assert "| 2 of 2 cases, 00:00 left" in capsys.readouterr().err
    (tmp_path / "r.yaml").write_text(
        "{method: ista, network: {layers: 1, width: 2}, steps: 2, batch: 1, learning_rate: 0.1,"
        " validate_every: 2, validation_batches: 1, shapes: [[16, 8]]}"
    )
    assert "| 2 of 2 steps, 00:00 left" in spfti("train", "r.yaml", "-o", "run").err
