"""A sample that drifts, jumps or deforms while it is measured."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from scipy import ndimage

from ..core.arrays import Array
from ..instrument.defects.base import Setting
from ..instrument.visits import Visits

SETTINGS = {
    "motion_px": Setting(-1000, 1000),
    "jump_px": Setting(-1000, 1000),
    "jump_time": Setting(0, 1, 0.3),
    "motion_angle": Setting(-360, 360, 30),
    "deformation_px": Setting(0, 100),
}
# The sample is drawn at steps of this many pixels, but no more often than this, and is
# interpolated between them.
_STEP, _MOST_STEPS = 0.1, 64
# A deformation varies over about this share of the side.
_SMOOTH = 0.1


def moving(
    read: Callable[[Array], Array],
    cube: Array,
    visits: Visits,
    sizes: Mapping[str, float],
    rng: np.random.Generator,
) -> Array:
    """Apply `read` to the moving sample, as it is at each reading's time (the last axis).

    `cube` is the sample in mid-scan. Beyond the field its edge pixels are repeated.
    """
    if not any(sizes[name] for name in SETTINGS if name.endswith("_px")):
        return read(cube)
    side, angle, when = cube.shape[1], np.radians(sizes["motion_angle"]), sizes["jump_time"] - 0.5
    way = np.array([np.sin(angle), np.cos(angle)])[:, None, None]
    flow = ndimage.gaussian_filter(
        rng.standard_normal((2, side, side)), _SMOOTH * side, axes=(1, 2)
    )
    flow -= flow.mean(axis=(1, 2), keepdims=True)
    flow *= sizes["deformation_px"] / (np.sqrt(2 * np.mean(flow**2)) or 1)
    speed, total = sizes["motion_px"] * way + flow, np.zeros(1)
    count = min(int(np.ceil(np.abs(speed).max() / _STEP)), _MOST_STEPS) + 1
    for time, after, share in _moments(visits.time, when if sizes["jump_px"] else 1, count):
        shift = time * speed + sizes["jump_px"] * way * (after - (when < 0))
        total = total + share * read(_warped(cube, np.indices((side, side)) - shift))
    return total


def _moments(time: Array, jump: float, count: int) -> Iterator[tuple[float, int, Array]]:
    """Yield each time to render, 1 if it is after the jump, and each reading's weight on it."""
    knots = np.linspace(-0.5, 0.5, count)
    for knot, peak in zip(knots, np.eye(count), strict=True):
        for after in (0, 1):
            if (share := np.interp(time, knots, peak) * ((time > jump) == after)).any():
                yield knot, after, share


def _warped(cube: Array, source: Array) -> Array:
    """Resample each band at the `(2, side, side)` coordinates `source`, by cubic splines."""
    bands = (ndimage.map_coordinates(band, source, float, mode="nearest") for band in cube)
    return np.stack([*bands])
