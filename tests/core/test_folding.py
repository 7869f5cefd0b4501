from dataclasses import replace

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spfti_torch import InputError, reconstruct, simulate
from spfti_torch.core.bases import to_grid
from spfti_torch.core.folding import fold
from spfti_torch.core.noise import find_noise, noise_bound

models = st.sampled_from(["real", "complex"])


def small(interferogram, seed, ratio=0.6):
    cube = np.random.default_rng(seed).random((8, 4, 4))
    return simulate(cube, ratio=ratio, snr=5, seed=seed, interferogram=interferogram)


@given(models, st.integers(0, 999), st.sampled_from(["noise", "density"]))
def test_folding_keeps_the_residual_of_every_cube(interferogram, seed, weighting):
    acquisition = small(interferogram, seed)
    folded = fold(acquisition, 1 / acquisition.probability if weighting == "density" else None)
    other = np.random.default_rng(seed + 1).standard_normal((8, 4, 4))
    miss = folded.mean - to_grid(other, interferogram).ravel()[folded.slot]
    expected = oracles.residual(acquisition, other, weighting) ** 2
    assert folded.weight @ miss**2 + folded.floor == pytest.approx(expected)


@given(models, st.integers(0, 999), st.floats(0.01, 3))
def test_minimum_energy_is_the_pseudoinverse(interferogram, seed, ratio):
    acquisition = small(interferogram, seed, ratio)
    matrix, value = oracles.real_system(acquisition)
    expected = np.linalg.lstsq(matrix, value, rcond=1e-9)[0]
    np.testing.assert_allclose(
        reconstruct(acquisition, "minimum-energy").cube.ravel(), expected, atol=1e-9
    )


def test_complex_readings_with_no_imaginary_part_stay_complex():
    acquisition = small("complex", 0)
    for value in (acquisition.value.real + 0j, acquisition.value.real):
        flat = replace(acquisition, value=value)
        expected = np.linalg.lstsq(*oracles.real_system(flat), rcond=1e-9)[0]
        np.testing.assert_allclose(
            reconstruct(flat, "minimum-energy").cube.ravel(), expected, atol=1e-9
        )


@pytest.mark.parametrize("interferogram", ["real", "complex"])
@pytest.mark.parametrize("weighted", [False, True])
def test_epsilon_is_the_95th_percentile(interferogram, weighted):
    acquisition, rng = small(interferogram, 1), np.random.default_rng(0)
    acquisition = replace(acquisition, sigma=rng.uniform(1, 3, len(acquisition)))
    weights = 1 / acquisition.probability if weighted else None
    parts = 2 if interferogram == "complex" else 1
    power = rng.chisquare(parts, (20_000, len(acquisition))) / parts * acquisition.sigma**2
    norms = np.sqrt(power @ (weights if weighted else np.ones(len(acquisition))))
    covered = np.mean(norms <= noise_bound(acquisition, find_noise(acquisition), weights))
    assert covered == pytest.approx(0.95, abs=0.006)


@pytest.mark.parametrize("interferogram", ["real", "complex"])
def test_sigma_is_estimated_from_repeats(cube, interferogram):
    acquisition = simulate(cube, ratio=0.3, interferogram=interferogram)
    noise = find_noise(replace(acquisition, sigma=None))
    assert (noise.source, noise.sigma) == ("repeats", pytest.approx(acquisition.sigma, 0.04))


def test_sigma_that_cannot_be_estimated_is_asked_for():
    with pytest.raises(InputError, match="--sigma"):
        reconstruct(replace(small("real", 0, 0.01), sigma=None), "bpdn")
