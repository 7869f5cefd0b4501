"""Reconstructing an uploaded movie's dye maps, for the web page."""

from typing import Any, NamedTuple

import numpy as np

from spfti_torch.core.arrays import Array
from spfti_torch.core.errors import LimitError
from spfti_torch.formats.cubes.contents import Stored, frame_arrays, store_frames
from spfti_torch.formats.own.movies import is_movie, movie_within
from spfti_torch.instrument.acquisition import Acquisition
from spfti_torch.instrument.movie import Movie
from spfti_torch.methods.movie.method import Film
from spfti_torch.methods.movie.summary import summarised
from spfti_torch.reconstruction import Reconstruction

from .limits import Limits
from .settings import Settings
from .uploads import Form
from .worker import Check


class Filmed(NamedTuple):
    """A reconstructed movie. `whole` has the key scan's arrays and the movie's diagnostics."""

    key: Acquisition
    whole: Reconstruction
    maps: Stored
    errors: Array


def uploaded_movie(form: Form, limits: Limits) -> Movie | None:
    """Load the form's file if it is a movie, or else return None."""
    if (file := form.one("file")) is None or not is_movie(file.stream):
        return None
    return movie_within(file.stream, file.name, limits.max_voxels, limits.max_readings)


def film(
    movie: Movie,
    settings: Settings,
    method: str,
    options: dict[str, Any],
    limits: Limits,
    check: Check,
) -> Filmed:
    """Reconstruct a movie's dye maps."""
    solver = Film(movie.key, method, **options | {"error_map": None, "sigma": settings.sigma})
    dyes = len(solver.first.abundances)
    if (1 + len(movie.frames)) * dyes * movie.key.shape[1] ** 2 > limits.max_voxels:
        raise LimitError(f"the movie's maps are past the limit of {limits.max_voxels:,} values")
    names, shaping = ("abundances", "abundance_errors"), settings.shaping()
    frames, summaries = [], []
    for result in solver.results(solver.beliefs(movie.frames)):
        check()
        arrays = frame_arrays(result, shaping, "dyes")
        frames.append([arrays[name] for name in names])
        summaries.append(result.summary())
    stacks = dict(zip(names, np.stack(frames, 1), strict=True))
    whole = summarised(solver.first, summaries, movie.interval_s)
    return Filmed(movie.key, whole, store_frames(whole, stacks, shaping, "dyes"), stacks[names[1]])
