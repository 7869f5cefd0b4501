import io

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from spfti_torch import InputError
from spfti_torch.readings.importing import load_measurements
from spfti_torch.readings.raw import Setup

ROWS = [(0, 0, 0, 1234.5), (-3, 1, 2, -0.25), (2, 3, 0, 1e-5), (4, 0, 3, 7.0)]
CLEAN = "opd,row,col,value\n0,0,0,1234.5\n-3,1,2,-0.25\n2,3,0,1e-05\n4,0,3,7\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
TEXTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "  " + CLEAN.replace(",", "    ").replace("\n", " \n  "),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": "\n".join(f'"{n}"'.replace(";", '","') for n in GERMAN.split()),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "german thousands": GERMAN.replace("1234,5", "1.234,5"),
    "french thousands": GERMAN.replace("1234,5", "1\u202f234,5"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "header case and units": " OPD , Row,COLUMN ,Value (µV)\n" + BODY,
    "reordered with extras": "value,note,col,row,opd\n"
    + "".join(f"{v},run {k},{c},{r},{k}\n" for k, r, c, v in ROWS),
    "pandas index": f",{HEADER}\n"
    + "".join(f"{n},{line}\n" for n, line in enumerate(BODY.split())),
    "title": "Scan 7, 19 December\n2026\nbands,256\n\n" + CLEAN,
    "excel": "sep=;\nTitle;;;\n;;;\n" + GERMAN + ";;;\n",
    "units row": f"{HEADER}\nstep,-,-,V\n{BODY}",
    "comments": "# one\n" + CLEAN.replace("-0.25\n", "-0.25 # ok\n\n% two\n") + "# end\n",
    "numpy header": "# opd row col value\n" + BODY,
    "no header": BODY,
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "joined files": CLEAN.replace("2,3,0", f"{HEADER}\n2,3,0"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "float indices": "\n".join(",".join(f"{x:.18e}" for x in row) for row in ROWS),
}


def load(content, name="t.csv", **setup):
    stream = io.BytesIO(content.encode() if isinstance(content, str) else content)
    found = load_measurements(stream, Setup(bands=4, side=4, **setup), name=name).acquisition
    return list(zip(found.opd, found.row, found.col, found.value, strict=True))


@pytest.mark.parametrize("name", TEXTS)
def test_every_spelling_gives_the_same_readings(name):
    assert load(TEXTS[name]) == ROWS


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"]
)
def test_every_encoding_gives_the_same_readings(encoding):
    assert load(f"Messung für 5 µm\n{GERMAN}".encode(encoding)) == ROWS


def stored(kind):
    stream, matrix = io.BytesIO(), np.array(ROWS)
    columns = dict(zip(HEADER.split(","), matrix.T, strict=True))
    if kind == "npy":
        np.save(stream, matrix)
    elif kind == "records":
        np.save(stream, np.rec.fromarrays(matrix.T[::-1], names=[*columns][::-1]))
    elif kind == "mat 7.3":
        with h5py.File(stream, "w", userblock_size=512) as file:
            file["readings"] = matrix.T
        stream.seek(0)
        stream.write(b"MATLAB 7.3 MAT-file")
    else:
        savemat(stream, columns | {"gain": 2} if kind == "mat vectors" else {"readings": matrix})
    return stream.getvalue()


@pytest.mark.parametrize("kind", ["npy", "records", "mat matrix", "mat vectors", "mat 7.3"])
def test_stored_arrays_give_the_same_readings(kind):
    assert load(stored(kind), "t.dat") == ROWS
    with pytest.raises(InputError, match=r"t\.dat"):
        load(stored(kind)[:-40], "t.dat")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        (HEADER, "no rows of numbers"),
        (CLEAN.replace("1234.5", "high"), "line 2: value is 'high'"),
        (CLEAN.replace("-0.25", "#N/A"), "line 3: value is '#N/A'"),
        (CLEAN.replace("-3", "#REF!"), "line 3: opd is '#REF!'"),
        ("title\n\n" + CLEAN.replace("-0.25", "nan"), "line 5: value is nan"),
        (CLEAN.replace("-0.25", ""), "line 3: value is empty"),
        (CLEAN[:-3], "line 5: value is empty"),
        (CLEAN.replace(".", ","), "line 2: it has more than 4 columns"),
        (CLEAN.replace("-0.25", "-0,25"), "line 3: it has more than 4 columns"),
        (GERMAN.replace("-0,25", "-0.25"), "line 3: value is '-0.25'"),
        (CLEAN.replace("-3,", "-2.5,"), "line 3: opd is -2.5"),
        (CLEAN.replace("-3,", "7,"), "line 3: opd is 7.*--zpd"),
        (CLEAN.replace("2,3,0", "2,4,0"), "line 4: row is 4"),
        (CLEAN.replace("col,", "row,"), "two columns for row"),
        (CLEAN.replace("value", "volts,amps"), "no column value"),
        ("1.5\n2.5\n", "--plan"),
        ("opd,row,col,positive,negative\n0,0,0,1,2", "--patterns split"),
        (f"{HEADER}\n0,0,0,1+2j", "--interferogram complex"),
    ],
)
def test_a_fault_names_its_line_or_remedy(text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_indices_that_look_one_based_need_the_flag():
    text = "\n".join([HEADER, *(f"{k},{r + 1},{c + 1},{v}" for k, r, c, v in ROWS)])
    with pytest.raises(InputError, match="--index-base 1"):
        load(text)
    assert load(text, index_base=1) == ROWS


@pytest.mark.parametrize("text", ["0;0;0;1.234\n1;0;0;12", "0\t0\t0\t1,234\n1\t0\t0\t12"])
def test_a_mark_that_may_group_thousands_needs_the_flag(text):
    with pytest.raises(InputError, match="--decimal"):
        load(text)
    assert {load(text, decimal=mark)[0][3] for mark in ("point", "comma")} == {1.234, 1234}


@pytest.mark.parametrize("text", [f"{HEADER}\n1,0,0,1.5-2i", "opd,row,col,real,imag\n1,0,0,1.5,-2"])
def test_complex_readings(text):
    assert load(text, interferogram="complex") == [(1, 0, 0, 1.5 - 2j)]


def test_too_many_rows_are_refused():
    with pytest.raises(InputError, match="past the limit of 3 rows"):
        load_measurements(io.BytesIO(CLEAN.encode()), Setup(bands=4, side=4), max_readings=3)


def sweep(start, delimiter):
    rows = "".join(f"{n},{n % 3 + 0.5}\n" for n in range(-1, 4))
    stream = io.BytesIO(f"{start}\n{rows}".replace(",", delimiter).encode())
    return load_measurements(stream, Setup(bands=4, side=1), name="t.csv").acquisition


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("start", ["-2,", "-2", "-2,OVLD", "-3,\n-2,"])
def test_a_first_row_without_its_reading_is_not_taken_for_a_title(start, delimiter):
    with pytest.raises(InputError, match="line 1: column 2 is"):
        sweep(start, delimiter)


@pytest.mark.parametrize("title", ["2026", "5,", "0,", "-2,nm"])
def test_a_number_that_is_out_of_step_or_has_a_unit_stays_a_title(title):
    assert sweep(title, ",").opd.tolist() == [-1, 0, 1, 2, 3]
