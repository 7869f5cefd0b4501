"""`spfti watch`."""

import json
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..core.errors import InputError, check_positive
from ..core.settings import settings_of
from ..display.wording import without_figures
from ..formats.cubes.contents import OutputOptions
from ..formats.own.acquisitions import load_acquisition
from ..formats.own.plans import load_plan
from ..methods.table import DEFAULT_METHOD, check_options
from ..readings.frames import setup_for_frames
from ..readings.importing import with_wedge
from ..readings.raw import Setup
from ..readings.wedge import load_wedge_table
from ..workflows.converting import FileReconstruction, Outputs
from ..workflows.watching import Status, Watch, watch_scan
from . import options
from .console import say, warn
from .help import with_flags
from .reconstruct import check_outputs, draw_key_scan

_SECONDS_BETWEEN_LINES = 1.0
# The table settings that are flags here. The plan supplies the others.
_OF_A_TABLE = ("opd_step_nm", "dark", "zpd", "wedge_step_mm", "index_base", "decimal", "column")


@with_flags(settings_of(OutputOptions, Setup), "pixel_size_um", "float32", *_OF_A_TABLE)
def command(
    source: Annotated[
        Path, Argument(metavar="READINGS", help="The text table that the instrument writes.")
    ],
    plan: Annotated[Path, Option(help="The plan that the readings follow.")],
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The cube to end with (default READINGS-cube.npy)."),
    ] = None,
    after: Annotated[
        Path | None,
        Option(metavar="ACQ", help="The earlier passes or the key scan that these follow."),
    ] = None,
    target_rsnr: Annotated[
        float | None, Option(help="Say when the estimate reaches this, in dB.")
    ] = None,
    port: Annotated[int, Option(min=0, max=65535, help="The page's port; 0 picks a free one.")] = 0,
    dyes: options.Dyes = None,
    sigma: options.Sigma = None,
    calibrate: options.Calibrate = None,
    calibration: options.Calibration = None,
    checkpoint: options.Checkpoint = None,
    as_json: Annotated[bool, Option("--json", help="Print the last diagnostics as JSON.")] = False,
    error_map: options.ErrorMap = None,
    figure: options.Figure = None,
    wavelengths: options.KeptWavelengths = None,
    maps_only: options.MapsOnly = False,
    interval_s: options.Interval = None,
    wavelength_table: options.WavelengthTable = None,
    **flags: Any,
) -> None:
    """Follow a table while it is written, on a live page. Ctrl-C ends with what is there."""
    setup = Setup.among(flags | {"sigma": sigma})
    from ..workflows.movie_files import movie_files

    chosen: dict[str, Any] = {"calibrate": calibrate, "calibration": calibration}
    chosen |= {"checkpoint": checkpoint, "dyes": dyes or None, "wavelengths_nm": wavelengths}
    chosen["error_map"] = bool(error_map and not maps_only) or None
    check_options(DEFAULT_METHOD, chosen)
    shaping = OutputOptions(
        wavelengths_nm=wavelengths, **{name: flags[name] for name in settings_of(OutputOptions)}
    )
    for name, value in (("target_rsnr", target_rsnr), ("interval_s", interval_s)):
        check_positive(name, 1 if value is None else value)
    schedule, earlier = load_plan(plan), load_acquisition(after) if after else None
    wedge = load_wedge_table(wavelength_table) if wavelength_table else None
    ending = "-maps.ome.tif" if maps_only else "-cube.npy"
    named, setup = (
        Outputs(output or Path(source.stem + ending), error_map, figure),
        with_wedge(setup, wedge),
    )
    if schedule.frame is None:
        if maps_only or interval_s is not None:
            raise InputError("--maps-only and --interval-s are for a plan of frames")
        setup, files = setup.following(schedule), named.contents(bool(dyes))
        setup = setup if earlier is None else setup.after(earlier)
    elif earlier is None:
        raise InputError("this plan is of a movie's frames; watch it with --after KEY")
    else:
        schedule = replace(schedule, interval_s=interval_s or schedule.interval_s)
        setup, files = setup_for_frames(setup, schedule, earlier), movie_files(named, maps_only)
    inputs = [source, plan, after, wavelength_table, calibration]
    check_outputs([(files, figure)], schedule.frame is not None, inputs)
    if source.resolve() in [path.resolve() for path, _ in files]:
        raise InputError(f"cannot write {source}: it is also an input, which would be lost")

    with import_module("spfti_torch.serve.live").LivePage(port) as page:
        terminal = _Terminal()

        def show(status: Status) -> None:
            page.show(status)
            terminal.show(status)

        watch = Watch(source, setup, schedule, wedge, earlier, target_rsnr, show)
        with _ending_on_ctrl_c(watch):
            watch.update()
            say(f"watching {source} on {page.url} (Ctrl-C ends with what is there)")
            conversion = FileReconstruction(DEFAULT_METHOD, chosen, setup, schedule, wedge, shaping)
            try:
                if schedule.frame is None:
                    summary, notes, _ = watch_scan(watch, conversion, named)
                else:
                    summary, notes = _movie(watch, conversion, named, maps_only)
            except (InputError, OSError) as error:
                page.show(replace(watch.status, stage="failed", message="", problem=str(error)))
                raise
        written = "; ".join(note for note in notes if note.startswith("wrote "))
        page.show(
            replace(watch.status, stage="done", message=written, warnings=summary["warnings"])
        )
        terminal.end(watch.status)
        warn(summary["warnings"])
        say(*notes)
        if as_json:
            print(json.dumps(summary))


def _movie(
    watch: Watch, conversion: FileReconstruction, named: Outputs, maps_only: bool
) -> tuple[dict[str, Any], list[str]]:
    from ..methods.movie.method import Film
    from ..workflows.movie_files import movie_files
    from ..workflows.watching_movies import watch_movie

    assert watch.earlier is not None
    film = Film(watch.earlier, conversion.method, **conversion.options)
    whole, notes = watch_movie(watch, film, movie_files(named, maps_only), conversion.shaping)
    return whole.summary(), notes + draw_key_scan(film.first, named.figure, conversion.shaping)


@contextmanager
def _ending_on_ctrl_c(watch: Watch) -> Iterator[None]:
    """Make the first Ctrl-C finish the watch and write its files, and a second abort at once."""

    def stop(*_: object) -> None:
        watch.stopping = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    previous = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


class _Terminal:
    """Prints the live status. Messages that differ only in their numbers are printed once."""

    def __init__(self) -> None:
        self._said, self._line, self._time = set[str](), "", -_SECONDS_BETWEEN_LINES
        self._reached, self._restarts = False, 0
        self._result: object = None

    def _once(self, *messages: str) -> None:
        kinds = {message: without_figures(message) for message in messages}
        say(*(message for message, kind in kinds.items() if kind not in self._said))
        self._said.update(kinds.values())

    def _progress(self, status: Status) -> None:
        if (line := status.progress()) != self._line:
            self._line, self._time = line, time.monotonic()
            say(line)

    def show(self, status: Status) -> None:
        if status.restarts != self._restarts:
            self._said, self._restarts, self._reached = set(), status.restarts, False
            say(f"warning: {status.RESTARTED}")
        if status.stage == "waiting" and status.message:
            self._once(f"waiting: {status.message}")
        if status.problem:
            self._once(f"warning: {status.problem}")
        changed = status.reached != self._reached
        due = time.monotonic() - self._time >= _SECONDS_BETWEEN_LINES
        # Wait for a new preview, so that new row counts are not printed with an old estimate.
        fresh = status.result is None or status.result is not self._result
        self._result = status.result
        if status.rows and (changed or (due and fresh)):
            self._progress(status)
        self._once(*(f"warning: {message}" for message in status.warnings))
        if changed:
            self._reached = status.reached
            say(status.verdict() or "")

    def end(self, status: Status) -> None:
        self._progress(status)
        if status.target is not None and not status.reached:
            say(status.verdict() or "")
