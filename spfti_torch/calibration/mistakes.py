"""Slips in the bookkeeping: readings out of step with their plan, and masks in another order.

Both show in the readings' sizes alone. Coarse patterns and short path differences hold most of the
light, and a wrong labelling scatters it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.bases import hadamard_matrix
from ..core.orders import from_paley, to_paley
from ..core.subbands import octave
from ..instrument.acquisition import Acquisition
from ..instrument.model import references_of

_SHIFTS = (-3, -2, -1, 1, 2, 3)
# A relabelling is believed once it beats the given one by this many standard errors.
_SURE = 3.0
_MOST_READINGS = 50_000
# Neighbouring pixels of a micrograph correlate about this much.
_NEIGHBOUR_CORRELATION = 0.8


def row_shift(acquisition: Acquisition, value: Array) -> int:
    """The `s` for which reading `i + s` belongs to row `i`, or 0.

    Under the right labelling, the readings of similar slots are most alike.
    """
    shell = octave(np.maximum(acquisition.row, acquisition.col))
    distance = np.abs(acquisition.opd)
    # The coarsest patterns are told apart one by one, and sample by sample near ZPD.
    near = np.where(shell < 2, np.minimum(distance, 64), octave(distance))
    kind = np.where(shell < 2, 2 * acquisition.row + acquisition.col, shell + 2)
    reach = max(map(abs, _SHIFTS))
    rows = np.arange(reach, len(value) - reach)
    rows = rows[(shell[rows] < 3) | (rows % (len(rows) // _MOST_READINGS + 1) == 0)]
    if len(rows) < 64:
        return 0
    cell = np.unique((kind * 65 + near)[rows], return_inverse=True)[1]
    counts, least = np.bincount(cell), 1e-12 * np.mean(value**2) + 1e-300

    def spreads(shift: int) -> Array:
        shifted = value[rows + shift]
        centred = shifted - (np.bincount(cell, shifted) / counts)[cell]
        return np.asarray(np.log(np.bincount(cell, centred**2) + least)[counts > 1])

    def all_on_power(shift: int) -> float:
        at = rows[shell[rows] == 0]
        return float(np.sum(value[at + shift] ** 2 / np.bincount(distance[at])[distance[at]]))

    # Each cell votes once, so that one spike cannot decide. All-on must gain light too.
    given = spreads(0)
    gains = {shift: given - spreads(shift) for shift in _SHIFTS}
    best, gain = max(gains.items(), key=lambda entry: entry[1].sum())
    alike = gain.sum() > _SURE * np.linalg.norm(gain) and gain.mean() > 0.3
    if alike and all_on_power(best) > all_on_power(0):
        return best
    brightest = max(_SHIFTS, key=all_on_power)
    # In a full scan a shift only renames the patterns, and the cells cannot tell.
    all_on = rows[shell[rows] == 0]
    wins = np.abs(value[all_on + brightest]) > np.abs(value[all_on])
    outshone = 2 * wins.sum() - len(wins) > _SURE * np.sqrt(len(wins))
    return brightest if outshone and all_on_power(brightest) > 2 * all_on_power(0) else 0


def in_step(scan: Acquisition, raw: Array, shift: int) -> tuple[Acquisition, Array, Array | None]:
    """The rows with the readings that belong to them, those readings, and their variance."""
    count = len(raw) - abs(shift)
    rows, readings = (slice(max(n, 0), max(n, 0) + count) for n in (-shift, shift))
    # A sigma that came from the repeats of the wrong rows is wrong too.
    plain = not references_of(scan.instrument) and isinstance(scan.sigma, float)
    sigma = scan.sigma if plain else None
    columns = {
        k: getattr(scan, k) for k in ("opd", "row", "col", "probability", "position", "time")
    }
    moved: dict[str, Any] = {k: v[rows] for k, v in columns.items() if v is not None}
    variance = None if sigma is None else np.full(count, np.square(sigma))
    return replace(scan, value=raw[readings], sigma=sigma, **moved), raw[readings], variance


def order_warning(acquisition: Acquisition) -> str | None:
    if (order := likelier_order(acquisition)) is None:
        return None
    return (
        "the image is probably scrambled: its light is spread over the patterns as if the masks "
        f"were in {order.title()} order and were read in another. Try --order {order}"
        + (", or paley if you gave that." if order == "sylvester" else ".")
    )


def likelier_order(acquisition: Acquisition) -> str | None:
    """The order that the masks seem to have had, if it is not the one that they were read in."""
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

    given, scores = misses(pixels), {}
    for name, labels in (
        ("sylvester", to_paley("sylvester", side)),
        ("sequency", to_paley("sequency", side)),
        ("paley", from_paley("sequency", side)),
    ):
        gain = given - misses(labels)
        if gain.mean() > (_SURE + 1) * gain.std() / np.sqrt(len(gain)) and gain.mean() > 0.05:
            scores[name] = gain.mean()
    return max(scores, key=scores.__getitem__, default=None)
