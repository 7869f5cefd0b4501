"""A movie's plan, and its frames against frames that are taken alone."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import shift

from spfti_torch import (
    InputError,
    Movie,
    acquire,
    plan_frames,
    reconstruct,
    reconstruct_frames,
    rsnr,
    simulate,
    simulate_movie,
    synthetic_cube,
    synthetic_movie,
)
from spfti_torch.dyes.spectra import dye_spectra
from spfti_torch.methods.movie import filtering
from spfti_torch.sampling.plans import rows_of
from spfti_torch.simulation.bench import simulate_raw

pytestmark = pytest.mark.filterwarnings("error::spfti_torch.ReconstructionWarning")
STEP = 160.0
DYES = dye_spectra(["acridine orange", "R-phycoerythrin"], 64, "real", STEP)
CELLS = synthetic_movie(64, 32, 6, seed=7, dyes=DYES, flashes=0, bleaching=0)


def filmed(cubes, **bench):
    """Each frame's true and estimated RSNR, and the result."""
    result = reconstruct(simulate_movie(cubes, 0.1, 0.008, opd_step_nm=STEP, **bench), dyes=DYES)
    estimates = [frame["estimated_rsnr"] for frame in result.diagnostics["frames"]]
    return np.array([*map(rsnr, cubes, result.cube)])[1:], np.array(estimates)[1:], result


@pytest.fixture(scope="module")
def key():
    return simulate(CELLS[0], ratio=0.1, density="designed", opd_step_nm=STEP)


@pytest.mark.parametrize("stops", [None, 2, 8])
def test_frames_visit_few_stops_with_no_wasted_travel_and_other_patterns(key, stops):
    plan = plan_frames(key, 4, 0.005, stops=stops)
    frames = [rows_of(plan, plan.frame == number) for number in range(1, 5)]
    for frame, last in zip(frames, [None, *frames], strict=False):
        assert (len(frame.opd), len(set(frame.opd))) == (655, stops or 3)
        assert np.abs(np.diff(frame.opd)).sum() == np.ptp(frame.opd)
        if last is not None:
            assert abs(frame.opd[0] - last.opd[-1]) <= abs(frame.opd[-1] - last.opd[-1])
            assert (
                len(
                    {*zip(frame.row, frame.col, strict=True)}
                    - {*zip(last.row, last.col, strict=True)}
                )
                > 100
            )
    assert len(set(plan.opd)) > (stops or 3)  # One stop moves on, to look for a new dye.


def test_a_frame_keeps_to_its_light_with_its_references():
    key = simulate(
        CELLS[0], ratio=0.1, density="designed", patterns="binary", detector="single-port"
    )
    plan = plan_frames(key, 3, 0.005)
    assert np.bincount(plan.frame)[1:] == pytest.approx(650, abs=8)
    all_on = plan.row + plan.col == 0
    assert {*zip(plan.frame, plan.opd, strict=True)} == {
        *zip(plan.frame[all_on], plan.opd[all_on], strict=True)
    }


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"frames": 0}, "frames must be"),
        ({"frames": 10**9}, "past the limit"),
        ({"frames": 10**5}, "past a plan's limit"),
        ({"stops": 9}, "past the limit of 8"),
        ({"stops": 1}, "stops must be"),
        ({"ratio": 2e-5}, "too few for 3 stops"),
    ],
)
def test_bad_settings_are_refused(key, settings, message):
    with pytest.raises(InputError, match=message):
        plan_frames(key, **{"frames": 3, "ratio": 0.01} | settings)


def test_slow_frames_are_pooled_and_their_errors_are_stated():
    true, estimated, result = filmed(CELLS)
    with warnings.catch_warnings(action="ignore"):
        alone = reconstruct(simulate(CELLS[3], ratio=0.008, density="designed"))
    assert true.min() > rsnr(CELLS[3], alone.cube) + 8
    assert np.abs(estimated - true).max() < 4
    assert result.cube.shape == CELLS.shape
    maps = np.einsum("db,tbyx->dtyx", np.linalg.pinv(np.array([*DYES.values()]).T), CELLS)
    for name, image in zip(DYES, maps, strict=True):
        inside = np.abs(result.abundances[name] - image) < 1.645 * result.abundance_errors[name]
        assert 0.8 < inside[1:].mean() < 0.99


def test_motion_is_followed_and_given_in_pixels():
    cubes = np.array(
        [shift(CELLS[0], (0, 0.3 * n, -0.4 * n), order=1, mode="nearest") for n in range(5)]
    )
    true, _, result = filmed(cubes)
    assert true.min() > 20 > rsnr(cubes[2], cubes[0]) + 3
    moved = [frame["motion_pixels"] for frame in result.diagnostics["frames"][1:]]
    assert moved == pytest.approx([0.5] * 4, abs=0.12)


def test_frames_that_share_nothing_are_no_worse_than_alone():
    cubes = np.array([synthetic_cube(64, 32, seed=seed, dyes=DYES) for seed in (7, 8, 9, 10)])
    cubes *= (
        np.linalg.norm(cubes[0]) / np.linalg.norm(cubes.reshape(4, -1), axis=1)[:, None, None, None]
    )
    with warnings.catch_warnings(action="ignore"):
        true = filmed(cubes)[0]
        scans = [simulate(cube, ratio=0.008, density="designed") for cube in cubes[1:]]
        alone = [
            rsnr(cube, reconstruct(scan).cube) for cube, scan in zip(cubes[1:], scans, strict=True)
        ]
    assert np.mean(true - alone) > -0.3


def test_a_flash_stays_in_its_frame_and_leaves_no_trace():
    cubes, cell = CELLS.copy(), np.s_[:, 10:18, 10:18]
    cubes[3][cell] *= 2
    true, _, result = filmed(cubes)
    rise = [
        (a[cell] - b[cell]).sum() / CELLS[3][cell].sum()
        for a, b in zip(result.cube, CELLS, strict=True)
    ]
    assert rise[3] > 0.7
    assert np.abs(np.delete(rise, 3)).max() < 0.05
    assert true[3:].mean() > filmed(CELLS)[0][3:].mean() - 1


def test_each_dye_bleaches_at_its_own_rate():
    spectra = np.array([*DYES.values()])
    maps = np.tensordot(np.linalg.pinv(spectra.T), CELLS[0], 1)
    cubes = np.einsum("db,dyx,td->tbyx", spectra, maps, [0.99, 0.93] ** np.arange(6)[:, None])
    dyes = filmed(cubes)[2].diagnostics["dyes"]
    assert [dye["bleaching_per_frame"] for dye in dyes] == pytest.approx([0.01, 0.07], abs=0.004)
    assert dyes[1]["bleaching"] == pytest.approx(1 - 0.93**5, abs=0.01)


@pytest.mark.parametrize("dye", ["Cy5", "DAPI", "mCherry"])
def test_a_new_dye_is_named_from_its_first_frame_and_lowers_the_estimate(dye):
    new = synthetic_cube(64, 32, seed=2, dyes=dye_spectra([dye], 64, "real", STEP))
    cubes = CELLS[:5].copy()
    cubes[3:] += new * 0.2 * np.linalg.norm(cubes[0]) / np.linalg.norm(new)
    with pytest.warns(UserWarning, match="frames 3 to 4: .* A new dye has appeared"):
        true, estimated, _ = filmed(cubes)
    assert (estimated - true).max() < 6


@pytest.mark.parametrize(
    ("bench", "least"),
    [
        ({"defects": "typical,backlash-nm=30,inverted"}, 26),
        ({"patterns": "alternate", "defects": "leak=0.003,lag=0.01,compression=0.02,dark=3"}, 22),
        (
            {
                "patterns": "split",
                "detector": "single-port",
                "defects": "contrast=0.7,clipping=0.9",
            },
            20,
        ),
    ],
)
def test_frames_are_read_through_the_key_scans_instrument(bench, least):
    with warnings.catch_warnings(action="ignore"):
        true, estimated, result = filmed(CELLS[:4], **bench)
    assert true.min() > least
    assert np.abs(estimated - true).max() < 4.5
    assert not any("new dye" in warning for warning in result.warnings)


def test_an_aliased_movie_is_unfolded():
    dyes = dye_spectra(["acridine orange"], 64, "real", STEP)
    folded = synthetic_movie(64, 16, 2, seed=7, dyes=dyes)
    movie = simulate_movie(folded, 0.3, 0.03, opd_step_nm=400.0)
    result = reconstruct(movie, wavelengths_nm=(420, 780))
    assert rsnr(folded[2, ::-1], result.cube[2]) > 22


def test_a_long_movie_is_held_a_few_frames_at_a_time(monkeypatch):
    monkeypatch.setattr(filtering, "LAG", 2)
    movie, taken = simulate_movie(synthetic_movie(64, 8, 2, dyes=DYES), 0.6, 0.05), []

    class Frames(list):
        def __iter__(self):
            for frame in super().__iter__():
                taken.append(frame)
                yield frame

    long = Movie(key=movie.key, frames=Frames([movie.frames[0]] * 30))
    taken.clear()
    with warnings.catch_warnings(action="ignore"):
        ahead = [len(taken) - r.diagnostics["frame"] for r in reconstruct_frames(long)]
    assert (len(ahead), max(ahead) < 14) == (31, True)


def test_acquire_goes_on_from_its_key_scan_to_frames():
    def measure(plan):
        if plan.frame is None:
            return simulate_raw(CELLS[0], plan, dark=3).readings
        parts = (rows_of(plan, plan.frame == n) for n in (1, 2))
        return np.vstack(
            [
                simulate_raw(CELLS[n], part, dark=3, seed=n).readings
                for n, part in enumerate(parts, 1)
            ]
        )

    settings = {"bands": 64, "side": 32, "ratios": [0.1], "patterns": "split", "dark": 3}
    movie = acquire(measure, **settings, frames=2, frame_ratio=0.008)
    assert rsnr(CELLS[2], reconstruct(movie, dyes=DYES).cube[2]) > 25
    with pytest.raises(InputError, match="both frames and frame_ratio"):
        acquire(lambda plan: 1 / 0, **settings, frames=2)
    with pytest.raises(InputError, match="needs method lowrank"):
        reconstruct(movie, "bpdn")
    with pytest.raises(InputError, match="key scan and frame 2 differ in opd_step_nm"):
        Movie(key=movie.key, frames=[movie.frames[0], replace(movie.frames[1], opd_step_nm=99)])
