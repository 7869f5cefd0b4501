"""The summary of a whole movie: its estimated RSNR, each dye's bleaching, and its warnings."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from ...core.diagnostics import joined
from ...core.errors import LimitError
from ...formats.cubes.image_stack import MAX_VALUES
from ...instrument.movie import Movie
from ...reconstruction import Reconstruction

# Bleaching is fitted to at most this many evenly spaced frames.
_MOST_FITTED = 500
_LISTED = 4


def summarised(
    first: Reconstruction, frames: Sequence[dict[str, Any]], interval_s: float | None
) -> Reconstruction:
    """The key scan's result with the diagnostics of the whole movie.

    Args:
        frames: The `summary` of each result, the key scan's first.
    """
    later, by_message = frames[1:], dict[str, list[int]]()
    for frame in later:
        for message in frame["warnings"]:
            by_message.setdefault(message, []).append(frame["frame"])
    figures = {
        "calibration": first.diagnostics["calibration"],
        "estimated_rsnr": float(np.mean([frame["estimated_rsnr"] for frame in later])),
        "interval_s": interval_s,
        "dyes": [
            dye | _bleaching(dye["name"], frames) for dye in first.diagnostics.get("dyes", ())
        ],
        # The method and its settings are given once, for the whole movie.
        "frames": [{k: v for k, v in f.items() if k not in ("method", "settings")} for f in frames],
    }
    return replace(
        first,
        seconds=sum(frame["seconds"] for frame in frames),
        diagnostics=joined(figures),
        warnings=(
            *(f"key scan: {message}" for message in first.warnings),
            *(f"{_named(numbers)}: {message}" for message, numbers in by_message.items()),
        ),
    )


def _bleaching(name: str, frames: Sequence[dict[str, Any]]) -> dict[str, float | None]:
    """The share of a dye that is lost in a frame, and over all. A median slope ignores flashes.

    The key scan takes far more light than a frame, so it counts only if there is one frame.
    """
    used = frames[len(frames) > 2 :: 1 + len(frames) // _MOST_FITTED]
    number, amount = np.array([(frame["frame"], frame["amounts"][name]) for frame in used]).T
    if np.mean(lit := amount > 0) < 0.75:  # The dye is lost in the noise.
        return {"bleaching_per_frame": None, "bleaching": None}
    slope = scipy.stats.siegelslopes(np.log(amount[lit]), number[lit]).slope
    return {
        "bleaching_per_frame": float(-np.expm1(slope)),
        "bleaching": float(-np.expm1(min(slope * (len(frames) - 1), 700))),
    }


def _named(numbers: list[int]) -> str:
    """Format frame numbers as ranges, such as `frames 3, 7 to 12`."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    spans = [f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs]
    more = f" and {sum(map(len, runs[_LISTED:]))} more" * (len(runs) > _LISTED)
    return f"frame{'s' * (len(numbers) > 1)} {', '.join(spans[:_LISTED])}{more}"


def check_fits(movie: Movie) -> None:
    """Refuse a movie whose stacked cubes would pass the limit on voxels in memory."""
    if (1 + len(movie.frames)) * int(np.prod(movie.key.shape)) > MAX_VALUES:
        raise LimitError(
            f"{len(movie.frames):,} frames of shape {movie.key.shape} are past the limit of "
            f"{MAX_VALUES:,} voxels in memory; use reconstruct_frames"
        )


def stacked(results: Iterable[Reconstruction], interval_s: float | None) -> Reconstruction:
    """One result whose cube, maps and errors have a first axis of frames."""
    every = list(results)
    whole = summarised(every[0], [result.summary() for result in every], interval_s)
    by_dye: dict[str, Any] = {
        key: {name: np.stack([getattr(r, key)[name] for r in every]) for name in whole.abundances}
        for key in ("abundances", "abundance_errors")
    }
    errors = [result.error_map for result in every if result.error_map is not None]
    cubes = np.stack([result.cube for result in every])
    return replace(whole, cube=cubes, error_map=np.stack(errors) if errors else None, **by_dye)
