"""Statistics of the outcomes over trials, and the light that each method needs."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .metrics import MEASURES
from .trial import Outcome


class Curve(NamedTuple):
    """The key of one curve of quality against the ratio."""

    cube: str
    density: str
    snr_db: float
    method: str


@dataclass(frozen=True)
class Point:
    """Statistics of the trials at one ratio. `mean` and `sd`, by metric, omit failed trials.

    Attributes:
        frame_rsnr_db: In a movie, the mean RSNR of each frame.
    """

    ratio: float
    light: float
    trials: int
    failed: int
    unconverged: int
    mean: dict[str, float]
    sd: dict[str, float]
    frame_rsnr_db: tuple[float, ...] = ()


Curves = dict[Curve, list[Point]]


def summarise(outcomes: Iterable[Outcome]) -> Curves:
    """Group the outcomes into curves, each with its points by ascending ratio."""
    groups: dict[Curve, dict[float, list[Outcome]]] = defaultdict(lambda: defaultdict(list))
    for row in outcomes:
        groups[Curve(row.cube, row.density, row.snr_db, row.method)][row.ratio].append(row)
    return {
        curve: [_point(by_ratio[ratio]) for ratio in sorted(by_ratio)]
        for curve, by_ratio in groups.items()
    }


def _point(trials: list[Outcome]) -> Point:
    statuses = [row.status for row in trials]
    scored = [row for row in trials if row.status != "failed"]
    mean, sd = dict.fromkeys(MEASURES, math.nan), dict.fromkeys(MEASURES, math.nan)
    for measure in MEASURES if scored else ():
        values = np.array([getattr(row, measure) for row in scored])
        with np.errstate(invalid="ignore"):
            mean[measure] = float(values.mean())
            sd[measure] = float(values.std(ddof=1)) if len(scored) > 1 else math.nan
    counts = len(trials), statuses.count("failed"), statuses.count("unconverged")
    frames = np.mean([row.frame_rsnr_db for row in scored], axis=0).tolist() if scored else ()
    # A movie that failed midway has spent only some of its light.
    light = (scored or trials)[0].light
    return Point(trials[0].ratio, light, *counts, mean, sd, tuple(frames))


class Light(NamedTuple):
    """A share of a full scan's light. `relation` is `"="`, or `"≤"` or `">"` for a bound."""

    relation: str
    share: float


def light_needed(points: Sequence[Point], target: float) -> Light | None:
    """The light at which the mean RSNR first reaches `target`, interpolated in log light.

    Nothing is extrapolated. None means that every trial failed.
    """
    below: Point | None = None
    for point in points:
        reached = point.mean["rsnr_db"]
        if reached >= target:
            if below is None or not math.isfinite(reached - below.mean["rsnr_db"]):
                return Light("≤", point.light)
            part = (target - below.mean["rsnr_db"]) / (reached - below.mean["rsnr_db"])
            return Light("=", below.light * (point.light / below.light) ** part)
        if reached < target:
            below = point
    return None if below is None else Light(">", below.light)
