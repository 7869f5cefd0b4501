"""`spfti import`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..core.errors import InputError
from ..core.settings import settings_of
from ..readings.raw import Setup
from . import options
from .console import say, warn
from .help import with_flags


@with_flags(settings_of(Setup))
def command(
    source: Annotated[
        Path,
        Argument(
            metavar="TABLE", help="Readings or a trace: text, .xlsx, .lvm, .tdms, .npy, .mat."
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", help="The acquisition to write (.npz).")],
    plan: options.PlanFile = None,
    after: Annotated[
        Path | None,
        Option(metavar="ACQ", help="The earlier passes or the key scan that these follow."),
    ] = None,
    interval_s: options.Interval = None,
    sigma: options.Sigma = None,
    wavelength_table: options.WavelengthTable = None,
    **flags: Any,
) -> None:
    """Store a table of raw readings as an acquisition, or as a movie."""
    given = flags | {"sigma": sigma}
    from ..core.atomic import check_output
    from ..formats.own.acquisitions import load_acquisition, save_acquisition
    from ..formats.own.movies import save_movie
    from ..formats.own.plans import load_plan
    from ..readings.centring import scan_warnings
    from ..readings.importing import load_frames, load_measurements
    from ..readings.merging import merged, share_readings
    from ..readings.wedge import load_wedge_table

    if check_output(output, source, plan, wavelength_table).suffix.lower() != ".npz":
        raise InputError(f"cannot write {output}: an acquisition ends in .npz")
    setup, earlier = Setup.among(given), load_acquisition(after) if after else None
    schedule = load_plan(plan) if plan else None
    wedge = load_wedge_table(wavelength_table) if wavelength_table else None
    if earlier is not None and schedule is not None and schedule.frame is not None:
        check_output(output, after)
        if interval_s is not None:
            schedule = replace(schedule, interval_s=interval_s)
        movie, notes = load_frames(source, setup, schedule, earlier, wedge)
        save_movie(movie, output)
        say(*notes, f"wrote {output}: the key scan and {len(movie.frames):,} frames")
        return
    if interval_s is not None:
        raise InputError(
            "--interval-s is for a movie, which needs --after KEY and a plan of frames"
        )
    scan, notes = load_measurements(source, setup, schedule, wedge=wedge, earlier=earlier)
    if earlier is not None and share_readings(earlier, scan):
        raise InputError(f"{after} already holds the readings of {source}; import each pass once")
    save_acquisition(scan := scan if earlier is None else merged(earlier, scan), output)
    say(*notes)
    warn(scan_warnings(scan))
    say(f"wrote {output}: {len(scan):,} readings")
