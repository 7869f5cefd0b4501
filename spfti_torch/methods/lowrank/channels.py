"""The few bands that the learned prior looks at, in place of the fit's arbitrary components.

A band's image is never negative, and the purest bands each show mostly one dye. They are found by
the successive projection algorithm, which is a pivoted QR of the bands' colours (N. Gillis and
S. Vavasis, IEEE TPAMI 36, 2014). A dim dye under brighter ones has no pure band. It shows in what
is left of a band once the earlier channels are subtracted, so the prior looks at that.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from ...core.arrays import Array

# Bands with less than about this share of the most light are pure, but too poorly known to count.
_DIM = 0.1
# Differences between nearly equal channels are amplified by at most about 1 / (2 √this).
_DAMPING = 0.2
# A band is replaced by what the earlier channels leave of it, once that is well below this share.
# A larger share would also subtract stains that merely lie in the same cells.
_HIDDEN = 0.15


class Channels(NamedTuple):
    """The `(channels, components)` matrices between whitened components and the chosen bands.

    Attributes:
        view: Its rows have unit length, and give each channel's image.
        back: Its transpose takes changes of the channels back to the components.
        even: The orthogonal matrix nearest to `view`.
    """

    view: Array
    back: Array
    even: Array

    @classmethod
    def of(cls, start: Array, spectra: Array) -> "Channels":
        """Choose the purest bands for images `start`, whose spectra are `(components, bands)`."""
        pixels = start.reshape(len(start), -1).astype(np.float64)
        moment = pixels @ pixels.T / pixels.shape[1]
        light = np.sqrt(np.maximum(np.sum(moment @ spectra * spectra, axis=0), 0))
        # In these units the bright dyes' bands come first, and a dim dye's comes after them.
        colours = _root(moment).T @ spectra / (light + _DIM * light.max() + 1e-100)
        purest = qr(colours, mode="r", pivoting=True, check_finite=False)[1]
        view = _unit(spectra.T[np.resize(purest, len(start))])
        view = _uncovered(
            np.where(view @ pixels.sum(axis=1, keepdims=True) < 0, -view, view), moment
        )
        left, sizes, right = np.linalg.svd(view)
        return cls(
            view, left * (1 + _DAMPING) * sizes / (sizes**2 + _DAMPING) @ right, left @ right
        )

    def inputs(self, context: Array) -> dict[str, Array]:
        """The graph's further inputs, and the channels' `context` from that of the components."""
        own = np.log(self.view**2 @ np.exp(3 * context) + 1e-4) / 3
        arrays = {"view": self.view, "back": self.back, "context": own}
        return {name: array.astype(np.float32) for name, array in arrays.items()}


def _unit(rows: Array) -> Array:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-100))


def _root(moment: Array) -> Array:
    """The Cholesky factor of images' second moment plus their error, which has unit variance."""
    return np.linalg.cholesky(moment + (1 + 1e-12 * np.trace(moment)) * np.eye(len(moment)))


def _uncovered(view: Array, moment: Array) -> Array:
    """Subtract from each nearly redundant channel its ridge regression on the earlier ones."""
    own = np.diag(lower := _root(view @ moment @ view.T))
    residual = solve_triangular(lower / own, view, lower=True, check_finite=False)
    kept = np.minimum(own / (_HIDDEN * np.linalg.norm(lower, axis=1)), 1) ** 4
    return _unit(residual + kept[:, None] * (view - residual))
