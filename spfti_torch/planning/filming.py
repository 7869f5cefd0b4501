"""Simulating a movie: a key scan of the first cube, and a frame of each later one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.activity import doing
from ..core.arrays import Array
from ..core.errors import InputError
from ..core.geometry import check_cube, opd_count
from ..instrument.acquisition import Acquisition
from ..instrument.movie import Movie
from ..readings.frames import movie_of, setup_for_frames
from ..readings.raw import Raw, Setup
from ..readings.slips import planned
from ..sampling.plans import Plan, rows_of
from ..simulation.bench import simulate_raw
from ..simulation.defects import Defects, DefectsLike
from ..simulation.instrument import Bench, simulate
from ..simulation.movies import Footage
from .frames import check_frames, plan_frames

# The defects that unfold over one scan. A movie's cubes hold their own changes.
_OF_ONE_SCAN = (
    *("drift", "bleaching", "colour_bleaching", "lost_trigger", "doubled_trigger"),
    *("motion_px", "jump_px", "deformation_px"),
)


def simulate_movie(
    cubes: Array,
    ratio: float = 0.02,
    frame_ratio: float = 0.001,
    *,
    stops: int | None = None,
    snr: float = 20.0,
    seed: int = 0,
    opd_step_nm: float | None = None,
    patterns: str = "hadamard",
    detector: str = "balanced",
    photons: float | None = None,
    defects: DefectsLike | None = None,
) -> Movie:
    """Measure `(1 + frames, bands, side, side)` cubes: a `designed` key scan, and then frames.

    Args:
        ratio, frame_ratio: The light of the key scan and of each frame, as shares of a full scan.
        stops: As in `plan_frames`. The other arguments are as in `simulate`. `snr` and `photons`
            are those of the first cube, so a sample that bleaches gets noisier.

    >>> from spfti_torch import synthetic_movie
    >>> simulate_movie(synthetic_movie(64, 16, frames=3, dyes=2), ratio=0.3, frame_ratio=0.02)
    Movie(a key scan and 3 frames, shape=(64, 16, 16))
    """
    if np.ndim(cubes) != 4 or len(cubes) < 2:
        raise InputError(f"cubes must be (1 + frames, bands, side, side), not {np.shape(cubes)}")
    bench = Bench.of(patterns, detector, photons, defects)
    footage = Footage(cubes, True, len(cubes) - 1)
    return film_movie(footage, bench, (ratio, frame_ratio), stops, snr, seed, opd_step_nm)


@doing("simulating the movie")
def film_movie(
    cubes: Footage,
    bench: Bench,
    ratios: tuple[float, float],
    stops: int | None,
    snr: float,
    seed: int,
    opd_step_nm: float | None,
) -> Movie:
    """Simulate a movie as `simulate_movie` does, from cubes that may be generated lazily."""
    first, count = check_cube(next(iter(cubes))), cubes.frames
    check_frames(count, ratios[1], stops, opd_count(len(first), "real"), first.shape[1])
    draw: dict[str, Any] = {"snr": snr, "seed": seed, "opd_step_nm": opd_step_nm}
    key = simulate(first, ratio=ratios[0], density="designed", **draw, **bench.given())
    plan = plan_frames(key, count, ratios[1], stops=stops, seed=seed)
    return film_after(key, iter(cubes), plan, bench, snr, seed)


def film_after(
    key: Acquisition, cubes: Iterator[Array], plan: Plan, bench: Bench, snr: float, seed: int
) -> Movie:
    """Simulate a plan's frames as `film` does, and import them as the movie of this key scan."""
    raw = film(cubes, plan, bench, snr, seed)
    return movie_of(raw, setup_for_frames(Setup(), plan, key), plan, key)[0]


def lasting_defects(bench: Bench) -> Defects:
    """The bench's defects that apply to a movie's frames: all but those in `_OF_ONE_SCAN`."""
    sizes = bench.defects.given().items()
    return Defects(tuple((k, v) for k, v in sizes if k not in _OF_ONE_SCAN))


@doing("simulating the movie")
def film(
    cubes: Iterator[Array], plan: Plan, bench: Bench, snr: float, seed: int, dark: float = 0.0
) -> Raw:
    """Simulate the raw readings of a plan's frames. The first cube, the key scan's, is not read."""
    assert plan.frame is not None
    key = check_cube(next(cubes))
    lasting = lasting_defects(bench)
    ends, parts = np.searchsorted(plan.frame, np.arange(plan.frame[-1] + 1), "right"), []
    for number, (rows, cube) in enumerate(zip(map(slice, ends, ends[1:]), cubes, strict=True)):
        # Include the row before the frame, which gives the mirror's direction of travel.
        own = replace(
            rows_of(plan, slice(max(rows.start - 1, 0), rows.stop)), after=plan.after + rows.start
        )
        settings: dict[str, Any] = {"photons": bench.photons, "instrument": bench.instrument}
        raw = simulate_raw(
            cube, own, snr=snr, dark=dark, defects=lasting, seed=seed, usual=key, **settings
        )
        parts.append(raw.readings[number > 0 :])
    return planned(plan, np.concatenate(parts))
