"""The density `designed`: where to measure a sample of a few dyes, knowing nothing else of it.

Such a cube is a few spectra times their images, and the readings are shared among three needs.

- Images: every pattern that is strong enough gets a few short path differences, where the
  interferogram is strong and the dyes already differ.
- Spectra: the coarsest patterns get a dense scan, out to long OPDs. Calibration uses these too.
- Safety: a share is spread widely, for samples that a few spectra do not describe.

Slots are drawn by systematic sampling, which spreads each pattern's readings evenly by density.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices
from ..core.bases import hadamard_matrix, spectral_matrix
from ..core.errors import InputError, check_positive
from ..core.folding import opd_taps
from ..core.geometry import reference_opd_step

VISIBLE_NM = (400.0, 700.0)
# Patterns of nearly the same fineness share one density. This many classes span an octave.
_CLASSES_PER_OCTAVE = 8
# Of the images' readings, this share follows known dyes. The rest allows for an unlisted one.
_DYES_SHARE, _DYES_ROUNDS = 0.7, 8
# Patterns up to this fineness are read at every OPD near ZPD: all-on for this many steps per
# reading of the plan, and the others for fewer. That takes under 4% of the light.
_DENSE_FINENESS, _DENSE_REACH = 4.5, 0.01
# Least readings per `|k|` there: two for all-on (`±k`), else one, plus a margin against rounding.
_BOTH_SIDES, _ONE_SIDE = 2.1, 1.1


class Shape(NamedTuple):
    """The density's parameters for one number of readings. OPDs are in µm, for visible light.

    Each `fall` is the power with which a density falls beyond its `reach`.
    """

    image_fineness: float
    image_fineness_fall: float
    image_reach: float
    image_fall: float
    zpd_boost: float
    spectra_odds: float
    spectra_fineness_fall: float
    spectra_reach: float
    spectra_fall: float
    safety_odds: float
    safety_fineness_fall: float
    safety_fall: float


# Each field of `Shape`: its value at 5 readings per pattern, and its exponent in the readings.
# `python -m benchmarks tune_design` finds them. Changing one changes the plan of every seed.
TUNED = np.array([
    [0.376, 0.51], [1.94, -0.08], [0.902, 0.15], [2.46, -0.02], [1.6, -0.19], [0.153, -0.73],
    [2.26, -0.08], [3.44, 0.35], [1.85, 0.04], [0.296, 0.23], [1.69, -0.10], [0.934, -0.02],
])  # fmt: skip
# The tuning spans these readings per pattern. Outside that range the parameters stay constant.
_TUNED_FROM, _TUNED_AT, _TUNED_TO = 0.4, 5.0, 100.0


@dataclass(frozen=True, eq=False)
class Light:
    """Prior knowledge of the sample's light. `opd_step_nm` defaults to the reference step.

    Attributes:
        wavelengths_nm: The range in which the sample emits.
        spectra: Known dyes on the band grid, as `(dyes, bands)`.
    """

    opd_step_nm: float | None = None
    interferogram: str = "real"
    wavelengths_nm: tuple[float, float] | None = None
    spectra: Array | None = None

    def __post_init__(self) -> None:
        if (ends := self.wavelengths_nm) is not None:
            for end in ends:
                check_positive("wavelengths", end)
            if len(ends) != 2 or ends[0] == ends[1]:
                raise InputError(f"wavelengths must be the two ends of a range, not {ends!s:.60}")

    @property
    def step_nm(self) -> float:
        return self.opd_step_nm or reference_opd_step(self.interferogram)

    def wavenumbers(self) -> Array:
        """The ends of the range in 1/nm, ascending."""
        return np.sort(1 / np.array(self.wavelengths_nm or VISIBLE_NM))

    def fringes(self, stops: int) -> Array | None:
        """The known dyes' interferograms at `k = 0, 1, ...`, each of unit length."""
        if self.spectra is None or self.interferogram != "real":
            return None
        bands = self.spectra.shape[1]
        (tap,) = opd_taps(np.arange(stops), bands, "real")
        fringes = tap.gain * (self.spectra @ spectral_matrix(bands, "real")[tap.row].T)
        return np.asarray(fringes / np.linalg.norm(fringes, axis=1, keepdims=True))


@lru_cache(maxsize=4)
def fineness(side: int) -> Array:
    """Each flat pattern's spatial frequency, as 1 for all-on and about `side` for the finest.

    It is the frequency of a cosine that takes the same power from an image with a `1/f³` spectrum.
    """
    overlap = (spectral_matrix(side, "real") @ hadamard_matrix(side)) ** 2
    frequency = 1 + np.hypot(*np.indices((side, side)))
    return np.asarray((overlap.T @ frequency**-3.0 @ overlap) ** (-1 / 3)).ravel()


def shape_for(count: int, side: int, tuned: Array = TUNED) -> Shape:
    """The density's parameters for a scan of `count` readings."""
    amount = np.clip(count / side**2, _TUNED_FROM, _TUNED_TO) / _TUNED_AT
    return Shape(*(tuned[:, 0] * amount ** tuned[:, 1]))


def expected_counts(
    count: int, side: int, stops: int, light: Light, shape: Shape, image_odds: float = 1.0
) -> tuple[Array, Indices]:
    """Return a pattern's expected readings by class and `|k|`, and the class of each pattern."""
    opd_nm, fringes = light.step_nm * np.arange(stops), light.fringes(stops)
    # The small offset keeps exact powers of two clear of a class's edge.
    steps = np.floor(_CLASSES_PER_OCTAVE * np.log2(fineness(side)) + 0.4137)
    steps, classes, members = np.unique(steps, return_inverse=True, return_counts=True)
    fine = 2 ** (steps / _CLASSES_PER_OCTAVE)

    # Dyes in a narrower range of wavenumbers need longer path differences to be told apart.
    low, high = light.wavenumbers()
    reach = opd_nm / 1000 * math.sqrt((high - low) / (1 / VISIBLE_NM[0] - 1 / VISIBLE_NM[1]))
    # The mean of 2 cos² over the range: a dark fringe near ZPD is a poor place to measure.
    bright = 1 + np.cos(2 * np.pi * (high + low) * opd_nm) * np.sinc(2 * (high - low) * opd_nm)
    images = (bright if light.interferogram == "real" else 1) / (
        1 + (reach / shape.image_reach) ** shape.image_fall
    )
    images[0] += shape.zpd_boost * images.sum() / 10
    if fringes is not None:
        images = (1 - _DYES_SHARE) * images / images.sum() + _DYES_SHARE * _best_for(
            fringes, images
        )
    needs = [
        (
            image_odds,
            1 / (1 + (fine / side / shape.image_fineness) ** shape.image_fineness_fall),
            images,
        ),
        (
            shape.spectra_odds,
            fine**-shape.spectra_fineness_fall,
            1 / (1 + (reach / shape.spectra_reach) ** shape.spectra_fall),
        ),
        (
            shape.safety_odds,
            fine**-shape.safety_fineness_fall,
            (1.0 + np.arange(stops)) ** -shape.safety_fall,
        ),
    ]
    table = sum(odds * np.outer(p / (members @ p), k / k.sum()) for odds, p, k in needs)
    dense = (fine[:, None] <= _DENSE_FINENESS) & (
        np.arange(stops) < _DENSE_REACH * count / fine[:, None] ** 2
    )
    least = dense * np.where(steps == 0, _BOTH_SIDES, _ONE_SIDE)[:, None]
    return _without_waste(np.asarray(table), least, members, count), classes


def _best_for(fringes: Array, start: Array) -> Array:
    """Share readings among `|k|` to lower the error of the dyes' amounts (an A-optimal design).

    The multiplicative algorithm is stopped early, while the shares are still spread out.
    """
    shares, gram = start / start.sum(), fringes @ fringes.T
    for _ in range(_DYES_ROUNDS):
        normal = (fringes * shares) @ fringes.T
        pull = np.linalg.solve(normal + 1e-3 * np.trace(normal) * np.eye(len(gram)), fringes)
        shares = shares * np.sqrt(np.sum(pull * (gram @ pull), axis=0).clip(1e-30))
        shares /= shares.sum()
    return np.asarray(shares)


def _without_waste(table: Array, least: Array, members: Indices, count: int) -> Array:
    """Scale the table to `count` readings, with each slot's repeats growing as a square root.

    A slot's first reading tells far more than its second, which only lessens the noise.
    """
    scale = count / (members @ table.sum(axis=1))
    for _ in range(40):
        counts = np.maximum(np.minimum(scale * table, np.sqrt(scale * table)), least)
        scale *= (shortfall := count / (members @ counts.sum(axis=1)))
    return np.asarray(counts * shortfall)


def draw_systematically(
    table: Array, classes: Indices, count: int, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Draw the pattern and `|k|` of `count` readings, with the expected counts `table[classes]`."""
    totals = table.sum(axis=1)
    order = np.lexsort((rng.random(len(classes)), classes))
    ends = np.cumsum(totals[classes[order]])
    ends = np.floor(ends * (count / ends[-1]) + rng.uniform(0.001, 0.999)).astype(np.int64)
    taken = np.diff(ends, prepend=0)
    pattern, place = np.repeat(order, taken), np.arange(count) - np.repeat(ends - taken, taken)
    quantile = (place + rng.random(len(classes))[pattern]) / np.repeat(taken, taken)
    # One search serves all classes, since class `c` has its cumulative shares from `c` to `c + 1`.
    cumulative = np.cumsum(table / totals[:, None])
    found = np.searchsorted(cumulative, classes[pattern] + quantile)
    return pattern, np.clip(found - classes[pattern] * table.shape[1], 0, table.shape[1] - 1)


def alternating_signs(pattern: Indices, k: Indices, rng: np.random.Generator) -> Indices:
    """Sign each `|k|`, alternating within a pattern so that calibration sees both sides of ZPD."""
    order, signed = np.lexsort((k, pattern)), np.empty_like(k)
    turn = np.arange(len(k)) + rng.integers(2, size=pattern.max() + 1)[pattern[order]]
    signed[order] = np.where(turn % 2, k[order], -k[order])
    return signed
