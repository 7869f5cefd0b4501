"""A few images that move along a path, fitted to the readings by variational EM.

Each stop of the mirror holds any amount of each image, and any offset. So nothing of the
interferometer need be known: its ZPD, its phase, a level and a dark offset all go into those.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from ...core.algebra import inverse, outer, power, triangle
from ...core.arrays import Array, Indices
from ...core.subbands import as_patterns, as_pixels, octave
from ...core.variances import SPIKE_SIGMAS, cost_of, fit_factors
from ..scan import Scan
from .path import Path
from .prior import Prior
from .shifting import Shifting

# Steps of conjugate gradients in one round. The next round starts from their result.
STEPS = 8
# The margin is this many pixels wider than the path reaches.
_SPARE = 2
# The noise is fitted to about this many readings.
_NOISE_SAMPLES = 2**13
# However large the misfit, the readings count for as much as this many. Fewer would miss a jump
# that itself causes the misfit, and more would take one dye for a shifted copy of another.
_FEWEST = 1000
# Stops within this many steps of ZPD share one prior, and beyond it each octave has its own.
_BURST = 8


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over the readings of each pattern, or of each stop."""

    index: Indices
    count: int

    @cached_property
    def _matrix(self) -> csr_array:
        rows = np.arange(len(self.index) + 1)
        return csr_array((np.ones(len(self.index)), self.index, rows), (len(rows) - 1, self.count))

    def of(self, values: Array) -> Array:
        return np.asarray(self._matrix.T @ values)


class Scene:
    """A low-rank model of a moving sample. It starts as one still image, and is fitted in place.

    Attributes:
        binning: The pixels of the whole scan in one of this `scan`'s, along each axis.
        table: `(stops, components + 1)`: each stop's amounts, and last its offset.
        mean, covariance: The posterior of the images' Hadamard coefficients in mid-scan. The
            covariance ignores that a shift mixes patterns.
        beyond: How the margin differs from what is expected, with zeros over the field.
        deformed: What a change of the sample's shape adds to each reading, to first order.
        unsolved: The likelihood's gradient by `mean`, where conjugate gradients stopped.
        contrast: The share of each reading's pattern that survives the blur of shifting.
        gain: The lamp's change over time, where the stops do not already hold it.
        variance: Each reading's variance: its noise plus the misfit of the few images.
        cost: Minus the log likelihood of readings that are held out in turn.
    """

    def __init__(self, scan: Scan, binning: int = 1) -> None:
        self.path, self.cost, self.fading = Path(), np.inf, np.zeros(3)
        self._take(scan, binning)
        stops = len(scan.stops.opd)
        self.table, self.table_covariance = np.zeros((stops, 1)), np.zeros((stops, 1, 1))
        self.prior, self.beyond = Prior.empty(scan.side), np.zeros((0, scan.side, scan.side))
        self.mean, self.covariance = np.zeros((0, scan.side**2)), np.zeros((0, 0, scan.side**2))
        self.residual, self.trust = scan.value, np.ones(len(scan))
        size = np.bincount(self.level, scan.value**2) / np.bincount(self.level).clip(1)
        self.variance = scan.variance + 0.1 * size[self.level]
        self.grow()

    def _take(self, scan: Scan, binning: int) -> None:
        self.scan, self.binning, self.level = scan, binning, scan.level
        self.slots = scan.slots(scan.value, scan.variance, 0)
        self.by_pattern = Sums(scan.pattern, scan.side**2)
        self.by_stop = Sums(scan.stop, len(scan.stops.opd))
        self.deformed, self.contrast = np.zeros(len(scan)), np.ones(len(scan))
        self.clock = scan.time[:, None] ** [1, 2, 3]

    def move_to(self, scan: Scan) -> None:
        """Switch to the whole scan, of which the present one is a part with the same stops."""
        known, rank = self.scan.side**2, self.rank
        self._take(scan, 1)
        self.prior = self.prior.at_side(scan.side)
        self.mean = np.pad(self.mean, ((0, 0), (0, scan.side**2 - known)))
        self.beyond = np.zeros((rank, scan.side, scan.side))
        # Spikes are not yet known among the new readings.
        self.residual = scan.value - self.table[scan.stop, -1] - self.still(self.mean)
        self.variance = scan.variance + self.residual**2 / SPIKE_SIGMAS**2
        self.trust = np.ones(len(scan))

    @property
    def rank(self) -> int:
        return len(self.mean)

    @property
    def weight(self) -> Array:
        return np.asarray(self.trust / self.variance)

    @property
    def gain(self) -> Array:
        return np.asarray(np.exp(self.clock @ self.fading))

    @property
    def amounts(self) -> Array:
        """How much of each image each reading holds, as `(readings, components)`."""
        return np.asarray(self.table[:, :-1].take(self.scan.stop, 0) * self.gain[:, None])

    @property
    def margin(self) -> int:
        return int(self.beyond.shape[1] - self.scan.side) // 2

    @property
    def pixels(self) -> Array:
        return self._widened(self.mean, self.beyond)

    @property
    def uncertainty(self) -> Array:
        """The variance that the images pass on to each reading's fit."""
        products = outer(self.table[:, :-1].T).reshape(self.rank**2, -1)
        variance = self.slots.sample(self.covariance.reshape(self.rank**2, -1), products)
        return np.asarray(variance * (self.gain * self.contrast) ** 2)

    @property
    def misfit(self) -> float:
        """The geometric mean of the readings' variance over their noise variance, at least 1."""
        return max(float(np.exp(np.mean(np.log(self.variance / self.scan.variance)))), 1.0)

    @property
    def discount(self) -> float:
        """The factor by which evidence is weakened, since the misfit can imitate a shift."""
        return min(self.misfit, 1 + len(self.scan) / _FEWEST)

    def shifting(self) -> Shifting:
        return Shifting.of(self.scan, self.path, self.amounts, self.margin, self.binning)

    def still(self, coefficients: Array) -> Array:
        """The readings of images at rest."""
        return np.asarray(np.vecdot(self.amounts, coefficients.T.take(self.scan.pattern, 0)))

    def share_of(self, change: Array, moments: Array) -> float:
        """The cube's relative squared error that corresponds to a `change` of the readings.

        Each level loses as large a part of its patterns' second `moments` as of its readings.
        """
        fringes = self.table[:, :-1] - np.median(self.table[:, :-1], axis=0)
        gram, levels = fringes.T @ fringes, len(self.slots.levels)
        changed, whole = (
            np.bincount(self.level, x**2, levels) for x in (change, self.still(self.mean))
        )
        lost = np.repeat((changed / (whole + 1e-30)).clip(max=1), self.slots.counts)
        return float(
            np.tensordot(gram, moments) @ lost / (np.vdot(self.mean, gram @ self.mean) + 1e-30)
        )

    def grow(self) -> None:
        """Add the component that explains most of the residual, by the power method."""
        scan, root = self.scan, np.sqrt(self.weight)
        standard = (self.residual * root).clip(-SPIKE_SIGMAS, SPIKE_SIGMAS)
        if not self.rank:  # Coarse patterns are the best sampled.
            standard = self.residual / np.sqrt(1 + scan.pattern)
        table, counts = self.slots.table(standard), np.bincount(scan.stop, None, len(self.table))
        amounts = table[[np.argmax(self.by_pattern.of(standard**2))]].toarray()[0]
        for _ in range(4):
            image = table @ amounts / np.sqrt(1 + np.bincount(scan.pattern, None, scan.side**2))
            amounts = image @ table / (self.by_stop.of(image[scan.pattern] ** 2) + 1e-30) ** 0.5
            amounts *= (counts > 0) / (np.abs(amounts).max() or 1)
        member, classes = self.prior.member[scan.pattern], len(self.prior.covariance)
        left, reach = (
            np.bincount(member, self.weight * x**2, classes)
            for x in (self.residual, amounts[scan.stop])
        )
        self.prior = self.prior.with_component((left + 1) / (reach + 1e-3 * reach.mean()) / 2)
        self.table = np.insert(self.table, -1, amounts, axis=1)
        self.table_covariance = np.zeros((*self.table.shape, self.table.shape[1]))
        self.beyond = np.pad(self.beyond, ((0, 1), (0, 0), (0, 0)))
        self.mean = np.pad(self.mean, ((0, 1), (0, 0)))

    def fit_images(self, steps: int = STEPS) -> None:
        scan, amounts, weight = self.scan, self.amounts, self.weight
        target = scan.value - self.deformed - self.table[scan.stop, -1]
        more = max(int(self.path.reach / self.binning) + _SPARE - self.margin, 0)
        self.beyond = np.pad(self.beyond, ((0, 0), (more, more), (more, more)))
        shifting = self.shifting() if self.path.moves else None
        self.contrast = np.ones(len(scan)) if shifting is None else shifting.contrast
        second = self.table[:, :-1, None] * self.table[:, None, :-1]
        second += self.table_covariance[:, :-1, :-1]
        normal = self.slots.table(weight * (self.gain * self.contrast) ** 2) @ second.reshape(
            len(second), -1
        )
        normal = np.ascontiguousarray(normal.T).reshape(self.rank, self.rank, -1)
        self.covariance = inverse(normal + self.prior.precision)
        if shifting is not None:
            self._solve(shifting, normal.mean(axis=2), target, steps)
            self.seen = shifting.coefficients(self.pixels)
        else:
            moment = self.by_pattern.of(amounts * (weight * target)[:, None])
            self.mean, self.beyond = (
                np.einsum("rsp,ps->rp", self.covariance, moment),
                0 * self.beyond,
            )
            self.unsolved = 0 * self.mean
            self.seen = self.mean.T.take(scan.pattern, 0)
        self.residual = target - np.vecdot(amounts, self.seen)

    @property
    def _extension(self) -> Array:
        """The matrix that pads a line of pixels with its expected margins: zeros or edge values."""
        place = np.arange(-self.margin, self.scan.side + self.margin)
        nearest = place if self.path.edge.dark else place.clip(0, self.scan.side - 1)
        return np.asarray(1.0 * np.equal.outer(nearest, np.arange(self.scan.side)))

    def _widened(self, coefficients: Array, beyond: Array) -> Array:
        edge = self._extension
        return np.asarray(edge @ as_pixels(coefficients) @ edge.T + beyond)

    def _solve(self, shifting: Shifting, usual: Array, target: Array, steps: int) -> None:
        """Solve for the images by conjugate gradients, preconditioned as for a still sample.

        `usual` is the precision that the readings give a pattern on average.
        """
        side, rank, weight, margin = self.scan.side, self.rank, self.weight, self.margin
        outside = np.pad(np.zeros((side, side), bool), margin, constant_values=True)
        edge, spread = self._extension, power(self.path.edge.freedom * self.prior.of_pixel, -1)
        posterior_spread = self.slots.table(weight) @ self.table_covariance[:, :-1, :-1].reshape(
            -1, rank**2
        )
        precision = self.prior.precision + posterior_spread.T.reshape(rank, rank, -1)
        rough = np.linalg.inv(spread + usual / 4)

        def parts(vector: Array) -> list[Array]:
            return np.split(vector.reshape(rank, -1), [side**2], axis=1)

        def around(values: Array) -> Array:
            beyond = np.zeros(self.beyond.shape)
            beyond[:, outside] = values
            return beyond

        def back(values: Array) -> Array:
            wide = shifting.adjoint(weight * values)
            return np.hstack([as_patterns(edge.T @ wide @ edge), wide[:, outside]]).ravel()

        def times(vector: Array, inner: Array, outer: Array) -> Array:
            field, rest = parts(vector)
            return np.hstack([np.einsum("rsp,sp->rp", inner, field), outer @ rest]).ravel()

        def normal(vector: Array) -> Array:
            field, rest = parts(vector)
            read = shifting.read(self._widened(field, around(rest)))
            return back(read) + times(vector, precision, spread)

        start = np.hstack([self.mean, self.beyond[:, outside]]).ravel()
        maps = (normal, lambda vector: times(vector, self.covariance, rough))
        system, inverse_ = (LinearOperator((len(start),) * 2, f, dtype=float) for f in maps)
        moment = back(target)
        found = cg(system, moment, start, rtol=1e-9, maxiter=steps, M=inverse_)[0]
        (field, rest), self.unsolved = parts(found), parts(moment - normal(found))[0]
        self.mean, self.beyond = field, around(rest)

    def fit_rest(self) -> None:
        """Refit the noise, the priors, each stop's amounts and the gain, given the images."""
        self._fit_noise()
        self.prior = self.prior.updated(self.mean, self.covariance)
        scan, weight, gain = self.scan, self.weight, self.gain
        value = scan.value - self.deformed
        seen = np.column_stack([self.seen * gain[:, None], np.ones(len(scan))])
        rows, cols, place = triangle(self.rank + 1)
        products = [
            self.by_stop.of(weight * seen[:, r] * seen[:, c])
            for r, c in zip(rows, cols, strict=True)
        ]
        normal = np.array(products)[place]
        shown = self.slots.table(weight * (gain * self.contrast) ** 2)
        posterior_spread = self.covariance.reshape(self.rank**2, -1) @ shown
        normal[:-1, :-1] += posterior_spread.reshape(self.rank, self.rank, -1)
        covariance = inverse(normal + self._table_precision()).transpose(2, 0, 1)
        moment = self.by_stop.of(seen * (weight * value)[:, None])
        self.table, self.table_covariance = (covariance @ moment[..., None])[..., 0], covariance

        light = np.vecdot(seen[:, :-1], self.table[scan.stop, :-1])
        slopes, left = self.clock * light[:, None], value - light - self.table[scan.stop, -1]
        weighted = slopes.T * weight
        step = np.linalg.solve(weighted @ slopes + np.eye(3), weighted @ left)
        self.fading = self.fading + step.clip(-1, 1)

    def _table_precision(self) -> Array:
        """The prior precision of each stop's amounts, learned from stops about as far from ZPD."""
        group = np.unique(octave(np.abs(self.scan.stops.opd) // _BURST), return_inverse=True)[1]
        second = outer(self.table.T).transpose(2, 0, 1) + self.table_covariance
        pooled = np.array([second[group == n].mean(axis=0) for n in range(group.max() + 1)])
        pooled[:, -1, :-1] = pooled[:, :-1, -1] = 0
        pooled[:, -1, -1] += 0.01 * np.median(self.scan.variance)
        sizes = np.einsum("grr->gr", pooled)
        pooled += (0.1 * sizes + 1e-4 * sizes.max(axis=0))[:, None] * np.eye(self.rank + 1)
        return np.asarray(np.linalg.inv(pooled)[group].transpose(1, 2, 0))

    def _fit_noise(self) -> None:
        """Fit the variance: detector noise, flicker, and per level a share of the stop's light."""
        scan, amounts = self.scan, self.amounts
        spread = self.slots.sample(
            outer(self.mean).reshape(self.rank**2, -1),
            self.table_covariance[:, :-1, :-1].reshape(-1, self.rank**2).T,
        )
        posterior_spread = (
            self.uncertainty + spread * self.gain**2 + self.table_covariance[scan.stop, -1, -1]
        )
        free = (1 - self.weight * posterior_spread).clip(0.02)
        squares, light = self.residual**2 / free, np.vecdot(amounts, self.seen)
        brightness = np.vecdot(
            self.table[:, :-1] @ self.prior.covariance[1:].sum(axis=0), self.table[:, :-1]
        )
        brightness = (brightness + 1e-3 * brightness.max())[scan.stop]
        all_on = (self.table[:, :-1] @ self.mean[:, 0])[scan.stop]
        shapes = np.vstack([scan.variance, light**2, all_on**2])
        shapes = np.vstack(
            [shapes, [brightness * (self.level == n) for n in np.unique(self.level)]]
        )
        # Coarse levels have few readings, and all of those are wanted.
        every = np.bincount(self.level) * len(self.slots.levels) // _NOISE_SAMPLES + 1
        some = np.flatnonzero(np.arange(len(scan)) % every[self.level] == 0)
        factors = fit_factors(squares[some], shapes[:, some])
        self.noise, self.variance = factors[0], np.maximum(factors @ shapes, 0.01 * scan.variance)
        self.trust = 1 / (1 + (squares / self.variance / SPIKE_SIGMAS**2) ** 2)
        self.cost = cost_of(squares / free, self.variance / free)
