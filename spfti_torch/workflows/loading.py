"""Loading readings and cubes in scripts and notebooks, as `spfti import` and `info` do."""

import logging
import os
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..core.errors import InputError, in_python_words
from ..core.geometry import band_wavelengths
from ..formats.cubes import as_stored as result_input
from ..formats.cubes import resampled as cube_input
from ..formats.own import plans
from ..formats.own.acquisitions import load_acquisition
from ..instrument.acquisition import Acquisition
from ..instrument.movie import Movie
from ..planning.acquiring import frames_of_readings, of_readings
from ..readings import importing
from ..readings.raw import Setup
from ..readings.slips import raise_warnings
from ..readings.wedge import load_wedge_table
from ..reconstruction import Reconstruction
from ..sampling.plans import Plan

_log = logging.getLogger("spfti_torch")


def load_readings(
    readings: str | os.PathLike[str] | ArrayLike,
    plan: Plan | str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Acquisition:
    """Load an instrument's raw readings as an acquisition, as `spfti import` does.

    Assumptions made about the table are logged to `spfti_torch` at the level INFO.

    Args:
        readings: A table's file, or an array with one reading for each row of the plan.
        plan: The plan that the readings follow, or its file.
        settings: The flags of `spfti import`, with `_` for `-`: `bands`, `side`, `patterns`,
            `detector`, `interferogram`, `opd_step_nm`, `sigma`, `dark`, `zpd`, `order`,
            `index_base`, `decimal`, `column`, `wavelength_table`, `wedge_step_mm`, `reference_nm`,
            and for a trace's file `trigger`, `trigger_edge`, `samples_per_mask`, `settle_samples`.
            With `partial=True`, the readings may cover only the plan's first rows.

    >>> from spfti_torch import make_plan
    >>> plan = make_plan(4, opd_step_nm=81.4, opd_count=16)
    >>> load_readings(1.0 * (plan.opd == 0), plan, sigma=0.1).shape
    (8, 4, 4)
    """
    wedge = settings.pop("wavelength_table", None)
    setup = _setup(settings, "load_readings")
    with in_python_words():
        schedule = plan if plan is None or isinstance(plan, Plan) else plans.load_plan(plan)
        if isinstance(readings, str | os.PathLike):
            table = load_wedge_table(wedge) if wedge else None
            acquisition, notes = importing.load_measurements(readings, setup, schedule, wedge=table)
        elif schedule is None or wedge or setup.is_trace:
            raise InputError(
                "an array of readings needs its plan. It takes no wavelength_table, and is no trace"
            )
        else:
            acquisition, notes = of_readings(readings, schedule, setup.following(schedule))
    for note in notes:
        _log.info(note)
    raise_warnings(notes)
    return acquisition


def _setup(settings: dict[str, Any], function: str) -> Setup:
    for name in settings.keys() - (Setup.__annotations__.keys() - {"opd_count"}):
        raise InputError(f"{name} is not a setting of {function}")
    words = {
        key: str(settings[key])
        for key in ("zpd", "column", "trigger")
        if settings.get(key) is not None
    }
    return Setup.among(settings | words)


def load_frames(
    readings: str | os.PathLike[str] | ArrayLike,
    plan: Plan | str | os.PathLike[str],
    key: Acquisition | str | os.PathLike[str],
    **settings: Any,
) -> Movie:
    """Load the raw readings of a plan's frames as a movie, as `spfti import --after KEY` does.

    The arguments are those of `load_readings`, and `key` is the key scan or its file. With
    `partial=True`, the movie has only the frames that are complete.

    >>> from spfti_torch import plan_frames, simulate, synthetic_cube
    >>> key = simulate(cube := synthetic_cube(64, 16, seed=1, dyes=2), ratio=0.3)
    >>> plan = plan_frames(key, frames=2, ratio=0.01)
    >>> load_frames(plan.instrument.read(cube, plan), plan, key)
    Movie(a key scan and 2 frames, shape=(64, 16, 16))
    """
    wedge = settings.pop("wavelength_table", None)
    setup = _setup(settings, "load_frames")
    with in_python_words():
        schedule = plan if isinstance(plan, Plan) else plans.load_plan(plan)
        scan = key if isinstance(key, Acquisition) else load_acquisition(key)
        if isinstance(readings, str | os.PathLike):
            table = load_wedge_table(wedge) if wedge else None
            movie, notes = importing.load_frames(readings, setup, schedule, scan, wedge=table)
        elif wedge:
            raise InputError("an array of readings takes no wavelength_table")
        else:
            movie, notes = frames_of_readings(readings, schedule, setup, scan)
    for note in notes:
        _log.info(note)
    raise_warnings(notes)
    return movie


def load_cube(
    path: str | os.PathLike[str],
    *,
    bands: int | None = None,
    side: int | None = None,
    opd_step_nm: float | None = None,
    axes: str | None = None,
    variable: str | None = None,
    frame: int | None = None,
) -> Reconstruction:
    """Load a cube as `(bands, rows, cols)`, with its wavelengths and any spfti provenance.

    Args:
        bands, side, opd_step_nm: With any of these, the cube is resampled to an instrument's grid
            as `spfti simulate` does it. With none, it stays as it is stored.
        axes: The order of the bands, rows and columns in the file, such as `"yxb"`.
        variable: The array to take, if the file holds several.
        frame: The scan to take from a time stack, counted from 0.

    >>> from spfti_torch import save_cube, synthetic_cube
    >>> save_cube(Reconstruction(cube=synthetic_cube(8, 4), method="mine"), "cube.h5")
    >>> load_cube("cube.h5").method
    'mine'
    """
    grid: dict[str, Any] = {"bands": bands, "side": side, "opd_step_nm": opd_step_nm}
    with in_python_words():
        if all(value is None for value in grid.values()):
            result, notes = result_input.load_result(Path(path), axes, variable, frame)
        elif frame is not None:
            raise InputError("frame does not go with bands, side or opd_step_nm")
        else:
            cube, step, notes = cube_input.load_cube(
                Path(path), axes=axes, variable=variable, **grid
            )
            centres = None if step is None else band_wavelengths(len(cube), "real", step)
            result = Reconstruction(cube=cube, wavelengths_nm=centres)
    for note in notes:
        _log.info(note)
    return result
