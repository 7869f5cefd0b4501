"""The components' spectra: smooth, and dark outside the bands where the sample emits.

Each is a sum of wavelets with Gaussian coefficients. A coefficient's prior variance is a factor for
the component times a factor for the wavelet, both learned by MacKay's update (D. MacKay, "Bayesian
interpolation", Neural Computation 4, 1992).

Every wavelet is cut in two, a part inside the lit bands and a part outside. The outer parts start
with almost no variance and grow only on evidence. This is what tells a position error near ZPD from
a faint pedestal under the whole spectrum.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy.ndimage import binary_propagation, gaussian_filter1d, maximum_filter1d
from scipy.sparse import csr_array, vstack

from ..core.arrays import Array
from ..core.bases import wavelet_matrix
from ..core.subbands import octave

# A band is lit from the first share of the brightest on. Beside such bands a tail is lit too, down
# to the second share, as long as it stands this many standard deviations above 0.
_LIT, _FAINTEST, _SURE = 0.04, 0.003, 2.0
# The lit bands get a margin of this share of their number.
_MARGIN = 0.05
_NEIGHBOUR_SHARE = 0.35
# A wavelet's part with less of its energy than this is not worth a coefficient.
_SLIVER = 1e-9


@lru_cache(maxsize=4)
def _wavelets(bands: int) -> csr_array:
    rows = wavelet_matrix(bands, "sym4")
    return csr_array(np.pad(rows * (np.abs(rows) > 1e-12), ((0, 0), (0, 1))))


def lit_bands(spectra: Array, doubt: Array) -> Array:
    """From spectra in the order of their strength, and the first one's standard deviation."""
    light, first = np.linalg.norm(spectra[:, :-1], axis=0), spectra[0, :-1]
    first = gaussian_filter1d(first * np.sign(first @ np.abs(first)), 1)
    bright = light > _LIT * light.max()
    faint = first > np.maximum(_SURE * doubt, _FAINTEST * first.max())
    return np.asarray(binary_propagation(bright, mask=bright | faint))


def slow_bands(light: Array) -> int:
    """How many of the first bands are taken as dark, since they would pass for a drifting level.

    None are, if the `light` reaches down to them. A drift must then show in other ways.
    """
    count = max(len(light) // 32, 1)
    return count if light[count : 2 * count + 1].min() < _LIT * light.max() else 0


@dataclass(frozen=True, eq=False)
class Atoms:
    """A tight frame of spectra, one a row. The last is the constant level.

    Attributes:
        scale: Each wavelet's octave, from coarse to fine.
        outer: Whether it is the part outside the lit bands.
        slow: How many of the first bands are not free.
    """

    rows: csr_array
    scale: Array
    outer: Array
    slow: int

    @classmethod
    def around(cls, lit: Array, slow: int) -> Self:
        band = np.arange(len(lit))
        margin = max(_MARGIN * np.sum(lit), 2)
        inside = maximum_filter1d(lit * 1.0, 2 * round(margin) + 1)
        angle = np.append(gaussian_filter1d(inside, margin / 3, truncate=2.5), 0) * np.pi / 2
        halves = [_wavelets(len(lit)).multiply(turn(angle)) for turn in (np.sin, np.cos)]
        rows = csr_array(vstack([*halves, csr_array(np.eye(1, len(angle), len(lit)))]))
        # Bands that could pass for a drifting level just continue their neighbour.
        rows = rows[:, np.maximum(np.arange(len(angle)), slow)]
        kept = np.flatnonzero(rows.power(2).sum(axis=1) > _SLIVER)
        scale = np.append(np.tile(octave(band), 2), -1)
        return cls(rows[kept], scale[kept], kept // len(lit) == 1, slow)

    def analyse(self, values: Array) -> Array:
        """Coefficients that give these spectra, but for the slow bands."""
        return np.asarray(np.pad(values[:, self.slow :], ((0, 0), (self.slow, 0))) @ self.rows.T)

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
    def starting_at(
        cls, values: Array, lit: Array, slow: int, level_variance: float, stops: int
    ) -> Self:
        """From rough spectra, which need show no fine detail."""
        atoms = Atoms.around(lit, slow)
        coefficients = atoms.analyse(values)
        coefficients[:, atoms.outer] = 0
        envelope = atoms.near_average(np.sum(coefficients**2, axis=0))
        power = np.sum(values[:, :-1] ** 2, axis=0)
        around = atoms.rows.power(2) @ np.append(power + 1e-3 * power.max(), 0)
        envelope += 0.3 * around * 0.6**atoms.scale * np.where(atoms.outer, 1e-5, 1)
        envelope[:-1] /= envelope[:-1].max()
        envelope[-1] = level_variance
        freedom = np.full(len(values), np.sum(envelope[:-1] > 1e-3))
        return cls(atoms, coefficients, envelope, freedom, np.zeros((stops, *[len(values)] * 2)))

    def within(self, lit: Array) -> Self:
        """The same spectra, with a new prior that expects light in the `lit` bands only."""
        new = self.starting_at(
            self.values, lit, self.atoms.slow, self.envelope[-1], len(self.doubt)
        )
        freedom = np.minimum(new.freedom, self.freedom)
        return replace(new, coefficients=new.atoms.analyse(self.values), freedom=freedom)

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
