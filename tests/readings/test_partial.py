"""Tables that are shorter than their plan."""

import io
import warnings
from pathlib import Path

import numpy as np
import pytest

from spfti_torch import (
    InputError,
    load_acquisition,
    load_readings,
    make_plan,
    reconstruct,
    rsnr,
    save_plan,
    synthetic_cube,
)
from spfti_torch.readings.importing import load_measurements
from spfti_torch.readings.raw import Setup
from spfti_torch.simulation.instrument import Bench

CUBE = synthetic_cube(64, 16, seed=2, dyes=2)


def scan(patterns="hadamard", detector="balanced", defects=None, snr=25):
    bench = {"patterns": patterns, "detector": detector}
    plan = make_plan(16, opd_step_nm=160, opd_count=128, ratio=0.2, density="designed", **bench)
    return plan, Bench.of(patterns, detector, None, defects).measure(
        CUBE, plan, snr=snr, seed=1
    ).readings


def lines(values):
    return "".join(f"{value!r}\n" for value in np.ravel(values).tolist())


def load(text, plan, encoding="utf-8"):
    return load_measurements(io.BytesIO(text.encode(encoding)), Setup(partial=True), plan, "t.csv")


def true_and_estimated(cube, acquisition):
    with warnings.catch_warnings(action="ignore"):
        result = reconstruct(acquisition)
    return rsnr(cube, result.cube), result.diagnostics["estimated_rsnr"]


@pytest.mark.parametrize("bench", [{}, {"patterns": "binary"}, {"detector": "single-port"}])
def test_a_part_is_refused_before_zpd_and_honest_after_it(bench):
    plan, readings = scan(**bench)
    for share in (0.1, 0.3):
        with pytest.raises(InputError, match="has not passed zero path difference"):
            load_readings(readings[: int(share * len(readings))], plan, partial=True)
    part = load_readings(readings[: int(0.75 * len(readings))], plan, partial=True)
    true, estimated = true_and_estimated(CUBE, part)
    assert true > 22
    assert estimated == pytest.approx(true, abs=4)


@pytest.mark.parametrize(("defects", "steps"), [("zpd=3", 0), ("typical", 1)])
def test_the_estimate_allows_for_a_phase_that_a_part_cannot_show(defects, steps):
    plan, readings = scan(defects=defects)
    part = load_readings(readings[plan.opd <= steps], plan, partial=True)
    true, estimated = true_and_estimated(CUBE, part)
    assert estimated < true + 3


def test_the_estimate_of_a_plain_image_allows_for_its_missing_rows():
    image, plan = (
        synthetic_cube(64, 32, seed=2, dyes=3).sum(0)[None],
        make_plan(32, bands=1, ratio=1),
    )
    readings = plan.instrument.read(image, plan)
    part = load_readings(readings[:700], plan, partial=True, sigma=1e-3)
    true, estimated = true_and_estimated(image, part)
    assert estimated < true + 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_last_line_without_its_end_counts_only_if_it_ends_the_plan(encoding):
    plan, readings = scan()
    short, notes = load(lines(readings[:5000])[:-9], plan, encoding)
    assert np.array_equal(short.value, readings[:4999, 0])
    assert f"t.csv has 4,999 of the plan's {len(readings):,} rows (76%)" in notes
    whole = load(lines(readings)[:-1], plan, encoding)
    assert np.array_equal(whole.acquisition.value, readings[:, 0])
    assert not whole.notes
    assert len(load(lines(readings[:-1]) + "-", plan, encoding).acquisition) == len(readings) - 1


def test_half_a_split_pair_is_dropped():
    plan, readings = scan("split")
    part, notes = load(lines(readings.ravel()[:10_001]), plan)
    assert np.array_equal(part.pairs, readings[:5000])
    assert "half a pair" in notes[0]


def test_a_lost_trigger_is_still_mended():
    plan, readings = scan()
    part, notes = load(lines(np.delete(readings, 3000)), plan)
    assert "trigger" in notes[0]
    assert part.value[-1] == readings[-1, 0]


@pytest.mark.parametrize("patterns", ["hadamard", "binary", "split"])
def test_a_table_that_ends_early_or_late_is_not_taken_for_a_slip(patterns):
    plan, readings = scan(patterns, snr=10)
    for table in (readings[:-1], readings[:-3], np.vstack([readings, readings[-1:]])):
        with pytest.raises(InputError, match=f"the plan has {len(readings):,} rows"):
            load_measurements(io.BytesIO(lines(table).encode()), Setup(), plan, "t.csv")
    late = lines(np.delete(readings, int(0.85 * len(readings)), axis=0))
    notes = load_measurements(io.BytesIO(late.encode()), Setup(), plan, "t.csv").notes
    assert "a trigger was lost" in notes[0]


def test_labelled_rows_may_be_any_part_of_the_plan():
    plan, readings = scan()
    rows = np.column_stack([plan.opd, plan.row, plan.col, readings])[::-1][:5000].tolist()
    text = "opd,row,col,value\n" + "".join(",".join(map(repr, row)) + "\n" for row in rows)
    part = load(text, plan).acquisition
    assert part.probability * 5000 == pytest.approx(plan.probability[::-1][:5000] * len(readings))
    with pytest.raises(InputError, match="line 5002: the slots differ"):
        load(text + "63,15,15,1.0\n", plan)


def test_the_commands_advise_the_flag_and_take_it(spfti):
    plan, readings = scan()
    save_plan(plan, "p.csv")
    Path("r.csv").write_text(lines(readings[:6000]))
    for command, output in (("import", "a.npz"), ("reconstruct", "a.npy"), ("check", "a.png")):
        arguments = (command, "r.csv", "--plan", "p.csv", "-o", output)
        assert "--partial takes what is there" in spfti(*arguments).err
        run = spfti(*arguments, "--partial")
        assert (run.code, "has 6,000 of the plan's" in run.err) == (0, True)
    assert len(load_acquisition("a.npz")) == 6000
    run = spfti("import", "r.csv", "--bands", 64, "--side", 16, "--partial", "-o", "b.npz")
    assert "--partial needs the --plan" in run.err
    Path("r.csv").write_text(lines([*readings] * 2))
    run = spfti("import", "r.csv", "--plan", "p.csv", "--partial", "-o", "b.npz")
    assert (run.code, "--partial" in run.err) == (1, False)
