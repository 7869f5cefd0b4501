"""The search for the instrument: which readings to fit, where to start, and when to stop."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from .fit import PROVED, Fit
from .scan import Scan
from .start import Burst, find_burst, less_phase, pure_delay, smooth_phase
from .terms import DARK, DELAY, GAIN, PHASE, WARP, Terms, phase_basis, ramps

# The fit takes at most this many repeats of a slot, this many readings and this many patterns.
_MOST_REPEATS, _MOST_READINGS, _MOST_PATTERNS = 3, 10_000, 512
# Under 0/1 masks it also takes this many readings of finer patterns.
_FINE_READINGS = 4000
_TRIAL_ROUNDS, _MOST_ROUNDS = 3, 18
# The last round gives way to an earlier one whose cost was lower by this much.
_SETBACK = 0.05


class Freedom(NamedTuple):
    """What the fit may find. `optics` covers ZPD, phase, position errors and drift.

    `phase` is that of a saved calibration, or None.
    """

    level: bool
    optics: bool
    dark: bool
    polarity: bool
    phase: Array | None


def fit_instrument(whole: Scan, freedom: Freedom) -> Fit:
    """Try the likely phases, and carry the best of them through."""
    scan = _brightest(whole)
    dark = _first_dark(whole, freedom.level) if freedom.dark else 0.0
    burst = find_burst(scan, freedom.level, dark)
    starts = _starts(scan, freedom, burst, dark)
    fits = [Fit.starting_at(scan, burst, terms, freedom.level) for terms in starts]
    for fit in fits * _TRIAL_ROUNDS * (len(fits) > 1):
        fit.advance()
    fit, earlier, settled = min(fits, key=lambda fit: fit.cost), [], False
    while not settled and fit.rounds < _MOST_ROUNDS:
        before = copy(fit)
        settled = fit.advance() and fit.rounds > PROVED
        if before.rounds >= PROVED:  # A round's cost is that of the state that it starts from.
            earlier.append((fit.cost, before))
    fit.refit()
    cost, best = min(earlier, key=lambda entry: entry[0])
    if cost < fit.cost - _SETBACK:
        best.refit()
        return best
    return fit


def _brightest(whole: Scan) -> Scan:
    """The part of a scan that the fit looks at."""
    scan = _thinned(whole.before(_MOST_PATTERNS))
    if len(scan) > _MOST_READINGS:
        scan = scan.before(max(scan.pattern[_MOST_READINGS], 16))
    if not whole.binary:
        return scan
    # Every mask lets the all-on fringes through, so the gain must be right throughout the scan.
    rest = whole.select(whole.pattern >= scan.patterns)
    patterns = np.unique(rest.pattern)
    spacing = max(len(rest) // _FINE_READINGS, len(patterns) // _MOST_PATTERNS) | 1
    fine = _thinned(rest.select(np.isin(rest.pattern, patterns[::spacing])))
    renumbered = scan.patterns + np.unique(fine.pattern, return_inverse=True)[1]
    return scan.joined(replace(fine, pattern=renumbered))


def _thinned(scan: Scan) -> Scan:
    """Repeats are thinned evenly, so that they still span their time."""
    first, which, counts = np.unique(scan.pattern * len(scan.stops) + scan.stop, True, True, True)[
        1:
    ]
    spacing = -(-counts // _MOST_REPEATS)
    return scan.select((np.arange(len(scan)) - first[which]) % spacing[which] == 0)


def _first_dark(scan: Scan, has_level: bool) -> float:
    """Far from ZPD a signed pattern reads about 0, and a 0/1 mask half of what all-on does."""
    far = np.abs(scan.position) >= np.median(np.abs(scan.position))
    finest = far & (scan.level >= max(scan.level[-1], 1))
    if not has_level or not finest.any():
        return float(np.median(scan.value[far]))
    others, all_on = scan.value[finest], scan.value[far & (scan.pattern == 0)]
    dark = np.median(others)
    error = np.median(np.abs(others - dark)) / np.sqrt(len(np.unique(scan.pattern[finest])))
    if scan.binary and len(all_on):
        dark, error = (
            2 * dark - np.median(all_on),
            2 * error + np.median(np.abs(all_on - np.median(all_on))),
        )
    return float(dark) if abs(dark) > 12 * error else 0.0


def _starts(scan: Scan, freedom: Freedom, burst: Burst, dark: float) -> list[Terms]:
    light = np.abs(burst.all_on)
    known = np.zeros(scan.bands) if freedom.phase is None else freedom.phase
    warps = ramps(scan.stops - burst.centre)
    terms = Terms.of(known, phase_basis(light), warps, np.abs(scan.value).max())
    terms = terms.allow(slice(DARK), freedom.optics).allow(WARP, False)
    # Under constant levels a dark offset does no harm, and only the finest patterns show it.
    terms = replace(terms, known_dark=dark) if freedom.level else terms.set(DARK, dark)
    terms = terms.allow(DARK, freedom.dark and not freedom.level)
    if not freedom.optics:
        return [terms]
    terms, rest = terms.set(GAIN.start + 1, burst.drift / 2), less_phase(burst, known)
    starts = [
        terms.set(DELAY, pure_delay(rest)),
        terms.set(PHASE, smooth_phase(rest, terms.phases)),
    ]
    if burst.one_sided or freedom.phase is not None:
        starts.insert(0, terms)
    distinct: list[Terms] = []
    for start in starts:
        turns = [(start.weights - other.weights)[PHASE] @ start.phases for other in distinct]
        if all(abs(light**2 @ np.cos(turn)) < 0.995 * np.sum(light**2) for turn in turns):
            distinct.append(start)
    return distinct
