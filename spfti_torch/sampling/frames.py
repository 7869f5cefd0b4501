"""Choosing the slots of a movie's frames, once a key scan has identified the dyes.

A few stops of the mirror tell known dyes apart, so every frame visits the same few. One more stop
moves from frame to frame, and reads the coarsest patterns to look for a new dye. Patterns take
turns at the stops, and fine patterns take turns among the frames.
"""

from collections.abc import Iterator
from itertools import count as counting
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices
from ..core.subbands import pattern_levels
from . import designed

MOST_STOPS = 8
# The share of the light that looks for a new dye, and the number of stops that it moves among.
PROBING, _PROBE_STOPS = 0.04, 3
# A pattern's rate falls with this power beyond this multiple of `designed`'s `image_fineness`.
# A wider spread suits slow movies better, and keeps less of a flash. Tuned on generated movies.
_FINENESS, _FALL = 1.6, 2.5
_EXCHANGES = 3
# A dye whose signal energy is below this share of the strongest dye's is not worth a stop.
_BLIND = 0.003


class SampleModel(NamedTuple):
    """A model of the sample, fitted to the key scan, in units of one reading's noise.

    Attributes:
        opd: The stops to choose among.
        table: `(rank, stops)`: the reading of each orthonormal spectrum at each stop.
        prior: `(levels, rank, rank)`: the covariance of a pattern's amounts of those spectra.
        leftover: `(levels, stops)`: the variance that the spectra miss.
        others: `(dyes, stops)`: the readings of dyes that might appear, all of one energy.
        needed: How many of the spectra hold more energy than the key scan's error.
    """

    opd: Indices
    table: Array
    prior: Array
    leftover: Array
    others: Array
    needed: int


def rates(count: int, side: int, stops: int) -> Array:
    """How often each flat pattern is read in a frame of `count` readings.

    Once a pattern has been to every stop, more readings only lessen its noise, so they grow slowly.
    """
    reach = _FINENESS * designed.shape_for(count, side).image_fineness * side
    worth = 1 / (1 + (designed.fineness(side) / reach) ** _FALL)
    scale = count / worth.sum()
    for _ in range(40):
        rate = np.minimum(scale * worth, np.sqrt(stops * scale * worth))
        scale *= count / rate.sum()
    return np.asarray(rate * count / rate.sum())


def best_stops(sample: SampleModel, stops: int, count: int, side: int) -> Indices:
    """Pick the indices into `sample.opd` that leave the least error (A-optimal, by exchange)."""
    levels = pattern_levels(side)
    sizes = np.bincount(levels)
    each = np.bincount(levels, rates(count, side, stops)) / sizes / stops
    # If a level averages under one reading per pattern and stop, treat that share as read once.
    worth, repeats = sizes * np.minimum(each, 1), np.maximum(each, 1)[:, None]
    rows = sample.table.T * np.sqrt(repeats / (1 + repeats * sample.leftover))[..., None]
    chosen: list[int] = []
    for turn in range(stops * _EXCHANGES):
        chosen = chosen[turn >= stops :]
        taken = rows[:, chosen]
        pull = rows @ np.linalg.inv(np.linalg.inv(sample.prior) + taken.mT @ taken)
        gain = worth @ (np.sum(pull**2, axis=2) / (1 + np.sum(pull * rows, axis=2)))
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
    return np.array(chosen)


def probe_stops(sample: SampleModel, fixed: Indices) -> Indices:
    """Pick the stops where new dyes differ most from what the `fixed` stops would predict."""
    predictor = np.linalg.pinv(sample.table[:, fixed], 1e-3) @ sample.table
    shown = (sample.others - sample.others[:, fixed] @ predictor) ** 2
    shown /= 1 + np.sum(predictor**2, axis=0)
    seen, chosen = np.full((len(shown), 1), _BLIND * shown.max() + 1e-300), list(fixed)
    for _ in range(min(_PROBE_STOPS, len(sample.opd) - len(fixed))):
        # The logarithm favours stops that leave no dye unseen.
        gain = np.log(seen + shown).sum(axis=0)
        gain[chosen] = -np.inf
        chosen.append(int(gain.argmax()))
        seen = seen + shown[:, chosen[-1:]]
    return np.array(chosen[len(fixed) :])


def frame_slots(
    sample: SampleModel, side: int, count: int, stops: int, rng: np.random.Generator
) -> Iterator[tuple[Indices, Indices]]:
    """Yield the OPD indices and flat patterns of `count` readings, frame after frame, endlessly."""
    pairs = max(round(PROBING * count / 2), 1)
    fixed = best_stops(sample, stops - 1, count := count - 2 * pairs, side)
    # The probe reads each pattern twice, which also gives an estimate of the noise.
    coarsest = np.resize(np.argsort(designed.fineness(side), stable=True), pairs).repeat(2)
    probes, rate = probe_stops(sample, fixed), rates(count, side, len(fixed))
    phase, turn = rng.random(side**2), rng.integers(len(fixed), size=side**2)
    done = np.zeros(side**2, np.int64)
    for frame in counting():
        # A pattern's readings fall due at even intervals, and the frame takes the earliest.
        due = np.maximum(np.ceil(rate * (frame + 2)).astype(np.int64) - done, 0)
        pattern = np.repeat(np.arange(side**2), due)
        number = done[pattern] + np.arange(len(pattern)) - np.repeat(np.cumsum(due) - due, due)
        first = np.argsort((number + phase[pattern]) / rate[pattern], stable=True)[:count]
        pattern, at = pattern[first], fixed[(number + turn[pattern])[first] % len(fixed)]
        done += np.bincount(pattern, minlength=side**2)
        at = np.append(at, np.full(len(coarsest), probes[frame % len(probes)]))
        yield sample.opd[at], np.append(pattern, coarsest)
