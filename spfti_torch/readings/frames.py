"""Converting the raw readings of a movie's frames to a `Movie`."""

from dataclasses import replace

import numpy as np

from ..core.errors import InputError
from ..instrument.acquisition import Acquisition
from ..instrument.movie import Movie, check_key
from ..sampling.plans import Plan, rows_of
from .centring import centred
from .conversion import convert_centred
from .raw import EARLIER, Raw, Setup


def setup_for_frames(setup: Setup, plan: Plan, key: Acquisition) -> Setup:
    """The setup for reading a movie's frames. Raise if the plan's grid is not the key scan's."""
    check_key(key)
    if plan.frame is None:
        raise InputError("this plan has no frames; make one with plan --after KEY --frames N")
    setup = setup.following(plan)
    check_grid(key, setup, "the key scan and the frames")
    # A frame has too few mirror positions to find its own ZPD.
    return replace(setup, zpd=EARLIER if setup.zpd == "auto" else setup.zpd).after(key)


def check_grid(earlier: Acquisition, setup: Setup, both: str) -> None:
    for name in ("bands", "side", "opd_step_nm", "patterns", "detector"):
        ours, theirs = getattr(earlier.instrument, name), getattr(setup, name)
        if ours != theirs and not (name == "opd_step_nm" and theirs is None):
            raise InputError(f"{both} differ in {name}: {ours}, then {theirs}")


def movie_of(raw: Raw, setup: Setup, plan: Plan, key: Acquisition) -> tuple[Movie, list[str]]:
    """Build a movie, converting each frame with its own references. The notes are the first's."""
    frames, notes = frames_of(raw, setup, plan, key)
    return Movie(key=key, frames=frames, interval_s=plan.interval_s), notes


def frames_of(
    raw: Raw, setup: Setup, plan: Plan, key: Acquisition
) -> tuple[list[Acquisition], list[str]]:
    """Convert raw readings to frames. The plan may start at any frame, and outlast the readings."""
    assert plan.frame is not None
    first = int(plan.frame[0])
    if raw.frame is None:
        plan = rows_of(plan, slice(len(raw.opd)))
        if not np.array_equal([raw.row, raw.col], [plan.row, plan.col]):
            raise InputError("the readings of a movie must be in the order of their plan")
        raw = replace(raw, frame=plan.frame)
    raw, origin, notes = centred(raw, setup.zpd, key.n_opd, key.opd_origin)
    assert raw.frame is not None
    level = key.monitor_level or (None if raw.monitor is None else float(np.median(raw.monitor)))
    ends = np.searchsorted(raw.frame, np.arange(first - 1, raw.frame[-1] + 1), "right")
    frames = []
    for number, rows in enumerate(map(slice, ends, ends[1:]), first):
        try:
            if rows.start == rows.stop:
                raise InputError("none of its readings is left")
            frame, more = convert_centred(raw.select(rows), setup, origin, level)
        except InputError as error:
            raise type(error)(f"frame {number}: {error}") from None
        frames.append(replace(frame, band_wavelengths_nm=key.band_wavelengths_nm))
        notes += more * (number == 1)
    return frames, notes
