"""Detecting that the masks were shown in another Hadamard order than the one declared.

Coarse patterns hold most of the light, and a wrong labelling scatters it.
"""

import numpy as np

from ..core.arrays import Array
from ..core.bases import hadamard_matrix
from ..core.orders import ORDERS, from_paley, to_paley
from ..core.ranking import Grave
from ..instrument.acquisition import Acquisition

# Another order is accepted once it beats the given one by this many standard errors.
_SURE = 4.0
# Neighbouring pixels of a micrograph correlate about this much.
_NEIGHBOUR_CORRELATION = 0.8


def order_warning(acquisition: Acquisition, given: str) -> str | None:
    if (order := likelier_order(acquisition, given)) is None:
        return None
    return Grave(
        "the image is probably scrambled: its light is spread over the patterns as if the masks "
        f"were in {order.title()} order and were read in {given.title()} order. "
        f"Try --order {order}."
    )


def likelier_order(acquisition: Acquisition, given: str = "paley") -> str | None:
    """The order that the masks seem to have had, if it is not the `given` one."""
    side = acquisition.shape[1]
    if side < 8:
        return None
    near = np.flatnonzero(np.abs(acquisition.opd) <= 2)
    pattern = acquisition.row[near] * side + acquisition.col[near]
    power, step = np.abs(acquisition.value[near]) ** 2, acquisition.opd[near] + 2
    usual = np.bincount(step, power * (pattern > 0), 5) / np.maximum(np.bincount(step, None, 5), 1)
    weight = np.bincount(pattern, usual[step], side**2)
    seen = np.flatnonzero(weight[1:]) + 1
    if len(seen) < 32:
        return None
    power = np.bincount(pattern, power)[seen] / weight[seen]
    found = np.log(power + 1e-6 * np.median(power) + 1e-300)
    hadamard, pixels = hadamard_matrix(side), np.arange(side)
    smooth = _NEIGHBOUR_CORRELATION ** np.abs(pixels - pixels[:, None])
    expected = np.log(np.sum(hadamard * (smooth @ hadamard), axis=0))

    def misses(labels: Array) -> Array:
        shape = expected[labels[seen // side]] + expected[labels[seen % side]]
        shape, centred = shape - shape.mean(), found - found.mean()
        return np.asarray((centred - shape * max(shape @ centred, 0) / (shape @ shape + 1e-9)) ** 2)

    as_read, scores = misses(pixels), {}
    for name in (name for name in ORDERS if name != given):
        gain = as_read - misses(to_paley(name, side)[from_paley(given, side)])
        if gain.mean() > _SURE * gain.std() / np.sqrt(len(gain)) and gain.mean() > 0.05:
            scores[name] = gain.mean()
    return max(scores, key=scores.__getitem__, default=None)
