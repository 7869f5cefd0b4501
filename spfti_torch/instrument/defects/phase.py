"""Dispersion and the electronics give each band a phase. A phase of π inverts the polarity."""

from collections.abc import Iterable, Mapping
from typing import ClassVar, Self

import numpy as np

from ...core.arrays import Array
from ...core.bases import band_angles
from ..response import Response
from ..signal import Signal, lit_bands
from .base import Defect, Figures, Scene, Setting, on_bands, smooth_curves, values_in
from .zpd import Zpd

# The phase is a sum of this many curves, and the coarsest may reach this many radians.
_CURVES, _LARGEST = 32, 20.0
# A band this many times above the noise informs the phase, however bright the others are.
_BRIGHT = 20.0
# Near the first and last bands the phase may also decay exponentially, at these rates per radian.
_ENDS = (16, 32, 64)


def from_middle(light: Array) -> Array:
    """Each band's distance from the mean of `light`, in units of two standard deviations."""
    angles = band_angles(len(light))
    distance = angles - np.average(angles, weights=light)
    spread = np.sqrt(np.average(distance**2, weights=light))
    return np.asarray(distance / (2 * spread + np.finfo(np.float32).eps))


def delay_of(phases: Array, light: Array) -> Array:
    """The ZPD that each phase amounts to, in steps: minus its slope at the middle of `light`."""
    basis = [
        -band_angles(len(light)),
        np.ones(len(light)),
        from_middle(light * lit_bands(light)) ** 2,
    ]
    return np.asarray(phases @ (np.linalg.pinv(basis * light)[:, 0] * light))


def phase_curves(light: Array) -> Array:
    """Return a basis of smooth phase curves over the lit bands, with a 25% margin on each side.

    Light near either end of the bands meets its own alias, and there the phase may turn quickly.
    """
    lit, band = np.flatnonzero(lit_bands(light)), np.arange(len(light))
    place = 0.5 + (band - (lit[0] + lit[-1]) / 2) / (1.5 * (np.ptp(lit) + 4))
    ends = np.exp(-np.outer(_ENDS, band_angles(len(light))))
    ends = np.vstack([ends, ends[:, ::-1]])
    ends = ends[ends[:, lit].max(axis=1) > np.exp(-2)]
    curves = smooth_curves(place, min(_CURVES, int(np.ptp(lit)) + 4))
    return np.asarray(_LARGEST * np.vstack([curves, ends]))


def total_phase(defects: Iterable[Defect], bands: int) -> Array:
    """The phase that the ZPD, the phase and the polarity among these defects add up to."""
    total = np.zeros(bands)
    for defect in defects:
        if isinstance(defect, Zpd):
            total -= defect.values[0] * band_angles(bands)
        elif isinstance(defect, Phase | Polarity):
            total += on_bands(defect.values, bands) * (np.pi if isinstance(defect, Polarity) else 1)
    return total


def as_defects(phase: Array, light: Array) -> list[Defect]:
    """Split a phase into a `Zpd`, a `Polarity`, and a `Phase` whose mean is within π/2 of 0."""
    zpd = float(delay_of(phase, light))
    rest = phase + band_angles(len(phase)) * zpd
    halves = np.round(np.average(rest, weights=light**2) / np.pi)
    rest -= halves * np.pi
    zpd, rest = (part * (np.abs(part).max() > np.finfo(np.float32).eps) for part in (zpd, rest))
    return [Zpd(np.array([zpd])), Polarity(np.array([halves % 2])), Phase(rest)]


class Phase(Defect):
    """A phase error: one value for each band, in radians."""

    name, place, tried_from = "phase", 20, 0
    settings: ClassVar = {"phase": Setting(-10, 10), "phase_ripple": Setting(-10, 10)}

    def act(self, response: Response) -> None:
        response.phase += on_bands(self.values, response.bands)

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        distance = from_middle(scene.light)
        return cls(sizes["phase"] * distance**2 + sizes["phase_ripple"] * np.sin(np.pi * distance))

    @classmethod
    def shapes(cls, signal: Signal) -> Self:
        """Return smooth curves, less their slope at the light's centre, which `Zpd` fits."""
        curves = phase_curves(signal.light)
        return cls(curves + np.outer(delay_of(curves, signal.light), signal.angles))

    def derivative(self, signal: Signal) -> Array:
        """Return the Jacobian from the bright bands alone. Dim ones would only fit noise."""
        bright = signal.light > min(_BRIGHT, signal.light[lit_bands(signal.light)].min() / 2)
        return signal.modulated(1j * self.values * bright)

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        phase = on_bands(values_in(signal, cls), signal.response.bands)
        return {"phase_rad": np.ptp(phase[lit_bands(signal.light)])}

    @classmethod
    def words(cls, figures: Figures) -> str:
        return f"the phase varies by {figures['phase_rad']:.2f} rad over the lit bands"


class Polarity(Defect):
    """An inverted detector. One value, 1 if the burst points down, found along with the phase."""

    name, place, largest, fitted = "polarity", 30, 1, False
    settings: ClassVar = {"inverted": Setting(0, 1)}

    def act(self, response: Response) -> None:
        response.phase += np.pi * bool(self.values[0])

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.ones(1))

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        return {"polarity": -1 if values_in(signal, cls)[0] else 1}

    @classmethod
    def words(cls, figures: Figures) -> str:
        return "the burst points down: the detector's polarity is inverted"

    def __add__(self, other: Self) -> Self:
        return type(self)((self.values + other.values) % 2)
