"""The fit's initial estimate: the baseline, and a free-form phase from the burst (Mertz's method).

The coarsest patterns share a few *complex* spectra, which are fitted to their readings near the
burst. That fills each pattern's gaps from the others and from the band limit, where a Fourier
transform would take them for zeros. Light is never negative, so the angle of the all-on pattern's
spectrum is the instrument's phase. An inverted detector is then only a phase of π.

L. Mertz, "Auxiliary computation for Fourier spectrometry", Infrared Physics 7, 1967.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import kron

from ..core.arrays import Array
from ..core.bases import band_angles, waves
from ..instrument.burst import medians
from ..instrument.defects import Defect
from ..instrument.defects.backlash import Backlash, SweepPhase
from ..instrument.defects.dark import Dark
from ..instrument.defects.drift import Drift
from ..instrument.defects.level import Level
from ..instrument.defects.phase import delay_of, phase_curves
from ..instrument.detectors import DETECTOR_KINDS
from ..instrument.masks import MASKS
from ..instrument.model import Instrument
from ..instrument.signal import lit_bands
from ..subspace.fit import fit_subspace
from ..subspace.spectra import Atoms
from .noise import SLACK, rough_fringes, rough_spread
from .sample import FIRST_ROUNDS, wavelets
from .scan import Scan, averaged

# The burst is fitted for the patterns of this side, up to this many steps from its middle.
_SIDE, _WINDOW = 4, 64


class InitialEstimate(NamedTuple):
    """The initial estimate: all-on's spectrum and phase, the sweeps' differences, the baseline."""

    light: Array
    phase: Array
    sweeps: list[Defect]
    baseline: list[Defect]


def baseline(
    scan: Scan, instrument: Instrument, has_level: bool, centre: float
) -> tuple[float, float, float]:
    """The dark offset, all-on's constant level in mid-scan, and the slope of its logarithm.

    Far from the burst a fine signed pattern reads about 0, and a 0/1 mask half of what all-on does.
    """
    distance = np.abs(scan.position - centre)
    far = distance >= np.quantile(distance, 0.25)
    all_on, fine = far & (scan.pattern == 0), far & (scan.level >= max(scan.level[-1] - 1, 2))
    if not (has_level and all_on.sum() > 1):
        return float(np.median(scan.value[far])) * (not has_level), 0.0, 0.0
    # A line through the medians of the first and the second half, which no spike can move.
    time, value = scan.time[all_on], scan.value[all_on]
    later = np.arange(len(time)) >= len(time) / 2
    times, values = (medians(1 * later, x[np.argsort(time)]) for x in (time, value))
    slope = np.diff(values)[0] / np.diff(times)[0] if np.ptp(times) > 0.1 else 0.0
    middle, dark = values.mean() - slope * times.mean(), 0.0
    if fine.any():
        masks = MASKS[instrument.patterns].combined
        share = masks[0] / masks.sum()
        others = (scan.value - share * (middle + slope * scan.time))[fine] / (1 - share)
        error = np.median(np.abs(others - np.median(others)))
        dark = float(np.median(others)) * bool(abs(np.median(others)) > error)
    level = middle - dark
    return dark, float(level), float(slope / level if abs(slope) < abs(level) else 0)


def burst_spectrum(scan: Scan, bands: int, centre: float) -> Array:
    """The all-on pattern's complex spectrum, with the OPD counted from 0."""
    reach = min(_WINDOW, bands)
    near = scan.select((scan.pattern < _SIDE**2) & (np.abs(scan.position - centre) < reach))
    near = averaged(replace(near, side=min(near.side, _SIDE)), 1)
    value, position = rough_fringes(near, near.value), near.stops.position - centre
    spread, trusted = rough_spread(near, value, centre)

    rows, scale, envelope = wavelets(reach, _SIDE)
    wave = rows @ waves(position, reach)
    levels = np.vander(position / reach, 2).T / np.sqrt(2 * reach)
    half = Atoms.of(
        np.vstack([wave.real, levels[:1]]), np.append(scale, -1), np.append(envelope, envelope[0])
    )
    table = np.vstack([half.folded, wave.imag, levels[1:]])
    nearby = kron(np.ones((2, 2)), half.nearby, "csr")
    both = Atoms(table, table.T, table**2, nearby, np.tile(half.envelope, 2))
    slots = near.slots(value, trusted / spread, centre)
    subspace = fit_subspace(slots, both, ((_SIDE, FIRST_ROUNDS),))
    own = subspace.images(slots).mean[:, near.pattern[0]] @ subspace.spectra.coefficients
    real, imaginary = own.reshape(2, -1)[:, :-1] @ rows

    # Mertz's window is the same on both sides, so the shorter side sets its width.
    width = np.clip(min(-position[0], position[-1]) + 1, 2, reach)
    samples = np.arange(1 - reach, reach)
    window = np.cos(np.pi / 2 * (samples / width).clip(-1, 1))
    fringes = ((real - 1j * imaginary) @ waves(samples, reach)).real
    return np.asarray(waves(samples + centre, bands).conj() @ (window * fringes))


def smooth_phase(spectrum: Array, centre: float) -> Array:
    """A smooth curve through the angles of the lit bands."""
    light, angles = np.abs(spectrum), band_angles(len(spectrum))
    # The plain delay that fits best leaves the least to unwrap. A narrow line looks much the same
    # half a fringe on and upside down, and then upright is likelier.
    trials = centre + np.arange(-8, 8, 1 / 16)
    match = ((spectrum * light) @ waves(trials, len(light))).real
    best = np.argmax(np.maximum(match, -(1 - SLACK) * match))
    plain = np.pi * (match[best] < 0) - angles * trials[best]
    lit = lit_bands(light**2)
    rest = np.unwrap(np.angle(spectrum * np.exp(-1j * plain))[lit])
    rest -= 2 * np.pi * np.round(np.average(rest, weights=light[lit] ** 2) / (2 * np.pi))
    curves, phase = np.vstack([angles, phase_curves(light)]), plain.copy()
    weight, miss = light / (SLACK * light.max()), np.zeros(len(light))
    miss[lit], first = rest, weight * lit
    for emphasis in (first, weight * lit_bands(light)):  # The dim bands follow the bright ones.
        design = curves * emphasis
        normal = design @ design.T + np.eye(len(curves))
        phase = plain + np.linalg.solve(normal, design @ (emphasis * miss)) @ curves
        miss = phase - plain + np.angle(spectrum * np.exp(-1j * phase))
    return np.asarray(phase)


def _sweeps(scan: Scan, centre: float) -> list[Scan]:
    """The readings of each direction, if the mirror sweeps across the burst in both."""
    own = scan.select(scan.pattern == scan.pattern[0])
    backward = own.stops.backward[own.stop][np.argsort(own.time)]
    near = np.bincount(own.stops.backward[np.abs(own.stops.position - centre) < _SIDE], minlength=2)
    if near.min() < _SIDE or np.mean(np.diff(backward) != 0) > 1 / _SIDE:
        return [scan]
    return [scan.select(scan.stops.backward[scan.stop] == way) for way in (0, 1)]


def initial_estimate(
    scan: Scan, instrument: Instrument, unit: float, has_level: bool, centre: float
) -> InitialEstimate:
    """Estimate the baseline and the Mertz phase. `unit` is one unit of the scan in raw readings."""
    dark, level, slope = baseline(scan, instrument, has_level, centre)
    steady = replace(scan, value=(scan.value - dark) * np.exp(-slope * scan.time))
    spectra = [burst_spectrum(part, instrument.bands, centre) for part in _sweeps(steady, centre)]
    light, phase = np.abs(spectra[0]), smooth_phase(spectra[0], centre)
    optics: list[Defect] = []
    if len(spectra) == 2:
        apart = smooth_phase(spectra[0] * spectra[1].conj() / light, 0.0)
        delay = delay_of(apart, light)
        rest = apart + band_angles(len(light)) * delay
        rest -= 2 * np.pi * (turns := np.round(np.average(rest, weights=light**2) / (2 * np.pi)))
        optics, phase = (
            [Backlash(np.array([delay])), SweepPhase(rest)],
            phase - apart / 2 + np.pi * turns,
        )
    # The window has lost little of the burst, which is the sum of the spectrum.
    burst = np.sum(light * lit_bands(light)) / np.sqrt(len(light))
    further = (
        level / burst - DETECTOR_KINDS[instrument.detector].level if has_level and level else 0
    )
    masks = MASKS[instrument.patterns].count
    rest_of_it = [
        Dark.of(dark * unit, masks),
        Level(np.array([further])),
        Drift(np.array([slope / 2])),
    ]
    return InitialEstimate(light, phase, optics, rest_of_it)
