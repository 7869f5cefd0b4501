"""One case of a comparison of movies: its frames are measured, solved and scored in turn."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ..core.geometry import MAX_ROWS, opd_count
from ..instrument.acquisition import Acquisition
from ..instrument.masks import MASKS
from ..instrument.movie import MAX_FRAMES
from ..methods.movie.method import Film
from ..planning.filming import film_after, lasting_defects
from ..planning.frames import plan_from_model, sample_model
from ..reconstruction import Reconstruction
from ..sampling.frames import SampleModel
from ..sampling.plans import plan_rows
from ..simulation.ideal import noise_sigma
from .contenders import Builtin
from .excerpts import Excerpt, take_excerpt
from .filming import POOLED
from .metrics import score
from .scans import Scan
from .trial import Job, Outcome, cause_of, check_result, check_weights, one_line

# Frames are planned and measured this many at a time, to bound the memory.
_BLOCK = 100
_MOST_WARNINGS = 3


def run_movie_job(job: Job) -> tuple[Outcome, Excerpt | None]:
    """Run one movie case. Metrics are means over the frames, and a failed frame fails the case."""
    take = (_Pooled if job.case.density == POOLED else _FrameByFrame)(job)
    filming, totals, rsnrs = take.filming, dict[str, float](), list[float]()
    excerpt, status, messages = None, "ok", dict[str, int]()
    try:
        results = take.results()
        for number, (truth, result) in enumerate(zip(take.footage, results, strict=True)):
            if result is None:
                continue
            for message in result.warnings:
                if len(messages) < _MOST_WARNINGS:
                    messages.setdefault(message, number)
            status = status if result.diagnostics.get("converged", True) else "unconverged"
            if number:  # Number 0 is the key scan, which is not scored.
                check_result(result, truth)
                scores = score(truth, result.cube)
                totals = {name: totals.get(name, 0) + value for name, value in scores.items()}
                rsnrs.append(scores["rsnr_db"])
            if job.view and number == filming.shown_frame:
                excerpt = take_excerpt(truth, result.cube, job.view)
    except Exception as error:  # noqa: BLE001 - whatever a method raises is its result
        cause = f"after {len(rsnrs)} of {filming.frames} frames: {cause_of(error)}"
        return replace(take.outcome(), status="failed", message=cause), None
    check_weights(job, take.weights_sha256)
    notes = (f"{f'frame {n}' if n else 'key scan'}: {text}" for text, n in messages.items())
    outcome = replace(
        take.outcome(),
        status=status,
        seconds=take.seconds / filming.frames,
        message=one_line(" ".join(notes)),
        frame_rsnr_db=tuple(rsnrs),
        **{name: total / filming.frames for name, total in totals.items()},  # type: ignore[arg-type]
    )
    return outcome, excerpt


def frame_seed(seed: int, frame: int) -> int:
    """A seed that no other frame or trial has."""
    return (1 + MAX_FRAMES) * seed + frame


class _MovieRun:
    """Base class that measures and solves a movie, and counts its readings and its time."""

    def __init__(self, job: Job) -> None:
        assert job.filming is not None
        assert job.footage is not None
        self.job, self.scan, self.filming, self.footage = job, job.scan, job.filming, job.footage
        self.readings, self.frames, self.seconds = 0, 0, 0.0
        self.weights_sha256: str | None = None

    def results(self) -> Iterator[Reconstruction | None]:
        """Yield the key scan's result, or None if there is no key scan, and then each frame's."""
        raise NotImplementedError

    def outcome(self) -> Outcome:
        """The unscored outcome. Readings and light are per frame, with a share of the key scan."""
        bands, side, _ = self.scan.cube.shape
        each = self.readings / max(self.frames, 1)
        full = opd_count(bands, "real") * (side**2 + 1)
        return Outcome(
            **self.job.case._asdict(),
            seed=self.scan.seed,
            readings=round(each),
            light=each * MASKS[self.scan.bench.patterns].count / full,
            reading_snr_db=self.scan.snr,
            photons=self.scan.bench.photons,
        )


class _FrameByFrame(_MovieRun):
    """Scans and solves each frame separately, at the first cube's noise level and illumination."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.solver = job.contender.solver(job.case.density)

    def results(self) -> Iterator[Reconstruction | None]:
        yield None
        for scan in self._scans():
            acquisition = scan.measure()
            self.readings, self.frames = self.readings + len(acquisition), self.frames + 1
            result = self.solver(acquisition)
            self.seconds += result.seconds
            self.weights_sha256 = result.settings.get("weights_sha256")
            yield result

    def _scans(self) -> Iterator[Scan]:
        first = self.scan
        bench = replace(first.bench, defects=lasting_defects(first.bench))
        level, light = noise_sigma(first.cube, "real", 0), first.cube.sum(dtype=np.float64)
        for number, cube in enumerate(islice(self.footage, 1, None), 1):
            snr = first.snr + 20 * math.log10(noise_sigma(cube, "real", 0) / level)
            photons = bench.photons and float(bench.photons * cube.sum(dtype=np.float64) / light)
            own, seed = replace(bench, photons=photons), frame_seed(first.seed, number)
            yield replace(first, cube=cube, snr=snr, seed=seed, bench=own)


class _Pooled(_MovieRun):
    """A `designed` key scan and the frames of `plan_frames`, reconstructed as a movie."""

    def results(self) -> Iterator[Reconstruction | None]:
        assert isinstance(self.job.contender, Builtin)
        key = replace(self.scan, density="designed", ratio=self.filming.key_ratio).measure()
        self.readings += len(key)
        movie = Film(key, **self.job.contender.options)
        self.weights_sha256 = movie.first.settings.get("weights_sha256")
        for result in movie.results(movie.beliefs(self._frames(key, sample_model(key)))):
            self.seconds += result.seconds
            yield result

    def _frames(self, key: Acquisition, sample: SampleModel) -> Iterator[Acquisition]:
        scan, filming, cubes = self.scan, self.filming, islice(self.footage, 1, None)
        block = min(_BLOCK, MAX_ROWS // plan_rows(scan.ratio, key.n_opd, key.shape[1]))
        for done in range(0, filming.frames, block):
            start, count = time.perf_counter(), min(block, filming.frames - done)
            seed = frame_seed(scan.seed, done) if done else scan.seed
            plan = plan_from_model(key, sample, count, scan.ratio, filming.stops, seed)
            plan = replace(plan, after=self.readings)  # So that each block has noise of its own.
            own = chain([scan.cube], islice(cubes, count))
            frames = film_after(key, own, plan, scan.bench, scan.snr, scan.seed).frames
            self.readings, self.frames = self.readings + len(plan.opd), done + count
            # Planning and simulating run inside a result's timer, so subtract their time.
            self.seconds -= time.perf_counter() - start
            yield from frames
