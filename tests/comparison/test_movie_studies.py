import csv
import math
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from spfti_torch import (
    InputError,
    compare,
    reconstruct_frames,
    rsnr,
    simulate_movie,
    synthetic_movie,
)
from spfti_torch.comparison import movie_trial, sweep
from spfti_torch.comparison.experiment import Experiment
from spfti_torch.comparison.filming import Filming
from spfti_torch.comparison.trial import job_for
from spfti_torch.planning import filming, frames
from spfti_torch.simulation import movies
from spfti_torch.simulation.ideal import noise_sigma

MOVIE = synthetic_movie(32, 8, frames=3, seed=1, dyes=2, bleaching=0.2)
SMALL = {"frames": 3, "ratios": [0.05], "key_ratio": 0.5, "trials": 1, "seed": 2}
SLOTS = 64 * (8 * 8 + 1)
pytestmark = pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning")


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a small study's time."""
    monkeypatch.setattr(sweep, "write_report", lambda *_: None)


def test_pooled_frames_stand_beside_frames_taken_alone(tmp_path, no_report):
    seen = []

    def half(acquisition):
        seen.append(acquisition)
        return MOVIE[len(seen)] * (1 - 0.1 ** len(seen))

    pooled, alone = compare({"m": MOVIE}, [half], output=tmp_path, calibrate="off", **SMALL)
    movie = simulate_movie(MOVIE, 0.5, 0.05, seed=2)
    results = reconstruct_frames(movie, calibrate="off")
    expected = [rsnr(cube, result.cube) for cube, result in zip(MOVIE, results, strict=True)][1:]
    assert (pooled.density, pooled.frame_rsnr_db) == ("pooled", pytest.approx(expected))
    assert pooled.rsnr_db == pytest.approx(np.mean(expected))
    assert pooled.light == pytest.approx(sum(map(len, [movie.key, *movie.frames])) / 3 / SLOTS)
    assert alone.frame_rsnr_db == pytest.approx([20, 40, 60], abs=0.01)
    assert alone.light == pytest.approx(len(seen[0]) / SLOTS)
    assert [scan.sigma for scan in seen] == pytest.approx([noise_sigma(MOVIE[0], "real", 20)] * 3)
    assert not np.array_equal(seen[0].opd, seen[1].opd)


def test_a_dimmer_frame_counts_fewer_photons(tmp_path, no_report):
    dimming, noises = MOVIE[0] * np.array([1, 1, 1 / 16])[:, None, None, None], []

    def listen(scan):
        noises.append(np.std(scan.value[np.abs(scan.opd) > 16][-400:]))
        return dimming[0]

    settings = SMALL | {"frames": 2, "ratios": [0.5], "snrs": [math.inf], "photons": 100}
    compare({"m": dimming}, [listen], output=tmp_path, densities=["uniform"], **settings)
    assert noises[0] / noises[1] == pytest.approx(4, rel=0.2)


def test_the_command_reports_frames_and_resumes(spfti, tmp_path):
    command = ("compare", "-o", "out", "--bands", 32, "--side", 8, "--frames", 2, "--trials", 1)
    command += ("--ratio", 0.05, "--key-ratio", 0.5, "--method", "minimum-energy")
    run = spfti(*command)
    assert "Light a frame" in run.out
    with (tmp_path / "out" / "frames.csv").open() as stream:
        rows = [(row["density"], row["frame"]) for row in csv.DictReader(stream)]
    assert rows == [(kind, n) for kind in ("pooled", "designed") for n in "12"]
    assert "-frames.pdf" in (tmp_path / "out" / "report.html").read_text()
    assert "crawl: absent there, 0.5 here" in spfti(*command, "--crawl", 0.5).err
    np.save("movie.npy", MOVIE)
    assert "taken as it is" in spfti(*command, "movie.npy", "--side", 4).err
    assert "but this movie has 4" in spfti(*command, "movie.npy", "--frames", 9).err


def test_a_movie_resumes_unless_a_later_frame_changed(tmp_path, no_report):
    def run(movie):
        return compare({"m": movie}, "minimum-energy", output=tmp_path, **SMALL)

    assert run(MOVIE) == run(MOVIE)
    with pytest.raises(InputError, match="sha256"):
        run(np.concatenate([MOVIE[:3], MOVIE[:1]]))


def test_a_long_movie_is_made_and_measured_a_block_at_a_time(monkeypatch):
    made, leads, noises = [], [], []
    living, film, score = movies.living, filming.film, movie_trial.score

    def counted(*arguments, **life):
        made.append(0)
        mine = len(made) - 1
        for made[mine], cube in enumerate(living(*arguments, **life)):
            yield cube

    def filmed(cubes, plan, *rest):
        raw = film(iter(cubes := list(cubes)), plan, *rest)
        noises.append((raw.readings - film(iter(cubes), plan, rest[0], math.inf, 0).readings)[0, 0])
        return raw

    def scored(*pair):
        leads.append(max(made) - len(leads))
        return score(*pair)

    monkeypatch.setattr(movie_trial, "_BLOCK", 10)
    for module, name, spy in (
        (movies, "living", counted),
        (filming, "film", filmed),
        (frames, "calibrate", calibrated := Mock(wraps=frames.calibrate)),
        (movie_trial, "score", scored),
    ):
        monkeypatch.setattr(module, name, spy)
    study = Experiment(
        cubes={"c": MOVIE[0]},
        methods={"m": sweep.name_contenders("lowrank")["lowrank"]},
        ratios=[0.05],
        filming=Filming(40, 0.5),
    )
    outcome, _ = movie_trial.run_movie_job(replace(job_for(study, study.cases()[0]), view=None))
    assert (outcome.status, len(outcome.frame_rsnr_db)) == ("ok", 40)
    assert max(leads) < 35
    assert calibrated.call_count == 1
    assert len({round(noise, 6) for noise in noises}) == 4
    assert np.mean(outcome.frame_rsnr_db[-10:]) > np.mean(outcome.frame_rsnr_db[:10]) - 6


def test_one_failed_frame_fails_its_movie(tmp_path, no_report):
    cubes = iter([MOVIE[1], MOVIE[2, :4]])
    _, row = compare({"m": MOVIE}, {"own": lambda _: next(cubes)}, output=tmp_path, **SMALL)
    assert (row.status, row.frame_rsnr_db, math.isnan(row.rsnr_db)) == ("failed", (), True)
    assert row.message.startswith("after 1 of 3 frames: the method returned shape")


@pytest.mark.parametrize(
    ("cube", "settings", "message"),
    [
        (MOVIE, {}, "give frames"),
        (MOVIE, {"frames": 2, "crawl": 1}, "crawl applies to cubes"),
        (MOVIE * np.array([1, 1, 0, 1])[:, None, None, None], {"frames": 3}, "frame 2: it is all"),
        (MOVIE[0], {"key_ratio": 0.1}, "needs frames"),
        (MOVIE[0], {"frames": 0}, "frames"),
        (MOVIE[0], {"frames": 10**9}, "past the limit"),
        (MOVIE[0], {"frames": 2, "flashes": 2}, "flashes must be"),
        (MOVIE[0], {"frames": 2, "stops": 99}, "stops"),
        (MOVIE[0], {"frames": 2, "dose": 1e9}, "dose cannot go with frames"),
        (MOVIE[0], {"frames": 2, "interferogram": "complex"}, "real interferogram"),
    ],
)
def test_bad_settings_are_refused_before_a_folder_is_made(tmp_path, cube, settings, message):
    with pytest.raises(InputError, match=message):
        compare({"m": cube}, "minimum-energy", output=tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()
