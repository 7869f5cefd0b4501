"""The standard error of each voxel or map pixel. Its variance is the sum of three parts.

- The images' error, which the learned prior estimates for each pixel.
- The spectra's error, times the images.
- What the components leave out, spread over the voxels as the light is, like photon noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ...core.arrays import Array
from ...core.bases import hadamard_2d, spectral_matrix
from ...subspace.spectra import band_variance
from .estimate import Estimate
from .whitening import on_grid

# These constants were chosen on synthetic scenes. Held-out slots may raise the images' part of the
# error in full, and lower it by this power of their factor.
_HEED = 0.5
# The light is averaged over this many bands, and has this share of its mean everywhere.
_NEAR_BANDS, _EVERYWHERE = 3, 0.05


def stated_variance(spectra: Array, error_factors: Array) -> Array:
    """The variance of `spectra @ images` at each pixel, from `Refined.error_factors`."""
    variance = np.tensordot(spectra**2, error_factors[:, 0] ** 2, 1)
    for factor in error_factors.swapaxes(0, 1)[1:]:
        variance += np.tensordot(spectra, factor, 1) ** 2
    return variance


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The standard errors of a cube. `remaining` is the share of error left after blending."""

    found: Estimate
    cube: Array
    interferogram: str
    remaining: float

    def of_voxels(self) -> Array:
        """Standard errors, in the cube's shape."""
        return self._along(None)

    def of_maps(self, unmixing: Array) -> Array:
        """Standard errors of `unmixing @ cube`, for `(maps, bands)`."""
        return self._along(unmixing)

    def _along(self, rows: Array | None) -> Array:
        def seen(spectra: Array, power: int = 1) -> Array:
            return np.asarray(spectra.T if rows is None else rows**power @ spectra.T, np.float32)

        def over_pixels(weights: Array, images: Array) -> Array:
            return np.asarray(np.tensordot(weights, images, 1))

        last, (bands, side, _) = self.found.last, self.cube.shape
        scale = self.remaining * max(self.found.check.factor, self.found.check.factor**_HEED)
        spectra = seen(last.error_spectra @ spectral_matrix(bands, self.interferogram) * scale**0.5)
        spread = band_variance(self.found.subspace.spectra)
        variance = over_pixels(seen(scale * spread, 2), hadamard_2d(on_grid(last.mean, side)) ** 2)
        variance += stated_variance(spectra, last.error_factors)
        outside = self._outside
        variance += outside if rows is None else over_pixels(rows.astype(np.float32) ** 2, outside)
        return np.asarray(np.sqrt(variance, out=variance))

    @cached_property
    def _outside(self) -> Array:
        light = scipy.ndimage.uniform_filter1d(
            np.abs(self.cube, dtype=np.float32), _NEAR_BANDS, axis=0
        )
        light = np.maximum(light, 0, out=light)
        light += _EVERYWHERE * light.mean() + 1e-20
        found = self.found
        total = self.remaining * found.outside_error + found.coarse_error + found.tail_error
        light *= total / light.sum(dtype=np.float64)
        return np.asarray(light)
