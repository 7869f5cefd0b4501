"""The mirror does not stand where it was sent.

An error that is opposite at `+k` and `−k` looks like a change of the spectra. It shows only because
the sample is dark in most bands, and a smooth one hardly shows at all.
"""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from ...core.arrays import Array, Indices
from ..response import Response
from ..signal import Signal
from .base import Defect, Figures, Scene, Setting, length, length_words, smooth_curves, values_in

# At most this many OPD samples get a parameter each. The fit's time grows with the square.
_MOST_SAMPLES = 224
# The largest RMS of the errors that a fit may find, in steps. Beyond it the fit is far from linear.
_LARGEST, _LARGEST_WARP = 0.4, 4.0
_CURVES, _LEAST_PAIRS = 24, 4
# The share of the errors' cost that remains beyond the fit's own uncertainty. It was measured on
# simulated scans, for light that fills all bands.
_SLOW_SHARE = 0.08


def at_samples(values: Array, opd: Indices) -> Array:
    """Look up `opd` in a table whose last axis is centred on OPD 0. Beyond its ends, return 0."""
    half, padding = values.shape[-1] // 2, [(0, 0)] * (values.ndim - 1) + [(1, 1)]
    return np.pad(values, padding)[..., (opd + half + 1).clip(0, 2 * half + 2)]


def single_samples(signal: Signal, effect: Array) -> Array:
    """Return one-hot rows over the OPD axis, for the samples where `effect` has most energy."""
    visits, bands = signal.response.visits, signal.response.bands
    power = np.bincount(visits.stops.opd[visits.stop] + bands, effect**2, 2 * bands + 1)
    chosen = np.argsort(-power, kind="stable")[: min(_MOST_SAMPLES, np.count_nonzero(power))]
    return 1.0 * np.equal.outer(np.sort(chosen), np.arange(2 * bands + 1))


class Jitter(Defect):
    """An independent position error at each OPD sample from `−bands` to `bands`, in steps."""

    name, place, largest = "position error", 40, 16
    settings: ClassVar = {"position_nm": Setting(0, 1000)}
    advice = "Record the positions (column opd_nm)."

    @property
    def is_well_formed(self) -> bool:
        return super().is_well_formed and len(self.values) % 2 == 1

    def act(self, response: Response) -> None:
        response.shift += at_samples(self.values, response.visits.stops.opd)

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        errors = scene.rng.standard_normal(2 * len(scene.light) + 1)
        return cls(sizes["position_nm"] / scene.step_nm * errors)

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        """Return the errors common to `+k` and `−k`, then opposite ones, then unpaired ones."""
        single = single_samples(signal, signal.slope)
        opd = single.argmax(axis=1) - signal.response.bands
        left, right = np.nonzero(np.triu(np.add.outer(opd, opd) == round(2 * signal.zpd), 1))
        pairs = [(single[left] + sign * single[right]) / np.sqrt(2) for sign in (1, -1)]
        return cls(_LARGEST * np.vstack([*pairs, np.delete(single, [*left, *right], axis=0)]))

    @property
    def evidence_count(self) -> int:
        """The number of shapes common to `±k`. With too few, all count, seen through dark bands."""
        pairs = int(np.sum(self.values.sum(axis=1) > _LARGEST))
        return pairs if pairs >= _LEAST_PAIRS else len(self.values)

    def derivative(self, signal: Signal) -> Array:
        visits = signal.response.visits
        at_stops = np.ascontiguousarray(at_samples(self.values, visits.stops.opd).T)
        return np.asarray(at_stops[visits.stop] * signal.slope[:, None])

    def _cost(self, signal: Signal) -> float:
        """The cube's squared error, had these errors been left in."""
        stops = signal.response.visits.stops
        slopes = signal.response.fringes(1j * signal.angles * signal.all_on[None, :-1])[0]
        share = np.sum((slopes * at_samples(self.values, stops.opd)) ** 2) / np.sum(slopes**2)
        return float(share * signal.power @ signal.angles**2)

    def omitted_error(self, signal: Signal) -> float:
        """Estimate the cube's squared error from slow errors, which leak into no dark band."""
        width = signal.light.mean() ** 2 / np.mean(signal.light**2)
        return float(_SLOW_SHARE * width * self._cost(signal))

    def moved(self, steps: float) -> Self:
        half = len(self.values) // 2
        return type(self)(at_samples(self.values, np.arange(-half, half + 1) + round(steps)))


class Warp(Jitter):
    """A position error that is smooth along the scan, as from a worn screw."""

    place, tried_from = 41, 2
    settings: ClassVar = {"warp_nm": Setting(0, 1000)}

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        curves = _curves(len(scene.light))
        error = scene.rng.standard_normal(len(curves)) @ curves
        return cls(sizes["warp_nm"] / scene.step_nm * error / np.sqrt(np.mean(error**2)))

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        """Return smooth curves that are even about ZPD, or None if either side is too short."""
        stops, bands = signal.response.visits.stops.position, signal.response.bands
        reach = min(signal.zpd - stops.min(), stops.max() - signal.zpd)
        if reach < _CURVES:
            return None
        curves = smooth_curves(np.abs(np.arange(-bands, bands + 1) - signal.zpd) / reach, _CURVES)
        return cls(_LARGEST_WARP * (curves - curves[:, [round(signal.zpd) + bands]])[1:])

    @property
    def evidence_count(self) -> int:
        return len(self.values)

    def omitted_error(self, signal: Signal) -> float:
        """Estimate the squared error from the unobservable odd part as that of the even part."""
        return self._cost(signal)

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        """Report the RMS of jitter and warp together. Jitter is weighted by how well it is seen."""
        visits = signal.response.visits
        jitter, warp = (at_samples(values_in(signal, k), visits.stops.opd) for k in (Jitter, cls))
        # The warp's odd part cannot be observed, and is likely as large as its even part.
        variance = 2 * np.var(warp)
        if jitter.any():
            power = np.bincount(visits.stop, signal.slope**2) * (jitter != 0)
            variance += (
                jitter @ jitter / np.sum(power / (power + power.sum() / (power @ jitter**2)))
            )
        return length(signal, "position_error", np.sqrt(variance))

    @classmethod
    def words(cls, figures: Figures) -> str:
        return f"the mirror's position error is {length_words(figures, 'position_error')} RMS"


def _curves(bands: int) -> Array:
    """Return warp curves that are 0 at ZPD, without the two that shift and stretch the axis."""
    curves = smooth_curves(np.linspace(0, 1, 2 * bands + 1), _CURVES)[2:]
    return np.asarray(curves - curves[:, bands, None])
