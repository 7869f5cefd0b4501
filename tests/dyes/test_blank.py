"""Noise alone holds no dye, whatever the instrument, and every output says so."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.dyes import small_scan
from spfti_torch import InputError, save_acquisition, save_cube, simulate, synthetic_cube
from spfti_torch.core.noise import find_noise
from spfti_torch.dyes.separation import degrees
from spfti_torch.dyes.spectra import dye_spectra
from spfti_torch.methods.lowrank.any_light import holds_light
from spfti_torch.methods.lowrank.solution import slots_of
from spfti_torch.methods.table import prepare
from spfti_torch.simulation.instrument import Bench

GFP = dye_spectra("GFP", 64, "real", 160)
CUBE = synthetic_cube(64, 16, seed=1, dyes=GFP)


def blank(seed, patterns="hadamard", detector="balanced", dark=0):
    bench = Bench.of(patterns, detector)
    plan = bench.plan(CUBE, opd_step_nm=160, ratio=0.15, seed=seed)
    raw = bench.measure(CUBE, plan, seed=seed)
    noise = np.random.default_rng(seed).normal(dark, 1, raw.readings.shape)
    return bench.converted(replace(raw, readings=noise), plan, CUBE, 0)


def is_lit(scan):
    slots = slots_of(scan, find_noise(scan))[0]
    return holds_light(slots, scan.interferogram, np.empty((0, scan.shape[0])))


@pytest.mark.parametrize("detector", ["balanced", "single-port"])
@pytest.mark.parametrize("patterns", ["hadamard", "binary", "split", "alternate"])
def test_noise_and_a_dark_level_are_no_light(patterns, detector):
    assert not any(is_lit(blank(seed, patterns, detector, dark=3 * seed)) for seed in range(3))


def test_neither_are_spikes_nor_a_sigma_that_is_too_small():
    scan = blank(0)
    spiked = scan.value + 100 * (np.arange(len(scan)) % 1000 == 0)
    assert not is_lit(replace(scan, value=spiked, sigma=1.0))
    assert not is_lit(replace(scan, sigma=0.5))


def test_a_dark_level_is_no_light_in_a_complex_interferogram():
    scan = simulate(CUBE, ratio=0.5, interferogram="complex")
    noise = np.random.default_rng(0).normal(size=(len(scan), 2)) @ [1, 1j]
    assert not is_lit(replace(scan, value=noise + 50, sigma=2**0.5))
    assert is_lit(scan)


def test_nor_is_the_noise_of_an_all_on_reading_that_all_patterns_share():
    scan, rng = simulate(CUBE, ratio=4, density="uniform"), np.random.default_rng(0)
    shared, all_on = rng.normal(size=65)[np.abs(scan.opd)], scan.row + scan.col == 0
    value = np.where(all_on, shared, 2 * rng.normal(size=len(scan)) - shared)
    assert not is_lit(replace(scan, value=value, sigma=5**0.5))


def test_one_faint_bead_is_light_though_the_all_on_pattern_misses_it():
    bead = GFP["GFP"][:, None, None] * (np.arange(256) == 90).reshape(16, 16)
    scan = simulate(bead, ratio=0.5, snr=-15, density="per-opd")
    noise = np.random.default_rng(0).normal(0, scan.sigma, len(scan))
    assert is_lit(replace(scan, value=np.where(scan.row + scan.col == 0, noise, scan.value)))


@pytest.mark.parametrize("seed", [27, 29])
def test_a_dim_dye_is_found_once_though_the_fit_has_a_component_of_noise(seed):
    scan, truth = small_scan(seed, -5)
    result = prepare("lowrank", dyes="auto")(scan)
    (spectrum,), (dye,) = result.spectra.values(), result.diagnostics["dyes"]
    assert degrees(spectrum, truth) < min(20, 2 * dye["uncertainty_deg"])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dyes", ["auto:2", "GFP,mCherry,auto"])
def test_a_blank_has_no_dye(dyes):
    result = prepare("lowrank", dyes=dyes)(blank(1, "binary"))
    assert [*result.abundances] == ["GFP", "mCherry"] * ("GFP" in dyes)
    assert not any(dye["detected"] for dye in result.diagnostics["dyes"])
    assert ("not detected" if "GFP" in dyes else "no dye was found") in " ".join(result.warnings)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_files_of_a_blank_hold_no_dye(spfti, tmp_path):
    save_acquisition(blank(2), "blank.npz")
    (tmp_path / "c-dyes.ome.tif").write_text("an earlier run's maps")
    flags = ("--dyes", "auto", "--error-map", "e.tif")
    run = spfti("reconstruct", "blank.npz", "-o", "c.h5", *flags)
    assert (run.code, "no dye was found" in run.err) == (0, True), run.err
    assert not [*tmp_path.glob("*-dyes.ome.tif")]
    stored = np.load("c-abundances.npz")
    assert (stored["dyes"].tolist(), stored["spectra"].shape) == ([], (0, 64))
    assert stored["abundances"].shape == stored["abundance_errors"].shape == (0, 16, 16)
    result = prepare("lowrank", dyes="auto")(blank(2))
    assert "no dye was found" in result._repr_html_()
    with pytest.raises(InputError, match="no dye was found"):
        save_cube(result, "d.ome.tif", content="dyes")
