"""A first guess at a jump that is too far for Gauss–Newton steps, by cross-correlation."""

import numpy as np
import scipy

from ...core.subbands import as_pixels
from ...core.variances import EVIDENCE
from .path import Path
from .scene import Scene

# The scan is cut in two at this many times, which are closer where it holds more light.
_CUTS = 15
# Gauss–Newton steps find a jump of fewer pixels by themselves.
_NEAR = 2


def leap(scene: Scene) -> Path | None:
    """A path with the jump that best aligns the early and late parts of a one-image scene.

    Returns None if they match best where they are.
    """
    scan, amounts, side = scene.scan, scene.amounts[:, 0], scene.scan.side
    order, weighted = np.argsort(scan.time), scene.weight * amounts
    known = np.cumsum((weighted * amounts)[order])
    stretch = np.empty(len(scan), np.int64)
    stretch[order] = np.minimum(
        (known / known[-1] + scan.time[order] + 0.5) / 2 * (_CUTS + 1), _CUTS
    )
    moment, normal = (
        np.bincount(stretch * side**2 + scan.pattern, weighted * x, (_CUTS + 1) * side**2)
        .reshape(-1, side**2)
        .cumsum(axis=0)
        for x in (scan.value, amounts)
    )
    least, size = scene.prior.precision[0, 0], (2 * side, 2 * side)
    sums = np.stack([moment[:-1], moment[-1] - moment[:-1]])
    weights = np.stack([normal[:-1], normal[-1] - normal[:-1]])
    # The part with more light gives the image, and the other one's readings are matched to it.
    brighter = weights.sum(axis=2, keepdims=True) > normal[-1].sum() / 2
    images = (
        sums / np.where(brighter, weights + least, 1 + weights / least) * (np.arange(side**2) > 0)
    )
    earlier, later = (scipy.fft.rfft2(as_pixels(each), size) for each in images)
    match = scipy.fft.irfft2(earlier.conj() * later, size).reshape(_CUTS, -1)
    match /= match.std(axis=1, keepdims=True) + 1e-300
    cut = np.argmax(match.max(axis=1) - match[:, 0])
    lag = (np.array(np.divmod(match[cut].argmax(), 2 * side)) + side) % (2 * side) - side
    best, at_rest = match[cut].max(), max(match[cut, 0], 0)
    if np.abs(lag).max() < _NEAR or (best**2 - at_rest**2) / 2 < EVIDENCE + np.log(match.size):
        return None
    return Path().with_jump(scan.time[stretch <= cut].max() + 1e-9, 1.0 * lag * scene.binning)
