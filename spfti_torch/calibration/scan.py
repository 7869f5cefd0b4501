"""The readings as calibration takes them, and the part of them that the instrument is fitted to."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, Indices
from ..core.subbands import level_of
from ..core.variances import LEAST_SPARE, MEDIAN_OF_CHI_SQUARE, SPIKE_SIGMAS
from ..instrument.acquisition import Acquisition
from ..instrument.burst import medians
from ..instrument.masks import MASKS
from ..instrument.model import Instrument
from ..instrument.stream import runs
from ..instrument.visits import Visits, visits_of
from ..subspace.slots import Slots

# The fit takes this many averaged readings, of the patterns of this side. Its time grows with them.
_MOST_READINGS, COARSE_SIDE = 2600, 16
# Repeats are averaged if they lie in the same one of this many stretches of time.
STRETCHES = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan(Visits):
    """Readings sorted by pattern and mirror position, before any reference was subtracted.

    Attributes:
        variance: The noise variance, as far as it is known before the fit.
        source: The reading's index in the acquisition.
    """

    value: Array
    variance: Array
    source: Indices

    @property
    def level(self) -> Indices:
        """The spatial level of each reading's pattern."""
        return level_of(self.pattern)

    def groups(self, stretches: int = 1) -> Indices:
        """A group number for each reading, shared by repeats within one stretch of time."""
        stretch = np.minimum((self.time + 0.5) * stretches, stretches - 1).astype(np.int64)
        return runs((self.pattern * len(self.stops.opd) + self.stop) * stretches + stretch)

    def slots(self, mean: Array, weight: Array, centre: float) -> Slots:
        """The readings as `Slots` for the low-rank fit, with a column for each mirror stop."""
        distance = np.abs(self.stops.position - centre).astype(np.int64)
        return Slots(len(distance), self.side, self.pattern, self.stop, mean, weight, distance)


def rounding(value: Array) -> float:
    """The variance below which differences are rounding, as in a table of six digits."""
    sizes = np.abs(value)
    # A few spikes do not set the scale.
    largest = np.partition(sizes, -(few := min(LEAST_SPARE, len(sizes))))[-few]
    return float((1e-5 * max(largest, 1e-3 * sizes.max())) ** 2) + np.finfo(float).tiny


def scan_of(acquisition: Acquisition, value: Array, variance: Array | None) -> Scan:
    """Sort readings into a `Scan`. A missing variance is estimated from neighbours far from ZPD."""
    visits = visits_of(acquisition, acquisition.shape[1])
    order = np.argsort(visits.time, kind="stable")
    key = visits.pattern * len(visits.stops.opd) + visits.stop
    order = order[np.argsort(key[order], kind="stable")]
    if variance is None:
        distance = np.abs(acquisition.opd[order])
        far = (np.diff(visits.pattern[order]) == 0) & (distance[1:] >= np.median(distance))
        steps = np.append(np.diff(value[order])[far], 0)
        variance = np.full(len(value), np.median(steps**2) / 2 / MEDIAN_OF_CHI_SQUARE)
    variance = np.maximum(variance, rounding(value))
    return Scan(
        **vars(visits), value=value, variance=variance, source=np.arange(len(value))
    ).select(order)


def coarse_part(scan: Scan, bench: Instrument) -> Scan:
    """The readings of the coarsest patterns, which hold most of the light.

    Where every mask lets the all-on fringes through, the gain must be right throughout the scan.
    Then a sample of the finer patterns is added.
    """
    chosen = scan.pattern < COARSE_SIDE**2
    if MASKS[bench.patterns].combined[0]:
        return scan.select(chosen | (scan.pattern % (scan.side**2 // COARSE_SIDE**2 * 4 + 1) == 0))
    return replace(scan.select(chosen), side=min(scan.side, COARSE_SIDE))


def averaged(scan: Scan, stretches: int = STRETCHES) -> Scan:
    """The scan with each group of repeats averaged into one reading, leaving out spikes."""
    group = scan.groups(stretches)
    squares = (scan.value - medians(group, scan.value)[group]) ** 2
    # Two readings that disagree lie equally far from their median. They stay, for the fit to judge.
    spread = np.maximum(scan.variance, medians(group, squares)[group])
    weight = (squares <= SPIKE_SIGMAS**2 * spread) / scan.variance
    total = np.bincount(group, weight)
    value, time = (np.bincount(group, weight * x) / total for x in (scan.value, scan.time))
    first = scan.select(np.flatnonzero(np.diff(group, prepend=-1)))
    return replace(first, value=value, time=time, variance=1 / total)


def brightest(scan: Scan, centre: float, most: int = _MOST_READINGS) -> Scan:
    """The `most` readings that best determine the instrument: coarse patterns, near the burst.

    Of many readings of one pattern at one OPD sample, each further one says less.
    """
    distance = np.abs(scan.position - centre)
    slot = np.diff(scan.pattern, prepend=-1) | np.diff(scan.stops.opd[scan.stop], prepend=0)
    further = np.arange(len(scan)) - np.maximum.accumulate(np.arange(len(scan)) * (slot != 0))
    rank = np.minimum(scan.pattern, COARSE_SIDE**2) + 1
    order = np.argsort((distance + COARSE_SIDE) * (rank + further) ** 0.75, kind="stable")
    return scan.select(np.sort(order[:most]))
