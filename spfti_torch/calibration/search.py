"""The search for the best-fitting instrument, from the Mertz estimate of `start`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.variances import EVIDENCE
from ..instrument.defects import Defect, kinds
from ..instrument.defects.phase import Polarity, as_defects, total_phase
from ..instrument.model import Instrument, response_of, with_defects
from ..instrument.signal import Signal
from .fit import Fit
from .noise import rough_fringes, rough_spread
from .sample import first_sample
from .scan import Scan
from .start import InitialEstimate, initial_estimate

_MOST_ROUNDS = 16
# The Mertz phase is trusted if all-on has most of its samples this near to the burst.
_BURST = 8
# The basic fit caps all-on's assumed misfit at this share of its fringes. That pattern has few of
# the readings and most of the light, so the likelihood alone may give it up for the others.
_ALL_ON_CAP = 0.01


def fits(
    scan: Scan,
    known: Instrument,
    unit: float,
    centre: float,
    *,
    noise_is_known: bool,
    has_level: bool,
    free: bool,
    inverted: bool,
) -> Iterator[Fit]:
    """Yield the best fit with all kinds of defect, then the best with only the basic kinds.

    `unit` and the flags are as in `Fit`. A fit that is not `free` finds only the baseline.
    """
    first = initial_estimate(scan, known, unit, has_level, centre)
    tried = [kind for kind in kinds() if free or not (kind.lasting or kind.tried_from)]
    starts = []
    plain: list[Defect] = [Polarity(np.array([float(inverted and not known.defects)]))]
    for phase in _starts(scan, known, first, plain, centre) if free else [plain]:
        defects = phase + first.baseline
        fixed = with_defects(known, (defect for defect in defects if not defect.fitted))
        fitted = [defect for defect in defects if defect.fitted and defect.values.any()]
        response = response_of(with_defects(fixed, fitted), scan)
        dark = Signal(known, response, np.empty(0), np.empty(0), unit).dark
        value = (scan.value - dark) / response.gain
        spread, trusted = rough_spread(scan, value, centre)
        own, weight = value, trusted / spread
        if response.all_on:  # It would drown the fainter spectra in the other patterns.
            own, kept = _without_all_on(scan, value)
            weight = (kept + 1e-9) * trusted / rough_spread(scan, own, centre)[0]
        slots = scan.slots(rough_fringes(scan, own) if has_level else own, weight, centre)
        sample = first_sample(slots, response, first.light, np.abs(value).max() * has_level)
        starts.append(
            Fit(
                scan=scan,
                known=fixed,
                fitted=fitted,
                unit=unit,
                centre=centre,
                noise_is_known=noise_is_known,
                sample=sample,
                spread=spread,
                trusted=trusted,
                variances={type(defect): 1.0 for defect in fitted},
            )
        )
    basic = [kind for kind in tried if not kind.tried_from]
    start = starts[0]
    if len(starts) > 1:  # The second must be clearly the better.
        plainer, other = (_settled(fit, basic) for fit in starts)
        start = starts[other.cost < plainer.cost - EVIDENCE]
    yield _settled(start, tried)
    yield _settled(replace(start, all_on_cap=_ALL_ON_CAP), basic)


def _without_all_on(scan: Scan, value: Array) -> tuple[Array, Array]:
    """The patterns' own values under 0/1 masks, and which readings have all-on at their stop."""
    totals, counts = (np.bincount(scan.stop, (scan.pattern == 0) * x) for x in (value, 1))
    return value - (totals / counts.clip(1) / 2)[scan.stop], counts[scan.stop] > 0


def _starts(
    scan: Scan, known: Instrument, first: InitialEstimate, plain: list[Defect], centre: float
) -> list[list[Defect]]:
    """The phase defects to start from: the Mertz phase, and `plain` too if that may be better.

    That is so if there is a saved calibration, or if the burst has gaps.
    """
    further = as_defects(first.phase - total_phase(known.defects, known.bands), first.light)
    near = scan.stops.opd[scan.stop[scan.pattern == 0]] - round(centre)
    if known.defects or len(np.unique(near[np.abs(near) <= _BURST])) < 1.5 * _BURST:
        return [plain, further]
    return [further + first.sweeps]


def _settled(fit: Fit, allowed: list[type[Defect]]) -> Fit:
    """Step until the fit converges, and return the state that best predicts held-out readings.

    The first round tries the common kinds of defect, and the next ones refine those with evidence.
    Then all are tried again, since a smaller misfit may show what a larger one hid.
    """

    def upto(stage: int) -> list[type[Defect]]:
        return [kind for kind in allowed if kind.tried_from <= stage]

    best = fit = fit.stepped(upto(1))
    settled = False
    for _ in range(_MOST_ROUNDS):
        before, tried = fit, settled
        fit = fit.stepped(upto(tried * (1 + fit.has_misfit)))
        best = fit if fit.cost < best.cost + EVIDENCE else best
        settled = before.cost - fit.cost < fit.margin
        if (
            settled
            and (tried or not fit.has_misfit)
            and fit.variances.keys() <= before.variances.keys()
        ):
            break
    return best
