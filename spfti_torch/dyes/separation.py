"""Which spectra in a cube's subspace are single dyes.

Any basis of the subspace explains the cube equally well, and dyes overlap in space, so no pixel
need be pure. What sets the dyes apart is their shape. For each dye an emission line is fitted to
lie as close to the subspace as it can, with no map below zero. The dye's spectrum is that line's
projection on the subspace, so its detail comes from the data and not from the model.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import least_squares

from ..core.arrays import Array
from .shapes import figures_of, line

# How far real lines lie from the model, and how much of a map may be below zero, as shares.
_SHAPE_ERROR, _NEGATIVE = 0.01, 0.01
# What is expected of a line, as combinations of its figures: its peak and width, how much wider
# the red side is, and how far out each tenth lies.
_TRAITS = np.array([[1, 0, 0, 0, 0], [0, 0.5, 0, 0.5, 0], [0, 1, 0, -1, 0], *np.eye(5)[[2, 4]]])
# The last three traits' mean and spread in the catalogue. Peak and width are nearly free.
_USUAL, _SPREAD = np.array([0.4, 1.0, 0.6]), np.array([3.0, 1.0, 0.35, 0.25, 0.12])
# How far a catalogue's dye may be from its entry. The peak's figure is in half widths.
_NAMED_SPREAD = np.array([0.2, 0.15, 0.2, 0.15, 0.1])
_STEP, _MOST_STEPS, _MOST_PIXELS = 1e-4, 25, 1024


class Separated(NamedTuple):
    """Spectra of unit length, with the lines that they are the projections of."""

    spectra: Array
    lines: Array


def separate(basis: Array, scores: Array, exact: Array, sketches: Array) -> Separated:
    """The cube is `basis.T @ scores`, with orthonormal rows in `basis`, one for each dye.

    The spectra begin with `exact`, which stay as they are, and `sketches`, which are refined.
    """
    scores = scores[:, :: scores.shape[1] // _MOST_PIXELS | 1]
    unknown = _purest(basis, np.vstack([exact, sketches]))
    if len(exact) == len(basis):
        return Separated(unit(exact), unit(exact))
    start = np.array([figures_of(spectrum) for spectrum in (*sketches, *unknown)])
    expected, spread = start @ _TRAITS.T, np.tile(_SPREAD, (len(start), 1))
    expected[len(sketches) :, 2:], spread[: len(sketches)] = _USUAL, _NAMED_SPREAD
    spread[:, 0] *= np.exp(expected[:, 1])
    fit = _Fit(basis, scores, unit(exact) @ basis.T, expected, spread)
    first = expected @ np.linalg.inv(_TRAITS).T
    best = least_squares(
        fit.residuals, first.ravel(), fit.jacobian, method="lm", ftol=1e-4, max_nfev=_MOST_STEPS
    ).x
    lines = _lines(best, np.arange(basis.shape[1]))
    spectra = np.maximum(lines @ basis.T @ basis, 0)
    return Separated(unit(np.vstack([exact, spectra])), unit(np.vstack([exact, lines])))


def _lines(flat: Array, places: Array) -> Array:
    figures = np.clip(flat.reshape(*flat.shape[:-1], -1, 5), -10, [np.inf, 10, 3, 10, 3])
    return unit(line(figures, places))


def degrees(first: Array, second: Array) -> Array:
    """The angles between spectra, or between all rows of two arrays of them."""
    return np.asarray(np.degrees(np.arccos(np.clip(unit(first) @ unit(second).T, -1, 1))))


def unit(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-150))


def _purest(basis: Array, known: Array) -> Array:
    """First spectra for the unknown dyes: those that are dark in the other dyes' purest bands."""
    # A dim band's direction is mostly noise, so it counts for less.
    directions = basis / (np.linalg.norm(basis, axis=0) + 0.3 * np.abs(basis).max())
    bands = qr(directions, mode="r", pivoting=True)[1][: len(basis)]
    spectra = unit(np.maximum(np.linalg.lstsq(basis[:, bands], basis)[0], 0))
    for spectrum in unit(known):
        spectra = np.delete(spectra, np.argmax(spectra @ spectrum), axis=0)
    return spectra


class _Fit:
    """The residuals of any number of sets of figures at once, which gives a quick Jacobian."""

    def __init__(
        self, basis: Array, scores: Array, fixed: Array, expected: Array, spread: Array
    ) -> None:
        light = np.cumsum(np.sum(basis**2, axis=0)) / len(basis)
        first, last = np.searchsorted(light, [0.002, 0.998])
        room = (last - first) // 4 + 2
        self.places = np.arange(max(first - room, 0), min(last + room + 1, basis.shape[1]))
        self.basis, self.scores, self.fixed = basis[:, self.places], scores, fixed
        self.expected, self.spread = expected, spread

    def residuals(self, flat: Array) -> Array:
        batch, lines = flat.shape[:-1], _lines(flat, self.places)
        inside = lines @ self.basis.T
        mixing = np.concatenate([np.broadcast_to(self.fixed, batch + self.fixed.shape), inside], -2)
        gram = mixing @ mixing.swapaxes(-1, -2) + 1e-9 * np.eye(len(self.basis))
        maps = np.linalg.solve(gram, mixing) @ self.scores
        below = np.linalg.norm(np.minimum(maps, 0), axis=-1) / (
            np.linalg.norm(maps, axis=-1) + 1e-150
        )
        traits = flat.reshape(*batch, -1, 5) @ _TRAITS.T
        parts = (
            (lines - inside @ self.basis) / _SHAPE_ERROR,
            (traits - self.expected) / self.spread,
            below / _NEGATIVE,
        )
        return np.concatenate([part.reshape(*batch, -1) for part in parts], -1)

    def jacobian(self, flat: Array) -> Array:
        moved = self.residuals(flat + _STEP * np.eye(len(flat) + 1, len(flat), -1))
        return np.asarray((moved[1:] - moved[0]).T / _STEP)
