"""The same readings, saved as acquisition programs do it."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from spfti_torch import InputError, load_readings, make_plan, reconstruct, rsnr, synthetic_cube
from spfti_torch.simulation.bench import simulate_raw
from spfti_torch.simulation.ideal import noiseless_values

CUBE = synthetic_cube(16, 4, seed=2)
PLAN = make_plan(4, opd_step_nm=160, opd_count=32, ratio=0.5)
VALUES = noiseless_values(CUBE, "real", PLAN.opd, PLAN.row, PLAN.col).round(4)
TIME, SLOTS = 0.002 * np.arange(len(VALUES)), (PLAN.opd, PLAN.row, PLAN.col)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(*columns, between=","):
    return "".join(between.join(f"{v:.9g}" for v in row) + "\n" for row in np.transpose(columns))


def read(text, plan=PLAN, **settings):
    Path("r.txt").write_text(text)
    return load_readings("r.txt", plan, **settings)


def lvm(names, *columns, mark=".", segments=1):
    text = (
        f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t{mark}\n***End_of_Header***\n"
    )
    for part in np.array_split(np.array(columns), segments, axis=1):
        text += "\t\nChannels\t4\t\nSamples\t9\t9\t9\t9\n***End_of_Header***\t\n"
        text += f"X_Value\t{names}\tComment\n"
        text += rows(*part, between="\t").replace(".", mark)
    return text


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("Time (s),Voltage (V)\n" + rows(TIME, VALUES), {}),
        ("Time,Dev1/ai0\n" + rows(TIME, VALUES) + "END OF DATA\n", {}),
        (rows(TIME, VALUES), {}),
        ("Time,PMT,Remarks\n" + rows(TIME, VALUES).replace("\n", ",ok\n"), {}),
        (
            "t;CH1;CH2\n" + rows(TIME, -VALUES, VALUES, between=";"),
            {"column": "ch2", "decimal": "point"},
        ),
        (rows(TIME, VALUES, -VALUES), {"column": 2}),
        ("opd,row,col,value,filtered\n" + rows(*SLOTS, -VALUES, VALUES), {"column": "filtered"}),
        ("opd,row,col,PMT\n" + rows(*SLOTS, VALUES), {"plan": None, "bands": 16, "side": 4}),
        (lvm("Voltage", TIME, VALUES), {}),
        (lvm("Untitled", TIME, VALUES, mark=",", segments=3), {}),
        (lvm("opd\trow\tcol\tvalue", TIME, *SLOTS, VALUES), {"plan": None, "bands": 16, "side": 4}),
    ],
    ids=lambda value: str(value)[:24],
)
def test_each_form_gives_the_readings(text, settings):
    scan = read(text, **settings)
    np.testing.assert_equal([scan.opd, scan.row, scan.col, scan.value], [*SLOTS, VALUES])


def test_labviews_declared_decimal_comma_settles_what_the_numbers_leave_open():
    ones = np.full(len(TIME), 1.234)
    assert np.array_equal(read(lvm("Voltage", ones, ones, mark=",")).value, ones)


def test_a_workbook_and_a_struct():
    book = openpyxl.Workbook()
    for row in (["Scan 12"], [], ["OPD", "Row", "Col", "Value"], *np.c_[*SLOTS, VALUES].tolist()):
        book.active.append(row)
    book.save("r.xlsx")
    savemat(
        "r.mat", {"s": dict(zip(("opd", "row", "col", "value"), (*SLOTS, VALUES), strict=True))}
    )
    for name in ("r.xlsx", "r.mat"):
        assert np.array_equal(load_readings(name, bands=16, side=4).value, VALUES)


def test_split_masks_in_two_columns_or_taking_turns_beside_a_clock():
    plan = make_plan(4, opd_step_nm=160, opd_count=32, ratio=0.5, patterns="split")
    both = simulate_raw(CUBE, plan).readings
    expected, clock = load_readings(both, plan).value, np.arange(both.size) / 2
    two = read("time,B,A\n" + rows(clock[::2], *both.T[::-1]), plan, column="A,B")
    one = read("time,Voltage\n" + rows(clock, both.ravel()), plan)
    assert two.value == pytest.approx(expected, abs=1e-5) == one.value


@pytest.mark.parametrize(
    ("header", "settings"),
    [
        (["opd", *(f"p{n}" for n in range(16))], {}),
        (["opd", *map(str, range(16))], {}),
        (["opd", *(f"Pattern {n}" for n in range(1, 17))], {"index_base": 1}),
        (["opd", *(f"row{n // 4}_col{n % 4}" for n in range(16))], {}),
        ([], {}),
    ],
)
def test_a_column_for_each_pattern(header, settings):
    opd, pattern = np.mgrid[-16:16, :16]
    table = noiseless_values(CUBE, "real", opd.ravel(), *np.divmod(pattern.ravel(), 4))
    text = ",".join(header) + "\n" + rows(opd[:, 0], *table.reshape(32, 16).T)
    scan = read(text, None, bands=16, side=4, sigma=1e-6, **settings)
    assert rsnr(CUBE, reconstruct(scan, "minimum-energy", calibrate="off").cube) > 100


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (
            "Time,CH1,CH2\n" + rows(TIME, VALUES, VALUES),
            {},
            "which has Time, CH1, CH2; pass column",
        ),
        (rows(VALUES, VALUES), {}, "pass column"),
        ("Time (s)\n" + rows(TIME), {}, "no column value"),
        (rows(TIME, VALUES), {"column": 3}, "is not one column"),
        ("Time,Voltage\n" + "0.00O,1\n" * 9 + rows(TIME, VALUES), {}, "but the plan has"),
        ("opd,row,col,value\n-1b,0,0,1\n" + rows(*SLOTS, VALUES), {}, "line 2"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_doubtful_is_refused(text, settings, message):
    with pytest.raises(InputError, match=message):
        read(text, **settings)


EITHER = np.random.default_rng(0).uniform(1, 9, len(VALUES)).round(3)


@pytest.mark.parametrize("decimal", [None, "comma", "point"])
@pytest.mark.parametrize("mark", [".", ","])
def test_a_declared_decimal_mark_is_not_read_again(mark, decimal):
    text = lvm("Untitled", TIME, EITHER, mark=mark)
    assert np.array_equal(read(text, decimal=decimal).value, EITHER)


@pytest.mark.parametrize("decimal", [None, "comma"])
def test_a_numeric_cell_is_not_read_by_the_mark_of_text_cells(decimal):
    book = openpyxl.Workbook()
    for row in [
        ("time", "value"),
        *zip((f"{t:.4f}".replace(".", ",") for t in TIME), EITHER, strict=True),
    ]:
        book.active.append(row)
    book.save("r.xlsx")
    assert np.array_equal(load_readings("r.xlsx", PLAN, decimal=decimal).value, EITHER)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Channels", "Test_Name\tscan 2\nChannels"),
        ("Samples", "***Start_Special***\nNotes\n1\t2\n***End_Special***\nX0\t0\nSamples"),
        (f"{EITHER[0]:.9g}\n", f"{EITHER[0]:.9g}\tfirst, of 3\n"),
        ("Channels", "Bench\t7\nNotes\tlamp on at\n9\t30\nChannels"),
        ("Comment\n", "Comment\n\t\ta row with only a comment\n"),
        ("Untitled", "PMT\\09 1"),
        ("X_Value\tUntitled\tComment\n", "X_Value\tUntitled\n"),
    ],
)
def test_what_else_a_labview_file_may_hold(old, new):
    text = lvm("Untitled", TIME, EITHER, segments=2).replace(old, new)
    assert np.array_equal(read(text).value, EITHER)


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
def test_labviews_separators_and_x_columns(separator, x_columns):
    names, columns = "Lamp\tPMT\\2C V", [TIME, 1 + TIME, EITHER]
    if x_columns == "Multi":
        names, columns = names.replace("\t", "\tX_Value\t"), [*columns[:2], TIME, EITHER]
    text = lvm(names, *columns, segments=2).replace(f"{EITHER[0]:.9g}\n", f"{EITHER[0]:.9g}\tgo\n")
    text = re.sub(r"(?m)^[\d.]+", "", text) if x_columns == "No" else text
    assert np.array_equal(read(text.replace("\t", separator), column="PMT, V").value, EITHER)


def test_labview_files_with_an_empty_channel_no_declared_mark_or_no_header():
    unused = lvm("PMT\tUnused", TIME, EITHER).replace("Samples\t9\t9", "Samples\t9\t0")
    assert np.array_equal(read(unused).value, EITHER)
    old = lvm("Untitled", TIME, EITHER, mark=",").replace("Decimal_Separator\t,\n", "")
    assert np.array_equal(read(old, decimal="point").value, EITHER)
    assert np.array_equal(read("".join(f"\t{v}\n" for v in EITHER)).value, EITHER)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lvm("A\tB", TIME, EITHER, TIME, segments=2).replace("A\tB", "B\tA", 1), "channels A, B"),
        (lvm("A", TIME, EITHER, mark=",").replace("tor\t,", "tor\t."), "declares a decimal point"),
        (lvm("A", TIME, EITHER).replace("\n0.1\t", "\n***Start_Special***\n0.1\t"), "cut off"),
        (lvm("A", TIME, EITHER) + "Channels\t1\n", "cut off"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_labview_file_that_contradicts_itself_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text, column="A")


@pytest.mark.parametrize(
    ("name", "column"), [("monitor", 0 * TIME), ("time", np.r_[np.nan, TIME[1:]])]
)
def test_an_optional_column_that_says_nothing_is_passed_over(name, column, caplog):
    with caplog.at_level("INFO"):
        assert np.array_equal(read(f"{name},value\n" + rows(column, VALUES)).value, VALUES)
    assert f"the column {name}" in caplog.text


def test_a_separator_after_the_only_column_groups_no_thousands():
    assert np.array_equal(read("value,\n" + "".join(f"{v:.3f},\n" for v in EITHER)).value, EITHER)


@pytest.mark.parametrize("cell", ["about 1.500", "n/a", "#DIV/0!", "<1.500", "1\uff0e500"])
@pytest.mark.parametrize(("header", "gate"), [("signal,gate\n", ",5"), ("signal\n", ""), ("", "")])
def test_a_traces_spoilt_first_row_is_no_title(header, gate, cell):
    lines = [f"{value:.3f}{gate}\n" for value in np.repeat(EITHER, 4)]
    options = {"samples_per_mask": 4, "column": 1}
    assert read("Gain 2.5\n" + header + "".join(lines), **options).value == pytest.approx(EITHER)
    with pytest.raises(InputError, match=f"line {1 + bool(header)}: .* not a number"):
        read(f"{header}{cell}{gate}\n" + "".join(lines[1:]), **options)


def test_a_trace_that_lacks_a_sample_says_so(caplog):
    with caplog.at_level("INFO"):
        read(rows(np.repeat(EITHER, 8)[1:]), samples_per_mask=8)
    assert "1 sample(s) short" in caplog.text


def test_a_reading_whose_square_overflows_is_refused():
    with pytest.raises(InputError, match=r"line 1: value is 1e\+200; it must be at most"):
        read(rows(np.r_[1e200, VALUES[1:]]))


def test_the_shared_files(data):
    folder = data / "files" / "readings"
    clean = load_readings(folder / "clean.csv", bands=32, side=8).value
    for name in ("readings.xlsx", "channels.lvm", "voltage.lvm", "time_voltage.csv"):
        assert np.array_equal(load_readings(folder / name, folder / "plan.csv").value, clean), name
    wide = load_readings(folder / "wide.csv", bands=32, side=8, sigma=1e-3)
    assert rsnr(np.load(folder / "cube.npy"), reconstruct(wide, "minimum-energy").cube) > 50
