"""What a comparison will run, checked before any of it does."""

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..core.arrays import Array
from ..core.errors import InputError, LimitError, check_choice, check_integer, check_positive
from ..core.geometry import INTERFEROGRAMS, band_wavelengths, check_cube, opd_count
from ..sampling.densities import DENSITIES, TWO_PASSES, reading_count
from ..simulation.ideal import noise_sigma
from ..simulation.instrument import Bench
from .contenders import Contender
from .exposure import NOISE_LIMITS
from .samples import View, choose_view

MAX_CASES = 1_000_000
_REFERENCE_RATIO, _REFERENCE_SNR = 0.1, 20.0


class Case(NamedTuple):
    """One reconstruction. Cases that differ only in `method` share their acquisition."""

    cube: str
    density: str
    snr_db: float
    ratio: float
    trial: int
    method: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """Cubes × densities × SNRs × ratios × trials × methods. Trial `t` has the seed `seed + t`."""

    cubes: Mapping[str, Array]
    methods: Mapping[str, Contender]
    densities: Sequence[str] = ("paper",)
    snrs: Sequence[float] = (_REFERENCE_SNR,)
    ratios: Sequence[float] = (0.02, 0.05, 0.1, 0.2)
    trials: int = 3
    seed: int = 0
    interferogram: str = "real"
    fixed_exposure: str | None = None
    bench: Bench = field(default_factory=Bench)
    views: Mapping[str, View] = field(default_factory=dict)
    # What `simulate` is told of a cube's OPD step, wavelength range and dyes, for `designed`.
    known: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    # The OPD step of each cube that has one, for the figures' wavelengths.
    steps_nm: Mapping[str, float | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("interferogram", self.interferogram, INTERFEROGRAMS)
        self.bench.check(self.interferogram)
        if self.fixed_exposure is not None:
            if self.bench.photons is not None:
                raise InputError(
                    "fixed_exposure sets the noise itself, so it cannot go with photons"
                )
            check_choice("fixed_exposure", self.fixed_exposure, NOISE_LIMITS)
        check_integer("trials", self.trials, 1)
        check_integer("seed", self.seed, 0)
        for density in self.densities:
            check_choice("density", density, (*DENSITIES, TWO_PASSES))
            if density == TWO_PASSES and self.interferogram != "real":
                raise InputError(f"density {density} needs a real interferogram, not complex")
        for ratio in self.ratios:
            check_positive("ratio", ratio)
        if not all(isinstance(snr, Real) for snr in self.snrs):
            raise InputError(f"snr must be a number of dB, not {self.snrs!s:.60}")
        for name in ("ratios", "snrs"):
            object.__setattr__(self, name, sorted(float(value) for value in getattr(self, name)))
        for name in ("cubes", "methods", "densities", "ratios", "snrs"):
            values = getattr(self, name)
            if not len(values):
                raise InputError(f"{name} is empty")
            if len(set(values)) < len(values):
                raise InputError(f"{name} holds the same value twice: {values!s:.80}")
        count = math.prod(len(axis) for axis in self._axes())
        if count > MAX_CASES:
            raise LimitError(f"{count:,} cases are past the limit of {MAX_CASES:,}")
        if not all(isinstance(name, str) for name in self.cubes):
            raise InputError("cubes must be named by text")
        cubes = {name: self._checked(name, cube) for name, cube in self.cubes.items()}
        views = {name: self.views.get(name) or choose_view(cube) for name, cube in cubes.items()}
        object.__setattr__(self, "cubes", cubes)
        object.__setattr__(self, "views", views)

    def _checked(self, name: str, data: Array) -> Array:
        try:
            cube = check_cube(data)
            if not cube.any():
                raise InputError("it is all zero, so an error has nothing to be measured against")
            for ratio in self.ratios:
                reading_count(ratio, opd_count(len(cube), self.interferogram), cube.shape[1])
            for snr in self.snrs:
                noise_sigma(cube, self.interferogram, snr)
        except InputError as error:
            raise type(error)(f"cube {name}: {error}") from None
        return cube if cube.dtype.kind == "f" else cube.astype(np.float64)

    def _axes(self) -> list[Sequence[Any]]:
        scans: list[Sequence[Any]] = [self.densities, self.snrs, self.ratios]
        return [list(self.cubes), *scans, range(min(self.trials, 2**40)), list(self.methods)]

    def wavelengths_nm(self, cube: str) -> Array | None:
        step = self.steps_nm.get(cube)
        return band_wavelengths(len(self.cubes[cube]), self.interferogram, step) if step else None

    def cases(self) -> list[Case]:
        return list(itertools.starmap(Case, itertools.product(*self._axes())))

    def shown(self, cube: str, method: str) -> Case:
        """The case whose images the report shows: the first trial nearest the reference case."""
        ratio = min(self.ratios, key=lambda ratio: abs(math.log(ratio / _REFERENCE_RATIO)))
        snr = min(self.snrs, key=lambda snr: abs(snr - _REFERENCE_SNR))
        return Case(cube, self.densities[0], snr, ratio, 0, method)

    @cached_property
    def digests(self) -> dict[str, str]:
        return {
            name: hashlib.sha256(f"{c.dtype.str}{c.shape}".encode() + c.tobytes()).hexdigest()
            for name, c in self.cubes.items()
        }

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All that shapes the results, ready for JSON. Two runs mix only if it is equal."""
        return (
            {
                "spfti_torch": __version__,
                "cubes": {
                    name: {
                        "shape": cube.shape,
                        "sha256": self.digests[name],
                        "shown": self.views[name],
                    }
                    for name, cube in self.cubes.items()
                },
                "methods": {name: method.fingerprint() for name, method in self.methods.items()},
                "densities": list(self.densities),
                # As text, because JSON has no infinity.
                "snrs": [repr(snr) for snr in self.snrs],
                "ratios": list(self.ratios),
                "trials": int(self.trials),
                "seed": int(self.seed),
                "interferogram": self.interferogram,
                "fixed_exposure": self.fixed_exposure,
            }
            | self.bench.given()
            | ({"known": repr(self.known)} if any(self.known.values()) else {})
        )
