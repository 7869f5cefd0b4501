"""`--stack` over scans whose dyes come and go."""

import json
from pathlib import Path

import numpy as np
import pytest

from spfti_torch import load_cube, save_acquisition, simulate
from spfti_torch.dyes.separation import degrees
from spfti_torch.dyes.series import Sighting, dyes_of_series
from spfti_torch.dyes.spectra import dye_spectra
from spfti_torch.simulation.cubes import stain_images

SPECTRA = np.array([*dye_spectra("DAPI,GFP,mCherry", 64, "real", 160).values()])
MAPS = stain_images(np.random.default_rng(0), 3, 16)
AUTO = ("-o", "t.h5", "--stack", "--dyes", "auto")


def write(scans):
    for seed, (name, amounts) in enumerate(scans.items()):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        cube = np.tensordot(SPECTRA.T * amounts, MAPS, 1)
        save_acquisition(simulate(cube, ratio=0.3, snr=25, seed=seed, opd_step_nm=160), name)
    return [*scans]


def test_dyes_that_appear_later_are_kept_and_all_is_said_once(spfti):
    amounts = [(0, 0, 0), (0, 1, 0), (0, 1, 0), (1, 0, 1)]
    sources = write({f"run/t{n}/s.npz": each for n, each in enumerate(amounts)})
    run = spfti("reconstruct", *sources, *AUTO, "--json")
    stored = np.load("t-abundances.npz")
    assert np.diag(degrees(SPECTRA, stored["spectra"][0])).max() < 5
    means = stored["abundances"].mean(axis=(2, 3)) / MAPS.mean(axis=(1, 2))
    assert means == pytest.approx(np.array(amounts), abs=0.1)
    assert stored["sources"].tolist() == [f"t{n}/s.npz" for n in range(4)]
    last = load_cube("t.h5", frame=3).diagnostics
    assert last["source"] == "t3/s.npz"
    assert [(d["spectrum"], d["detected"]) for d in last["dyes"]] == [
        ("found", bool(amount)) for amount in amounts[3]
    ]
    assert [json.loads(line)["source"] for line in run.out.splitlines()] == sources
    assert "auto" not in run.err
    assert run.err.count("RSNR near") == 1
    assert run.err.count("not detected.") == 2
    assert "detected in 2 of 4 scans" in run.err


def test_auto_is_advised_only_where_it_was_not_given(spfti):
    sources = write({"a.npz": (0, 1, 0), "b.npz": (0, 1, 1)})
    for dyes, advised in (("GFP", True), ("auto:1", False)):
        run = spfti("reconstruct", *sources, *AUTO[:-1], dyes)
        assert "do not explain" in run.err
        assert ("add auto" in run.err) == advised


@pytest.mark.parametrize(
    ("names", "warned"),
    [("f1 f10 f2", True), ("f10_a f1_a", True), ("f1 f2 f10", False), ("f09 f10 g1", False)],
)
def test_names_sorted_as_text_are_warned_of(spfti, names, warned):
    sources = write({f"{name}.npz": (1, 0, 0) for name in names.split()})
    flags = ("--method", "minimum-energy", "--calibrate", "off")
    run = spfti("reconstruct", *sources, *AUTO[:3], *flags)
    assert (run.code, "sorted as text" in run.err) == (0, warned)


def test_each_dye_comes_from_its_best_scan_and_a_mixture_is_no_dye():
    def seen(scan, spectrum, error):
        entry = {"name": "x", "spectrum": "found", "uncertainty_deg": error, "noise_deg": 1}
        return Sighting(scan, spectrum, entry)

    blue, green, _ = SPECTRA
    scans = [
        [seen(0, blue + 2 * green, 5)],
        [seen(1, green, 4)],
        [seen(2, blue, 2), seen(2, green, 1)],
    ]
    kept = dyes_of_series([*scans, [seen(3, blue, 3)]], None).values()
    assert [(dye.scan, dye.error) for dye in kept] == [(2, 2), (2, 1)]
