"""Local coherence between the instrument's slots and a wavelet basis, and the paper's bound."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.bases import check_wavelet, folded_wavelets, hadamard_matrix, wavelet_step
from ..core.errors import check_choice
from ..core.folding import opd_taps
from ..core.geometry import INTERFEROGRAMS, check_shape, opd_count
from ..core.subbands import pattern_levels
from .densities import shell_pmf


@dataclass(frozen=True, eq=False)
class Coherence:
    """The local coherence of each slot, as a spectral factor times a spatial one.

    At `(k, row, col)` it is `spectral[k + n_opd // 2] * spatial[row, col]`.
    """

    spectral: Array
    spatial: Array

    @property
    def squared_norm(self) -> float:
        """The sum of squares over all slots: the least `cost` that any density can have."""
        return float(np.sum(self.spectral**2) * np.sum(self.spatial**2))

    def cost(self, density: str) -> float:
        """The largest `coherence² / p` of any slot.

        It replaces `‖κ‖²` in the paper's `M ≳ ‖κ‖² K log(1 / failure)` when slots are drawn
        from `density`, because `√(cost · p)` is the least bound κ that gives this density.
        """
        pmf = shell_pmf(density, len(self.spectral), len(self.spatial))
        return float(np.max(np.outer(self.spectral, shell_maxima(self.spatial)) ** 2 / pmf))


def shell_maxima(spatial: Array) -> Array:
    """The largest value among the patterns of each `max(row, col)`."""
    return np.asarray(np.tril(np.maximum(spatial, spatial.T)).max(axis=1))


def local_coherence(
    bands: int, side: int, *, interferogram: str = "real", wavelet: str = "haar"
) -> Coherence:
    """Compute each slot's exact local coherence: its largest inner product with a basis function.

    Args:
        wavelet: An orthogonal PyWavelets name. The basis is that of BPDN: periodic and of full
            depth, 1-D over the bands times isotropic 2-D over the image.

    >>> found = local_coherence(8, 4, wavelet="db2")
    >>> found.spectral.shape, found.spatial.shape
    ((16,), (4, 4))
    """
    opd = _opd_axis(bands, side, interferogram)
    check_wavelet(wavelet)
    folded = folded_wavelets(bands, interferogram, wavelet)
    taps = opd_taps(opd, bands, interferogram)
    power = np.sum([(tap.gain[:, None] * folded[tap.row]) ** 2 for tap in taps], axis=0)
    return Coherence(np.sqrt(power.max(axis=1)), _spatial_coherence(side, wavelet))


def _spatial_coherence(side: int, wavelet: str) -> Array:
    """Each pattern's coherence with the 2-D wavelets. They are separable, so the maxima factor."""
    coherence, smooth = np.zeros((side, side)), hadamard_matrix(side)
    while len(smooth) > 1:
        smooth, detail = np.split(wavelet_step(len(smooth), wavelet) @ smooth, 2)
        low, high = np.abs(smooth).max(axis=0), np.abs(detail).max(axis=0)
        subbands = np.outer(low, high), np.outer(high, low), np.outer(high, high)
        coherence = np.max([coherence, *subbands], axis=0)
    return np.asarray(np.maximum(coherence, np.abs(np.outer(smooth, smooth))))


def coherence_bound(bands: int, side: int, *, interferogram: str = "real") -> Coherence:
    """The bound κ of the paper's appendix on the local coherence with Haar.

    The spatial factor `2^−⌊log2 max(row, col, 1)⌋` is exact. The spectral factor
    `√2 min(1, |k|^−½)` holds for both interferograms, and is tight for `real`.

    >>> coherence_bound(8, 4).spatial[0].tolist()
    [1.0, 1.0, 0.5, 0.5]
    """
    opd = _opd_axis(bands, side, interferogram)
    octaves = np.maximum(pattern_levels(side) - 1, 0).reshape(side, side)
    return Coherence(np.sqrt(2 / np.maximum(np.abs(opd), 1)), 0.5**octaves)


def _opd_axis(bands: int, side: int, interferogram: str) -> Array:
    check_shape((bands, side, side))
    check_choice("interferogram", interferogram, INTERFEROGRAMS)
    n_opd = opd_count(bands, interferogram)
    return np.arange(n_opd) - n_opd // 2
