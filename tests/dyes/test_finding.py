"""The true spectra here are skewed lines with a shoulder, which the fit's own model lacks."""

import numpy as np
import pytest

from spfti_torch import InputError, rsnr, simulate
from spfti_torch.core.geometry import band_wavelengths
from spfti_torch.dyes.separation import degrees
from spfti_torch.dyes.spectra import PAPER_DYES, dye_spectra
from spfti_torch.methods.table import prepare
from spfti_torch.simulation.cells import smooth_field
from spfti_torch.simulation.cubes import stain_images

STEP = 163.0
NM = band_wavelengths(128, "real", STEP)


def emission(peak, width=13.0):
    offset = np.subtract.outer(NM, peak) / width
    shape = np.exp(-0.5 * (offset / np.where(offset > 0, 1.5, 1)) ** 2)
    shape += 0.2 * np.exp(-0.2 * (offset - 3.3) ** 2)
    return shape / shape.max(axis=0)


def images(count, seed=0):
    return 100 * stain_images(np.random.default_rng(seed), count, 32)


def mixed(peaks, maps):
    return np.tensordot(emission(np.array(peaks)), maps, 1)


def solved(cube, dyes, **scan):
    settings = {"ratio": 0.08, "density": "designed", "opd_step_nm": STEP} | scan
    return prepare("lowrank", dyes=dyes)(simulate(cube, **settings))


def report(result):
    return {dye["name"]: dye for dye in result.diagnostics["dyes"]}


@pytest.mark.parametrize("peaks", [[520], [510, 545], [460, 520, 610], [450, 515, 580, 665]])
def test_auto_finds_the_count_the_spectra_and_the_maps(peaks):
    maps = images(len(peaks), seed=len(peaks))
    result = solved(mixed(peaks, maps), "auto")
    assert len(result.spectra) == len(peaks)
    assert not result.warnings
    for peak, truth, (name, spectrum) in zip(peaks, maps, result.spectra.items(), strict=True):
        assert degrees(spectrum, emission(peak)) < 5
        assert spectrum.max() == 1
        assert name == f"dye at {report(result)[name]['peak_nm']:.0f} nm"
        assert report(result)[name]["peak_nm"] == pytest.approx(peak, abs=5)
        assert np.corrcoef(truth.ravel(), result.abundances[name].ravel())[0, 1] > 0.98


@pytest.mark.parametrize("name", ["ht29", "fly", "jump"])
def test_the_micrographs_three_dyes(data, name):
    cube = np.load(data / "benchmark" / f"{name}.npz")["cube"]
    found = prepare("lowrank", dyes="auto")(simulate(cube, ratio=0.02)).spectra
    truth = [*dye_spectra(PAPER_DYES, 256).values()][::-1]
    assert [key[:11] for key in found] == ["dye at band"] * 3
    assert max(map(degrees, truth, found.values())) < 5


def test_the_result_does_not_depend_on_the_unit():
    cube = mixed([480, 560], images(2))
    small, large = (solved(cube * unit, "auto") for unit in (1e-9, 1e9))
    for name, image in small.abundances.items():
        assert image * 1e18 == pytest.approx(large.abundances[name], abs=1e16 * float(image.max()))
        assert report(small)[name]["least_amount"] * 1e18 == pytest.approx(
            report(large)[name]["least_amount"], 0.05
        )


def test_a_count_is_kept_and_one_too_high_is_questioned():
    cube = mixed([460, 520, 610], images(3))
    assert len(solved(cube, "auto:2").abundances) == 2
    many = solved(cube, "auto:4")
    assert len(many.abundances) == 4
    assert any("show 3 component(s) only" in warning for warning in many.warnings)


def test_a_catalogue_shape_is_refined_and_autofluorescence_is_found_beside_it():
    maps, haze = images(2), emission(560, 45)
    cube = mixed([514], maps[:1]) + haze[:, None, None] * maps[1]
    result, sketch = solved(cube, ["gfp", "auto"]), dye_spectra("GFP", 128, "real", STEP)["GFP"]
    assert [dye["spectrum"] for dye in report(result).values()] == ["refined", "found"]
    assert degrees(result.spectra["GFP"], emission(514)) < 5 < degrees(sketch, emission(514)) / 2
    assert degrees([*result.spectra.values()][1], haze) < 6


def test_an_exact_spectrum_stays_as_given_beside_found_ones():
    result = solved(mixed([500, 600], images(2)), [{"mine": 3 * emission(600)}, "auto:1"])
    assert result.spectra["mine"] == pytest.approx(emission(600))
    assert [dye["peak_nm"] for dye in report(result).values()] == pytest.approx([600, 500], abs=5)


def test_a_name_before_an_exact_spectrum_leaves_each_its_own_role():
    maps = images(2)
    result = solved(mixed([514, 560], maps), ["GFP", {"mine": emission(560)}])
    assert [dye["spectrum"] for dye in report(result).values()] == ["refined", "given"]
    assert degrees(result.spectra["GFP"], emission(514)) < 5
    assert min(map(rsnr, maps, result.abundances.values())) > 18


def test_a_found_dye_only_resembles_the_catalogues():
    spectrum = dye_spectra("mCherry", 128, "real", STEP)["mCherry"]
    ((name, dye),) = report(solved(spectrum[:, None, None] * images(1), "auto")).items()
    assert name.startswith("dye at 6")
    assert "mCherry" in dye["resembles"]


def test_light_beside_the_named_dyes_is_warned_of_with_its_peak():
    (warning,) = solved(mixed([512, 640], images(2)), "GFP").warnings
    assert "do not explain" in warning
    assert "near 64" in warning or "near 63" in warning


def test_a_drifting_dye_is_one_dye_and_says_so():
    peak = 540 + 2.5 * smooth_field(np.random.default_rng(0), 32, 6)
    result = solved(emission(peak) * images(1), "auto", snr=30)
    assert len(result.abundances) == 1 < result.diagnostics["rank"]
    assert "cannot be told apart" in result.warnings[0]


def test_two_dyes_in_the_same_places_cannot_be_told_apart():
    result = solved(mixed([470, 600], images(1)[[0, 0]]), "auto")
    assert "cannot be told apart" in result.warnings[0]


def test_named_dyes_with_nearly_one_spectrum_are_warned_of():
    dyes = {"a": emission(520), "b": emission(522)}
    warnings = solved(mixed([520, 522], images(2)), dyes).warnings
    assert any("a and b can hardly be told apart" in warning for warning in warnings)


@pytest.mark.parametrize("names", [False, True])
@pytest.mark.parametrize("share_of_pixels", [0.01, 1])
def test_an_absent_dye_is_not_detected_but_its_least_amount_would_be(names, share_of_pixels):
    spectra = dye_spectra(["DAPI", "GFP", "mCherry"], 128, "real", STEP)
    *present, third = spectra.values()
    cube, dyes = np.tensordot(np.transpose(present), images(2), 1), [*spectra] if names else spectra
    result = solved(cube, dyes)
    assert [dye["detected"] for dye in report(result).values()] == [True, True, False]
    assert result.warnings[0].startswith("mCherry is not detected")
    least = report(result)["mCherry"]["least_amount"]
    assert least < 0.1 * report(result)["GFP"]["amount"]
    where = np.random.default_rng(1).random((32, 32)) < share_of_pixels
    faint = solved(cube + least * third[:, None, None] * where / where.mean(), dyes)
    assert report(faint)["mCherry"]["detected"]


@pytest.mark.parametrize("instrument", [(), ("--patterns", "binary", "--detector", "single-port")])
def test_the_right_dyes_explain_a_scan_that_stops_short(spfti, instrument):
    dyes = ("--dyes", "acridine orange", "--dyes", "R-phycoerythrin")
    grid = ("--side", 32, "--wavelengths", 420, 700, "--resolution-nm", 14, "--no-masks")
    spfti("plan", "-o", "p.csv", *grid, "--density", "designed", *instrument)
    spfti("simulate", "--plan", "p.csv", "-o", "r.csv", "--bare", "--photons", 1e7, *dyes)
    run = spfti("reconstruct", "r.csv", "--plan", "p.csv", "-o", "c.npy", *dyes)
    assert (run.code, "warning" in run.err) == (0, False), run.err


@pytest.mark.parametrize(
    "cube",
    [
        np.zeros((128, 8, 8)),
        emission(520)[:, None, None] * np.ones((16, 16)),
        np.random.default_rng(0).random((2, 2, 2)),
        np.random.default_rng(0).normal(size=(16, 8, 8)),
        np.ones((4, 1, 1)),
    ],
    ids=["dark", "featureless", "tiny", "noise", "one pixel"],
)
@pytest.mark.parametrize("dyes", ["auto", "auto:3"])
def test_a_sample_with_no_dyes_to_find_gives_finite_maps(cube, dyes):
    scan = simulate(cube, ratio=1, opd_step_nm=STEP)
    result = prepare("lowrank", dyes=dyes, error_map=True)(scan)
    assert all(np.isfinite(image).all() for image in result.abundances.values())
    assert result.warnings
    assert result._repr_html_().startswith("<img")


@pytest.mark.parametrize(
    ("dyes", "message"),
    [
        ("auto:0", "N from 1 to 8"),
        ("auto:x", "N from 1 to 8"),
        ("auto:9", "past the limit of 8"),
        ("auto,auto:2", "auto is given twice"),
        ("GFP,EGFP", "cannot be told apart"),
        ("AF488,Alexa 488", "given twice"),
        ([], "empty"),
    ],
)
def test_refusals(acquisition, dyes, message):
    with pytest.raises(InputError, match=message):
        prepare("lowrank", dyes=dyes)(acquisition)
