"""Some colours bleach faster than others."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...core.arrays import Array
from ..response import Response
from ..signal import Signal, lit_bands
from .base import Defect, Figures, Scene, Setting, on_bands
from .drift import Drift, drift_is_detectable
from .phase import from_middle

# The rate may step at this many bands, and this many of the strongest spectra may mix over time.
_EDGES, _MIXED = 48, 4


class BandFading(Defect):
    """Bleaching that differs by band: the change in each band's log intensity over the scan."""

    name, place, largest, lasting = Drift.name, 75, 16, False
    settings: ClassVar = {"colour_bleaching": Setting(0, 0.99)}

    def act(self, response: Response) -> None:
        rates = np.append(on_bands(self.values, response.bands), 0)
        response.fading.append(lambda spectra: spectra * rates)

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self:
        return cls(np.log1p(-sizes["colour_bleaching"]) * (from_middle(scene.light) > 0))

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        """Return step functions over the bands, less their mean, which `Drift` fits."""
        if not drift_is_detectable(signal):
            return None
        light = signal.light * lit_bands(signal.light)
        filled = np.cumsum(light**0.25)
        steps = np.unique(filled > filled[-1] * np.linspace(0, 1, _EDGES, False)[:, None], axis=0)
        return cls((steps - (steps @ light / light.sum())[:, None]) / np.sqrt(2 * _EDGES))

    def derivative(self, signal: Signal) -> Array:
        changes = np.pad(self.values, ((0, 0), (0, 1)))[:, None] * signal.spectra
        return np.asarray(signal.replaced(changes) * signal.response.visits.time[:, None])

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        spectrum = signal.all_on[:-1]
        bright = np.abs(spectrum) > 0.2 * np.abs(spectrum).max()
        rates = signal.response.rate_of(signal.all_on[None])[0, :-1][bright] / spectrum[bright]
        spread = np.ptp(np.quantile(rates, [0.05, 0.95])) if len(rates) else 0
        return {"drift_by_colour": -np.expm1(-spread)}

    @classmethod
    def words(cls, figures: Figures) -> str:
        share = figures.get("drift_by_colour", 0)
        return f"some colours lose {share:.0%} more than others" * bool(share)


@dataclass(frozen=True, eq=False, repr=False)
class DyeFading(Defect):
    """Dyes whose spectra overlap fade at different rates.

    From the start of the scan to its end, a spectrum `s` changes by `s @ span.T @ values @ span`.
    `span` holds orthonormal spectra.
    """

    span: Array

    name, place, axes, largest, lasting = Drift.name, 74, 2, 16, False

    @property
    def is_well_formed(self) -> bool:
        is_unit = self.span.size > 0 and np.abs(self.span).max() < 1.001
        return bool(is_unit) and self.values.shape == (len(self.span),) * 2

    def act(self, response: Response) -> None:
        span = np.array([np.append(on_bands(row, response.bands), 0) for row in self.span])
        values = self.values * self.span.shape[1] / response.bands
        response.fading.append(lambda spectra: spectra @ span.T @ values @ span)

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        """Return a shape for each matrix entry but the first, whose rate `Drift` fits."""
        span = np.linalg.qr(signal.spectra[:_MIXED, :-1].T)[0].T
        shapes = np.eye(len(span) ** 2)[1:].reshape(-1, len(span), len(span))
        return cls(shapes / _MIXED, span) if len(shapes) and drift_is_detectable(signal) else None

    def derivative(self, signal: Signal) -> Array:
        span = np.pad(self.span, ((0, 0), (0, 1)))
        changes = signal.spectra @ span.T @ self.values @ span
        return np.asarray(signal.replaced(changes) * signal.response.visits.time[:, None])

    def __add__(self, other: Self) -> Self:
        """Add `other`, projected on this defect's `span`."""
        overlap = self.span @ other.span.T
        return type(self)(self.values + overlap @ other.values @ overlap.T, self.span)
