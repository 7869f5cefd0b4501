import csv

import numpy as np
import pytest

from spfti_torch import InputError
from spfti_torch.dyes.catalogue import catalogue, figures, named_dye
from spfti_torch.dyes.shapes import figures_of, line


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("GFP", "GFP"),
        ("egfp", "EGFP"),
        ("Alexa 488", "Alexa Fluor 488"),
        ("AF488", "Alexa Fluor 488"),
        ("alexa-fluor™ 647", "Alexa Fluor 647"),
        ("mCherry", "mCherry"),
        ("Janelia Fluor 646", "JF646"),
        ("SYBR green", "SYBR Green"),
        ("fluorescein", "FITC"),
        ("Atto647N", "ATTO 647N"),
        ("r phycoerythrin", "R-phycoerythrin"),
    ],
)
def test_names_match_as_people_type_them(typed, name):
    assert named_dye(typed).name == name


@pytest.mark.parametrize(("typed", "meant"), [("mChery", "mCherry"), ("Alexa 489", "Fluor 488")])
def test_a_near_miss_is_refused_with_a_suggestion(typed, meant):
    with pytest.raises(InputError, match=f"Did you mean [^?]*{meant}"):
        named_dye(typed)


def test_no_two_entries_share_a_key():
    assert len(catalogue()) == len(figures()) + 3


def test_each_shape_passes_through_its_figures():
    for name, nm in figures().items():
        dye, given = named_dye(name), np.isfinite(nm)
        heights = np.interp(1 / nm[given], dye.wavenumbers, dye.emission)
        assert heights == pytest.approx(np.array([0.1, 0.5, 1, 0.5, 0.1])[given], abs=0.01), name


def test_every_published_row_is_found_by_its_own_name(data):
    for row in csv.DictReader((data / "dyes" / "figures.csv").read_text().splitlines()):
        ours = figures()[named_dye(row["name"]).name]
        assert (ours[2], ours[3]) == (float(row["peak_nm"]), float(row["half_above_nm"]))


def test_figures_are_read_back_from_their_line():
    shape = np.array([40.3, np.log(7), np.log(2.6), np.log(4), np.log(1.8)])
    assert figures_of(line(shape, np.arange(90.0))) == pytest.approx(shape, abs=0.1)


def test_the_command_lists_all_or_the_near_ones_with_credit(spfti):
    run = spfti("dyes")
    assert len(run.out.splitlines()) == 1 + len(catalogue())
    assert "FPbase" in run.err
    assert spfti("dyes", "cherry").out.split()[-6:-1] == ["mCherry", "610", "592", "to", "648"]
    assert "no file or known dye" in spfti("dyes", "zzzz").err
