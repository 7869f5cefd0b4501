"""The public function `reconstruct`."""

import os
import re
import textwrap
import warnings
from typing import Never

from ..core.errors import ReconstructionWarning
from ..dyes.spectra import Dyes
from ..formats.own.acquisitions import load_acquisition
from ..formats.own.movies import is_movie, load_movie
from ..instrument.acquisition import Acquisition
from ..instrument.model import Instrument
from ..instrument.movie import Movie
from ..reconstruction import Reconstruction
from .options import SETTINGS, Progress
from .table import DEFAULT_METHOD, check_options, prepare


def reconstruct(
    acquisition: Acquisition | Movie | str | os.PathLike[str],
    method: str = DEFAULT_METHOD,
    *,
    dyes: Dyes | None = None,
    error_map: bool | None = None,
    sigma: float | None = None,
    calibrate: str | None = None,
    calibration: str | os.PathLike[str] | Instrument | None = None,
    wavelengths_nm: tuple[float, float] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    backend: str | None = None,
    device: str | None = None,
    weighting: str | None = None,
    epsilon: float | None = None,
    wavelet: str | None = None,
    nonnegative: bool | None = None,
    weight: float | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    previous: Reconstruction | None = None,
    progress: Progress | None = None,
    **options: Never,
) -> Reconstruction:
    """Turn an acquisition, or its file, into a `(bands, side, side)` cube.

    A `Movie` gives a cube, dye maps and errors with a first axis of frames, the key scan first.
    `diagnostics["frames"]` then has each frame's own diagnostics.

    Args:
        method: The networks `"lowrank"` and `"ista"`, or the classical `"lowrank-tv"`, `"tv"`,
            `"fista"`, `"bpdn"` and `"minimum-energy"`.

    Keyword Args:
        {options}

    An option of None takes its default. `dyes` may also be a mapping from names to spectra on the
    band grid, a `(dyes, bands)` array, or a list that mixes names, files, mappings and `"auto"`.
    `calibration` may also be an `Instrument` from `calibrate`.

    Raises:
        InputError: The input is refused; the message names the cause.

    Warns:
        ReconstructionWarning: Once for each entry of the result's `warnings`.

    >>> from spfti_torch import rsnr, simulate, synthetic_cube
    >>> cube = synthetic_cube(64, 16, seed=1, dyes=2)
    >>> rsnr(cube, reconstruct(simulate(cube, ratio=0.3)).cube) > 25
    True
    """
    given = {name: value for name, value in locals().items() if name in SETTINGS}
    check_options(method, given | options)  # A misspelt keyword is refused like any bad input.
    if not isinstance(acquisition, Acquisition | Movie):
        acquisition = (load_movie if is_movie(acquisition) else load_acquisition)(acquisition)
    if isinstance(acquisition, Movie):
        from .movie.method import whole_movie  # Still scans need not wait for it to load.

        result = whole_movie(acquisition, method, given)
    else:
        result = prepare(method, **given)(acquisition)
    for message in result.warnings:
        warnings.warn(message, ReconstructionWarning, stacklevel=2)
    return result


def _described(name: str) -> str:
    line = f"{name}: {SETTINGS[name].text}"
    return textwrap.fill(line, 96, initial_indent=" " * 8, subsequent_indent=" " * 12)


reconstruct.__doc__ = re.sub(
    r" *\{options\}", "\n".join(map(_described, SETTINGS)), reconstruct.__doc__ or ""
)
