"""Reconstructing a movie frame by frame, in memory that does not grow with its length."""

import os
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from ...core.diagnostics import joined
from ...core.errors import InputError, ReconstructionWarning
from ...core.threads import one_blas_thread
from ...formats.own.movies import load_movie
from ...instrument.acquisition import Acquisition
from ...instrument.movie import Movie
from ...reconstruction import Reconstruction
from ..aliasing import Zone
from ..lowrank.refining import Refined
from ..runtime import load_runtime
from ..table import check_options, prepare_with_calibration
from .filtering import FramePosterior, filtered, smoothed
from .frame import frame_result, refined, refining, unexplained
from .key import Key
from .rows import Reader
from .summary import check_fits, stacked

METHOD = "lowrank"
# A frame's mirror stops may miss a new dye, so unexplained light fades by only this factor a frame.
_FADING = 0.85


def new_light(belief: FramePosterior, before: float) -> float:
    """The share of a frame's light that the spectra miss, or `_FADING * before` if more."""
    return max(unexplained(belief), _FADING * before)


class Film:
    """Reconstructs a key scan as `first`, and then the frames that follow it.

    The options are those of `reconstruct`. Dyes are found unless they are named.
    """

    def __init__(self, scan: Acquisition, method: str = METHOD, **options: Any) -> None:
        if method != METHOD:
            raise InputError(
                f"a movie needs method {METHOD}, which shares its spectra, not {method}"
            )
        if options.get("dyes") is None:
            options["dyes"] = "auto"
        self.options = check_options(method, options)
        self.network = load_runtime(method, self.options)
        if self.options.sigma is not None:
            scan = replace(scan, sigma=self.options.sigma)
        first, calibrated = prepare_with_calibration(method, **options)(scan)
        self.key = Key.of(scan, first, calibrated, bool(Zone(scan, self.options).number % 2))
        if not first.abundances:
            raise InputError("the key scan shows no dye, so the frames have nothing to follow")
        amounts = {name: float(image.mean()) for name, image in first.abundances.items()}
        figures = joined(first.diagnostics, {"frame": 0, "amounts": amounts})
        self.first = replace(first, diagnostics=figures, state=None)

    def beliefs(self, frames: Iterable[Acquisition]) -> Iterator[FramePosterior]:
        """Yield each frame's Kalman-filtered posterior as it comes, without later frames."""
        if (sigma := self.options.sigma) is not None:
            frames = (replace(frame, sigma=sigma) for frame in frames)
        return filtered(self.key, map(Reader(self.key), frames))

    def result(
        self, belief: FramePosterior, outside: float, last: Refined | None = None
    ) -> Reconstruction:
        last = last or refined(self.key, belief, self.network)
        return frame_result(self.key, self.first, belief, last, outside, self.options.error_map)

    def results(self, beliefs: Iterable[FramePosterior]) -> Iterator[Reconstruction]:
        """Yield the key scan's result, and then each frame's, smoothed with later frames."""
        yield self.first
        each, outside = refining(self.key, smoothed(beliefs), self.network), 0.0
        while True:
            start = time.perf_counter()
            with one_blas_thread():
                if (found := next(each, None)) is None:
                    return
                outside = new_light(found[0], outside)
                result = self.result(found[0], outside, found[1])
            yield replace(result, seconds=time.perf_counter() - start)


def whole_movie(movie: Movie, method: str, options: dict[str, Any]) -> Reconstruction:
    """Reconstruct all frames into one stacked result, for `reconstruct`."""
    check_fits(movie)
    film = Film(movie.key, method, **options)
    return stacked(film.results(film.beliefs(movie.frames)), movie.interval_s)


def reconstruct_frames(
    movie: Movie | str | os.PathLike[str], **options: Any
) -> Iterator[Reconstruction]:
    """Yield the key scan's result and then each frame's, for a movie too long to hold whole.

    The options are those of `reconstruct`, and the warnings are raised in the same way.

    >>> from spfti_torch import simulate_movie, synthetic_movie
    >>> movie = simulate_movie(synthetic_movie(64, 16, frames=2, dyes=2), 0.3, 0.02)
    >>> [result.diagnostics["frame"] for result in reconstruct_frames(movie)]
    [0, 1, 2]
    """
    movie = movie if isinstance(movie, Movie) else load_movie(movie)
    film, said = Film(movie.key, **options), set[str]()
    for result in film.results(film.beliefs(movie.frames)):
        for message in (message for message in result.warnings if message not in said):
            said.add(message)
            frame = result.diagnostics["frame"]
            warnings.warn(f"frame {frame}: {message}", ReconstructionWarning, stacklevel=2)
        yield result
