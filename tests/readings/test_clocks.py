"""Readings beside a real clock, which becomes their `time`."""

from datetime import datetime, timedelta, timezone

import numpy as np
import openpyxl
import pytest

from spfti_torch import InputError, load_readings, make_plan

PLAN = make_plan(4, opd_step_nm=160, opd_count=16, ratio=0.5)
VALUES = np.random.default_rng(0).uniform(1, 9, len(PLAN.opd)).round(4)
# Uneven steps, through the midnight that ends a month.
PASSED = np.cumsum(np.random.default_rng(1).integers(1, 5, len(VALUES))) * 1.0
PASSED -= PASSED[0]
START = datetime(2026, 1, 31, 23, 59, 5)
MOMENTS = [START + timedelta(seconds=s) for s in PASSED]


@pytest.fixture
def read(tmp_path):
    def read(clocks, header="Time,Voltage", between=",", values=VALUES):
        lines = [f"{clock}{between}{value}" for clock, value in zip(clocks, values, strict=True)]
        (tmp_path / "r.csv").write_text("\n".join([header, *lines]))
        scan = load_readings(tmp_path / "r.csv", PLAN)
        assert np.array_equal(scan.value, [float(str(v).replace(",", ".")) for v in values])
        return scan.time

    return read


@pytest.mark.parametrize(
    ("form", "header", "between"),
    [
        ("%H:%M:%S", "Time,Voltage", ","),
        ("%H:%M:%S", "", ","),
        ("%H:%M:%S,%f", "Zeit;Spannung", ";"),
        ("%I:%M:%S %p", "Clock\tVoltage", "\t"),
        ("%M:%S.0", "Time,Voltage", ","),
        ("%Y-%m-%dT%H:%M:%S.%fZ", "Run of 2026-01-31,23:59\ntimestamp,value", ","),
        ("%Y%m%dT%H%M%S", "Time,Voltage", ","),
        ("%Y-%m-%d %H:%M:%S", "Date/Time, Voltage", ", "),
        ("%Y-%m-%d %H:%M:%S", "Time Voltage", " "),
        ("%Y/%m/%d %H:%M:%S", "Date Time Voltage", " "),
        ("%d.%m.%Y %H:%M:%S", "Time;Voltage", ";"),
        ("%m/%d/%y %I:%M:%S %p", "Time,Voltage", ","),
        ("%d/%m/%Y,%H:%M:%S", "Date,Time,Voltage", ","),
        ("%d-%b-%Y %H:%M:%S", "Time,Voltage", ","),
        ('"%b %d, %Y %H:%M:%S"', "Time,Voltage", ","),
    ],
)
def test_each_clock_gives_the_seconds(read, form, header, between):
    time = read([moment.strftime(form) for moment in MOMENTS], header, between)
    assert time - time[0] == pytest.approx(PASSED)


def test_whole_readings_are_not_the_clocks_fractions(read):
    time = read([f"{m:%H:%M:%S}" for m in MOMENTS], values=(1000 * VALUES).astype(int))
    assert time - time[0] == pytest.approx(PASSED)


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S"])
def test_day_and_month_are_told_apart_by_the_night_between_them(read, form):
    time = read([(moment + timedelta(2)).strftime(form) for moment in MOMENTS])
    assert time - time[0] == pytest.approx(PASSED)


def test_the_end_of_summer_time(read, caplog):
    zones = [timezone(timedelta(hours=2 - (n > 30))) for n in range(len(MOMENTS))]
    local = [m.replace(tzinfo=zones[0]).astimezone(z) for m, z in zip(MOMENTS, zones, strict=True)]
    assert read([m.isoformat() for m in local]) == pytest.approx([m.timestamp() for m in local])
    with caplog.at_level("INFO"):
        assert read([m.isoformat()[:19] for m in local]) is None
    assert "the column Time goes back at" in caplog.text


def test_rows_that_were_sorted_keep_their_times(read):
    order = np.random.default_rng(2).permutation(len(MOMENTS))
    time = read([f"{MOMENTS[n]:%H:%M:%S}" for n in order])
    assert time - time.min() == pytest.approx(PASSED[order])


def test_rows_within_one_tick_are_spread_over_it(read):
    passed = 30 + 5.0 * np.arange(len(VALUES))
    time = read([f"1/31/2026 10:{s // 60:02.0f}" for s in passed])
    assert time - time[0] == pytest.approx(passed - 30)


def test_a_spoilt_clock_loses_no_reading(read, caplog):
    clocks = [f"{moment:%H:%M:%S}" for moment in MOMENTS]
    for row in (0, 7):
        with caplog.at_level("INFO"):
            assert read([*clocks[:row], "23:5x:00", *clocks[row + 1 :]]) is None
    assert caplog.text.count("'23:5x:00', which is no time") == 2
    with pytest.raises(InputError, match="line 2: Voltage is 'OVER'"):
        read(clocks, values=["OVER", *VALUES[1:]])


@pytest.mark.parametrize(
    "cells",
    [
        lambda moment: [moment],
        lambda moment: [moment.time()],
        lambda moment: [moment.date(), moment.time()],
        lambda moment: [moment - datetime(2026, 1, 31)],
        lambda moment: [(moment - datetime(2026, 1, 31)) / timedelta(1)],
    ],
)
def test_excels_dates_and_times(tmp_path, cells):
    book, late = openpyxl.Workbook(), timedelta(seconds=0.25)
    book.active.append(["Date", "Time", "Voltage"][-len(cells(START)) - 1 :])
    for row, (moment, value) in enumerate(zip(MOMENTS, VALUES, strict=True), 2):
        book.active.append([*cells(moment + row % 2 * late), value])
        if isinstance(book.active.cell(row, 1).value, float):
            book.active.cell(row, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "r.xlsx")
    scan = load_readings(tmp_path / "r.xlsx", PLAN)
    assert np.array_equal(scan.value, VALUES)
    assert scan.time - scan.time[0] == pytest.approx(PASSED + np.arange(len(PASSED)) % 2 / 4)
