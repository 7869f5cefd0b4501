"""A first phase and first spectra, read off the burst of the coarsest patterns.

Each pattern gets a free complex spectrum, by Gaussian-process regression on its readings near the
burst. Unlike a Fourier transform, that does not take unmeasured samples for zeros. Light is never
negative, so the angle of the all-on pattern's spectrum is the instrument's phase.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import gaussian_filter1d, median_filter

from ..core.arrays import Array
from .instrument import band_angles, waves
from .scan import Scan
from .spectra import slow_bands

_PATTERNS = 16
# Steps on either side of the burst. A smooth phase needs no finer resolution than this gives.
_WINDOW = 64
_MOST_BANDS = 128
# A burst with fewer steps than this on one side shows its phase poorly.
_BURST_WIDTH = 12
# The share of the fringes that this fit is not asked to explain: drift, jitter and the like.
_SLACK = 0.04
_ROUNDS, _PATTERNS_THAT_TEACH = 6, 4
# A reading this many times its neighbours' typical size is left out for now, as a likely spike.
_SPIKE = 9.0


class Burst(NamedTuple):
    """`spectra` are complex, `(patterns, bands)`, and refer to OPD position 0.

    `drift` is the change of the all-on level over the scan, as a share of it.
    """

    centre: float
    spectra: Array
    levels: Array
    drift: float
    one_sided: bool
    suspect: Array

    @property
    def all_on(self) -> Array:
        """The spectrum of the all-on pattern, or of the coarsest that was measured."""
        return np.asarray(self.spectra[np.argmax(self.spectra.any(axis=1))])


def find_burst(scan: Scan, has_level: bool, dark: float) -> Burst:
    """`suspect` marks the readings of `scan` that look like spikes."""
    levels, traces, suspect = np.zeros(_PATTERNS), [], np.zeros(len(scan), bool)
    edges, drift = np.searchsorted(scan.pattern, np.arange(_PATTERNS + 1)), 0.0
    for pattern in range(_PATTERNS):
        own = scan.select(slice(*edges[pattern : pattern + 2]))
        if len(own) == 0:
            continue
        first, which, counts = np.unique(own.stop, True, True, True)[1:]
        # The median of a stop's repeats, which no single spike can move.
        ordered = own.value[np.lexsort((own.value, which))]
        value = (ordered[first + counts // 2] + ordered[first + (counts - 1) // 2]) / 2 - dark
        position, line = own.position[first], np.zeros(2)
        if has_level:
            line = _baseline(own.time[first], value)
        value = value - np.polyval(line, own.time[first])
        levels[pattern] = line[-1]
        if pattern == 0 and abs(line[0]) < abs(line[1]) > np.abs(value).max() / 2:
            drift = float(line[0] / line[1])
        usual = median_filter(np.abs(value), 7, mode="mirror") + np.sqrt(own.variance[first])
        wild = np.abs(value) > _SPIKE * usual
        traces.append((pattern, position, value, own.variance[first] / counts, wild))
    centre = _centre(scan, traces)
    near = []
    for pattern, position, value, variance, wild in traces:
        # A burst as sharp as white light's also stands out from its neighbours.
        wild &= np.abs(position - centre) > 2
        at = slice(*edges[pattern : pattern + 2])
        suspect[at] = np.isin(scan.position[at], position[wild])
        kept = np.flatnonzero(~wild & (np.abs(position - centre) <= _WINDOW))
        kept = kept[:: len(kept) // (3 * _WINDOW) + 1]
        if len(kept) and value[kept].any():
            near.append((pattern, position[kept] - centre, value[kept], variance[kept]))
    spectra = np.zeros((_PATTERNS, scan.bands), complex)
    for pattern, spectrum in _complex_spectra(near, scan.bands).items():
        spectra[pattern] = spectrum * np.exp(-1j * band_angles(scan.bands) * centre)
    spectra[:, : has_level * slow_bands(np.linalg.norm(spectra, axis=0))] = 0
    one_sided = min(centre - scan.stops[0], scan.stops[-1] - centre) < _BURST_WIDTH
    return Burst(centre, spectra, levels, drift, bool(one_sided), suspect)


def _baseline(time: Array, value: Array) -> Array:
    """A line through the level, fitted to the half of the samples that lie nearest to it."""
    line = np.array([0.0, np.median(value)])
    for _ in range(4 * (len(value) >= 24 and np.ptp(time) > 0.2)):
        miss = np.abs(value - np.polyval(line, time))
        kept = miss <= np.median(miss)
        design = np.stack([time[kept], np.ones(kept.sum())], axis=1)
        line = np.linalg.lstsq(design, value[kept])[0]
    return line


def _centre(scan: Scan, traces: list[tuple[int, Array, Array, Array, Array]]) -> float:
    """The stop with the strongest fringes, in the stretch of the scan with the most power."""
    low = np.floor(scan.stops[0])
    size = int(scan.stops[-1] - low) + 2
    power, seen, peak = np.zeros((3, size))
    for _, position, value, _, wild in traces:
        cell = np.round(position - low).astype(np.int64)
        power += np.bincount(cell[~wild], value[~wild] ** 2, size)
        seen += np.bincount(cell[~wild], minlength=size) * np.mean(value[~wild] ** 2)
        np.maximum.at(peak, cell, np.abs(value))
    smooth = gaussian_filter1d(power, 2) / (gaussian_filter1d(seen, 2) + 0.05 * seen.max() + 1e-300)
    around = np.abs(np.arange(size) - smooth.argmax()) <= 4
    return float(low + np.argmax(peak * around))


def _complex_spectra(traces: list[tuple[int, Array, Array, Array]], bands: int) -> dict[int, Array]:
    """The patterns share one envelope over the bands, which is learned by MacKay's update."""
    coarse = min(bands, _MOST_BANDS)
    designs = []
    for _, position, value, variance in traces:
        wave = waves(position, coarse).T / np.sqrt(1 + (position[:, None] / 12) ** 2)
        slack = _SLACK**2 * gaussian_filter1d(value**2, 2)
        designs.append((wave, value, variance + slack, np.sum(value**2)))
    envelope = np.full(coarse, 1 / coarse)

    def solve(wave: Array, value: Array, noise: Array, size: float) -> tuple[Array, Array]:
        parts = np.hstack([wave.real, wave.imag])
        kernel = (parts * np.tile(size * envelope, 2)) @ parts.T + np.diag(noise + 1e-12 * size)
        factor = cho_factor(kernel, check_finite=False)
        solved = cho_solve(factor, np.column_stack([parts, value]), check_finite=False)
        return solved[:, -1], size * np.sum(parts * solved[:, :-1], axis=0).reshape(2, -1).sum(0)

    teachers = sorted(designs, key=lambda design: -design[3])[:_PATTERNS_THAT_TEACH]
    for _ in range(_ROUNDS * bool(teachers)):
        found, expected = np.zeros((2, coarse))
        for design in teachers:
            weights, reach = solve(*design)
            found += design[3] * np.abs(weights @ design[0]) ** 2
            expected += reach
        change = gaussian_filter1d(envelope * found, 0.7) / gaussian_filter1d(expected, 0.7)
        envelope = np.maximum(change, 1e-9 * change.max())

    # The fitted interferogram is known at every sample, so a plain transform now suffices.
    samples = np.arange(-min(_WINDOW, bands - 1), min(_WINDOW, bands - 1) + 1.0)
    taper = np.cos(np.pi * samples / (2 * samples[-1] + 2)) ** 0.5 / np.sqrt(
        1 + (samples / 12) ** 2
    )
    dense, back = waves(samples, coarse).T, waves(samples, bands).conj()
    spectra = {}
    for (pattern, *_), design in zip(traces, designs, strict=True):
        amplitudes = design[3] * envelope * (solve(*design)[0] @ design[0]).conj()
        spectra[pattern] = back @ ((dense @ amplitudes).real * taper)
    return spectra


def less_phase(burst: Burst, phase: Array) -> Burst:
    """The burst as it would be without a phase that is already known."""
    centre = burst.centre - group_delay(phase, np.abs(burst.all_on))
    return burst._replace(centre=centre, spectra=burst.spectra * np.exp(-1j * phase))


def group_delay(phase: Array, spectrum: Array) -> float:
    """Where this phase puts the burst of this spectrum, in steps."""
    slope = np.gradient(phase, band_angles(len(phase)))
    return float(-slope @ spectrum**2 / (np.sum(spectrum**2) + 1e-300))


def pure_delay(burst: Burst) -> float:
    """The ZPD that alone explains the all-on phase best, with the burst pointing either way."""
    spectrum, angles = burst.all_on, band_angles(burst.spectra.shape[1])
    trials = burst.centre + np.arange(-6, 6, 0.02)
    match = ((spectrum * np.abs(spectrum)) @ waves(trials, len(angles))).real
    # A narrow line looks much the same half a fringe on, and upside down. Upright is likelier.
    return float(trials[np.argmax(np.maximum(match, -0.97 * match))])


def smooth_phase(burst: Burst, basis: Array) -> Array:
    """The weights of `basis` that explain the all-on phase best.

    Rows 0 to 2 of `basis` are the delay, the constant and the quadratic. Those are searched on a
    grid, which needs no unwrapping across dark bands. Newton's method then adds the rest.
    """
    spectrum = burst.all_on
    weighted = spectrum * np.abs(spectrum) / np.sum(np.abs(spectrum) ** 2)
    delays, curves = burst.centre + np.arange(-10, 10, 0.125), np.arange(-5, 5.1, 0.25)
    match = (weighted * np.exp(-1j * np.outer(curves, basis[2]))) @ waves(delays, len(spectrum))
    curve, delay = np.unravel_index(np.argmax(np.abs(match)), match.shape)
    weights, spread = np.zeros(len(basis)), np.array([20, 20, 2] + [0.7] * (len(basis) - 3))
    weights[:3] = delays[delay], np.angle(match[curve, delay]), curves[curve]
    # The phase of the brightest bands is taken to be good to a few hundredths of a radian.
    precision, centre = np.abs(weighted) / 0.02**2, weights * (np.arange(len(basis)) < 2)
    for _ in range(5):
        miss = np.angle(spectrum * np.exp(-1j * weights @ basis))
        trust = precision / (1 + (miss / 0.7) ** 2)
        normal = (basis * trust) @ basis.T + np.diag(spread**-2.0)
        weights += np.linalg.solve(normal, basis @ (trust * miss) - (weights - centre) / spread**2)
    # Half a turn is a change of polarity, which the spectra's own sign takes up.
    weights[1] = (weights[1] + np.pi / 2) % np.pi - np.pi / 2
    return weights
