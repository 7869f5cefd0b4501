"""Blind source separation: finding the single dyes' spectra in a cube's subspace.

Any basis of the subspace explains the cube equally well, and dyes overlap in space, so no pixel
need be pure. What sets the dyes apart is their shape. For each dye an emission line is fitted to
lie as close to the subspace as it can, with no map below zero. The dye's spectrum is that line's
projection on the subspace, so its detail comes from the data and not from the model.

A plain line takes a dye's shoulder for some of a redder dye, and removes it. So lines with a
shoulder are fitted too, and the likelier kind is kept.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import qr

from ..core.arrays import Array
from .shapes import figures_of, line, shouldered

# How far real lines lie from the model, and how much of a map may be below zero, as shares.
_SHAPE_ERROR, _NEGATIVE = 0.01, 0.01
# The traits that have a prior, as combinations of a line's five figures (see `shapes`): its peak
# and width, how much wider the red side is, and how far out each tenth lies.
_TRAITS = np.array([[1, 0, 0, 0, 0], [0, 0.5, 0, 0.5, 0], [0, 1, 0, -1, 0], *np.eye(5)[[2, 4]]])
# The last three traits' mean and spread in the catalogue. Peak and width are nearly free.
_USUAL, _SPREAD = np.array([0.4, 1.0, 0.6]), np.array([3.0, 1.0, 0.35, 0.25, 0.12])
# How far a catalogue's dye may be from its entry. The peak's figure is in half widths.
_NAMED_SPREAD = np.array([0.2, 0.15, 0.2, 0.15, 0.1])
# A shoulder's height above the plain line, as its mean and spread; and the logarithm of the red
# tenth's reach that its fit starts from, which is long so as not to fall back on the plain line.
_SHOULDER, _LONG_REACH = (0.07, 0.07), 1.2
# Measured organic dyes keep about this height one and two vibrations from the peak, or more.
_TAIL, _TAIL_SPREAD = np.array([0.33, 0.06]), np.array([0.07, 0.025])
# Some dyes have no such tail, so gaining one is evidence only past two standard deviations.
_SLIGHT_GAIN = 4.0
# Shoulders must leave under this share of the plain lines' squared misfit, or they would follow
# noise. The ratio of two misfits, to this power, is taken as their odds.
_NEARER, _SHARP = 0.81, 2.0
# The most that each figure may be. A higher shoulder would pass a second dye off as one.
_HIGHEST = np.array([np.inf, 10, 3, 10, 3, 0.3])
_STEP, _MOST_STEPS, _MOST_PIXELS = 1e-4, 25, 1024


class Separated(NamedTuple):
    """Spectra of unit length, with the lines that they are the projections of.

    `rivals` are the spectra moved by one standard error towards those of the other kind of line.
    """

    spectra: Array
    lines: Array
    rivals: Array


def separate(
    basis: Array, scores: Array, exact: Array, approximate: Array, vibration: float | None = None
) -> Separated:
    """Separate the cube `basis.T @ scores` into one dye for each orthonormal row of `basis`.

    The spectra begin with `exact`, which stay as they are, and `approximate`, which are refined.
    Lines may have a shoulder `vibration` bands from their peak, if that is given.
    """
    scores = scores[:, :: scores.shape[1] // _MOST_PIXELS | 1]
    unknown = _purest(basis, np.vstack([exact, approximate]))
    if len(exact) == len(basis):
        return Separated(*[unit(exact)] * 3)

    def fitted(lines: Array, vibration: float | None) -> tuple[Array, Array]:
        start = np.array([figures_of(spectrum) for spectrum in (*approximate, *lines)])
        expected, spread = start @ _TRAITS.T, np.tile(_SPREAD, (len(start), 1))
        expected[len(approximate) :, 2:], spread[: len(approximate)] = _USUAL, _NAMED_SPREAD
        spread[:, 0] *= np.exp(expected[:, 1])
        lines = _Fit(basis, scores, unit(exact) @ basis.T, expected, spread, vibration).best()
        return np.maximum(lines @ basis.T @ basis, 0), lines

    spectra, lines = fitted(unknown, None)
    rivals = spectra
    if vibration is not None:
        rivals, others = fitted(lines[len(approximate) :], vibration)
        plain = _NEARER * np.sum((spectra - lines) ** 2) + 1e-30
        shoulders = np.sum((rivals - others) ** 2) + 1e-30
        plain += _SHAPE_ERROR**2 * _tails_gained(spectra, rivals, vibration)
        if shoulders < plain:
            spectra, rivals, lines = rivals, spectra, others
        chance = 1 / (1 + max(plain / shoulders, shoulders / plain) ** _SHARP)
        rivals = unit(spectra) + chance**0.5 * (unit(rivals) - unit(spectra))
    # A line that the subspace lacks altogether is all that can be said of its dye.
    spectra = np.where(spectra.any(axis=1, keepdims=True), spectra, lines)
    return Separated(*(unit(np.vstack([exact, rows])) for rows in (spectra, lines, rivals)))


def _tails_gained(plain: Array, shouldered: Array, vibration: float) -> float:
    """Twice the log odds that `shouldered`, and not `plain`, has the tails of organic dyes."""

    def lack(spectrum: Array) -> float:
        places = figures_of(spectrum)[0] - vibration * np.array([1, 2])
        tail = np.interp(places, np.arange(len(spectrum)), spectrum) / (spectrum.max() or 1)
        return float(np.sum((np.minimum(tail - _TAIL, 0) / _TAIL_SPREAD) ** 2))

    gains = [lack(a) - lack(b) for a, b in zip(plain, shouldered, strict=True)]
    return float(np.sum(np.maximum(np.array(gains) - _SLIGHT_GAIN, 0)))


def figure_changes(figures: Array, places: Array) -> Array:
    """How a line changes if each of its traits moves by its spread among dyes."""
    spread = _SPREAD * [np.exp(figures[[1, 3]].mean()), 1, 1, 1, 1]
    moved = figures + _STEP * spread[:, None] * np.linalg.inv(_TRAITS).T
    return np.asarray((line(moved, places) - line(figures, places)) / _STEP)


def share_below_zero(rows: Array) -> Array:
    """The norm of each row's negative part, as a share of the row's norm."""
    below = np.minimum(rows, 0)
    squares = [np.einsum("...i,...i->...", part, part) for part in (below, rows)]
    return np.asarray(np.sqrt(squares[0] / (squares[1] + 1e-300)))


def degrees(first: Array, second: Array) -> Array:
    """The angles between spectra, or between all rows of two arrays of them."""
    return np.asarray(np.degrees(np.arccos(np.clip(unit(first) @ unit(second).T, -1, 1))))


def unit(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-150))


def _purest(basis: Array, known: Array) -> Array:
    """Initial spectra for the unknown dyes, each dark in the others' purest bands (pivoted QR)."""
    # A dim band's direction is mostly noise, so it counts for less.
    directions = basis / (np.linalg.norm(basis, axis=0) + 0.3 * np.abs(basis).max())
    bands = qr(directions, mode="r", pivoting=True)[1][: len(basis)]
    spectra = unit(np.maximum(np.linalg.lstsq(basis[:, bands], basis)[0], 0))
    for spectrum in unit(known):
        spectra = np.delete(spectra, np.argmax(spectra @ spectrum), axis=0)
    return spectra


class _Fit:
    """A Levenberg–Marquardt fit of emission lines. Batched residuals give a quick Jacobian."""

    def __init__(
        self,
        basis: Array,
        scores: Array,
        fixed: Array,
        expected: Array,
        spread: Array,
        vibration: float | None,
    ) -> None:
        light = np.cumsum(np.sum(basis**2, axis=0)) / len(basis)
        first, last = np.searchsorted(light, [0.002, 0.998])
        room = (last - first) // 4 + 2
        self.places = np.arange(max(first - room, 0), min(last + room + 1, basis.shape[1]))
        self.basis, self.scores, self.fixed = basis[:, self.places], scores, fixed
        self.expected, self.spread, self.vibration = expected, spread, vibration
        self.bands = np.arange(basis.shape[1])

    def best(self) -> Array:
        """Run the fit, and return the lines with unit length."""
        first = self.expected @ np.linalg.inv(_TRAITS).T
        if self.vibration is not None:
            first[:, 2] = np.maximum(first[:, 2], _LONG_REACH)
            first = np.column_stack([first, np.full(len(first), _SHOULDER[0])])
        best = scipy.optimize.least_squares(
            self.residuals,
            first.ravel(),
            self.jacobian,
            method="lm",
            ftol=1e-4,
            max_nfev=_MOST_STEPS,
        ).x
        return unit(self._heights(best.reshape(first.shape), self.bands))

    def _heights(self, figures: Array, places: Array) -> Array:
        figures = np.clip(figures, -10, _HIGHEST[: figures.shape[-1]])
        if self.vibration is None:
            return line(figures, places)
        return shouldered(figures, places, self.vibration)

    def residuals(self, flat: Array) -> Array:
        batch = flat.shape[:-1]
        figures = flat.reshape(*batch, len(self.expected), -1)
        lines = unit(self._heights(figures, self.places))
        inside = lines @ self.basis.T
        mixing = np.concatenate([np.broadcast_to(self.fixed, batch + self.fixed.shape), inside], -2)
        gram = mixing @ mixing.swapaxes(-1, -2) + 1e-9 * np.eye(len(self.basis))
        maps = np.linalg.solve(gram, mixing) @ self.scores
        parts = [
            (lines - inside @ self.basis) / _SHAPE_ERROR,
            (figures[..., :5] @ _TRAITS.T - self.expected) / self.spread,
            share_below_zero(maps) / _NEGATIVE,
        ]
        if self.vibration is not None:
            tail = self._heights(figures, figures[..., :1] - self.vibration * np.array([1, 2]))
            parts += [
                (figures[..., 5] - _SHOULDER[0]) / _SHOULDER[1],
                np.minimum(tail - _TAIL, 0) / _TAIL_SPREAD,
            ]
        return np.concatenate([part.reshape(*batch, -1) for part in parts], -1)

    def jacobian(self, flat: Array) -> Array:
        moved = self.residuals(flat + _STEP * np.eye(len(flat) + 1, len(flat), -1))
        return np.asarray((moved[1:] - moved[0]).T / _STEP)
