"""The few numbers that describe the smooth defects, and the choice of those that have evidence."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import eigh

from ..core.arrays import Array
from .instrument import GAIN_DEGREE, Fringes, Instrument, band_angles, gain_basis
from .scan import Scan

_PHASE_DEGREE = 8
# Where each kind of term lies in the vector of all terms. The delay is the ZPD.
DELAY, CONSTANT = 0, 1
PHASE = slice(0, _PHASE_DEGREE + 1)
# A smooth position error is a sum of this many ramps. Only the half that is the same at `+k` and
# `−k` is fitted, since the other half looks like a change of the spectra.
_RAMPS = 24
WARP = slice(PHASE.stop, PHASE.stop + _RAMPS)
GAIN = slice(WARP.stop, WARP.stop + GAIN_DEGREE + 1)
DARK = GAIN.stop
# Dyes that bleach at different rates are described in two ways: by a rate that steps up or down at
# each of these many wavelengths, and by any mixing over time among these many of the spectra.
_EDGES, _MIXED = 48, 4
BY_WAVELENGTH = slice(DARK + 1, DARK + 1 + _EDGES)
BY_DYE = slice(BY_WAVELENGTH.stop, BY_WAVELENGTH.stop + _MIXED**2)
FADING = slice(BY_WAVELENGTH.start, BY_DYE.stop)

# A defect is kept if it lowers χ² by the first figure, and by the second for each further term.
# What is in use gets the third as a head start, so that the choice does not flip between rounds.
_FIRST_TERM, _FURTHER_TERM, _IN_USE = 18.0, 7.0, 4.0
# Prior standard deviations: of the ZPD in steps, of a phase term in radians, of a log gain.
_SPREAD_DELAY, _SPREAD_PHASE, _SPREAD_GAIN = 20.0, 4.0, 0.3
_SPREAD_RAMP, _SPREAD_EDGE, _SPREAD_MIXING = 0.15, 0.06, 0.2
_SPREAD_CURVE = 0.06
# A shape of the gain is fitted only if this share of it shows between readings that should agree.
# The first figure is for a slope, and the second for a curve.
_LEAST_VISIBLE = (0.03, 0.2)


def phase_basis(light: Array) -> Array:
    """Rows `−ω`, 1, `u²`, `u³`, ..., where `u` is 0 at the mean of `light` and 1 at two sigmas.

    Beyond the lit bands the powers level off, and the higher ones are scaled to end at 1.
    """
    angles = band_angles(len(light))
    light = light * (light > 0.03 * light.max()) if light.any() else light + 1
    share = light / light.sum()
    mean = share @ angles
    width = 2 * max(np.sqrt(share @ (angles - mean) ** 2), 0.02)
    lit = angles[light > 0]
    u = (np.clip(angles, lit[0] - width / 2, lit[-1] + width / 2) - mean) / width
    higher = (u / max(np.abs(u).max(), 1)) ** np.arange(3, _PHASE_DEGREE + 1)[:, None]
    return np.vstack([-angles, np.ones_like(u), u**2, higher])


def ramps(stops: Array) -> Array:
    """`(ramps, stops)`, for stops counted from the burst. They are 0 if one side is short."""
    reach = min(-stops[0], stops[-1])
    steps = np.abs(stops) / max(reach, 1) * _RAMPS - np.arange(_RAMPS)[:, None]
    return np.asarray(np.clip(steps, 0, 1) * (reach >= 2 * _RAMPS))


def visible_gains(scan: Scan, power: Array, zpd: float, has_level: bool) -> Array:
    """Which shapes of `gain_basis` this scan can tell from a change of the cube.

    A gain that is the same at `+k` and `−k` looks like a broader spectrum. It shows only among
    repeats, or in a constant level. `power` is each reading's squared signal over its noise.
    """
    shapes = gain_basis(scan.time, scan.position, scan.bands)
    distance = np.round(np.abs(scan.position - zpd) * (not has_level)).astype(np.int64)

    def scatter(group: Array, weight: Array) -> Array:
        group = np.unique(group, return_inverse=True)[1]
        means = np.stack([np.bincount(group, weight * shape) for shape in shapes.T], axis=1)
        centred = shapes - (means / (np.bincount(group, weight) + 1e-300)[:, None])[group]
        return np.asarray((centred.T * weight) @ centred)

    seen = scatter(scan.pattern * (distance.max() + 1) + distance, power)
    whole = scatter(scan.pattern, power)
    # Where the patterns take turns, each sees so short a time that only a slope can be told.
    even = np.ones(len(scan))
    in_turns = scatter(scan.pattern, even)[1, 1] < 0.5 * scatter(0 * scan.pattern, even)[1, 1]
    visible = np.zeros(GAIN_DEGREE + 1, bool)
    for shape in (1, 0, *(() if in_turns else range(2, GAIN_DEGREE + 1))):
        visible[shape] = True
        at = np.ix_(visible, visible)
        guard = (1e-9 * np.trace(whole) + 1e-300) * np.eye(visible.sum())
        visible[shape] = (
            eigh(seen[at], whole[at] + guard, eigvals_only=True)[0] > (_LEAST_VISIBLE[shape > 1])
        )
    return visible


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    """The terms' `weights`, which are 0 unless `chosen`, and what each of them multiplies.

    Attributes:
        known_phase, known_dark: What is not fitted. The terms add to it.
        allowed: Which terms the scan could show at all.
        spread: Each term's prior standard deviation.
        edges: Steps over the bands, each with a bleaching rate of its own.
        level_per_band: What the light in a band adds to the constant level, which fades with it.
        span: Orthonormal spectra. Any mixing among them over time is a bleaching of dyes.
    """

    known_phase: Array
    known_dark: float = 0.0
    warps: Array
    phases: Array
    weights: Array
    chosen: Array
    allowed: Array
    spread: Array
    edges: Array
    span: Array
    level_per_band: float = 0.0

    @classmethod
    def of(cls, known_phase: Array, phases: Array, warps: Array, largest_reading: float) -> Self:
        spread = np.full(FADING.stop, _SPREAD_PHASE)
        spread[DELAY], spread[GAIN], spread[DARK] = _SPREAD_DELAY, _SPREAD_GAIN, largest_reading
        spread[BY_WAVELENGTH], spread[BY_DYE] = _SPREAD_EDGE, _SPREAD_MIXING
        spread[WARP] = _SPREAD_RAMP
        spread[GAIN.start + 2 : GAIN.stop] = _SPREAD_CURVE / np.arange(2, GAIN_DEGREE + 1)
        spread[BY_DYE.start] = 1e-9  # The brightest spectrum's own rate is the common gain.
        entries = phases.shape[1] + 1
        return cls(
            known_phase=known_phase,
            phases=phases,
            warps=warps,
            weights=np.zeros(FADING.stop),
            chosen=np.zeros(FADING.stop, bool),
            allowed=np.arange(FADING.stop) < FADING.start,
            spread=spread,
            edges=np.zeros((_EDGES, entries - 1)),
            span=np.zeros((_MIXED, entries)),
        )

    def set(self, at: int | slice, values: Array | float) -> Self:
        weights, chosen = self.weights.copy(), self.chosen.copy()
        weights[at] = values
        chosen[at] = weights[at] != 0
        return replace(self, weights=weights, chosen=chosen)

    def allow(self, at: int | slice, allowed: Array | np.bool | bool) -> Self:
        flags = self.allowed.copy()
        flags[at] = allowed
        return replace(self, allowed=flags)

    def centred_on(self, light: Array) -> Self:
        """The same phase over the bands that `light` shows, in a basis laid out for them."""
        phases, used = phase_basis(light), np.flatnonzero(self.chosen[PHASE])
        phase, weights = self.weights[PHASE] @ self.phases, self.weights.copy()
        weights[used] = np.linalg.lstsq((phases[used] * light).T, phase * light)[0]
        return replace(self, phases=phases, weights=weights)

    def fading_anew(self, spectra: Array, all_on: Array) -> Self:
        """With the fading terms at 0, and laid out for these spectra."""
        light = np.abs(all_on[:-1])
        filled = np.cumsum(light**0.25 * (light > 0.02 * light.max()))
        edges = (filled > filled[-1] * np.arange(1, _EDGES + 1)[:, None] / (_EDGES + 1)) * 1.0
        edges -= (edges @ light / light.sum())[:, None]
        span = np.zeros_like(self.span)
        span[: len(spectra)] = np.linalg.qr(spectra[:_MIXED].T)[0].T
        ratio = all_on[-1] * np.sign(all_on[:-1].sum()) / light.sum()
        weights = np.where(np.arange(FADING.stop) < FADING.start, self.weights, 0)
        return replace(self, weights=weights, edges=edges, span=span, level_per_band=ratio)

    @property
    def warp(self) -> Array:
        """The smooth position error of each stop."""
        return np.asarray(self.weights[WARP] @ self.warps)

    def instrument(self, jitter: Array, fades_with_opd: bool) -> Instrument:
        """`jitter` is each stop's own position error and flutter, as `(stops, 2)`."""
        fading = None
        if self.chosen[FADING].any():
            rates = self.weights[BY_WAVELENGTH] @ self.edges
            fading = np.diag(np.append(rates, 0))
            fading[:-1, -1] = self.level_per_band * rates
            fading += self.span.T @ self.weights[BY_DYE].reshape(_MIXED, -1) @ self.span
        return Instrument(
            shift=jitter[:, 0] + self.warp,
            flutter=jitter[:, 1],
            fades_with_opd=fades_with_opd,
            phase=self.known_phase + self.weights[PHASE] @ self.phases,
            gain=self.weights[GAIN],
            dark=self.known_dark + float(self.weights[DARK]),
            fading=fading,
        )

    def optical_shapes(self, fringes: Fringes, spectra: Array) -> Array:
        """How each phase term and ramp changes the interferograms, as `(stops, rank, terms)`."""
        turned = (spectra[:, None, :-1] * self.phases).reshape(-1, len(fringes.sine))
        phase = -(fringes.sine.T @ turned.T).reshape(-1, len(spectra), PHASE.stop)
        return np.dstack([phase, fringes.slope(spectra).T[..., None] * self.warps.T[:, None]])

    def fading_shapes(self, fringes: Fringes, spectra: Array) -> Array:
        """The same for each fading term, over a unit of time."""
        by_dye = np.einsum("ra,cb->racb", spectra @ self.span.T, self.span)
        by_band = spectra[:, None, :-1] * self.edges
        by_band = np.dstack([by_band, self.level_per_band * by_band.sum(axis=2)])
        changes = np.hstack([by_band, by_dye.reshape(len(spectra), _MIXED**2, -1)])
        return fringes.of(changes.reshape(-1, spectra.shape[1])).T.reshape(-1, *changes.shape[:2])

    def _models(self, fades: bool) -> Iterator[tuple[slice, list[tuple[Array, int]]]]:
        """For each defect, which of its terms each model has, and how many it is charged for."""
        for at in (BY_DYE, BY_WAVELENGTH) * fades + (WARP,) * bool(self.allowed[WARP].all()):
            yield at, [(np.full(at.stop - at.start, bool(on)), on) for on in (0, 1)]
        phases, gains = np.tri(PHASE.stop + 1, PHASE.stop, -1), np.tri(GAIN_DEGREE + 1)
        gains = np.vstack([gains * (np.arange(GAIN_DEGREE + 1) > 0), gains])
        for at, models in ((GAIN, gains), (PHASE, phases), (slice(DARK, DARK + 1), [[0], [1]])):
            distinct = np.unique(np.array(models, bool) & self.allowed[at], axis=0)
            yield at, [(model, int(model.sum())) for model in distinct]

    def chosen_by_evidence(self, normal: Array, moment: Array) -> Self:
        """From the normal equations of the terms, with all else eliminated.

        Each defect in turn takes the best of its models, from none to the most detailed.
        """
        spread = self.spread[: len(normal)]
        normal, moment = normal * np.outer(spread, spread) + np.eye(len(normal)), moment * spread

        single = np.ones(len(normal), bool)
        single[WARP] = single[FADING] = False

        def gain(chosen: Array) -> float:
            """The drop in χ². Terms that come as a group pay for their number by Occam's rule."""
            part = normal[np.ix_(chosen, chosen)]
            drop = moment[chosen] @ np.linalg.solve(part, moment[chosen])
            if (chosen & ~single).any():
                others = normal[np.ix_(chosen & single, chosen & single)]
                drop -= np.linalg.slogdet(part)[1] - np.linalg.slogdet(others)[1]
            return float(drop)

        now = (self.chosen & self.allowed)[: len(normal)]
        chosen = now.copy()
        for at, models in 2 * list(self._models(len(normal) > FADING.start)):
            scores = []
            for model, terms in models:
                chosen[at] = model
                price = terms and _FIRST_TERM + _FURTHER_TERM * (terms - 1)
                price += _FIRST_TERM * (at == GAIN and model[0] and terms > 1)  # Two clocks.
                # Colours that fade at different rates have a mean rate too.
                price *= not (at == GAIN and terms == 1 and model[1] and chosen[FADING].any())
                scores.append(gain(chosen) - price + _IN_USE * np.array_equal(model, now[at]))
            chosen[at] = models[int(np.argmax(scores))][0]
        weights, used = np.zeros(FADING.stop), np.flatnonzero(chosen)
        weights[used] = np.linalg.solve(normal[np.ix_(used, used)], moment[used]) * spread[used]
        return replace(self, weights=weights, chosen=np.isin(np.arange(FADING.stop), used))
