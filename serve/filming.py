"""Reconstructing an uploaded movie's dye maps, for the web page."""

from typing import NamedTuple

import numpy as np

from spfti_torch.core.arrays import Array
from spfti_torch.core.errors import LimitError
from spfti_torch.formats.cubes.contents import Stored, frame_arrays, store_frames
from spfti_torch.formats.own.movies import is_movie, movie_within
from spfti_torch.instrument.acquisition import Acquisition
from spfti_torch.methods.movie.method import Film
from spfti_torch.methods.movie.summary import summarised
from spfti_torch.reconstruction import Reconstruction

from .jobs import Job, options_of
from .settings import Settings
from .uploads import opened
from .worker import Check


class Filmed(NamedTuple):
    """A reconstructed movie. `whole` has the key scan's arrays and the movie's diagnostics."""

    key: Acquisition
    whole: Reconstruction
    maps: Stored
    errors: Array


def film(job: Job, check: Check) -> Filmed | None:
    """Reconstruct an uploaded movie's dye maps. Return None if the upload is not a movie."""
    with opened(job.upload) as form:
        if (file := form.one("file")) is None or not is_movie(file.stream):
            return None
        settings, limits = Settings.parse(form.values), job.limits
        method, options = options_of(job, settings, form, check)
        movie = movie_within(file.stream, file.name, limits.max_voxels, limits.max_readings)
    solver = Film(movie.key, method, **options | {"error_map": None, "sigma": settings.sigma})
    dyes = len(solver.first.abundances)
    if (1 + len(movie.frames)) * dyes * movie.key.shape[1] ** 2 > limits.max_voxels:
        raise LimitError(f"the movie's maps are past the limit of {limits.max_voxels:,} values")
    names, shaping, frames, summaries = (
        ("abundances", "abundance_errors"),
        settings.shaping(),
        [],
        [],
    )
    for result in solver.results(solver.beliefs(movie.frames)):
        check()
        arrays = frame_arrays(result, shaping)
        frames.append([arrays[name] for name in names])
        summaries.append(result.summary())
    stacks = dict(zip(names, np.stack(frames, 1), strict=True))
    whole = summarised(solver.first, summaries, movie.interval_s)
    return Filmed(movie.key, whole, store_frames(whole, stacks, shaping, "dyes"), stacks[names[1]])
