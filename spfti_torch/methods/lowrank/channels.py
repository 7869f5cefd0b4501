"""The few bands that the learned prior looks at, in place of the fit's arbitrary components.

A band's image is never negative, and the purest bands each show mostly one dye. They are found by
the successive projection algorithm, which is a pivoted QR of the bands' colours (N. Gillis and
S. Vavasis, IEEE TPAMI 36, 2014).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ...core.arrays import Array

# Bands with less than about this share of the most light are pure, but too poorly known to count.
_DIM = 0.1
# Differences between nearly equal channels are amplified by at most about 1 / (2 √this).
_DAMPING = 0.2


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
        light = np.sqrt(np.maximum(np.sum(pixels @ pixels.T @ spectra * spectra, axis=0), 0))
        colours = spectra / (light + _DIM * light.max() + 1e-100)
        purest = qr(colours, mode="r", pivoting=True, check_finite=False)[1]
        view = spectra.T[np.resize(purest, len(start))]
        sign = np.where(view @ pixels.sum(axis=1) < 0, -1, 1)
        view = view * (sign / (np.linalg.norm(view, axis=1) + 1e-100))[:, None]
        left, sizes, right = np.linalg.svd(view)
        return cls(
            view, left * (1 + _DAMPING) * sizes / (sizes**2 + _DAMPING) @ right, left @ right
        )

    def inputs(self, context: Array) -> dict[str, Array]:
        """The graph's further inputs, and the channels' `context` from that of the components."""
        own = np.log(self.view**2 @ np.exp(3 * context) + 1e-4) / 3
        arrays = {"view": self.view, "back": self.back, "context": own}
        return {name: array.astype(np.float32) for name, array in arrays.items()}
