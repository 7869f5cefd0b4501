"""Reporting the sample's motion: its measurements, its description and the remaining error."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .deformation import Deformation
from .path import Path
from .scene import Scene

MOTION = "motion"
# A sample that moves by more than this share of the side takes much of the field out of view.
_FAR = 1 / 8
# A jump below this share of the whole motion is reported as a part of the drift.
_SLIGHT = 0.05


def _figures(path: Path, deformation: Deformation) -> dict[str, Any]:
    places = path.at(path.knots)
    extent = float(np.linalg.norm(places - places[:, None], axis=2).max())
    order = np.argsort(path.jump_times)
    clear = order[np.linalg.norm(path.jumps[order], axis=1) > _SLIGHT * extent]
    drift = places[-1] - places[0] - path.jumps[clear].sum(axis=0)
    return {
        "motion_px": extent,
        "motion_drift_px": (drift.round(3) + 0).tolist(),
        "motion_jumps_px": path.jumps[clear].round(3).tolist(),
        "motion_jump_times": (path.jump_times[clear] + 0.5).round(4).tolist(),
        "deformation_px": deformation.pixels,
    }


def judged(
    scene: Scene, deformation: Deformation
) -> tuple[list[str], dict[str, Any], list[str], float]:
    """The report's names and numbers, the warnings, and the remaining relative squared error."""
    figures, warnings = _figures(scene.path, deformation), []
    # The correction is only as good as the images are.
    change, side = np.vecdot(scene.amounts, scene.seen) - scene.still(scene.mean), scene.scan.side
    error = scene.share_of(change, scene.covariance) + deformation.error
    if scene.path.reach > _FAR * side:
        outside = 1 - np.prod((1 - np.abs(scene.path.at(scene.scan.time)) / side).clip(0), axis=1)
        error += float(np.mean(outside)) ** 2
        warnings.append(
            f"the sample's motion of {figures['motion_px']:.1f} pixels is too large to mend in "
            f"full: up to {outside.max():.0%} of the field was out of view for a part of the scan. "
            "Hold the sample still, or take a shorter scan."
        )
    if deformation.pixels:
        warnings.append(
            "the sample changed its shape during the scan: its parts moved against each other by "
            f"about {deformation.pixels:.1f} pixels or more. Such motion cannot be mended in full, "
            "and may look like a further dye or a defect of the instrument. Take a shorter scan."
        )
    return [MOTION], figures, warnings, error


def motion_words(figures: Mapping[str, Any]) -> str:
    """The sentence in which `spfti check` describes the motion."""

    def shift(pixels: list[float]) -> str:
        down, right = pixels
        ways = "up" if down < 0 else "down", "left" if right < 0 else "right"
        parts = f"{abs(down):.2f} {ways[0]}, {abs(right):.2f} {ways[1]}"
        return f"{np.hypot(down, right):.2f} pixels ({parts})"

    drift, extent = figures["motion_drift_px"], figures["motion_px"]
    jumps = zip(figures["motion_jumps_px"], figures["motion_jump_times"], strict=True)
    parts = [f"drifts by {shift(drift)}"] * bool(np.hypot(*drift) > _SLIGHT * extent)
    parts += [f"jumps by {shift(size)} at {time:.0%} of the scan" for size, time in jumps]
    if extent > (1 + _SLIGHT) * np.linalg.norm([drift, *figures["motion_jumps_px"]], axis=1).sum():
        parts.append(f"wanders over {extent:.2f} pixels")
    if figures["deformation_px"]:
        parts.append(f"deforms by {figures['deformation_px']:.2f} pixels")
    return f"motion: the sample {', and '.join(parts)}"
