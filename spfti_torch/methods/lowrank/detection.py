"""Whether a named dye is there at all, from the all-on pattern's readings alone.

Light is never negative, so a dye anywhere in the field adds to the all-on pattern. That pattern is
fitted by weighted least squares with no prior, which could shrink a faint dye away. What the dyes
leave unexplained there measures how inexact their spectra are, and counts as further error.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.bases import spectral_matrix
from ...subspace.slots import Slots

# A dye is detected above this many standard errors, so it nearly always is at `_SURE` of them.
_DETECTED, _SURE = 4.0, 6.0
# About this share of the unexplained light's norm may be mistaken for any one dye.
_MIMICRY = 0.25
# Systematic errors that leave no residual: a share of all the light, for the instrument's response,
# and a share of a dye's light in each band if its line was fitted.
_RESPONSE, _SHAPE = 0.0015, 0.02


class Detection(NamedTuple):
    """Whether each dye is detected, and its detection limit as a mean amount (inf if unknown)."""

    detected: Array
    least: Array


def detect(slots: Slots, interferogram: str, spectra: Array, fitted: Array) -> Detection:
    """Test for each dye of `spectra`, which is `(dyes, bands)`. `fitted` marks inexact spectra.

    Amounts are in multiples of `spectra`.
    """
    all_on, matrix = slots.coarse(1), spectral_matrix(slots.bands, interferogram)
    # An offset under the fringes, such as a dark level, lands in band 0.
    shapes = np.vstack([spectra, np.eye(1, slots.bands)])
    design, root = matrix[all_on.frequency] @ shapes.T, np.sqrt(all_on.weight)
    if len(all_on) <= len(shapes) or np.linalg.matrix_rank(design) < len(shapes):
        return Detection(np.zeros(len(spectra), bool), np.full(len(spectra), np.inf))
    solve = np.linalg.pinv(design * root[:, None])
    amounts, noise = solve @ (all_on.mean * root), 1 / all_on.weight
    squares = (all_on.mean - design @ amounts) ** 2
    # Each slot counts by its precision, up to the typical one of those near ZPD.
    weight = np.minimum(all_on.weight / np.median(all_on.weight[: 2 * len(shapes) + 8]), 1)
    unexplained = weight @ (squares - noise) - np.sqrt(2) * np.linalg.norm(weight * noise)
    mimicry = _MIMICRY**2 * max(unexplained, 0) * np.sum((solve * root) ** 2, axis=1)
    light, unmixing = np.maximum(amounts[:-1], 0), np.linalg.pinv(spectra.T)
    unseen = np.hypot(
        _RESPONSE * np.linalg.norm(light @ spectra) * np.linalg.norm(unmixing, axis=1),
        _SHAPE * np.abs(unmixing) @ ((light * fitted) @ spectra),
    )
    error = np.sqrt((np.sum(solve**2, axis=1) + mimicry)[:-1] + unseen**2)
    return Detection(amounts[:-1] > _DETECTED * error, _SURE * error / slots.side)
