"""What `spfti plan`, `import` and `info` do, as functions for scripts and notebooks."""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.geometry import band_wavelengths
from ..core.result import Reconstruction
from ..dyes.spectra import Dyes, spectra_of
from ..formats import cube_input, plans, result_input
from ..formats.acquisitions import load_acquisition
from ..formats.masks import Masks, save_masks
from ..instrument.acquisition import Acquisition
from ..instrument.movie import Movie
from ..readings import importing
from ..readings.raw import Setup
from ..readings.slips import raise_warnings
from ..readings.wedge import load_wedge_table
from ..sampling import plans as sampling
from ..sampling.densities import ratio_warnings
from ..sampling.plans import Plan
from .acquiring import frames_of_readings, of_readings

_log = logging.getLogger("spfti_torch")


@contextmanager
def _in_python_words() -> Iterator[None]:
    """A refusal names arguments, where the command line's names flags."""

    def argument(flag: re.Match[str]) -> str:
        return {"wavelengths": "wavelengths_nm"}.get(flag[1], flag[1].replace("-", "_"))

    try:
        yield
    except InputError as error:
        raise type(error)(re.sub(r"(?<= )--([a-z][a-z-]+)", argument, f" {error}")[1:]) from None


def make_plan(
    side: int,
    *,
    wavelengths_nm: tuple[float, float] | None = None,
    resolution_nm: float | None = None,
    opd_step_nm: float | None = None,
    opd_count: int | None = None,
    bands: int | None = None,
    ratio: float = 0.1,
    density: str = "paper",
    dyes: Dyes | None = None,
    patterns: str = "hadamard",
    detector: str = "balanced",
    order: str = "paley",
    seed: int = 0,
) -> Plan:
    """The schedule of a scan. It is the one that `spfti plan` makes from the same settings.

    Give `wavelengths_nm` and `resolution_nm`, or `opd_step_nm` and `opd_count`.

    Args:
        bands: In place of `opd_count`. 1 alone plans a plain image, with no interferometer. Up to a
            `ratio` of 1 it shows no pattern twice, unless the density is `designed`.
        density, dyes, patterns, detector: As in `simulate`. `"designed"` suits fluorescence best.
        order: How the instrument numbers its patterns: `"paley"`, `"sylvester"` or `"sequency"`.

    >>> make_plan(16, wavelengths_nm=(420, 700), resolution_nm=20, density="designed").bands
    64
    """
    if dyes is not None and density != "designed":
        raise InputError(f"dyes applies to density designed, not {density}")
    with _in_python_words():
        step, count, span = sampling.grid_for(
            opd_step_nm, opd_count, wavelengths_nm, resolution_nm, bands
        )
    settings: dict[str, Any] = {"patterns": patterns, "detector": detector, "order": order}
    settings["spectra"] = spectra_of(dyes, sampling.bands_for(count), "real", step)
    settings["wavelengths_nm"] = span if density == "designed" else None
    ratio, settings["repeats"] = sampling.usual_draw(count, ratio, density)
    plan = sampling.make_plan(
        side, count, opd_step_nm=step, ratio=ratio, seed=seed, density=density, **settings
    )
    for message in (*ratio_warnings([ratio]), *sampling.aliasing_warnings(step, span[0])):
        warnings.warn(message, stacklevel=2)
    return plan


def save_plan(
    plan: Plan, path: str | os.PathLike[str], masks: str | os.PathLike[str] | None = None
) -> None:
    """Write a plan as a table, and its masks as images into the folder `masks` if that is given.

    >>> save_plan(make_plan(4, opd_step_nm=81.4, opd_count=16), "plan.csv")
    >>> Path("plan.csv").read_text().splitlines()[1]
    '# side: 4'
    """
    if not isinstance(plan, Plan):
        raise InputError(f"save_plan takes a Plan and then a path, not {type(plan).__name__}")
    plans.check_plan_path(path)
    if masks is not None:
        save_masks(Path(masks), Masks(plan))
    plans.save_plan(path, plan)


def load_readings(
    readings: str | os.PathLike[str] | ArrayLike,
    plan: Plan | str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Acquisition:
    """An instrument's raw readings as an acquisition, as `spfti import` makes it.

    What was assumed of the table goes to the logger `spfti_torch`, at the level INFO.

    Args:
        readings: A table's file, or an array with one reading for each row of the plan.
        plan: The plan that the readings follow, or its file.
        settings: The flags of `spfti import`, with `_` for `-`: `bands`, `side`, `patterns`,
            `detector`, `interferogram`, `opd_step_nm`, `sigma`, `dark`, `zpd`, `order`,
            `index_base`, `decimal`, `column`, `wavelength_table`, `wedge_step_mm`, `reference_nm`,
            and for a trace's file `trigger`, `trigger_edge`, `samples_per_mask`, `settle_samples`.
            With `partial=True`, readings that are fewer than the plan's rows are its first ones.

    >>> plan = make_plan(4, opd_step_nm=81.4, opd_count=16)
    >>> load_readings(1.0 * (plan.opd == 0), plan, sigma=0.1).shape
    (8, 4, 4)
    """
    wedge = settings.pop("wavelength_table", None)
    setup = _setup(settings, "load_readings")
    with _in_python_words():
        schedule = plan if plan is None or isinstance(plan, Plan) else plans.load_plan(plan)
        if isinstance(readings, str | os.PathLike):
            table = load_wedge_table(wedge) if wedge else None
            acquisition, notes = importing.load_measurements(readings, setup, schedule, wedge=table)
        elif schedule is None or wedge or setup.is_trace:
            raise InputError(
                "an array of readings needs its plan. It takes no wavelength_table, and is no trace"
            )
        else:
            acquisition, notes = of_readings(readings, schedule, setup.following(schedule), "give")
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
    """The raw readings of a plan's frames as a movie, as `spfti import --after KEY` makes it.

    The arguments are those of `load_readings`, and `key` is the key scan or its file. With
    `partial=True`, the movie has the whole frames that are there.

    >>> from spfti_torch import plan_frames, simulate, synthetic_cube
    >>> key = simulate(cube := synthetic_cube(64, 16, seed=1, dyes=2), ratio=0.3)
    >>> plan = plan_frames(key, frames=2, ratio=0.01)
    >>> load_frames(plan.instrument.read(cube, plan), plan, key)
    Movie(a key scan and 2 frames, shape=(64, 16, 16))
    """
    setup = _setup(settings, "load_frames")
    with _in_python_words():
        schedule = plan if isinstance(plan, Plan) else plans.load_plan(plan)
        scan = key if isinstance(key, Acquisition) else load_acquisition(key)
        if isinstance(readings, str | os.PathLike):
            movie, notes = importing.load_frames(readings, setup, schedule, scan)
        else:
            movie, notes = frames_of_readings(readings, schedule, setup, scan, "give")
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
    """A cube's file as `(bands, rows, cols)`, with its wavelengths and, if it is ours, its origin.

    Args:
        bands, side, opd_step_nm: With any of these, the cube is brought onto an instrument's grid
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
    with _in_python_words():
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
