"""A frame's readings as linear equations in the images, through the key scan's instrument."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...core.algebra import outer
from ...core.arrays import Array, Indices
from ...core.bases import band_angles
from ...core.noise import NOISE_RANGE
from ...core.subbands import level_of
from ...core.variances import repeat_scatter
from ...instrument.acquisition import Acquisition
from ...instrument.defects.dark import Dark
from ...instrument.defects.lag import TAPS
from ...instrument.defects.readout import ReadoutDefect
from ...instrument.masks import MASKS
from ...instrument.model import raw_unit, response_of, signs_of
from ...instrument.raw_values import mask_readings, with_references
from ...instrument.response import Response, Term
from ...instrument.visits import Visits, visits_of
from .key import Key

# The key scan's noise counts for this many repeats, and a frame's repeats fade by this each frame.
_TRUSTED_REPEATS, _FADING = 10.0, 0.9
# One repeat counts as at most this many times the noise's variance, in case it is a spike.
_MOST_SCATTER = 16.0
# The variance of a clipped reading.
_UNUSABLE = 1e20


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """A frame's equations, one for each reading: `value = Σ_r table[r] · images[r, pattern]`.

    They hold up to noise of the given `variance`.

    Attributes:
        pattern: Counted from coarse to fine.
        slot: Repeats of one pattern at one OPD index share a number, from 0.
        slope: How `table` changes with the mirror's position.
        heading: ½ where the mirror came from below, and −½ from above.
        offsets: `(readings, stops)`: how an error of each stop's all-on reference enters.
        field: The terms by which the interferometer differs across the field.
    """

    response: Response
    pattern: Indices
    slot: Indices
    value: Array
    variance: Array
    table: Array
    slope: Array
    heading: Array
    offsets: Array
    field: list[Term]

    @cached_property
    def level(self) -> Indices:
        return level_of(self.pattern)

    @cached_property
    def measured(self) -> tuple[Indices, Indices]:
        """The distinct patterns, and each reading's place among them."""
        return np.unique(self.pattern, return_inverse=True)

    @cached_property
    def totals(self) -> csr_array:
        """The sparse matrix that sums the readings of each measured pattern."""
        count = len(self.value)
        return csr_array((np.ones(count), (self.measured[1], np.arange(count))))

    def read(self, images: Array) -> Array:
        amounts = images.take(self.pattern, axis=1)
        return np.asarray(np.einsum("rm,rm->m", self.table, amounts))

    def missed_by(self, images: Array) -> Array:
        """The residual: the readings minus what these images predict."""
        across = self.response.read(images, self.field, (0, 1)) if self.field else 0
        return np.asarray(self.value - self.read(images) - across)

    def spread(self, covariance: Array) -> Array:
        """The variance that each pattern's covariance gives its readings."""
        own = covariance.take(self.pattern, axis=2)
        return np.asarray(np.einsum("rm,rsm,sm->m", self.table, own, self.table))

    def through(self, table: Array) -> "Rows":
        """Return a copy with another `table`, keeping the cached properties of the patterns."""
        other = replace(self, table=table)
        vars(other).update(level=self.level, measured=self.measured, totals=self.totals)
        return other

    def normal(self, weight: Array) -> Array:
        """The precision that the readings give each measured pattern."""
        products = (outer(self.table) * weight).reshape(len(self.table) ** 2, -1)
        return np.asarray(self.totals @ products.T).T.reshape(len(self.table), len(self.table), -1)


class Reader:
    """Turns frames into `Rows`, in their order, and tracks the noise from their repeats."""

    def __init__(self, key: Key) -> None:
        self.key, self.earlier = key, np.empty(0)
        self.mirror: tuple[int, int] | None = None
        self.scatter, self.repeats = _TRUSTED_REPEATS * key.noise, _TRUSTED_REPEATS

    def __call__(self, frame: Acquisition) -> Rows:
        key, side = self.key, frame.shape[1]
        response = response_of(key.bench, visits := self._visits(frame))
        light, usable = self._light(frame, response)
        value, offsets = self._values(frame, response, light @ MASKS[frame.patterns].signs)
        unsteady = key.unsteadiness * np.sum(light**2, axis=1)
        slot = np.unique(frame.opd * side**2 + visits.pattern, return_inverse=True)[1]
        variance = self._variance(frame, slot[usable], value[usable], unsteady[usable]) + unsteady
        k, level = np.abs(frame.opd).clip(max=frame.shape[0] - 1), level_of(visits.pattern)
        # A folded slot is the sum of the readings at +k and −k, over √2.
        unknown = np.einsum("rm,rm->m", key.variance[:, k], key.mean[:, visits.pattern] ** 2)
        variance = variance + (key.leftover[level, k] + unknown) / (1 + (k > 0))
        own, *field = response.terms(np.pad(key.seen, ((0, 0), (0, 1))))
        slope = response.fringes(1j * band_angles(frame.shape[0]) * key.seen)
        return Rows(
            response=response,
            pattern=visits.pattern,
            slot=slot,
            value=value,
            variance=np.where(usable, variance, _UNUSABLE),
            table=own.table[:, visits.stop],
            slope=slope[:, visits.stop],
            heading=0.5 - visits.stops.backward[visits.stop],
            offsets=offsets,
            field=field,
        )

    def _visits(self, frame: Acquisition) -> Visits:
        """The frame's `Visits`, with the direction of its first stop set by the frame before."""
        visits = visits_of(frame, frame.shape[1])
        stops, (first, last) = (
            visits.stops,
            visits.stop[[visits.time.argmin(), visits.time.argmax()]],
        )
        if self.mirror is not None:
            (opd, backward), here = self.mirror, stops.opd[first]
            stops.backward[stops.opd == here] = backward if here == opd else here < opd
        self.mirror = stops.opd[last], stops.backward[last]
        return visits

    def _light(self, frame: Acquisition, response: Response) -> tuple[Array, Array]:
        """What a perfect detector would have read of each mask, and which rows were not clipped."""
        bench, (masks, readings) = self.key.bench, mask_readings(frame)
        usable = np.abs(readings).max(axis=1) < response.limit * (1 - 1e-9)
        order = np.argsort(response.visits.time, kind="stable")
        stream = (readings - response.dark[: masks.count])[order].ravel()
        # A slow detector still holds the end of the frame before.
        stream, self.earlier = np.append(self.earlier, stream), stream[-TAPS:]
        for defect in reversed(bench.defects):
            if isinstance(defect, ReadoutDefect) and not isinstance(defect, Dark):
                stream = defect.undone(stream)
        light = (
            stream[-readings.size :].reshape(readings.shape)[np.argsort(order)]
            / raw_unit(bench)
            / self.key.scale
        )
        # Split masks whose pairs were not kept have one column.
        return np.pad(light, ((0, 0), (0, MASKS[frame.patterns].count - masks.count))), usable

    def _values(self, frame: Acquisition, response: Response, value: Array) -> tuple[Array, Array]:
        """Each pattern's own value from the signed sum of its masks, and the `offsets`."""
        bench, mirrors, all_on = self.key.bench, response.mirrors, response.visits.pattern == 0
        if MASKS[frame.patterns].reference is None:
            return value / (1 - mirrors.leak), np.zeros((len(value), 0))
        # A 0/1 mask reads about half of all-on beside its pattern. The filter refines that half.
        stop, sign = np.unique(frame.opd, return_inverse=True)[1], signs_of(bench, frame)
        half = (np.bincount(stop, value * all_on) / np.bincount(stop, all_on) / 2)[stop]
        share = mirrors.half_light()[frame.row, frame.col]
        value = np.where(all_on, value / 2, sign * (value - share * half) / (1 - mirrors.leak))
        return value, np.eye(stop.max() + 1)[stop] * (~all_on * sign * half)[:, None]

    def _variance(self, frame: Acquisition, slot: Indices, value: Array, unsteady: Array) -> Array:
        """The noise variance: the frame's own, or else the key scan's, updated from repeats."""
        stated = with_references(frame)[1]
        if stated is None:
            (later, squares), usual = repeat_scatter(slot, value), self.scatter / self.repeats
            squares = squares[unsteady[later] < usual].clip(max=_MOST_SCATTER * usual)
            self.scatter = _FADING * self.scatter + float(squares.sum())
            self.repeats = _FADING * self.repeats + len(squares)
        noise = self.scatter / self.repeats if stated is None else stated / self.key.scale**2
        return np.asarray(np.clip(noise, *np.square(NOISE_RANGE)))
