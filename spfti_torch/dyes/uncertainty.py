"""How far unmixing may be off: how much of each other dye a found spectrum may hold, or lack.

Adding some of one dye's spectrum to another's leaves the cube as it is, if the maps change to
match. Two things limit that. Real lines depart from the fitted one only so far, which is modelled
as a Gaussian process. And neither a spectrum nor a map may fall below zero, which is how pure bands
and pure pixels narrow the range.
"""

import numpy as np

from ..core.arrays import Array
from .separation import figure_changes, share_below_zero
from .shapes import figures_of

# How far a real line departs from the fitted one: a share of its height, a share of the line one
# vibration further to the red, and this much from band to band. The first two are smooth over this
# many half widths. Larger figures would warn of more spectra that are in fact right.
_ANYWHERE, _IN_THE_TAIL, _ROUGH, _SMOOTH = 0.03, 0.3, 0.017, 2.0
# A spectrum or a map is implausible once this share of its length is below zero.
_NEGATIVE = 0.01
# The shares that are tried, in standard deviations, and the largest standard deviation.
_TRIED, _WIDEST = np.linspace(-3, 3, 31), 0.5
_MOST_PIXELS = 1024


def cross_talk(spectra: Array, lines: Array, maps: Array, vibration: float) -> Array:
    """The RMS share of spectrum `j` by which spectrum `i` may be off, as `[i, j]`.

    `spectra` and their fitted `lines` have unit length. `vibration` is in bands.
    """
    maps, shares = maps[:, :: maps.shape[1] // _MOST_PIXELS | 1], np.zeros((len(spectra),) * 2)
    for own, (spectrum, line) in enumerate(zip(spectra, lines, strict=True)):
        misfit = float(np.linalg.norm(spectrum - line))
        spreads = _spreads(spectra, line, misfit, vibration)
        for other in np.delete(np.arange(len(spectra)), own):
            tried = _TRIED[:, None] * spreads[other]
            dark = share_below_zero(spectrum + tried * spectra[other])
            empty = share_below_zero(maps[other] - tried * maps[own])
            # Noise alone puts some of either below zero.
            cost = _TRIED**2 + (dark / np.hypot(_NEGATIVE, misfit / 3)) ** 2
            cost += (empty / np.hypot(_NEGATIVE, share_below_zero(maps[other]))) ** 2
            shares[own, other] = np.average(tried[:, 0] ** 2, weights=np.exp(-cost / 2)) ** 0.5
    return shares


def _spreads(spectra: Array, line: Array, misfit: float, vibration: float) -> Array:
    """The standard deviation of the share of each spectrum that the line's model error can hide."""
    figures, band = figures_of(line), np.arange(len(line))
    width, tail = np.exp(figures[[1, 3]].mean()), np.interp(band + vibration, band, line)
    # The process is a sum of bumps, a half width apart.
    bumps = np.exp(-(((band - band[:: max(int(width), 1), None]) / (_SMOOTH * width)) ** 2))
    bumps /= np.linalg.norm(bumps, axis=0)
    bumps = bumps[bumps @ (line + tail) > 1e-3]
    changes = line.max() * figure_changes(figures, band)
    shapes = np.vstack([line, changes, _ANYWHERE * line * bumps, _IN_THE_TAIL * tail * bumps])
    rough = (_ROUGH**2 + misfit**2 / 6) / width
    along = shapes @ spectra.T
    imitated = along * np.linalg.solve(shapes @ shapes.T + rough * np.eye(len(shapes)), along)
    return np.asarray(np.maximum((1 - imitated.sum(axis=0)) / rough, _WIDEST**-2) ** -0.5)
