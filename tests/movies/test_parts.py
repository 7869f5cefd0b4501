"""The parts of the movie's filter, against SciPy and dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.ndimage import map_coordinates
from scipy.optimize import nnls

from spfti_torch import load_frames, plan_frames, simulate_movie, synthetic_cube, synthetic_movie
from spfti_torch.core.nonnegative import nonnegative_least_squares
from spfti_torch.core.subbands import as_patterns, as_pixels
from spfti_torch.methods.movie import filtering, flow
from spfti_torch.methods.movie.change import CHANGES, learn_change
from spfti_torch.methods.movie.method import Film
from spfti_torch.methods.movie.rows import Reader
from spfti_torch.simulation.defects import Defects


@given(st.integers(0, 999), st.integers(1, 9))
def test_nonnegative_least_squares_is_scipys(seed, count):
    rng = np.random.default_rng(seed)
    matrix = (rng.random((12, count)) + rng.uniform(0, 3)) * 10 ** rng.uniform(-3, 3, count)
    values = rng.standard_normal((12, 20)) + matrix @ (rng.random((count, 20)) / matrix[0, :, None])
    expected = np.transpose([nnls(matrix, column)[0] for column in values.T])
    found = nonnegative_least_squares(matrix, values)
    assert found.min() >= 0
    np.testing.assert_allclose(matrix @ found, matrix @ expected, atol=1e-6)


def test_images_move_as_under_scipys_splines_and_the_columns_are_the_derivative():
    rng = np.random.default_rng(0)
    pixels, weights = rng.standard_normal((2, 16, 16)), rng.normal(0, 0.2, 128)
    images, field = as_patterns(pixels), flow.flow_of(weights, 16)
    place = (np.indices((16, 16)) - field).clip(0, 15)
    expected = [map_coordinates(image, place, mode="reflect") for image in pixels]
    np.testing.assert_allclose(as_pixels(flow.moved(images, field)), expected, atol=1e-6)

    images = as_patterns(np.pad(pixels[:, 6:10, 6:10], ((0, 0), (6, 6), (6, 6))))
    pattern, table = rng.integers(256, size=50), rng.standard_normal((2, 50))
    change = (flow.moved(images, 1e-6 * field) - images)[:, pattern] / 1e-6
    found = flow.flow_columns(images, pattern, table) @ weights
    np.testing.assert_allclose(found, np.sum(table * change, axis=0), atol=5e-3)


def test_the_change_of_each_level_is_learned():
    rng, true = np.random.default_rng(0), np.array([1e-3, 1e-2, 0.5])
    level = np.repeat(np.arange(3), 400)
    whole, known = rng.uniform(1, 9, 1200), np.full(1200, 1e-4)
    missed = rng.normal(0, np.sqrt(known + true[level] * whole))
    chances = learn_change(missed, known, whole, level, 1 + 0 * known, np.ones((3, 25)))[0]
    assert chances @ np.log10(CHANGES) == pytest.approx(np.log10(true), abs=0.2)


def test_the_smoother_gives_the_posterior_of_the_whole_movie(monkeypatch):
    """With no motion the patterns are independent, so one dense solve for each is exact."""
    monkeypatch.setattr(filtering, "fit_motion", lambda *a: (a[-1], 0 * a[-3]))
    monkeypatch.setattr(filtering, "_SUDDEN", 1e9)
    movie = simulate_movie(synthetic_movie(32, 8, 4, seed=1, dyes=2, crawl=0.3), 1, 0.03)
    film = Film(movie.key)
    beliefs = list(filtering.smoothed(film.beliefs(movie.frames)))
    key, rank = film.key, len(film.key.mean)
    for pattern, level in ((0, 0), (5, 2), (40, 3)):
        steps, spread = np.eye(5 * rank), [key.covariance[..., pattern]]
        normal, moment = [np.zeros((rank, rank))], [np.zeros(rank)]
        for n, (belief, last) in enumerate(zip(beliefs, [key, *beliefs], strict=False)):
            rows, change = belief.rows, belief.change[level]
            steps[rank * (n + 1) :, rank * n :][:rank, :rank] = -np.eye(rank) * np.sqrt(
                max(1 - change, 0)
            )
            spread.append(change * last.prior[level])
            own = rows.table * (rows.pattern == pattern) / rows.variance
            normal.append(own @ rows.table.T)
            moment.append(own @ rows.value)
        pull = steps.T @ np.linalg.inv(block_diag(*spread))
        covariance = np.linalg.inv(pull @ steps + block_diag(*normal))
        mean = covariance @ (pull[:, :rank] @ key.mean[:, pattern] + np.concatenate(moment))
        np.testing.assert_allclose(
            np.ravel([b.mean[:, pattern] for b in beliefs]), mean[rank:], 1e-4, 1e-6
        )
        found = np.ravel([np.diag(b.covariance[..., pattern]) for b in beliefs])
        np.testing.assert_allclose(found, np.diag(covariance)[rank:], 1e-4)


@pytest.mark.parametrize("patterns", ["hadamard", "binary", "split", "alternate"])
def test_a_frames_equations_are_those_of_the_instrument(patterns):
    movie = simulate_movie(synthetic_movie(32, 8, 1, seed=1, dyes=2), 1, 0.05, patterns=patterns)
    key, plan = Film(movie.key).key, plan_frames(movie.key, 4, 0.05)
    cube = key.scale * np.tensordot(key.spectra.T, as_pixels(key.mean), 1)
    defects = "zpd=0.4,phase=0.5,position-nm=9,backlash-nm=30,lag=0.05,dark=9,compression=0.1,"
    defects += "field-tilt-nm=50" if patterns in ("hadamard", "split") else "leak=0.01"
    bench = Defects.of(defects).added_to(plan.instrument, cube, 1.0, 0)
    frames = load_frames(bench.read(cube, plan), plan, movie.key).frames
    for rows in map(Reader(replace(key, bench=bench)), frames):
        error = np.abs(rows.missed_by(key.mean)).max() / np.abs(rows.value).max()
        assert float(error) < 1e-5


def test_generated_cells_crawl_flash_and_bleach():
    def movie(**life):
        still = {"crawl": 0, "flashes": 0, "bleaching": 0}
        return synthetic_movie(32, 32, 8, seed=3, dyes=2, **still | life)

    first = synthetic_cube(32, 32, seed=3, dyes=2)
    np.testing.assert_allclose(movie(), [first] * 9, atol=0.1)
    light = movie(bleaching=0.02).sum(axis=(1, 2, 3))
    assert np.all((light[1:] / light[:-1] > 0.96) & (light[1:] / light[:-1] < 0.99))
    assert (movie(flashes=1)[4] / (first + 0.1)).max() == pytest.approx(2, abs=0.1)
    slopes = np.sqrt(np.mean(np.square(np.gradient(first, axis=(1, 2)))))
    assert np.std(movie(crawl=0.2)[1] - first) / slopes == pytest.approx(0.2, rel=0.5)
