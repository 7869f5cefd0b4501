import benches
import numpy as np
import oracles
import pytest

from spfti_torch import InputError, simulate, synthetic_cube
from spfti_torch.dyes.spectra import PAPER_DYES, dye_spectra
from spfti_torch.sampling.densities import DENSITIES

SMALL = np.random.default_rng(0).random((8, 4, 4))


@pytest.mark.parametrize("interferogram", ["real", "complex"])
def test_values_and_noise_follow_the_model(interferogram):
    acquisition = simulate(SMALL, ratio=100, snr=10, interferogram=interferogram)
    noise = acquisition.value - oracles.sensing_matrix(acquisition) @ SMALL.ravel()
    assert acquisition.sigma**2 * acquisition.n_opd * 16 == pytest.approx(np.sum(SMALL**2) / 10)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(acquisition.sigma**2, 0.03)


@pytest.mark.parametrize("density", DENSITIES)
@pytest.mark.parametrize("count", [1, 37, 256])
def test_the_number_of_readings_is_as_asked(density, count):
    assert len(simulate(SMALL, ratio=count / 256, density=density)) == count


def test_a_seed_fixes_everything():
    first, again, other = (simulate(synthetic_cube(16, 8, seed=n), seed=n) for n in (1, 1, 2))
    assert np.array_equal(first.value, again.value)
    assert not np.array_equal(first.opd, other.opd)


def test_cubes_are_varied_nonnegative_and_not_all_low_rank():
    cubes = [synthetic_cube(64, 16, seed=seed).reshape(64, -1) for seed in range(30)]
    assert all(cube.min() >= 0 and cube.max() == pytest.approx(100) for cube in cubes)
    ranks = [np.linalg.matrix_rank(cube, rtol=1e-4) for cube in cubes]
    assert min(ranks) <= 2
    assert max(ranks) > 12
    assert np.ptp([cube.sum(axis=1).argmax() for cube in cubes]) > 32


def test_the_papers_dyes_by_name_are_the_published_spectra(data):
    table = np.loadtxt(data / "paper" / "spectra.csv", delimiter=",", skiprows=1)[:, 1:]
    spectra = dye_spectra(["r phycoerythrin", "Acridine-Orange,tetraspeck_blue"], 256)
    np.testing.assert_allclose(np.array([*spectra.values()]).T, table / table.max(0), atol=1e-9)


def test_known_dyes_span_their_cube():
    cube = synthetic_cube(256, 8, dyes=PAPER_DYES).reshape(256, -1)
    span = np.linalg.qr(np.array([*dye_spectra(PAPER_DYES, 256).values()]).T)[0]
    np.testing.assert_allclose(span @ span.T @ cube, cube, atol=1e-3)


@pytest.mark.parametrize(
    ("cube", "options", "message"),
    [
        (np.full((4, 2, 2), np.nan), {}, "NaN"),
        (np.ones((6, 2, 2)), {}, "bands must be a power of two"),
        (np.ones((4, 2, 4)), {}, "square"),
        (SMALL, {"ratio": 0}, "ratio"),
        (SMALL, {"ratio": 1e-9}, "no reading"),
        (SMALL, {"ratio": 1e9}, "limit"),
        (SMALL, {"snr": np.nan}, "snr"),
        (SMALL, {"density": "even"}, "density"),
    ],
)
def test_bad_input_is_refused(cube, options, message):
    with pytest.raises(InputError, match=message):
        simulate(cube, **options)


BENCH_CASES = {
    "zpd=0.3": {"zpd": 0.3},
    "inverted": {"phase": np.pi},
    "bleaching=0.3": {"gain": lambda time: 0.7**time},
    "drift=0.1": {"gain": lambda time: 1 + time * 0.1 / 1.05},
    "before-zpd=10": {"first": -10},
}


@pytest.mark.parametrize("defects", BENCH_CASES)
def test_a_defect_follows_its_formula(defects):
    expected = benches.read(snr=np.inf, **BENCH_CASES[defects])
    found = simulate(benches.CUBE, snr=np.inf, defects=defects)
    assert np.array_equal(found.opd, expected.opd)
    np.testing.assert_allclose(found.value, expected.value, atol=1e-9)


def test_the_random_defects_have_their_stated_sizes():
    def change(defects):
        plain, flawed = (simulate(benches.CUBE, defects=d) for d in ("dark=1e-12", defects))
        return flawed.value - plain.value, plain

    added, plain = change("dark=2")
    np.testing.assert_allclose(added, 2 * plain.sigma)
    added, _ = change({"spikes": 0.05})
    assert np.mean(added > 1e-9) == pytest.approx(0.05, 0.1)
    assert added[added > 1e-9].mean() == pytest.approx(100 * plain.sigma, 0.1)
    bright = np.abs(plain.value) > 100 * plain.sigma
    assert np.std(change("flicker=0.01")[0][bright] / plain.value[bright]) == pytest.approx(
        0.01, 0.1
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"defects": "wobble=1"}, "a defect must be one of"),
        ({"defects": "bleaching=30"}, "bleaching must be from 0 to 0.99"),
        ({"defects": "zpd"}, "zpd needs a number"),
        ({"defects": "typical", "interferogram": "complex"}, "needs a real interferogram"),
    ],
)
def test_bad_defects_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        simulate(benches.CUBE, **settings)
