"""Overlapping dyes. The true spectra are vibronic progressions, which neither fitted line is."""

import math

import numpy as np

from spfti_torch import simulate, synthetic_cube
from spfti_torch.core.geometry import band_wavelengths
from spfti_torch.dyes.separation import degrees, unit
from spfti_torch.dyes.uncertainty import cross_talk
from spfti_torch.methods.table import prepare

NM = band_wavelengths(128, "real", 163)


def vibronic(peak, strength, width=370, step=1250):
    """Franck and Condon's series, in 1/cm. Each repeat of the line is a little wider."""
    red = 1e7 / peak - 1e7 / NM
    total = 0
    for n in range(5):
        spread = width * (1 + 0.25 * n) * np.where(red > step * n, 1.25, 1)
        total += strength**n / math.factorial(n) * np.exp(-0.5 * ((red - step * n) / spread) ** 2)
    return total / total.max()


def solved(truth, seed=0, **scan):
    cube = synthetic_cube(128, 32, seed=seed, dyes=np.array(truth))
    settings = {"ratio": 0.08, "density": "designed", "opd_step_nm": 163} | scan
    result = prepare("lowrank", dyes="auto")(simulate(cube, **settings))
    errors = [degrees(*pair) for pair in zip(truth, result.spectra.values(), strict=True)]
    stated = [dye["uncertainty_deg"] for dye in result.diagnostics["dyes"]]
    return result, np.array(errors), np.array(stated)


def three(step):
    """Like Alexa Fluor 488, 555 and 594: the second has a strong shoulder under the third."""
    lines = (520, 0.25, 480), (568, 0.38, 370), (619, 0.22, 450)
    return [vibronic(*line, step) for line in lines]


def test_a_shoulder_under_the_next_dye_stays_with_its_own():
    _, errors, stated = solved(three(1250))
    assert errors.max() < 8
    assert (errors < 2 * stated).all()
    assert stated[1] > 2 * stated[2]


def test_a_shoulder_that_the_next_dye_imitates_is_warned_of():
    """It lies right under that dye's peak, so the data cannot say whose it is."""
    result, errors, stated = solved(three(1400))
    assert (errors < 2.5 * stated).all()
    (warning,) = result.warnings
    assert warning.startswith(f"the spectrum of {[*result.spectra][1]} is uncertain by about")
    assert "overlaps" in warning


def test_dyes_that_lie_apart_are_sure():
    result, errors, stated = solved([vibronic(peak, 0.3) for peak in (440, 530, 660)])
    assert not result.warnings
    assert (errors < 2 * stated).all()
    assert stated.max() < 4


def test_the_stated_noise_follows_the_true_error():
    for snr in (25, -17):
        result, (error,), _ = solved([vibronic(560, 0.3)], snr=snr, ratio=0.02)
        assert error / 2 < result.diagnostics["dyes"][0]["noise_deg"] < 2 * error
    assert any("for lack of light" in warning for warning in result.warnings)


def test_pure_pixels_narrow_the_range():
    spectra = unit(np.array([vibronic(568, 0.3), vibronic(619, 0.3)]))
    pure = np.repeat(np.eye(2), 50, axis=1)
    with_pure, without = (cross_talk(spectra, spectra, m, 5.6)[0, 1] for m in (pure, pure + 2))
    assert with_pure < 0.8 * without
