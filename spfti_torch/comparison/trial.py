"""Running one case: simulate, reconstruct and score. This is what a worker runs."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..instrument.acquisition import Acquisition
from ..planning.dose import all_on_exposures
from ..reconstruction import Reconstruction
from ..sampling.densities import TWO_PASSES
from ..simulation.movies import Footage
from .contenders import Contender
from .excerpts import Excerpt, View, take_excerpt
from .experiment import Case, Experiment
from .exposure import gain_db
from .filming import POOLED, Filming
from .metrics import score
from .scans import Scan


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One row of `results.csv`.

    Attributes:
        seed, reading_snr_db, photons: The arguments with which `simulate` repeats the acquisition.
            The SNR differs from `snr_db` only at a fixed exposure or dose.
        light: The exposure as a share of a full scan's, `(M + n_opd) / (N + n_opd)`, or 1 at a
            fixed exposure or dose. A non-ideal bench counts its plan's references. In a movie,
            `light`, `readings` and `seconds` are per frame, with a share of the key scan.
        status: `"ok"`, `"unconverged"`, or `"failed"`, whose measures are NaN.
        message: The method's warnings, or why it failed.
        dose: The photons that a scan with photon noise put on the sample.
        frame_rsnr_db: In a movie, the RSNR of each frame. It goes into `frames.csv`.
    """

    cube: str
    method: str
    density: str
    snr_db: float
    ratio: float
    trial: int
    seed: int
    readings: int
    light: float
    reading_snr_db: float
    status: str = "ok"
    rsnr_db: float = math.nan
    psnr_db: float = math.nan
    ssim: float = math.nan
    spectral_angle_deg: float = math.nan
    seconds: float = math.nan
    message: str = ""
    photons: float | None = None
    dose: float | None = None
    frame_rsnr_db: tuple[float, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame_rsnr_db", tuple(self.frame_rsnr_db))  # JSON gives a list.

    @property
    def case(self) -> Case:
        return Case(self.cube, self.density, self.snr_db, self.ratio, self.trial, self.method)


@dataclass(frozen=True)
class Job:
    """A worker's inputs for one case. With a `view`, it also returns an `Excerpt` for figures."""

    case: Case
    scan: Scan = field(repr=False)
    fixed_exposure: str | None = field(repr=False)
    dose: float | None = field(repr=False)
    filming: Filming | None = field(repr=False)
    footage: Footage | None = field(repr=False)
    contender: Contender = field(repr=False)
    weights_sha256: str | None = field(repr=False)
    view: View | None = field(repr=False)


def job_for(experiment: Experiment, case: Case) -> Job:
    designed = case.density in ("designed", TWO_PASSES, POOLED)
    scan = Scan(
        experiment.cubes[case.cube],
        experiment.digests[case.cube],
        case.density,
        case.snr_db,
        case.ratio,
        int(experiment.seed) + case.trial,
        experiment.interferogram,
        experiment.bench,
        tuple(experiment.known.get(case.cube, {}).items()) if designed else (),
    )
    methods = "pooled" if case.density == POOLED else "methods"
    return Job(
        case,
        scan,
        experiment.fixed_exposure,
        experiment.dose,
        experiment.filming,
        experiment.footage.get(case.cube),
        getattr(experiment, methods)[case.method],
        experiment.settings[methods][case.method].get("weights_sha256"),
        experiment.views[case.cube] if case in experiment.shown(case.cube) else None,
    )


# Cases that share an acquisition are consecutive, so one cache entry is enough.
@lru_cache(maxsize=1)
def _acquire(scan: Scan, limit: str | None, dose: float | None) -> tuple[Scan, float, Acquisition]:
    """Return the scan adjusted to any fixed exposure or dose, its light and its readings."""
    if dose is not None:
        scan, light = scan.at_dose(dose), 1.0
    elif limit is not None:
        scan, light = replace(scan, snr=scan.snr + gain_db(scan.light(), limit)), 1.0
    else:
        light = scan.light()
    return scan, light, scan.measure()


def run_job(job: Job) -> tuple[Outcome, Excerpt | None]:
    """Run one case. A method that raises gives a failed outcome; a load error ends the run."""
    scan, light, acquisition = _acquire(job.scan, job.fixed_exposure, job.dose)
    truth, photons = scan.cube, scan.bench.photons
    solver = job.contender.solver(job.case.density)
    outcome = Outcome(
        **job.case._asdict(),
        seed=scan.seed,
        readings=len(acquisition),
        light=light,
        reading_snr_db=scan.snr,
        photons=photons,
        dose=photons and photons * all_on_exposures(acquisition),
    )
    try:
        result = solver(acquisition)
        check_result(result, truth)
    except Exception as error:  # noqa: BLE001 - whatever a method raises is its result
        return replace(outcome, status="failed", message=cause_of(error)), None
    check_weights(job, result.settings.get("weights_sha256"))
    outcome = replace(
        outcome,
        status="ok" if result.diagnostics.get("converged", True) else "unconverged",
        seconds=result.seconds,
        message=one_line(" ".join(result.warnings)),
        **score(truth, result.cube),  # type: ignore[arg-type]
    )
    return outcome, job.view and take_excerpt(truth, result.cube, job.view)


def check_weights(job: Job, used: str | None) -> None:
    if job.weights_sha256 not in (None, used):
        raise InputError(f"method {job.case.method} ran with other weights than the run began with")


def cause_of(error: Exception) -> str:
    named = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return one_line(named)


def check_result(result: Reconstruction, truth: Array) -> None:
    cube = result.cube
    if not isinstance(cube, np.ndarray) or cube.dtype.kind not in "iuf":
        raise InputError("the method did not return an array of real numbers")
    if cube.shape != truth.shape:
        raise InputError(f"the method returned shape {cube.shape}, not {truth.shape}")
    if not np.isfinite(cube).all():
        raise InputError("the method returned NaN or infinite values")


def one_line(text: str) -> str:
    return " ".join(text.split())[:1000]
