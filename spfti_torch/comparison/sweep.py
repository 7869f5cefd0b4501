"""Running a comparison."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from ..cluster.parallel import run_tasks
from ..core.arrays import Array
from ..core.errors import InputError
from ..display.progress import Count, is_watched
from ..methods.table import USUAL_METHODS
from ..simulation.defects import DefectsLike
from ..simulation.instrument import Bench
from .contenders import Methods, name_contenders
from .experiment import Experiment
from .filming import Filming
from .journal import Journal, open_journal
from .movie_trial import run_movie_job
from .report import write_report
from .summary import summarise
from .tables import write_frames, write_results, write_summary
from .trial import Outcome, job_for, run_job

Progress = Callable[[int, int], None]
TARGETS = (15.0, 20.0)


def compare(
    cubes: Mapping[str, Array],
    methods: Methods = USUAL_METHODS,
    *,
    output: str | os.PathLike[str],
    ratios: Sequence[float] = Experiment.ratios,
    snrs: Sequence[float] = Experiment.snrs,
    densities: Sequence[str] = Experiment.densities,
    trials: int = Experiment.trials,
    seed: int = 0,
    interferogram: str = "real",
    fixed_exposure: str | None = None,
    dose: float | None = None,
    frames: int | None = None,
    key_ratio: float | None = None,
    stops: int | None = None,
    crawl: float | None = None,
    flashes: float | None = None,
    bleaching: float | None = None,
    patterns: str = "hadamard",
    detector: str = "balanced",
    photons: float | None = None,
    defects: DefectsLike | None = None,
    calibrate: str = "auto",
    targets: Sequence[float] = TARGETS,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[Outcome]:
    """Score every method on the same simulated acquisitions, and write a report.

    Calling it again with the same settings resumes; other settings are refused. Your own
    functions and networks are run again, since they may have changed.

    Args:
        cubes: The true `(bands, side, side)` cubes, by name. With `frames`, an array of
            `(1 + frames, bands, side, side)` is a movie.
        methods: A list, or a mapping from names. Each is `"bpdn"`, a method with options such as
            `"bpdn:weighting=density,tolerance=1e-4"`, a function from an `Acquisition` to a cube
            or a `Reconstruction`, or a module to call as `network(sensing, readings, sigma)`.
        output: The folder for `results.csv`, `summary.csv`, `report.html` and `figures/`.
        seed: Trial `t` is `simulate(cube, ..., seed=seed + t)`.
        fixed_exposure: Give every scan the light of a full one, so that fewer readings each get
            more. It names the noise that limits a reading: `"detector"` or `"shot"`.
        dose: Put this many photons on the sample in every scan, and add the density `"full"`,
            which reads every slot once. `snrs` are then the detector's in that full scan; give
            `inf` for photon noise alone.
        frames: Compare movies of this many frames. `ratios` are then the light of one frame.
            Joint reconstruction after a key scan is compared with solving each frame alone.
        key_ratio: The key scan's light, as a share of a full scan. By default it is 0.02.
        stops: The mirror positions in each frame, as in `plan_frames`.
        crawl, flashes, bleaching: How a still cube is animated, as in `synthetic_movie`.
        patterns, detector, photons, defects: The instrument, as in `simulate`.
        calibrate: `"auto"` calibrates before every method, your functions too. `"off"` does not.
        targets: The RSNRs in dB for which the report gives the light needed.
        scheduler: The address of a Dask scheduler. By default all runs in this process.
        progress: Called as `progress(done, total)` at the start and after each case. By
            default a terminal or a notebook shows a bar.

    Returns:
        The rows of `results.csv`, each with its columns as attributes.

    >>> from spfti_torch import synthetic_cube
    >>> rows = compare({"cells": synthetic_cube(16, 8)}, "ista", output="out", ratios=0.5, trials=2)
    >>> [(row.trial, row.status) for row in rows]
    [(0, 'ok'), (1, 'ok')]
    """
    if not isinstance(cubes, Mapping):
        raise InputError('cubes must map names to cubes, as in {"cells": cube}')
    life = {"crawl": crawl, "flashes": flashes, "bleaching": bleaching}
    experiment = Experiment(
        cubes=cubes,
        methods=name_contenders(methods, (), calibrate),
        densities=_listed(densities),
        snrs=_listed(snrs),
        ratios=_listed(ratios),
        trials=trials,
        seed=seed,
        interferogram=interferogram,
        fixed_exposure=fixed_exposure,
        dose=dose,
        filming=Filming.of(frames, key_ratio=key_ratio, stops=stops, **life),
        calibrate=calibrate,
        bench=Bench.of(patterns, detector, photons, defects),
    )
    if progress is None and is_watched():
        progress = Count("cases")
    return run_experiment(experiment, Path(output), _listed(targets), scheduler, progress)


def _listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, str | Real) else list(values)


def run_experiment(
    experiment: Experiment,
    folder: Path,
    targets: Sequence[float] = TARGETS,
    scheduler: str | None = None,
    progress: Progress | None = None,
    published: bool = False,
) -> list[Outcome]:
    """Run the cases that `folder` lacks, then write the tables and the report."""
    if not all(isinstance(target, Real) and math.isfinite(target) for target in targets):
        raise InputError(f"target must be a finite RSNR in dB, not {targets!s:.60}")
    if scheduler is not None:
        # With no task this only connects, so that a wrong address leaves no folder behind.
        list(run_tasks(run_job, [], scheduler))
    with open_journal(folder, experiment.settings) as journal:
        outcomes = _complete(experiment, journal, folder, scheduler, progress or (lambda *_: None))
        curves = summarise(outcomes)
        write_summary(folder / "summary.csv", curves)
        if experiment.filming is not None:
            write_frames(folder / "frames.csv", outcomes)
        write_report(folder, experiment, journal, curves, targets, published)
    return outcomes


def _complete(
    experiment: Experiment,
    journal: Journal,
    folder: Path,
    scheduler: str | None,
    progress: Progress,
) -> list[Outcome]:
    cases, done = experiment.cases(), journal.outcomes

    def publish() -> list[Outcome]:
        rows = [done[case] for case in cases if case in done]
        write_results(folder / "results.csv", rows)
        return rows

    jobs = (job_for(experiment, case) for case in cases if case not in done)
    progress(len(done), len(cases))
    due, run = 0.0, run_job if experiment.filming is None else run_movie_job
    try:
        for _, (outcome, excerpt) in run_tasks(run, jobs, scheduler):
            journal.record(outcome, excerpt)
            if (now := time.monotonic()) >= due:
                publish()
                # Each write redoes the whole table, so limit writing to about 5% of the time.
                due = now + 20 * (time.monotonic() - now)
            progress(len(done), len(cases))
    finally:
        rows = publish()
    return rows
