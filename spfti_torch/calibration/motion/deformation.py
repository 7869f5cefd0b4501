"""A sample that changes its shape: its speed varies smoothly across the field."""

from typing import NamedTuple

import numpy as np

from ...core.algebra import outer
from ...core.arrays import Array
from ...core.subbands import as_patterns
from ..evidence import NOTABLE
from .scene import Scene
from .steps import equations_of, with_evidence

# The speeds are sums of this many cosines along each axis. Time grows with its fourth power.
_WAVES = 5


class Deformation(NamedTuple):
    """A smooth velocity field of the sample, as the `weights` of cosine maps.

    Attributes:
        pixels: The RMS displacement over the whole scan, weighted by the light.
        error: Its effect, as a share of the cube's energy.
    """

    weights: Array = np.zeros(2 * (_WAVES**2 - 1))
    pixels: float = 0.0
    error: float = 0.0


def _maps(side: int) -> Array:
    """The 2-D cosine basis `(maps, side, side)`, without the constant. Finer maps are smaller."""
    order = np.arange(_WAVES)
    waves = np.cos(np.pi * np.outer(order, np.arange(side) + 0.5) / side)
    maps = np.einsum("ai,bj,ab->abij", waves, waves, 1 / (1 + np.hypot.outer(order, order)))
    return np.asarray(maps.reshape(-1, side, side)[1:])


def deformed(scene: Scene, before: Deformation) -> tuple[Deformation, Array]:
    """The refitted deformation and its effect on each reading, or zeros if it is negligible."""
    scan, pixels, margin, time = scene.scan, scene.pixels, scene.margin, scene.scan.time[:, None]
    maps, field = _maps(scan.side) * scan.side / 2, slice(margin, margin + scan.side)
    gradients = np.gradient(pixels[:, field, field], axis=(1, 2))
    # The last two move the whole field.
    changes = [each * gradient for each in (*maps, 1.0) for gradient in gradients]
    if scene.path.moves:
        shifting, edges = scene.shifting(), ((0, 0), (margin, margin), (margin, margin))
        slopes = np.array([shifting.read(np.pad(change, edges)) for change in changes]).T
    else:
        slopes = np.array([scene.still(as_patterns(change)) for change in changes]).T
    # A dye that bleaches looks a little like one that spreads, so that is allowed for.
    fading = (scene.amounts[:, None] * scene.seen[..., None]).reshape(len(scan), -1)
    slopes, count = time * np.hstack([slopes, fading]), len(before.weights)
    now = np.pad(before.weights, (0, slopes.shape[1] - count))
    own, free = np.split(np.arange(len(now)), [count])
    weights = with_evidence(equations_of(scene, slopes), now, [own], free)[own]
    change = slopes[:, :count] @ weights
    if (error := scene.share_of(change, outer(scene.mean))) < NOTABLE:
        return Deformation(), 0 * change
    speeds = np.tensordot(weights.reshape(-1, 2).T, maps, 1) * scene.binning
    light = np.tensordot(scene.table[:, :-1], pixels[:, field, field], 1)
    spread = np.average(np.sum(speeds**2, axis=0), weights=np.var(light, axis=0) + 1e-30)
    return Deformation(weights, float(np.sqrt(spread)), error), change
