"""What real interferometers do, with readings that are written out from their formulas here."""

import numpy as np
import oracles
import pytest
from benches import write_table

from spfti_torch import load_readings, reconstruct, rsnr, simulate, synthetic_cube
from spfti_torch.simulation.cubes import stain_images

BANDS, SIDE, STEP = 64, 8, 160.0
ANGLES = np.pi * np.arange(0.5, BANDS) / BANDS
NM = 2 * np.pi * STEP / ANGLES
DYES = np.exp(-0.5 * ((NM - np.array([[515], [615]])) / [[18], [25]]) ** 2)
CUBE = np.einsum("db,dij->bij", DYES, stain_images(np.random.default_rng(5), 2, SIDE))
OPD = np.arange(-BANDS, BANDS)
PLACE = np.linspace(-0.5, 0.5, 2 * SIDE + 1)[1::2]


def patterns_at(path, phase=0.0, cube=CUBE):
    """`path` is `(samples, 1 or bands, ...)`, and the result `(samples, side, side)`."""
    waves = np.cos(path * ANGLES[:, None, None] + np.reshape(phase, (-1, 1, 1)))
    return oracles.paley(SIDE) @ np.sum(waves * cube, 1) @ oracles.paley(SIDE) / BANDS**0.5


def along(samples):
    return np.reshape(samples, (-1, 1, 1, 1))


def scan_of(folder, opd, values, share=0.4, seed=0, step=STEP, **setup):
    rng, (k, row, col) = np.random.default_rng(seed), np.indices(values.shape).reshape(3, -1)
    noisy = values.ravel() + 0.03 * np.sqrt(np.mean(CUBE**2) / 2) * rng.standard_normal(len(k))
    at = (rng.random(len(k)) < share) | (row + col == 0)
    write_table(folder / "scan.csv", opd=opd[k][at], row=row[at], col=col[at], value=noisy[at])
    return load_readings(folder / "scan.csv", bands=BANDS, side=SIDE, opd_step_nm=step, **setup)


def score(scan):
    result = reconstruct(scan)
    return rsnr(CUBE, result.cube), result.diagnostics["calibration"]


@pytest.mark.parametrize("nm", [30, 100])
def test_a_zpd_that_varies_across_the_field_is_mended(nm, tmp_path):
    ideal, _ = score(scan_of(tmp_path, OPD, patterns_at(along(OPD))))
    tilt = nm / STEP * PLACE[:, None]
    found, report = score(scan_of(tmp_path, OPD, patterns_at(along(OPD) - tilt)))
    assert found > ideal - 2
    assert report["field_zpd_nm"] == pytest.approx(nm, rel=0.15)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_phase_of_no_polynomial_form_and_either_polarity(sign, tmp_path):
    ideal, _ = score(scan_of(tmp_path, OPD, patterns_at(along(OPD))))
    phase = 0.6 * np.sin(9 * ANGLES) + 0.3
    found, _ = score(scan_of(tmp_path, OPD, sign * patterns_at(along(OPD - 0.4), phase)))
    assert found > ideal - 2


@pytest.mark.parametrize("stored", ["by index", "one after the other"])
def test_sweeps_in_both_directions_with_backlash(stored, tmp_path):
    there_and_back = np.append(OPD, OPD[::-1])
    ideal, _ = score(scan_of(tmp_path, there_and_back, patterns_at(along(there_and_back))))
    values = patterns_at(along(there_and_back + np.repeat([-0.15, 0.15], len(OPD))), 0.6)
    if stored == "by index":
        found, report = score(scan_of(tmp_path, there_and_back, values))
        assert abs(report["backlash"]) == pytest.approx(0.3, abs=0.03)
    else:  # Where the mirror turned is not recorded, so the backlash has no one true size.
        found, _ = score(scan_of(tmp_path, np.arange(len(values)), values, zpd="auto"))
    assert found > ideal - 1.5


def test_a_free_running_sweep_takes_its_positions_from_the_laser(tmp_path):
    time, rng = np.linspace(-1, 1, 6000), np.random.default_rng(0)
    nm = 21_000 * (time + 0.03 * np.sin(7 * time))
    value = np.cos(2 * np.pi * nm / 550) * np.exp(-((nm / 6000) ** 2))
    noise = 0.01 * rng.standard_normal((2, len(nm)))
    laser = 2 + np.cos(2 * np.pi * nm / 632.8 + 1) + noise[1]
    write_table(tmp_path / "sweep.csv", value=value + noise[0], reference=laser)
    scan = load_readings(tmp_path / "sweep.csv", bands=128, side=1, zpd="auto", reference_nm=632.8)
    result = reconstruct(scan)
    expected = np.exp(-((np.pi * 6000 * (1 / result.wavelengths_nm - 1 / 550)) ** 2))
    assert rsnr(expected, result.cube.ravel() * expected.sum() / result.cube.sum()) > 20


@pytest.mark.parametrize(("step", "nm"), [(480, 560), (700, 620)])
def test_undersampled_light_is_unfolded_or_warned_of(step, nm, tmp_path):
    line = np.cos(2 * np.pi * OPD * step / nm) * np.exp(-((OPD / 15) ** 2))
    write_table(tmp_path / "line.csv", opd=OPD, value=line)
    scan = load_readings(tmp_path / "line.csv", bands=BANDS, side=1, opd_step_nm=step, sigma=1e-3)
    told = reconstruct(scan, wavelengths_nm=(nm - 40, nm + 40))
    assert told.wavelengths_nm[told.cube.argmax()] == pytest.approx(nm, abs=4)
    assert not any("alias" in warning for warning in told.warnings)
    assert any("alias" in warning for warning in reconstruct(scan).warnings)


def test_an_overload_in_two_bare_columns_is_not_taken_for_the_burst(tmp_path):
    samples = np.arange(300)
    value = patterns_at(along(samples - 200))[:, 0, 0] * (np.abs(samples - 200) < BANDS)
    value[20:45] = 5 * value.max()
    np.savetxt(tmp_path / "bare.txt", np.column_stack([samples, value]))
    scan = load_readings(tmp_path / "bare.txt", bands=BANDS, side=1, zpd="auto")
    assert scan.opd_origin == 200
    assert rsnr(CUBE.sum((1, 2)) / SIDE, reconstruct(scan, "minimum-energy").cube.ravel()) > 30


@pytest.mark.parametrize("share", [1, 0.3])
def test_an_even_sample_in_broad_light_keeps_its_all_on_spectrum(share, tmp_path):
    """The other patterns then hold little but the flaws of the pixels, as in a background scan."""
    rng, band = np.random.default_rng(2), np.arange(BANDS)
    light = (band > 12) * np.exp(-band / 40) * (1 - np.exp(-np.abs(band - 12) / 3))
    cube = light[:, None, None] * rng.normal(1, 0.02, (SIDE, SIDE))
    path = along(OPD - 0.5) - 0.2 * PLACE - rng.normal(0, 0.02, (SIDE, SIDE))
    level = oracles.paley(SIDE) @ rng.normal(6, 0.3, (SIDE, SIDE)) @ oracles.paley(SIDE)
    values = 30 * (level - patterns_at(path, 0.3 * ANGLES**2 - ANGLES, cube))
    found = reconstruct(scan_of(tmp_path, OPD, values, share, detector="single-port")).cube
    assert rsnr(cube, found / 60) > 28


@pytest.mark.parametrize("method", ["lowrank", "ista", "minimum-energy"])
def test_a_misfit_that_remains_is_not_called_calibrated(method, tmp_path):
    rough = np.random.default_rng(1).normal(0, 0.4, (SIDE, SIDE))
    result = reconstruct(scan_of(tmp_path, OPD, patterns_at(along(OPD) - rough), 0.8), method)
    assert result.diagnostics["calibration"]["status"] == "partial"
    assert any("asymmetric" in warning for warning in result.warnings)
    assert (result.diagnostics.get("estimated_rsnr") or 0) < rsnr(CUBE, result.cube) + 6


def test_the_simulators_backlash_is_found():
    scan = simulate(synthetic_cube(64, 16, seed=1), ratio=0.3, defects="backlash_nm=40")
    assert abs(reconstruct(scan).diagnostics["calibration"]["backlash"]) == pytest.approx(
        40 / 81.4, abs=0.03
    )
