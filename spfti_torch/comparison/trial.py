"""One case, from cube to scores. This is what a worker runs."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.geometry import opd_count
from ..core.result import Reconstruction
from ..dyes.spectra import spectra_of
from ..instrument.acquisition import Acquisition
from ..sampling.densities import TWO_PASSES, reading_count
from ..simulation.instrument import Bench, simulate
from ..tasks.acquiring import simulate_two_passes
from .contenders import Contender
from .experiment import Case, Experiment
from .exposure import gain_db, light_share
from .metrics import score
from .samples import Sample, View, take_sample


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One row of `results.csv`.

    Attributes:
        seed, reading_snr_db: With these `simulate` draws this case's acquisition again. The SNR
            differs from `snr_db` only at a fixed exposure.
        light: The exposure as a share of a full scan's, `(M + n_opd) / (N + n_opd)`, or 1 at a
            fixed exposure. On a real bench it is the plan's, with its references.
        status: `"ok"`, `"unconverged"`, or `"failed"`, whose measures are NaN.
        message: The method's warnings, or why it failed.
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

    @property
    def case(self) -> Case:
        return Case(self.cube, self.density, self.snr_db, self.ratio, self.trial, self.method)


@dataclass(frozen=True)
class Scan:
    """The arguments of `simulate`. Equal scans give the identical acquisition."""

    cube: Array = field(compare=False)
    digest: str
    density: str
    snr: float
    ratio: float
    seed: int
    interferogram: str
    bench: Bench
    known: tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one case. It returns a sample if there is a `view`."""

    case: Case
    light: float = field(repr=False)
    scan: Scan = field(repr=False)
    contender: Contender = field(repr=False)
    weights_sha256: str | None = field(repr=False)
    view: View | None = field(repr=False)


def job_for(experiment: Experiment, case: Case) -> Job:
    cube, snr = experiment.cubes[case.cube], case.snr_db
    n_opd, side = opd_count(len(cube), experiment.interferogram), cube.shape[1]
    light = light_share(reading_count(case.ratio, n_opd, side), n_opd, side)
    seed = int(experiment.seed) + case.trial
    known = experiment.known.get(case.cube, {}) if case.density in ("designed", TWO_PASSES) else {}
    if experiment.bench.given():
        draw: dict[str, Any] = {"ratio": case.ratio, "seed": seed, "density": case.density}
        draw |= {"density": "designed"} if case.density == TWO_PASSES else {}  # The same light.
        draw |= known
        spectra = spectra_of(draw.pop("dyes", None), len(cube), "real", known.get("opd_step_nm"))
        light = experiment.bench.plan(cube, spectra=spectra, **draw).exposure
    if experiment.fixed_exposure is not None:
        light, snr = 1.0, snr + gain_db(light, experiment.fixed_exposure)
    scan = Scan(
        cube,
        experiment.digests[case.cube],
        case.density,
        snr,
        case.ratio,
        seed,
        experiment.interferogram,
        experiment.bench,
        tuple(known.items()),
    )
    weights = experiment.settings["methods"][case.method].get("weights_sha256")
    view = experiment.views[case.cube] if case == experiment.shown(case.cube, case.method) else None
    return Job(case, light, scan, experiment.methods[case.method], weights, view)


# The methods of one acquisition follow each other.
@lru_cache(maxsize=1)
def _acquire(scan: Scan) -> Acquisition:
    if scan.density == TWO_PASSES:
        step = dict(scan.known).get("opd_step_nm")
        return simulate_two_passes(scan.cube, scan.bench, scan.ratio, scan.snr, scan.seed, step)
    return simulate(
        scan.cube,
        ratio=scan.ratio,
        snr=scan.snr,
        seed=scan.seed,
        density=scan.density,
        interferogram=scan.interferogram,
        **scan.bench.given(),
        **dict(scan.known),
    )


def run_job(job: Job) -> tuple[Outcome, Sample | None]:
    """A method that fails gives a failed outcome; one that cannot be loaded ends the run."""
    truth, acquisition = job.scan.cube, _acquire(job.scan)
    solver = job.contender.solver(job.case.density)
    outcome = Outcome(
        **job.case._asdict(),
        seed=job.scan.seed,
        readings=len(acquisition),
        light=job.light,
        reading_snr_db=job.scan.snr,
    )
    try:
        result = solver(acquisition)
        _check_result(result, truth)
    except Exception as error:  # noqa: BLE001 - whatever a method raises is its result
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return replace(outcome, status="failed", message=_one_line(cause)), None
    if job.weights_sha256 not in (None, result.settings.get("weights_sha256")):
        raise InputError(f"method {job.case.method} ran with other weights than the run began with")
    outcome = replace(
        outcome,
        status="ok" if result.diagnostics.get("converged", True) else "unconverged",
        seconds=result.seconds,
        message=_one_line(" ".join(result.warnings)),
        **score(truth, result.cube),  # type: ignore[arg-type]
    )
    return outcome, job.view and take_sample(truth, result.cube, job.view)


def _check_result(result: Reconstruction, truth: Array) -> None:
    cube = result.cube
    if not isinstance(cube, np.ndarray) or cube.dtype.kind not in "iuf":
        raise InputError("the method did not return an array of real numbers")
    if cube.shape != truth.shape:
        raise InputError(f"the method returned shape {cube.shape}, not {truth.shape}")
    if not np.isfinite(cube).all():
        raise InputError("the method returned NaN or infinite values")


def _one_line(text: str) -> str:
    return " ".join(text.split())[:1000]
