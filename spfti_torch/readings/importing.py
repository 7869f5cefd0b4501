"""Loading acquisition files, and tables of readings with or without their plan."""

import io
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from ..core.activity import doing
from ..core.errors import InputError, LimitError
from ..core.geometry import MAX_READINGS, MAX_ROWS, MAX_VOXELS, check_shape
from ..core.orders import to_paley
from ..formats.named_arrays import container_kind
from ..formats.npz import Source, opened, source_name
from ..formats.own.acquisitions import load_within
from ..formats.own.plans import load_plan
from ..formats.tables.delimited import NoRowsError
from ..formats.tables.reading import MAX_TEXT_BYTES, is_plain_text, read_table
from ..formats.text import whole_lines, wide_encoding
from ..instrument.acquisition import Acquisition
from ..instrument.movie import Movie
from ..sampling.plans import Plan
from .columns import TableOfReadings, is_header
from .conversion import Imported, convert
from .frames import movie_of, setup_for_frames
from .partial import TooFewError, check_past_zpd
from .raw import Raw, Setup
from .traces import read_trace
from .wedge import WedgeTable, load_wedge_table

# These settings apply to an acquisition file too.
_FOR_ANY_FILE = ("sigma", "order", "wedge_step_mm")


@doing("reading the measurements")
def load_measurements(
    source: Source,
    setup: Setup,
    plan: Plan | None = None,
    name: str | None = None,
    max_voxels: int = MAX_VOXELS,
    max_readings: int = MAX_READINGS,
    wedge: WedgeTable | None = None,
    earlier: Acquisition | None = None,
) -> Imported:
    """Load an acquisition file or a table of readings, told apart by content.

    A table that follows `earlier` passes takes from them the settings that are not given.
    """
    name = name or source_name(source)
    for_table = [key for key in setup.given() if key not in _FOR_ANY_FILE]
    for_table += ["plan"] * (plan is not None)
    setup = with_wedge(setup, wedge)
    with opened(source) as stream:
        if container_kind(stream) == ".npz" or Path(name).suffix.lower() == ".npz":
            acquisition = load_within(stream, max_voxels, max_readings, name)
            if for_table:
                flag = for_table[0].replace("_", "-")
                raise InputError(f"--{flag} is for a table of readings; {name} is an acquisition")
            return Imported(_with_wavelengths(_amended(acquisition, setup), wedge), [])
        if not for_table and earlier is None:
            raise InputError(
                f"{name} is not an .npz acquisition, or is damaged. If it is a table of readings, "
                "it needs --bands and --side, or its --plan"
            )
    if plan is not None and plan.frame is not None:
        raise InputError("this plan is of a movie's frames; import its readings with --after KEY")
    setup = setup if plan is None else setup.following(plan)
    setup = setup if earlier is None else setup.after(earlier)
    check_shape(setup.shape, max_voxels)
    raw, setup, notes = read_raw(source, name, setup, plan, wedge, min(max_readings, MAX_ROWS))
    acquisition, more = scan_of(raw, setup, plan, wedge, earlier)
    return Imported(acquisition, notes + more)


def with_wedge(setup: Setup, wedge: WedgeTable | None) -> Setup:
    """The setup with its OPD step computed from `wedge_step_mm`, if that is given."""
    if setup.wedge_step_mm is None:
        return setup
    if wedge is None or setup.opd_step_nm is not None:
        raise InputError("--wedge-step-mm needs --wavelength-table, and replaces --opd-step-nm")
    return replace(setup, opd_step_nm=setup.wedge_step_mm * wedge.opd_per_mm)


def scan_of(
    raw: Raw,
    setup: Setup,
    plan: Plan | None,
    wedge: WedgeTable | None = None,
    earlier: Acquisition | None = None,
) -> Imported:
    """Convert raw readings to an acquisition. An unfinished first pass must have passed ZPD."""
    if setup.partial and plan is not None and earlier is None and len(raw.opd) < len(plan.opd):
        check_past_zpd(raw, setup, plan)
    acquisition, notes = convert(raw, setup, earlier)
    return Imported(_with_wavelengths(acquisition, wedge), notes)


def read_raw(
    source: Source, name: str, setup: Setup, plan: Plan | None, wedge: WedgeTable | None, rows: int
) -> tuple[Raw, Setup, list[str]]:
    """Read raw readings from a table of at most `rows` rows, or from a DAQ's trace.

    The setup comes back with the table's OPD step, and with `partial` only if the table is short.
    """
    with opened(source) as stream:
        if setup.is_trace:
            if plan is None or setup.reference_nm is not None:
                raise InputError("a trace needs its --plan, and takes no --reference-nm")
            notes: list[str] = []
            return read_trace(stream, name, setup, plan, notes), setup, notes
        if setup.partial and plan is None:
            raise InputError("--partial needs the --plan that the table is a part of")
        if setup.partial and plan is not None and is_plain_text(stream):
            return _read_unfinished(stream, name, setup, plan, wedge, rows)
        return _read_table(stream, name, setup, plan, wedge, rows)


def _read_table(
    stream: IO[bytes],
    name: str,
    setup: Setup,
    plan: Plan | None,
    wedge: WedgeTable | None,
    rows: int,
) -> tuple[Raw, Setup, list[str]]:
    table = read_table(stream, name, most_rows=rows, **table_settings(setup, plan))
    reader = TableOfReadings(table, setup, plan, wedge, rows)
    return reader.raw(), reader.setup, reader.notes


def table_settings(setup: Setup, plan: Plan | None) -> dict[str, Any]:
    """The arguments with which `read_table` and `text_table` open a table of readings."""
    return {
        "is_header": partial(is_header, column=setup.column),
        "decimal": setup.decimal,
        "one_column": plan is not None and setup.patterns != "split" and not setup.column,
    }


def _read_unfinished(
    stream: IO[bytes], name: str, setup: Setup, plan: Plan, wedge: WedgeTable | None, rows: int
) -> tuple[Raw, Setup, list[str]]:
    """Read a table that may be cut short. An unended last line counts only if it ends the plan."""
    if (size := stream.seek(0, io.SEEK_END)) > MAX_TEXT_BYTES:
        raise LimitError(f"{name} is past the limit of {MAX_TEXT_BYTES:,} bytes")
    stream.seek(0)
    content = stream.read(size)
    end = whole_lines(content, wide_encoding(content))
    unended = bool(content[end:].strip(b" \t\r\0\x1a"))
    reading = partial(_read_table, name=name, setup=setup, plan=plan, wedge=wedge, rows=rows)
    if unended:
        with suppress(InputError):
            if not (whole := reading(io.BytesIO(content)))[1].partial:
                return whole
    try:
        raw, setup, notes = reading(io.BytesIO(content[:end]))
    except NoRowsError:
        raise TooFewError(f"{name} has no whole reading yet") from None
    cut = "left out the last line, which has no line end and may be cut short"
    return raw, setup, notes + [cut] * unended


@doing("reading the measurements")
def load_frames(
    source: Source, setup: Setup, plan: Plan, key: Acquisition, wedge: WedgeTable | None = None
) -> tuple[Movie, list[str]]:
    """Load a movie from a table of the frames that follow a key scan, with notes."""
    setup = setup_for_frames(setup, plan, key)
    raw, setup, notes = read_raw(source, source_name(source), setup, plan, wedge, MAX_ROWS)
    movie, more = movie_of(raw, setup, plan, key)
    return movie, notes + more


def load_files(source: Path, setup: Setup, plan: Path | None, wedge_table: Path | None) -> Imported:
    """`load_measurements`, with the plan and the wedge's table as files."""
    wedge = load_wedge_table(wedge_table) if wedge_table else None
    schedule = load_plan(plan) if plan else None
    return load_measurements(source, setup, schedule, wedge=wedge)


def _amended(acquisition: Acquisition, setup: Setup) -> Acquisition:
    if setup.order is not None:
        paley = to_paley(setup.order, acquisition.shape[1])
        row, col = paley[acquisition.row], paley[acquisition.col]
        acquisition = replace(acquisition, row=row, col=col, order=setup.order)
    if setup.opd_step_nm is not None:
        acquisition = replace(acquisition, opd_step_nm=setup.opd_step_nm)
    return acquisition if setup.sigma is None else replace(acquisition, sigma=setup.sigma)


def _with_wavelengths(acquisition: Acquisition, wedge: WedgeTable | None) -> Acquisition:
    if wedge is None:
        return acquisition
    if (step := acquisition.opd_step_nm) is None:
        raise InputError("--wavelength-table needs --wedge-step-mm, or a column of wedge positions")
    centres = wedge.band_wavelengths(acquisition.shape[0], acquisition.interferogram, step)
    return replace(acquisition, band_wavelengths_nm=centres)
