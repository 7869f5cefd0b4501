"""The settings and cases of a comparison, validated before anything runs."""

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, LimitError, check_choice, check_integer, check_positive
from ..core.geometry import INTERFEROGRAMS, band_wavelengths, check_cube, opd_count
from ..core.version import VERSION
from ..methods.movie.method import METHOD as MOVIE_METHOD
from ..planning.dose import full_scan_fits
from ..planning.frames import check_frames
from ..sampling.densities import DENSITIES, TWO_PASSES, reading_count
from ..sampling.plans import plan_rows
from ..simulation.ideal import noise_sigma
from ..simulation.instrument import Bench
from ..simulation.movies import Footage
from .contenders import Builtin, Contender
from .excerpts import View, choose_view
from .exposure import NOISE_LIMITS
from .filming import POOLED, Filming
from .scans import FULL

MAX_CASES = 1_000_000
_REFERENCE_RATIO, _REFERENCE_FRAME_RATIO, _REFERENCE_SNR = 0.1, 0.001, 20.0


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
    """A comparison's grid of cases: cubes × densities × SNRs × ratios × trials × methods.

    Trial `t` has the seed `seed + t`. With `filming`, an entry of `cubes` may be a movie. The movie
    is then stored in `footage`, and `cubes` keeps only its first cube.
    """

    cubes: Mapping[str, Array]
    methods: Mapping[str, Contender]
    densities: Sequence[str] = ("paper",)
    snrs: Sequence[float] = (_REFERENCE_SNR,)
    ratios: Sequence[float] = (0.02, 0.05, 0.1, 0.2)
    trials: int = 3
    seed: int = 0
    interferogram: str = "real"
    fixed_exposure: str | None = None
    dose: float | None = None
    filming: Filming | None = None
    # The calibration mode of the `POOLED` cases, if `methods` has no `lowrank`.
    calibrate: str = "auto"
    # Generated cubes split by dye, so that in a movie each dye bleaches at its own rate.
    layers: Mapping[str, Array] = field(default_factory=dict)
    footage: Mapping[str, Footage] = field(init=False, default_factory=dict)
    bench: Bench = field(default_factory=Bench)
    views: Mapping[str, View] = field(default_factory=dict)
    # Each cube's OPD step, wavelength range and dyes, passed to `simulate` for `designed`.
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
        self._check_kind()
        check_integer("trials", self.trials, 1)
        check_integer("seed", self.seed, 0)
        for density in self.densities:
            check_choice("density", density, (*DENSITIES, TWO_PASSES, FULL))
            if density in (TWO_PASSES, FULL) and self.interferogram != "real":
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
        scans = (math.prod(map(len, self._axes(density))) for density in self._scans())
        count = len(self.cubes) * sum(scans)
        if count > MAX_CASES:
            raise LimitError(f"{count:,} cases are past the limit of {MAX_CASES:,}")
        if not all(isinstance(name, str) for name in self.cubes):
            raise InputError("cubes must be named by text")
        cubes, footage = {}, {}
        for name, data in self.cubes.items():
            try:
                if self.filming is not None:
                    footage[name] = self._footage(name, data, self.filming)
                    data = next(iter(footage[name]))
                cubes[name] = self._checked(data)
            except InputError as error:
                raise type(error)(f"cube {name}: {error}") from None
        recorded = all(each.is_recorded for each in footage.values())
        if self.filming is not None and self.filming.life and recorded:
            raise InputError(f"{next(iter(self.filming.life))} applies to cubes, and not to movies")
        object.__setattr__(self, "footage", footage)
        fit = all(full_scan_fits(2 * len(cube), cube.shape[1]) for cube in cubes.values())
        if self.dose is not None and fit and FULL not in self.densities:
            object.__setattr__(self, "densities", [*self.densities, FULL])
        views = {name: self.views.get(name) or choose_view(cube) for name, cube in cubes.items()}
        object.__setattr__(self, "cubes", cubes)
        object.__setattr__(self, "views", views)

    def _check_kind(self) -> None:
        """Allow at most one of a fixed exposure, a fixed dose and frames, and validate it."""
        kinds = {"fixed_exposure": self.fixed_exposure, "dose": self.dose, "frames": self.filming}
        given = [name for name, value in kinds.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{given[0]} cannot go with {given[1]}")
        if self.interferogram != "real" and (self.dose is not None or self.filming):
            raise InputError(f"{given[0]} needs a real interferogram, not complex")
        if self.dose is not None:
            check_positive("dose", self.dose)
            if self.bench.photons is not None:
                raise InputError("dose sets the photons of each reading, so give only one of them")

    def _checked(self, data: Array) -> Array:
        if np.ndim(data) == 4:
            raise InputError("it has four axes, as a movie does; give frames to compare movies")
        cube = _lit(data)
        n_opd, side = opd_count(len(cube), self.interferogram), cube.shape[1]
        for ratio in self.ratios:
            (reading_count if self.dose is None else plan_rows)(ratio, n_opd, side)
        for snr in self.snrs:
            noise_sigma(cube, self.interferogram, snr)
        if FULL in self.densities and not full_scan_fits(n_opd, side):
            raise LimitError(f"a full scan of {n_opd * side**2:,} slots is past a plan's limit")
        if self.filming is not None:
            if len(cube) == 1:
                raise InputError("a movie needs several bands")
            reading_count(self.filming.key_ratio, n_opd, side)
            check_frames(1, max(self.ratios), self.filming.stops, n_opd, side)
        return cube

    def _footage(self, name: str, data: Array, filming: Filming) -> Footage:
        if np.ndim(data) != 4:
            layers = self.layers.get(name, _lit(data)[None])
            return Footage(layers, False, filming.frames, int(self.seed), filming.life)
        if len(data) <= filming.frames:
            raise InputError(
                f"{filming.frames} frames and a key scan need {filming.frames + 1} cubes, but this "
                f"movie has {len(data)}"
            )
        movie = np.asarray(data)[: 1 + filming.frames]
        for number, cube in enumerate(movie):
            try:
                _lit(cube)
            except InputError as error:
                raise type(error)(f"frame {number}: {error}") from None
        return Footage(movie, True, filming.frames)

    def _scans(self) -> list[str]:
        return [*[POOLED] * (self.filming is not None), *self.densities]

    def _axes(self, density: str) -> list[Sequence[Any]]:
        """The SNRs, ratios, trials and methods of one kind of scan."""
        ratios = [1.0] if density == FULL else self.ratios
        methods = self.pooled if density == POOLED else self.methods
        return [self.snrs, ratios, range(min(self.trials, 2**40)), list(methods)]

    def wavelengths_nm(self, cube: str) -> Array | None:
        step = self.steps_nm.get(cube)
        return band_wavelengths(len(self.cubes[cube]), self.interferogram, step) if step else None

    def cases(self) -> list[Case]:
        return [
            Case(cube, density, *rest)
            for cube, density in itertools.product(self.cubes, self._scans())
            for rest in itertools.product(*self._axes(density))
        ]

    def shown(self, cube: str) -> list[Case]:
        """The cases whose images the report shows: trial 0, nearest the reference ratio and SNR."""
        usual, cases = _REFERENCE_FRAME_RATIO if self.filming else _REFERENCE_RATIO, []
        for density in self._scans()[: 2 if self.filming else 1]:
            snrs, ratios, _, methods = self._axes(density)
            ratio = min(ratios, key=lambda ratio: abs(math.log(ratio / usual)))
            snr = min(snrs, key=lambda snr: abs(snr - _REFERENCE_SNR))
            cases += [Case(cube, density, snr, ratio, 0, method) for method in methods]
        return cases

    @cached_property
    def pooled(self) -> dict[str, Builtin]:
        """The methods that solve a movie jointly: each `lowrank` listed, or else a default one."""
        own = {
            name: method
            for name, method in self.methods.items()
            if isinstance(method, Builtin) and method.method == MOVIE_METHOD
        }
        plain = Builtin(MOVIE_METHOD)
        return own or {MOVIE_METHOD: plain.uncalibrated() if self.calibrate == "off" else plain}

    @cached_property
    def digests(self) -> dict[str, str]:
        sources = {**self.cubes, **{name: each.source for name, each in self.footage.items()}}
        return {name: _digest(source) for name, source in sources.items()}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All settings that affect the results, for JSON. A run resumes only if they match."""
        return (
            {
                "spfti_torch": VERSION,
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
            | ({} if self.dose is None else {"dose": float(self.dose)})
            | self._movie_settings()
        )

    def _movie_settings(self) -> dict[str, Any]:
        if self.filming is None:
            return {}
        pooled = {name: method.fingerprint() for name, method in self.pooled.items()}
        return self.filming.given() | {"pooled": pooled}


def _digest(array: Array) -> str:
    digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    for part in array:
        digest.update(part.tobytes())
    return digest.hexdigest()


def _lit(data: Array) -> Array:
    """Validate a true cube, which must not be all zero, and return it in floating point."""
    cube = check_cube(data)
    if not cube.any():
        raise InputError("it is all zero, so an error has nothing to be measured against")
    return cube if cube.dtype.kind == "f" else cube.astype(np.float64)
