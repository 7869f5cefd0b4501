"""Adaptive acquisition: plan, measure and plan again, with a callback driving the instrument."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.errors import InputError, check_positive
from ..core.geometry import check_shape, opd_count
from ..instrument.acquisition import Acquisition
from ..instrument.movie import Movie
from ..methods.table import DEFAULT_METHOD, prepare_with_calibration
from ..readings.conversion import Imported
from ..readings.frames import movie_of, setup_for_frames
from ..readings.importing import scan_of
from ..readings.merging import merged
from ..readings.raw import Raw, Setup
from ..readings.slips import match_to_plan, may_have_slipped, planned, raise_warnings
from ..reconstruction import Reconstruction
from ..sampling.plans import Plan, make_plan, plan_rows
from ..simulation.ideal import noise_sigma
from ..simulation.instrument import Bench
from .frames import check_frames, plan_frames
from .next_pass import plan_after

# Of two passes, the first gets this share of the light.
PILOT = 0.3


def acquire(
    measure: Callable[[Plan], ArrayLike],
    *,
    bands: int,
    side: int,
    ratios: Sequence[float],
    opd_step_nm: float | None = None,
    patterns: str = "hadamard",
    detector: str = "balanced",
    sigma: float | None = None,
    dark: float = 0.0,
    seed: int = 0,
    target_rsnr: float | None = None,
    preview: Callable[[Acquisition, Reconstruction], None] | None = None,
    frames: int | None = None,
    frame_ratio: float | None = None,
    stops: int | None = None,
) -> Acquisition | Movie:
    """Measure a sample in passes: first by the density `designed`, then adapted to the sample.

    Args:
        measure: Takes one raw reading for each row of a `Plan`, in its order, and returns them as
            `(rows,)`, or as `(rows, 2)` for the positive and negative masks of `split`.
        ratios: The light of each pass, as a share of a full scan. 30% and 70% is a good split.
        patterns, detector: The instrument, as in `simulate`.
        sigma, dark: The noise and the offset of a raw reading. By default sigma is estimated.
        target_rsnr: Stop after the pass whose cube is estimated to reach this, in dB.
        preview: Called after each pass with all readings so far and their reconstruction. Save
            the acquisition there, and a later failure of `measure` loses nothing.
        frames, frame_ratio, stops: Take the passes as a key scan, and then this many frames of a
            movie, as `plan_frames` plans them. `measure` gets one plan for all frames.

    Returns:
        All passes, in the order in which they were measured. With `frames`, a `Movie`.

    >>> def measure(plan):  # A sample that is the same in every pixel and band.
    ...     return 32.0 * ((plan.opd == 0) & (plan.row == 0) & (plan.col == 0))
    >>> len(acquire(measure, bands=16, side=8, ratios=[0.125, 0.25], sigma=0.1))
    768
    """
    check_shape((bands, side, side))
    if not np.ndim(ratios) or not len(ratios):
        raise InputError(f"ratios must list the light of each pass, not {ratios!r:.60}")
    for ratio in ratios:  # All is checked before any light is spent.
        plan_rows(ratio, opd_count(bands, "real"), side)
    if target_rsnr is not None:
        check_positive("target_rsnr", target_rsnr)
    if frames is not None and frame_ratio is not None:
        check_frames(frames, frame_ratio, stops, opd_count(bands, "real"), side)
    elif (frames, frame_ratio, stops) != (None, None, None):
        raise InputError("a movie needs both frames and frame_ratio")
    instrument: dict[str, Any] = {"patterns": patterns, "detector": detector}
    instrument["opd_step_nm"] = opd_step_nm
    setup = Setup(bands=bands, side=side, sigma=sigma, dark=dark, **instrument)
    plan = make_plan(
        side, opd_count(bands, "real"), ratio=ratios[0], seed=seed, density="designed", **instrument
    )
    scan = _measured(measure, plan, setup)
    result = None
    for more in [*ratios[1:], None]:
        calibrated = None
        if preview or (more and target_rsnr):
            result, calibrated = prepare_with_calibration(DEFAULT_METHOD, previous=result)(scan)
            if preview:
                preview(scan, result)
            if target_rsnr and (result.diagnostics["estimated_rsnr"] or 0) >= target_rsnr:
                break
        if more:
            plan = plan_after(scan, more, seed, calibrated=calibrated)
            scan = merged(scan, _measured(measure, plan, setup))
    if frames is None or frame_ratio is None:
        return scan
    plan = plan_frames(scan, frames, frame_ratio, stops=stops, seed=seed)
    movie, notes = frames_of_readings(measure(plan), plan, setup, scan, by_callback=True)
    raise_warnings(notes)
    return movie


def _measured(measure: Callable[[Plan], ArrayLike], plan: Plan, setup: Setup) -> Acquisition:
    acquisition, notes = of_readings(measure(plan), plan, setup, by_callback=True)
    raise_warnings(notes)
    return acquisition


def of_readings(given: ArrayLike, plan: Plan, setup: Setup, by_callback: bool = False) -> Imported:
    """Turn a plan's array of readings into an acquisition.

    `by_callback` says that they came from `measure`, which an error then names.
    """
    if plan.frame is not None:
        raise InputError("this plan is of a movie's frames; use load_frames, with the key scan")
    raw, notes = _raw(given, plan, setup, by_callback)
    acquisition, more = scan_of(raw, setup, plan)
    return Imported(acquisition, notes + more)


def frames_of_readings(
    given: ArrayLike, plan: Plan, setup: Setup, key: Acquisition, by_callback: bool = False
) -> tuple[Movie, list[str]]:
    """Turn the array of readings that follows a key scan into a movie and its warnings."""
    setup, (raw, notes) = setup_for_frames(setup, plan, key), _raw(given, plan, setup, by_callback)
    movie, more = movie_of(raw, setup, plan, key)
    return movie, notes + more


def _raw(given: ArrayLike, plan: Plan, setup: Setup, by_callback: bool) -> tuple[Raw, list[str]]:
    demand = "measure must return" if by_callback else "give"
    readings, rows, masks = np.asarray(given), len(plan.opd), plan.masks
    shaped = readings.shape[1:] in [(masks,), ()][: 3 - masks] and readings.ndim > 0
    short, partial = shaped and len(readings) < rows, bool(setup.partial)
    counted = shaped and (may_have_slipped(plan, readings) or (short and partial))
    if not (counted and readings.dtype.kind in "iuf"):
        raise InputError(
            f"{demand} {masks} real number(s) for each of the plan's {rows:,} rows, "
            f"not {readings.dtype} of shape {readings.shape}"
            + ". If the scan was cut short, --partial takes what is there"
            * (short and not by_callback)
        )
    readings, notes = readings.astype(np.float64), list[str]()
    if len(readings) == rows:
        return planned(plan, readings), notes
    if not np.isfinite(readings).all():
        raise InputError(f"{demand} finite numbers, not NaN or infinite ones")
    found = match_to_plan(plan, readings, {}, "the array", notes, partial)
    return found if isinstance(found, Raw) else planned(found, readings[: len(found.opd)]), notes


def simulate_two_passes(
    cube: Array, bench: Bench, ratio: float, snr: float, seed: int, opd_step_nm: float | None = None
) -> Acquisition:
    """Simulate `acquire` with two passes. Bleaching continues from one pass to the next."""
    spans, (bands, side, _) = itertools.pairwise((0.0, PILOT, 1.0)), cube.shape

    def measure(plan: Plan) -> Array:
        return bench.measure(cube, plan, snr=snr, seed=seed, span=next(spans)).readings

    if np.isfinite(bench.defects["before_zpd"]):
        raise InputError("two passes cannot be simulated with the defect before-zpd")
    plain = bench.given().keys() <= {"defects", "instrument"}
    scan = acquire(
        measure,
        bands=bands,
        side=side,
        ratios=[PILOT * ratio, (1 - PILOT) * ratio],
        opd_step_nm=opd_step_nm,
        patterns=bench.patterns,
        detector=bench.detector,
        sigma=noise_sigma(cube, "real", snr) if plain else None,
        seed=seed,
    )
    assert isinstance(scan, Acquisition)
    return scan
