"""Previewing and writing a movie's frames as they arrive, filtering each frame only once."""

import hashlib
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..core.errors import InputError
from ..formats.cubes.contents import OutputOptions
from ..instrument.acquisition import Acquisition
from ..methods.movie.filtering import FramePosterior
from ..methods.movie.method import Film, new_light
from ..readings.arriving import ArrivingFrames
from ..readings.frames import frames_of
from ..reconstruction import Reconstruction
from .movie_files import Files, write_movie
from .watching import POLL_SECONDS, Watch

# The least time between previews while there is a backlog of frames.
_SECONDS_BETWEEN_PREVIEWS = 1.0


class _OutdatedError(Exception):
    """The table no longer matches the frames already processed, so the movie must restart."""


def watch_movie(
    watch: Watch, film: Film, files: Files, shaping: OutputOptions
) -> tuple[Reconstruction, list[str]]:
    """Preview each frame, and write the files at the end. Returns what `write_movie` does."""
    follower, frames = _Follower(watch, film), watch.status.frames or 0
    while True:
        with suppress(_OutdatedError):
            whole, notes = write_movie(
                follower.results(), frames, watch.plan.interval_s, files, shaping
            )
            return whole, follower.notes + notes


class _Follower:
    def __init__(self, watch: Watch, film: Film) -> None:
        assert watch.earlier is not None
        self._watch, self._film, self._key = watch, film, watch.earlier
        self._final: list[Acquisition] | None = None
        self._known, self._idle = 0, 0.0
        self.notes: list[str] = []

    def results(self) -> Iterator[Reconstruction]:
        """Yield the movie's results from its start. Their `seconds` exclude waiting time."""
        frames = self._arriving() if self._final is None else self._final
        for result in self._film.results(self._previewed(self._film.beliefs(frames))):
            idle, self._idle = self._idle, 0.0
            yield replace(result, seconds=max(result.seconds - idle, 0.0))

    def _previewed(self, beliefs: Iterable[FramePosterior]) -> Iterator[FramePosterior]:
        watch, last, outside = self._watch, time.perf_counter(), 0.0
        said = {message: f"key scan: {message}" for message in self._film.first.warnings}
        for belief in beliefs:
            start, outside = time.perf_counter(), new_light(belief, outside)
            if belief.number == self._known or start - last > _SECONDS_BETWEEN_PREVIEWS:
                result = self._film.result(belief, outside)
                for message in result.warnings:
                    said.setdefault(message, f"first at frame {belief.number}: {message}")
                stage = "running" if self._final is None else "finishing"
                shown = {"result": result, "frame": belief.number, "warnings": (*said.values(),)}
                watch.update(stage=stage, message="", **shown)
                last = time.perf_counter()
                self._idle += last - start
            yield belief

    def _arriving(self) -> Iterator[Acquisition]:
        watch, digests = self._watch, list[bytes]()
        table = ArrivingFrames(watch.file, watch.setup, watch.plan, self._key, watch.wedge)
        restarts, start = watch.file.restarts, time.perf_counter()
        while not watch.is_over():
            if watch.file.restarts != restarts:
                raise _OutdatedError
            if not watch.has_news():
                time.sleep(POLL_SECONDS)
                continue
            try:
                frames = table.take()
            except InputError as error:
                watch.update(problem=str(error))
                continue
            if frames or digests:
                watch.update(rows=table.rows_seen, problem=None)
            else:
                self._wait(table)
            self._known = len(digests) + len(frames)
            for frame in frames:
                digests.append(_digest(frame))
                self._idle += time.perf_counter() - start
                yield frame
                start = time.perf_counter()
        # Parse the whole table: a slipped trigger or a whole-column check can alter earlier frames.
        raw, setup, notes = watch.read(watch.file.content())
        self._final, more = frames_of(raw, setup, watch.plan, self._key)
        self._known, self.notes = len(self._final), notes + more
        watch.update(stage="finishing", message="", problem=None)
        self._idle += time.perf_counter() - start
        if digests != [*map(_digest, self._final[: len(digests)])]:
            self.notes.append("the whole table changes earlier frames, so all were solved again")
            raise _OutdatedError
        yield from self._final[len(digests) :]

    def _wait(self, table: ArrivingFrames) -> None:
        watch, first = self._watch, self._film.first
        warnings = tuple(f"key scan: {message}" for message in first.warnings)
        watch.status = replace(watch.status, rows=table.rows_seen, result=first, warnings=warnings)
        watch.wait(f"{watch.status.name} has no whole frame yet")


def _digest(frame: Acquisition) -> bytes:
    """Hash a frame to detect changes, ignoring when its clock started."""
    clock = None if frame.time is None else np.round(frame.time - frame.time[0], 6)
    digest = hashlib.blake2b(digest_size=16)
    for value in (vars(frame) | {"time": clock}).values():
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    return digest.digest()
