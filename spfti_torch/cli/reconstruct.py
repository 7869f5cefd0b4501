"""`spfti reconstruct`."""

import json
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..cluster.parallel import run_tasks
from ..core.atomic import check_output
from ..core.errors import InputError
from ..core.settings import settings_of
from ..display.progress import Count
from ..formats.cubes.contents import OUTPUT, OutputOptions
from ..formats.cubes.writing import CUBE_FORMATS, format_of
from ..formats.own.movies import is_movie, load_movie
from ..formats.own.plans import load_plan
from ..methods.options import PLAIN
from ..methods.table import DEFAULT_METHOD, METHODS, check_options
from ..readings.raw import Setup
from ..readings.wedge import load_wedge_table
from ..reconstruction import Reconstruction
from ..workflows.converting import (
    FileReconstruction,
    Outputs,
    Report,
    outputs_in_folders,
    scans_among,
)
from ..workflows.stacking import merge_similar, stack_scans
from . import options
from .console import SolveProgress, say, warn
from .help import with_flags

# The interval between progress lines in a log, where no bar can be drawn.
_SECONDS_BETWEEN_LINES = 30


@with_flags(settings_of(OutputOptions) | PLAIN | settings_of(Setup))
def command(
    sources: Annotated[
        list[Path],
        Argument(
            metavar="ACQ...", help="Acquisitions, tables of readings, folders of them, or a movie."
        ),
    ],
    output: Annotated[
        Path,
        Option("--output", "-o", help="The cube (.npy .ome.tif .hdr .h5 .mat .png), or a folder."),
    ],
    method: Annotated[str, Option(help=f"One of {', '.join(reversed(METHODS))}.")] = DEFAULT_METHOD,
    figure: options.Figure = None,
    as_json: Annotated[bool, Option("--json", help="Print the diagnostics as JSON.")] = False,
    dyes: options.Dyes = None,
    error_map: options.ErrorMap = None,
    wavelengths: options.KeptWavelengths = None,
    cube_format: Annotated[
        str | None,
        options.grouped(OUTPUT, f"Into a folder, as one of {', '.join(CUBE_FORMATS)}.", "--format"),
    ] = None,
    stack: Annotated[
        bool,
        options.grouped(OUTPUT, "Write all scans, in this order, as one time stack.", "--stack"),
    ] = False,
    maps_only: options.MapsOnly = False,
    calibration: options.Calibration = None,
    plan: options.PlanFile = None,
    wavelength_table: options.WavelengthTable = None,
    checkpoint: options.Checkpoint = None,
    scheduler: options.Scheduler = None,
    **flags: Any,
) -> None:
    """Turn measurements into cubes and dye maps."""
    given = {name: value for name, value in flags.items() if value is not False}
    sigma, sources = given.get("sigma"), scans_among(folders := sources, [plan, wavelength_table])
    chosen = {name: given.get(name) for name in PLAIN if name != "sigma"}
    chosen |= {"dyes": dyes or None, "error_map": error_map and True, "wavelengths_nm": wavelengths}
    chosen |= {"checkpoint": checkpoint, "calibration": calibration}
    check_options(method, chosen)
    shaping = OutputOptions(
        wavelengths_nm=wavelengths, **{name: flags[name] for name in settings_of(OutputOptions)}
    )
    if stack and cube_format is not None:
        raise InputError("--stack writes one file, whose name picks the format; leave out --format")
    into_folder = not stack and (len(sources) > 1 or sources != folders or cube_format is not None)
    setup, named = Setup.among(given), Outputs(output, error_map, figure)
    if movies := [source for source in sources if is_movie(source)]:
        if len(sources) > 1 or stack or cube_format or scheduler or plan or wavelength_table:
            raise InputError(
                f"{movies[0]} is a movie, which is reconstructed alone and in one file"
            )
        for flag in {*setup.given()} - {"sigma"}:
            raise InputError(f"--{flag.replace('_', '-')} is for a table; {movies[0]} is a movie")
        chosen |= {"sigma": sigma, "error_map": bool(error_map and not maps_only)}
        _movie(movies[0], method, chosen, named, shaping, maps_only, as_json)
        return
    if maps_only:
        raise InputError("--maps-only is for a movie")
    if scheduler is None:
        chosen["progress"] = None if stack else SolveProgress()
    else:  # Dask workers have their own working directory, so paths must be absolute.
        sources = [source.absolute() for source in sources]
        named = Outputs(output.absolute(), *(path and path.absolute() for path in named[1:]))
        chosen["checkpoint"] = checkpoint and checkpoint.absolute()
        chosen["calibration"] = calibration and calibration.absolute()
        chosen["dyes"] = dyes and [Path(d).absolute() if Path(d).is_file() else d for d in dyes]
    outputs = outputs_in_folders(sources, named, cube_format or "npy") if into_folder else [named]
    files = [(each.contents(bool(dyes)), each.figure) for each in outputs]
    check_outputs(files, stack, [*sources, plan, wavelength_table, calibration])

    wedge = load_wedge_table(wavelength_table) if wavelength_table else None
    schedule = load_plan(plan) if plan else None
    conversion = FileReconstruction(method, chosen, setup, schedule, wedge, shaping)
    if stack:
        _stack(conversion, sources, named, scheduler, as_json)
    else:
        done = run_tasks(conversion, zip(sources, outputs, strict=True), scheduler)
        reports = ((source, report) for (source, _), report in done)
        if into_folder:
            _tell_of_many(reports, len(sources), as_json)
        else:
            [(_, report)] = reports
            _tell_of_one(report, as_json)


def _stack(
    conversion: FileReconstruction,
    sources: list[Path],
    named: Outputs,
    scheduler: str | None,
    as_json: bool,
) -> None:
    with closing(Count("steps", _SECONDS_BETWEEN_LINES)) as count:
        stacked = stack_scans(conversion, sources, named, scheduler, count)
    warn(stacked.warnings)
    say(*stacked.notes)
    for source, summary in zip(sources, stacked.summaries, strict=True) if as_json else ():
        print(json.dumps(summary | {"source": str(source)}))


def _movie(
    source: Path,
    method: str,
    chosen: dict[str, Any],
    named: Outputs,
    shaping: OutputOptions,
    maps_only: bool,
    as_json: bool,
) -> None:
    from ..methods.movie.method import Film
    from ..workflows.movie_files import movie_files, write_movie

    files = movie_files(named, maps_only)
    check_outputs([(files, named.figure)], True, [source, chosen["calibration"]])
    movie = load_movie(source)
    film = Film(movie.key, method, **chosen)
    results, frames = film.results(film.beliefs(movie.frames)), len(movie.frames)
    with closing(Count("frames", _SECONDS_BETWEEN_LINES)) as count:
        whole, notes = write_movie(results, frames, movie.interval_s, files, shaping, count)
    notes += draw_key_scan(film.first, named.figure, shaping)
    warn(whole.warnings)
    say(*notes)
    if as_json:
        print(json.dumps(whole.summary()))


def draw_key_scan(result: Reconstruction, figure: Path | None, shaping: OutputOptions) -> list[str]:
    """Plot a movie's key scan to `figure`, if one is given. Return the messages to print."""
    if figure is None:
        return []
    from ..display.picture import plot

    plot(result, figure, pixel_size_um=shaping.pixel_size_um)
    return [f"wrote {figure}: the key scan"]


def check_outputs(
    outputs: list[tuple[list[tuple[Path, str]], Path | None]],
    stack: bool,
    inputs: list[Path | None],
) -> None:
    """Refuse any file or figure that cannot be written, before the work starts."""
    paths, by_inode = [], {_inode(path): path for path in inputs if path}
    for files, figure in outputs:
        for path, content in files:
            format_of(check_output(path, by_inode.get(_inode(path))), content, stack)
            paths.append(path.with_suffix(".hdr") if path.suffix == ".img" else path)
        if figure is not None:
            from ..display.plotting import figure_format

            figure_format(figure, by_inode.get(_inode(figure)))
            paths.append(figure)
    for path, count in Counter(path.resolve() for path in paths).most_common(1):
        if count > 1:
            raise InputError(f"two outputs would both be written to {path.name}")


def _inode(path: Path) -> tuple[int, int] | None:
    """What all names of one file share, or None if there is no such file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


def _tell_of_one(report: Report, as_json: bool) -> None:
    if report.error is not None:
        raise InputError(report.error)
    warn(report.summary["warnings"])
    say(*report.notes)
    if as_json:
        print(json.dumps(report.summary))


def _tell_of_many(reports: Iterable[tuple[Path, Report]], count: int, as_json: bool) -> None:
    """Print each file's notes as it ends, and then each warning once, with its files."""
    refused, summaries = 0, dict[Path, dict[str, Any]]()
    try:
        for number, (source, report) in enumerate(reports, 1):
            if report.error is not None:
                refused += 1
                say(f"error: {source}: {report.error}")
                continue
            say(f"{number} of {count}: {source}", *report.notes)
            summaries[source] = report.summary
            if as_json:
                print(json.dumps(report.summary | {"source": str(source)}))
    finally:
        dyes = [
            dye["name"]
            for summary in summaries.values()
            for dye in summary.get("dyes", ())
            if dye["spectrum"] != "found"
        ]
        warn(
            merge_similar(
                [*summaries],
                [each["warnings"] for each in summaries.values()],
                [*dict.fromkeys(dyes)],
            )
        )
    if refused:
        raise InputError(f"{refused} of {count} files were refused")
