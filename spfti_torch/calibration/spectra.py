"""The components' spectra: smooth, and dark outside the bands where the sample emits.

Each is a sum of wavelets with Gaussian coefficients. A coefficient's prior variance is a factor for
the component times a factor for the wavelet, both learned by MacKay's update (D. MacKay, "Bayesian
interpolation", Neural Computation 4, 1992).

Every wavelet is cut in two, a part inside the lit bands and a part outside. The outer parts start
with almost no variance and grow only on evidence. This is what tells a position error near ZPD from
a faint pedestal under the whole spectrum.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.sparse import csr_array, vstack

from ..arrays import Array
from ..bases import wavelet_matrix
from ..subbands import octave

# A band is lit from this share of the brightest on.
_LIT = 0.04
# The prior variance of the level, where there is none.
NO_LEVEL = 1e-100
_NEIGHBOUR_SHARE = 0.35
# A wavelet's part with less of its energy than this is not worth a coefficient.
_SLIVER = 1e-9


@lru_cache(maxsize=4)
def _wavelets(bands: int) -> csr_array:
    rows = wavelet_matrix(bands, "sym4")
    return csr_array(np.pad(rows * (np.abs(rows) > 1e-12), ((0, 0), (0, 1))))


def slow_bands(bands: int) -> int:
    """How many of the first bands have fringes so slow that they pass for a drifting level."""
    return max(bands // 24, 1)


@dataclass(frozen=True, eq=False)
class Atoms:
    """A tight frame of spectra, one a row. The last is the constant level.

    Attributes:
        scale: Each wavelet's octave, from coarse to fine.
        outer: Whether it is the part outside the lit bands.
    """

    rows: csr_array
    scale: Array
    outer: Array

    @classmethod
    def around(cls, light: Array, has_level: bool) -> Self:
        slow = slow_bands(len(light)) * has_level
        light = light * (light > _LIT * light.max())
        share, band = light / light.sum(), np.arange(len(light))
        margin = max(0.3 * np.sqrt(share @ (band - share @ band) ** 2), 2)
        inside = maximum_filter1d((light > 0) * 1.0, 2 * round(margin) + 1)
        angle = np.append(gaussian_filter1d(inside, margin / 3, truncate=2.5), 0) * np.pi / 2
        usable = np.arange(len(angle)) >= slow
        halves = [_wavelets(len(light)).multiply(f(angle) * usable) for f in (np.sin, np.cos)]
        rows = csr_array(vstack([*halves, csr_array(np.eye(1, len(angle), len(light)))]))
        kept = np.flatnonzero(rows.power(2).sum(axis=1) > _SLIVER)
        scale = np.append(np.tile(octave(band), 2), -1)
        return cls(rows[kept], scale[kept], kept // len(light) == 1)

    def near_average(self, values: Array) -> Array:
        """Add to each atom's entry a share of its neighbours' of the same scale."""
        link = _NEIGHBOUR_SHARE * (self.scale[1:] == self.scale[:-1])
        link *= self.outer[1:] == self.outer[:-1]
        spill = np.append(link * values[1:], 0) + np.append(0, link * values[:-1])
        return np.asarray(values + spill)


@dataclass(frozen=True, eq=False)
class Spectra:
    """A Gaussian belief about the components' spectra.

    Attributes:
        coefficients: `(rank, atoms)`.
        envelope: The atoms' factors of the prior variance.
        freedom: How many coefficients of each spectrum the data determine.
        doubt: `(stops, rank, rank)`, the covariance of the interferograms.
    """

    atoms: Atoms
    coefficients: Array
    envelope: Array
    freedom: Array
    doubt: Array

    @classmethod
    def starting_at(cls, values: Array, light: Array, level_variance: float, stops: int) -> Self:
        """From rough spectra, which need show no fine detail."""
        atoms = Atoms.around(light, level_variance > NO_LEVEL)
        coefficients = values @ atoms.rows.T
        coefficients[:, atoms.outer] = 0
        envelope = atoms.near_average(np.sum(coefficients**2, axis=0))
        power = np.sum(values[:, :-1] ** 2, axis=0)
        around = atoms.rows.power(2) @ np.append(power + 1e-3 * power.max(), 0)
        envelope += 0.3 * around * 0.6**atoms.scale * np.where(atoms.outer, 1e-5, 1)
        envelope[:-1] /= envelope[:-1].max()
        envelope[-1] = level_variance
        freedom = np.full(len(values), np.sum(envelope[:-1] > 1e-3))
        return cls(atoms, coefficients, envelope, freedom, np.zeros((stops, *[len(values)] * 2)))

    @cached_property
    def values(self) -> Array:
        """`(rank, bands + 1)`."""
        return np.asarray(self.coefficients @ self.atoms.rows)

    @property
    def prior(self) -> Array:
        """The level has no factor for the component: it may be large where fringes are small."""
        power = np.sum(self.coefficients[:, :-1] ** 2 / self.envelope[:-1], axis=1)
        strength = power / np.maximum(self.freedom, 1)
        prior = (strength[:, None] + 1e-12 * strength.max() + 1e-100) * self.envelope
        prior[:, -1] = self.envelope[-1]
        return np.asarray(prior)

    def next_envelope(self, power: Array, determined: Array, visibility: Array) -> Array:
        """From each coefficient's square over its prior, and the share that the data determine."""
        found, expected = (self.atoms.near_average(x.sum(axis=0)) for x in (power, determined))
        grown = self.envelope * np.clip(found / (expected + 1e-300), 0.03, 1e3)
        # An atom never drops so low that new evidence could not bring it back.
        least = 1e-3 * self.envelope / (visibility.sum(axis=0) + 1e-300)
        least = np.minimum(least, self.envelope[:-1].max())
        return np.append(np.maximum(grown, least)[:-1], self.envelope[-1])
