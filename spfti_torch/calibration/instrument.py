"""The model of an imperfect instrument, which turns spectra into readings.

A *spectrum* here has one entry more than the cube has bands. The last is the constant level under
the fringes, which behaves like a band whose interferogram is 1 everywhere.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..core.arrays import Array
from .scan import Scan

# The gain is a polynomial of this degree in time, plus a slope along the OPD axis.
GAIN_DEGREE = 7


def band_angles(bands: int) -> Array:
    """`ω_b`, in radians per OPD step."""
    return np.pi * (np.arange(bands) + 0.5) / bands


def waves(positions: Array, bands: int) -> Array:
    """`exp(i ω_b x) / √B` as `(bands, positions)`, from two short tables of exponentials."""
    inner = 1 << (bands.bit_length() // 2)
    coarse = np.exp(1j * np.outer(np.pi * np.arange(0, bands, inner) / bands, positions))
    fine = np.exp(1j * np.outer(band_angles(bands)[:inner], positions)) / np.sqrt(bands)
    return np.asarray((coarse[:, None] * fine).reshape(bands, -1))


def gain_basis(time: Array, position: Array, bands: int) -> Array:
    """The `(readings, GAIN_DEGREE + 1)` shapes of the log gain, each 0 at mid-scan."""
    shapes = legendre.legvander(2 * time, GAIN_DEGREE) - legendre.legvander(0.0, GAIN_DEGREE)
    shapes[:, 0] = position / bands
    return np.asarray(shapes)


class Fringes(NamedTuple):
    """What each band reads at each stop, and the same a quarter of a period later."""

    cosine: Array
    sine: Array

    def of(self, spectra: Array) -> Array:
        """`(n, bands + 1)` spectra as `(n, stops)` interferograms."""
        return np.asarray(spectra[:, :-1] @ self.cosine + spectra[:, -1:])

    def slope(self, spectra: Array) -> Array:
        """The derivative of `of` along the OPD axis."""
        return np.asarray(-(spectra[:, :-1] * band_angles(len(self.sine))) @ self.sine)

    def curvature(self, spectra: Array) -> Array:
        return np.asarray(-(spectra[:, :-1] * band_angles(len(self.sine)) ** 2) @ self.cosine)


@dataclass(frozen=True, eq=False, kw_only=True)
class Instrument:
    """Every defect but noise. All zeros is the ideal instrument.

    Attributes:
        phase: Of each band, in radians. It includes the `−ω · zpd` of a shifted ZPD.
        shift: The position error of each stop, in steps.
        flutter: The log gain of each stop, beyond the smooth gain.
        gain: The weights of `gain_basis`.
        fading: `(bands + 1, bands + 1)`, or None. Over the whole scan a spectrum `s` changes by
            `s @ fading`, beyond the common gain. This is how dyes bleach at different rates.
        fades_with_opd: The clock of `fading` is the mirror's position, and not the scan's time.
    """

    phase: Array
    shift: Array
    flutter: Array
    gain: Array
    dark: float = 0.0
    fading: Array | None = None
    fades_with_opd: bool = False

    def fringes(self, stops: Array) -> Fringes:
        wave = waves(stops + self.shift, len(self.phase)) * np.exp(1j * self.phase)[:, None]
        return Fringes(np.ascontiguousarray(wave.real), np.ascontiguousarray(wave.imag))

    def gains(self, scan: Scan) -> Array:
        """`g` of each reading."""
        logs = self.flutter[scan.stop]
        if self.gain.any():
            logs = logs + gain_basis(scan.time, scan.position, scan.bands) @ self.gain
        return np.asarray(np.exp(logs))

    def clock(self, scan: Scan) -> Array:
        return scan.position / (2 * scan.bands) if self.fades_with_opd else scan.time

    def responses(self, scan: Scan, fringes: Fringes, spectra: Array) -> Array:
        """What each of the spectra would give in each reading at gain 1, as `(readings, n)`."""

        def at_readings(interferograms: Array) -> Array:
            return np.ascontiguousarray(interferograms.T).take(scan.stop, axis=0)

        rows = at_readings(fringes.of(spectra))
        if scan.offset.any():
            offset = scan.offset[:, None]
            rows += offset * at_readings(fringes.slope(spectra))
            rows += offset**2 / 2 * at_readings(fringes.curvature(spectra))
        if self.fading is not None:
            rows += self.clock(scan)[:, None] * at_readings(fringes.of(spectra @ self.fading))
        return rows
