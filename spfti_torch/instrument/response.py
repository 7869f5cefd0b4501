"""What an instrument reads, as a linear map from spectra and their images.

A *spectrum* here has one entry more than the cube has bands. The last is a constant that makes no
fringes, such as a detector's view of its warm surroundings. *Images* are Hadamard coefficients
along `pattern_order`, as `(spectra, patterns)`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.sparse import coo_array

from ..core.arrays import Array
from ..core.bases import band_angles, waves
from ..core.subbands import as_patterns, as_pixels, pattern_order
from .masks import Mirrors
from .visits import Visits

# Series are summed until their terms fall below this.
_PRECISION = 1e-6
# The most values in one temporary table.
_CHUNK = 2**21


class Term(NamedTuple):
    """One term of the readings: `clock · Hadamard(pixels · images) · table`. None means 1.

    Attributes:
        table: Each spectrum's interferogram, as `(spectra, stops)`.
        pixels: One factor for each pixel, as `(side, side)`.
        clock: One factor for each reading.
    """

    table: Array
    pixels: Array | None = None
    clock: Array | None = None


class Response:
    """The linear map from a sample to its readings. It starts ideal, and defects modify it.

    Attributes:
        shift: The error of each stop's position, in steps.
        phase: Each band's phase in radians, for the forward and for the backward sweep.
        field: Two maps over the pixels: the ZPD offset in steps, and the phase offset.
        gain: The factor on each reading.
        fading: Functions that each give the spectra's rate of change over the measurement.
        level: The constant level, as a multiple of the burst.
        mirrors: The masks as projected on the sample.
        readout: The detector's distortions, applied in turn to the raw readings in time order.
        limit: The magnitude at which the detector clips.
        dark: What each mask's raw reading is with no light.
        all_on: The multiple of the all-on pattern that every reading holds.
    """

    def __init__(self, visits: Visits, bands: int, level: float, all_on: float) -> None:
        self.visits, self.bands, self.level, self.all_on = visits, bands, level, all_on
        self.shift, self.phase = np.zeros(len(visits.stops.opd)), np.zeros((2, bands))
        self.field, self.gain = np.zeros((2, visits.side, visits.side)), np.ones(len(visits))
        self.fading: list[Callable[[Array], Array]] = []
        self.readout: list[Callable[[Array], Array]] = []
        self.mirrors, self.dark, self.limit = Mirrors(visits.side), np.zeros(1), np.inf

    def _waves(self, at: slice) -> tuple[Array, Array]:
        stops, turn = self.visits.stops, np.exp(1j * self.phase).T
        wave = waves(stops.position[at] + self.shift[at], self.bands)
        wave *= turn[:, stops.backward[at]]
        return np.ascontiguousarray(wave.real), np.ascontiguousarray(wave.imag)

    @cached_property
    def _first_waves(self) -> tuple[Array, Array]:
        return self._waves(slice(_CHUNK // self.bands))

    def fringes(self, bands: Array) -> Array:
        """The `(n, stops)` fringes of `(n, bands)` amplitudes, which may be complex."""
        parts, step = [], _CHUNK // self.bands
        for first in range(0, len(self.shift), step):
            cosine, sine = self._waves(slice(first, first + step)) if first else self._first_waves
            parts.append(bands.real @ cosine)
            if np.iscomplexobj(bands):
                parts[-1] -= np.ascontiguousarray(bands.imag) @ sine
        return np.hstack(parts)

    def constant(self, spectra: Array) -> Array:
        """The level under each spectrum's fringes."""
        light = spectra[:, :-1].sum(axis=1)
        return np.asarray(self.level * light / np.sqrt(self.bands) + spectra[:, -1])

    def table(self, spectra: Array) -> Array:
        """Each spectrum's interferogram in mid-scan, in the middle of the field."""
        return self.fringes(spectra[:, :-1]) + self.constant(spectra)[:, None]

    def rate_of(self, spectra: Array) -> Array:
        """Return the spectra's change over the whole measurement, apart from the common gain."""
        return np.asarray(sum((rate(spectra) for rate in self.fading), 0 * spectra))

    def terms(self, spectra: Array) -> Iterator[Term]:
        """Yield the `Term`s that add up to the readings. Fading is a Taylor series in time."""
        clock, size, share = None, np.abs(spectra).max() or 1, 1.0
        for order in count(1):
            yield Term(self.table(spectra), None, clock)
            for pixels, factor in self.field_terms:
                if share * np.abs(pixels).max() > _PRECISION:
                    yield Term(self.fringes(spectra[:, :-1] * factor), pixels, clock)
            spectra = self.rate_of(spectra) / order
            if not (share := np.abs(spectra).max() / 2**order / size) > _PRECISION:
                return
            clock = self.visits.time**order

    @cached_property
    def field_terms(self) -> list[tuple[Array, Array]]:
        """`exp(i (phase − ω · zpd)) − 1` as a short sum of real maps times functions of `ω`."""
        if not self.field.any():
            return []
        zpd, phase = self.field.reshape(2, -1)
        degree = int(np.pi * np.abs(zpd).max() - np.log(_PRECISION) / 2)
        nodes = chebyshev.chebpts1(degree + 1)
        change = np.exp(1j * (phase - np.outer((nodes + 1) * np.pi / 2, zpd))) - 1
        left, sizes, maps = np.linalg.svd(np.vstack([change.real, change.imag]), False)
        series = chebyshev.chebfit(nodes, left[: degree + 1] + 1j * left[degree + 1 :], degree)
        factors = chebyshev.chebval(2 * band_angles(self.bands) / np.pi - 1, series)
        maps = (sizes[:, None] * maps).reshape(-1, *self.field.shape[1:])
        return [*zip(maps, factors, strict=True)]

    def sample(self, images: Array, table: Array) -> Array:
        """`Σ images[r, pattern] · table[r, stop]` for each reading."""
        pattern, stop = self.visits.pattern, self.visits.stop
        if images.shape[1] * table.shape[1] < len(images) * len(stop):
            return np.asarray((images.T @ table)[pattern, stop])
        total = np.zeros(len(stop))
        for image, row in zip(images, table, strict=True):
            total += image.take(pattern) * row.take(stop)
        return total

    def shown(self, images: Array, mix: tuple[float, float] | None = None) -> Array:
        """Return each mask's response to the images, in the images' own layout.

        `mix` holds the mask's multiples of all-on and of its pattern, by default `(all_on, 1)`.
        """
        all_on, own = mix or (self.all_on, 1)
        if self.mirrors.are_ideal:
            return np.asarray(own * images + all_on * images[..., :1])
        pixels, terms = as_pixels(images), self.mirrors.terms((all_on, own))
        grids = sum(weights * (rows @ pixels @ rows.T) for rows, weights in terms)
        return np.reshape(grids, images.shape).take(pattern_order(self.visits.side), 1)

    def detected(self, light: Array, noise: Array | float = 0.0) -> Array:
        """Return `(rows, masks)` raw readings: `light` after readout, dark, noise and clipping."""
        if self.readout:
            order = np.argsort(self.visits.time, kind="stable")
            stream = reduce(lambda x, change: change(x), self.readout, light[order].ravel())
            light = stream.reshape(light.shape)[np.argsort(order)]
        return np.asarray((light + self.dark + noise).clip(-self.limit, self.limit))

    def read(
        self, images: Array, terms: list[Term], mix: tuple[float, float] | None = None
    ) -> Array:
        """Return the readings of `images`, in an acquisition's units and with no dark offset."""
        total = np.zeros(len(self.gain))
        for table, pixels, clock in terms:
            part = self.sample(self.shown(weighted(images, pixels), mix), table)
            total += part if clock is None else clock * part
        return self.gain * total

    def adjoint(self, values: Array, terms: list[Term]) -> Array:
        """Apply the transpose of `read`, for its default `mix` and ideal mirrors."""
        visits, total = self.visits, np.zeros(1)
        for table, pixels, clock in terms:
            entries = values * self.gain * (1 if clock is None else clock)
            shape = (visits.side**2, table.shape[1])
            images = (coo_array((entries, (visits.pattern, visits.stop)), shape) @ table.T).T
            images = np.array(images).reshape(len(table), -1)
            images[:, 0] += self.all_on * images.sum(axis=1)
            total = total + weighted(images, pixels)
        return total


def weighted(images: Array, pixels: Array | None) -> Array:
    """The Hadamard coefficients of the images after each was multiplied by `pixels`."""
    return images if pixels is None else as_patterns(as_pixels(images) * pixels)


def own_rows(terms: list[Term], stop: Array, at: Array | slice) -> Array:
    """Return the derivative of the readings `at` by their own pattern's image coefficients.

    The result is `(readings, spectra)`. It leaves out the gain, and terms that vary over the field.
    """
    rows = np.ascontiguousarray(terms[0].table.T)[stop[at]]
    for table, pixels, clock in terms:
        if pixels is None and clock is not None:
            rows += np.ascontiguousarray(table.T)[stop[at]] * clock[at][..., None]
    return np.asarray(rows)
