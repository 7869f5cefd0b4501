"""How readings are weighed by their noise."""

from dataclasses import replace

import numpy as np
import pytest

from spfti_torch import reconstruct, rsnr, simulate
from spfti_torch.core.noise import find_noise, fold_by_precision


@pytest.mark.parametrize("interferogram", ["real", "complex"])
@pytest.mark.parametrize("spread", [0, 1])
def test_a_folded_weight_is_one_over_the_variance_of_its_slot(cube, interferogram, spread):
    rng = np.random.default_rng(0)
    clean = simulate(cube, ratio=1, snr=np.inf, interferogram=interferogram)
    sigma = cube.std() * np.exp(spread * rng.uniform(-2, 2, len(clean)))
    noise = rng.standard_normal(len(clean))
    if interferogram == "complex":
        noise = (noise + 1j * rng.standard_normal(len(clean))) / np.sqrt(2)
    sigma = sigma if spread else sigma[0]
    scans = [replace(clean, value=clean.value + on * sigma * noise, sigma=sigma) for on in (0, 1)]
    (truth, unit), (noisy, scale) = (fold_by_precision(scan, find_noise(scan)) for scan in scans)
    error = noisy.mean - truth.mean * unit / scale
    assert np.mean(noisy.weight * error**2) == pytest.approx(1, 0.06)
    assert noisy.floor / noisy.spare == pytest.approx(1, 0.06)


def test_very_noisy_readings_do_lowrank_no_harm_if_their_sigma_says_so(cube, acquisition):
    bad = np.random.default_rng(0).random(len(acquisition)) < 0.3
    sigma = acquisition.sigma * np.where(bad, 30, 1)
    noise = np.random.default_rng(1).standard_normal(len(bad)) * sigma * bad
    mixed = replace(acquisition, value=acquisition.value + noise, sigma=sigma)
    good = {name: getattr(mixed, name)[~bad] for name in ("opd", "row", "col", "value", "sigma")}
    alone = reconstruct(replace(mixed, **good, probability=None))
    assert rsnr(cube, reconstruct(mixed).cube) > rsnr(cube, alone.cube) - 1.5
