"""`Signal`: a sample seen through an instrument, from which defects compute their derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..core.arrays import Array
from ..core.bases import band_angles
from .masks import MASKS
from .response import Response, Term, own_rows, weighted

# A band is lit from this share of the brightest, unless it lies in a tail of the spectrum that
# holds less than the second share of the energy.
_LIT, _STRAY = 0.03, 5e-5


def lit_bands(light: Array) -> Array:
    """Return a mask of the bright bands, without faint outliers at the spectrum's ends."""
    filled = np.cumsum(squares := (light / light.max()) ** 2) - squares / 2
    return np.asarray(
        (squares >= _LIT**2) & (np.minimum(filled, squares.sum() - filled) > _STRAY * squares.sum())
    )


class Described(Protocol):
    """The fields of an `Instrument` that its defects may look at."""

    @property
    def side(self) -> int: ...
    @property
    def patterns(self) -> str: ...
    @property
    def opd_step_nm(self) -> float | None: ...
    @property
    def opd_origin(self) -> float: ...
    @property
    def defects(self) -> Sequence[Any]: ...


@dataclass(frozen=True, eq=False)
class Signal:
    """A sample, as the `spectra` and `images` that `Response` takes, and the instrument's response.

    Attributes:
        unit: One unit of the signal, in the instrument's raw readings.
    """

    instrument: Described
    response: Response
    spectra: Array
    images: Array
    unit: float

    @cached_property
    def terms(self) -> list[Term]:
        return list(self.response.terms(self.spectra))

    @cached_property
    def rows(self) -> Array:
        """The result of `own_rows` times the gain, as `(spectra, readings)`."""
        rows = own_rows(self.terms, self.response.visits.stop, slice(None))
        return np.asarray(np.ascontiguousarray(rows.T) * self.response.gain)

    def with_images(self, images: Array, instrument: Described | None = None) -> "Signal":
        """Return a copy with new images. A new `instrument` must have the same response."""
        signal = replace(self, images=images, instrument=instrument or self.instrument)
        vars(signal).update(terms=self.terms, rows=self.rows)
        return signal

    @cached_property
    def value(self) -> Array:
        """Each reading without the dark offset."""
        return self.response.read(self.images, self.terms)

    @property
    def dark(self) -> float:
        signs = MASKS[self.instrument.patterns].signs
        return float(np.sum(self.response.dark * signs)) / self.unit

    @cached_property
    def all_on(self) -> Array:
        return np.asarray(self.images[:, 0] @ self.spectra)

    @cached_property
    def power(self) -> Array:
        """The energy of each band over the field."""
        bands = self.spectra[:, :-1]
        return np.asarray(np.abs(np.sum(bands * (self.images @ self.images.T @ bands), axis=0)))

    @cached_property
    def light(self) -> Array:
        """The whole field's spectrum. A floor from `power` covers an unmeasured all-on pattern."""
        least = np.sqrt(self.power) / self.instrument.side + np.finfo(np.float32).tiny
        return np.maximum(np.abs(self.all_on[:-1]), least)

    @property
    def angles(self) -> Array:
        return band_angles(self.response.bands)

    @cached_property
    def zpd(self) -> float:
        """Where the fringes' envelope has its middle, in steps."""
        weight = self.light**2 / np.sum(self.light**2)
        slope = np.gradient(self.response.phase.mean(axis=0), self.angles) @ weight
        return float(-np.median(self.response.shift) - slope)

    @property
    def fading(self) -> float:
        """The mean change of the light over the scan, beyond the common gain, as a share."""
        change = self.response.rate_of(self.all_on[None])[0, :-1] @ self.light
        return float(change / (self.all_on[:-1] @ self.light or 1))

    @cached_property
    def amounts(self) -> Array:
        """How much of each spectrum each reading holds, as `(readings, spectra)`."""
        shown = self.response.shown(self.images).T[self.response.visits.pattern]
        return np.asarray(shown * self.response.gain[:, None])

    def readings_of(self, tables: Array) -> Array:
        """Return the `(readings, n)` that n sets of `(spectra, stops)` interferograms give."""
        rows = np.ascontiguousarray(tables.T)[self.response.visits.stop]
        return np.asarray((self.amounts[:, None] @ rows)[:, 0])

    def modulated(self, factors: Array) -> Array:
        """Return `(readings, n)` fringes, with the bands scaled by each row of `factors`."""
        bands = (factors[:, None] * self.spectra[:, :-1]).reshape(-1, factors.shape[1])
        return self.readings_of(
            self.response.fringes(bands).reshape(len(factors), len(self.spectra), -1)
        )

    def replaced(self, spectra: Array) -> Array:
        """Return the `(readings, n)` that n other sets of `(spectra, bands + 1)` would give."""
        tables = self.response.table(spectra.reshape(-1, spectra.shape[2]))
        return self.readings_of(tables.reshape(*spectra.shape[:2], -1))

    def across(self, maps: Array, factor: Array | complex) -> Array:
        """Return `(readings, n)` fringes, with bands times `factor` and images times each map."""
        response, changes = self.response, np.zeros((len(self.value), len(maps)))
        table = response.fringes(self.spectra[:, :-1] * factor)
        for n in np.flatnonzero(maps.any(axis=(1, 2))):
            changes[:, n] = response.sample(response.shown(weighted(self.images, maps[n])), table)
        return changes * response.gain[:, None]

    @cached_property
    def slope(self) -> Array:
        """The derivative of each reading by the mirror's position."""
        return self.modulated(1j * self.angles[None])[:, 0]
