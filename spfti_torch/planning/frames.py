"""The plan of a movie's frames, from its key scan."""

import os
from dataclasses import replace
from itertools import islice

import numpy as np

from ..calibration.driver import calibrate
from ..core.activity import doing
from ..core.algebra import power
from ..core.arrays import Array
from ..core.errors import InputError, LimitError, check_integer
from ..core.geometry import MAX_ROWS
from ..formats.own.acquisitions import load_acquisition
from ..instrument.acquisition import Acquisition
from ..instrument.model import response_of
from ..instrument.movie import check_frame_count, check_key
from ..instrument.visits import Stops, Visits
from ..methods.movie.key import NO_FIT, Key, lasting_bench
from ..sampling.densities import Drawn
from ..sampling.frames import MOST_STOPS, SampleModel, frame_slots
from ..sampling.plans import Plan, fit_to_budget, joined, plan_rows, scheduled
from .next_pass import fit_for_planning, scan_length, slot_shares, stage_range, zpd_index

# A frame needs this many readings for each of its stops.
_LEAST_READINGS = 4
# Possible new dyes are this many Gaussian lines, at wavenumbers up to this factor beyond the known
# emission. Their standard deviation is this share of their wavenumber.
_LINES, _BEYOND, _LINE_WIDTH = 32, 1.25, 0.03


@doing("planning the frames")
def plan_frames(
    key: Acquisition | str | os.PathLike[str],
    frames: int,
    ratio: float,
    *,
    stops: int | None = None,
    seed: int = 0,
    order: str | None = None,
) -> Plan:
    """Plan the frames that follow a key scan, as `spfti plan --after KEY --frames N` does.

    The mirror goes up through one frame's stops and down through the next one's. The plan's
    `frame` numbers each row, from 1.

    Args:
        ratio: The light of each frame as a share of a full scan, references included.
        stops: The mirror's stops in each frame, from 2 to 8. By default there is one for each of
            the sample's dyes, and one that looks for a new dye.
        order: How the instrument numbers its patterns. By default it is the key scan's.

    >>> from spfti_torch import simulate, synthetic_cube
    >>> key = simulate(synthetic_cube(64, 16, seed=1, dyes=2), ratio=0.3, density="designed")
    >>> plan = plan_frames(key, frames=5, ratio=0.01)
    >>> len(set(plan.opd[plan.frame == 5].tolist()))
    3
    """
    scan = key if isinstance(key, Acquisition) else load_acquisition(key)
    check_key(scan)
    check_integer("seed", seed, 0)
    check_frames(frames, ratio, stops, scan_length(scan), scan.shape[1])
    return plan_from_model(scan, sample_model(scan), frames, ratio, stops, seed, order)


def plan_from_model(
    scan: Acquisition,
    sample: SampleModel,
    frames: int,
    ratio: float,
    stops: int | None,
    seed: int,
    order: str | None = None,
) -> Plan:
    """Plan frames as `plan_frames` does, from checked settings and the scan's `sample_model`."""
    side, length = scan.shape[1], scan_length(scan)
    budget = plan_rows(ratio, length, side)
    stops = min(stops or sample.needed + 1, MOST_STOPS, len(sample.opd))
    if stops < 2:
        raise InputError("the key scan has too few mirror positions to plan frames from")
    # A single port's level is known from the key scan, so frames need no reference at ZPD.
    bench = replace(scan.instrument, order=order or scan.order, detector="balanced")

    def plans_of(count: int, many: int) -> list[Plan]:
        if count < _LEAST_READINGS * stops:
            raise InputError(
                f"ratio {ratio:g} gives a frame {budget} readings, too few for {stops} stops"
            )
        slots = frame_slots(sample, side, count, stops, np.random.default_rng([seed, len(scan)]))
        drawn = (
            Drawn(opd, *np.divmod(pattern, side), slot_shares(opd * side**2 + pattern))
            for opd, pattern in islice(slots, many)
        )
        return [scheduled(each, bench, length) for each in drawn]

    first = fit_to_budget(budget, lambda count: plans_of(count, 1)[0])
    plan = joined(plans_of(int(np.sum(~first.reference)), frames))
    return replace(plan, opd=plan.opd + zpd_index(scan), detector=scan.detector, after=len(scan))


def check_frames(frames: int, ratio: float, stops: int | None, opd_count: int, side: int) -> None:
    """Refuse a movie's settings if they are invalid or past a limit."""
    check_integer("frames", frames, 1)
    check_frame_count(frames)
    if stops is not None:
        check_integer("stops", stops, 2)
        if stops > MOST_STOPS:
            raise LimitError(f"stops is {stops}, past the limit of {MOST_STOPS}")
    if frames * (rows := plan_rows(ratio, opd_count, side)) > MAX_ROWS:
        raise LimitError(
            f"{frames:,} frames of {rows:,} rows are past a plan's limit of {MAX_ROWS:,} rows"
        )


def sample_model(scan: Acquisition) -> SampleModel:
    """Fit the key scan, and model its spectra's readings at each stop on one side of ZPD."""
    low, high = stage_range(scan)
    calibrated = calibrate(scan)
    if (fit := fit_for_planning(calibrated.acquisition)) is None:
        raise InputError(NO_FIT)
    _, found, sigma = fit
    subspace, bands, bench = found.subspace, scan.shape[0], lasting_bench(scan, calibrated)
    key = Key.of_fit(bench, subspace, found.last.mean, found.images.covariance, 1.0, sigma**2)
    opd = np.arange(high + 1) if 2 * high >= -low else -np.arange(1 - low)
    every = np.arange(len(opd))
    mirror = Stops(opd, 1.0 * opd, 0 * opd)
    visits = Visits(side=1, stops=mirror, pattern=0 * opd, stop=every, time=0.0 * opd)
    response = response_of(bench, visits)
    light = np.sum((power(key.prior[0], 0.5) @ key.spectra) ** 2, axis=0)
    table, others = (
        response.table(np.pad(each, ((0, 0), (0, 1)))) / sigma
        for each in (key.spectra, _lines(light))
    )
    leftover = subspace.leftover[:, np.abs(opd).clip(max=bands - 1)] / 2
    needed = np.sum(np.linalg.svdvals(key.mean) ** 2 > found.error)
    return SampleModel(opd, table, key.prior, leftover / sigma**2, others, max(int(needed), 1))


def _lines(light: Array) -> Array:
    """Gaussian spectra of unit energy, centred within the lit bands and to either side of them."""
    band = np.arange(len(light)) + 0.5
    low, high = np.interp([0.02, 0.98], np.cumsum(light) / light.sum(), band)
    centres = np.linspace(low / _BEYOND, min(high * _BEYOND, len(light)), _LINES)[:, None]
    lines = np.exp(-0.5 * ((band - centres) / np.maximum(_LINE_WIDTH * centres, 1)) ** 2)
    return np.asarray(lines / np.linalg.norm(lines, axis=1, keepdims=True))
