"""Identifying and describing a file, for `spfti info`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.geometry import MAX_ROWS
from ..core.noise import find_noise
from ..formats.cubes.envi import DATA_SUFFIXES, header_of
from ..formats.cubes.from_named_arrays import cube_names
from ..formats.cubes.provenance import read_provenance
from ..formats.cubes.readers import SUFFIXES, read_stack
from ..formats.named_arrays import container_kind, open_container
from ..formats.npz import as_input_error, open_npz, opened
from ..formats.own import acquisitions, plans
from ..formats.own.checkpoints import GRAPH, WEIGHTS, describe
from ..formats.own.instruments import load_instrument
from ..formats.own.instruments import version_of as calibration_version
from ..formats.own.movies import is_movie, load_movie
from ..formats.spectra.columns import is_axis
from ..formats.spectra.reading import read_dyes
from ..formats.tables.clocks import is_clock
from ..formats.tables.reading import read_table
from ..instrument.acquisition import Acquisition
from ..readings.columns import is_header
from ..readings.positions import names_position

Facts = dict[str, Any]
_ONE_POINT = "if it is the scan of one point, reconstruct it with --side 1 --bands N --zpd auto"


def describe_file(path: Path, variable: str | None = None) -> Facts:
    """Return a file's kind and main properties. `variable` picks one of several cubes in it."""
    if variable is not None:
        return _cube(path, variable)
    suffix = path.suffix.lower()
    if suffix in (WEIGHTS, GRAPH):
        info = describe(path)
        names = ("format_version", "method", "architecture", "weights_sha256", "file_sha256")
        return {"kind": "checkpoint"} | {name: getattr(info, name) for name in names}
    if suffix == ".json":
        return _calibration(path)
    if suffix == ".png":
        return _preview(path)
    if suffix == ".img" or (suffix in DATA_SUFFIXES and header_of(path)):
        return _cube(path)
    if is_movie(path):
        movie = load_movie(path)
        own = {"kind": "movie", "format_version": acquisitions.MOVIE_VERSION}
        own |= {"frames": len(movie.frames), "frame_readings": len(movie.frames[0])}
        return _acquisition(movie.key) | own | {"interval_s": movie.interval_s}
    shapes, cubes = _array_shapes(path)
    if suffix == ".npz" and "abundances" in shapes:
        with open_npz(path) as archive:
            dyes = archive.read("dyes", 2**20).tolist()
        return {"kind": "abundance maps", "dyes": dyes, "shape": shapes["abundances"]}
    if "cube" in shapes or cubes:
        return _cube(path)
    if suffix == ".npz":
        return _acquisition(acquisitions.load_acquisition(path))
    return _cube(path) if suffix in SUFFIXES and not shapes else _table(path)


def _array_shapes(path: Path) -> tuple[dict[str, tuple[int, ...]], list[str]]:
    """Return the shapes of a file's named arrays, and the names of those that are cubes."""
    with opened(path) as stream:
        if container_kind(stream) is None:
            return {}, []
        with open_container(stream, str(path)) as container:
            return {key: entry.shape for key, entry in container.arrays.items()}, cube_names(
                container.arrays
            )


def _span(values: Any) -> str:
    return f"{np.min(values):.6g} to {np.max(values):.6g}"


def _acquisition(acquisition: Acquisition) -> Facts:
    try:
        noise = find_noise(acquisition).diagnostics
    except InputError:
        noise = {"sigma_source": "unknown"}
    slots = (acquisition.opd * 2**10 + acquisition.row) * 2**10 + acquisition.col
    return {
        "kind": "acquisition",
        "format_version": acquisitions.version_of(acquisition),
        "shape": acquisition.shape,
        "interferogram": acquisition.interferogram,
        "readings": len(acquisition),
        "distinct_slots": len(np.unique(slots)),
        "ratio": acquisition.ratio,
        "opd": _span(acquisition.opd),
        "opd_step_nm": acquisition.opd_step_nm,
        "patterns": acquisition.patterns,
        "detector": acquisition.detector,
        "has_positions": acquisition.position is not None,
        "has_probability": acquisition.probability is not None,
    } | noise


def _calibration(path: Path) -> Facts:
    saved = load_instrument(path)
    names = [*dict.fromkeys(defect.name for defect in saved.defects)]
    errors = (defect.values for defect in saved.defects if defect.name == "position error")
    return {
        "kind": "calibration",
        "format_version": calibration_version(saved),
        "bands": saved.bands,
        "opd_step_nm": saved.opd_step_nm,
        "polarity": -1 if "polarity" in names else 1,
        "position_errors": int(np.count_nonzero(sum(errors))),
        "defects": names,
    }


def _cube(path: Path, variable: str | None = None) -> Facts:
    stack = read_stack(path, variable)
    return {
        "kind": "cube" if stack.array.ndim > 2 else "image",
        "shape": stack.array.shape,
        "axes": "tbyx" if "frames" in stack.about and stack.array.ndim == 4 else stack.axes,
        **({"notes": list(stack.notes)} if stack.notes else {}),
        "dtype": stack.array.dtype.name,
        "values": _span(stack.array) if stack.array.size else None,
        "wavelengths_nm": None if stack.wavelengths_nm is None else _span(stack.wavelengths_nm),
    } | {
        key: len(v) if key == "frames" and isinstance(v, list) else v
        for key, v in stack.about.items()
    }


def _preview(path: Path) -> Facts:
    from PIL import PngImagePlugin

    with as_input_error(str(path), "a PNG file"), PngImagePlugin.PngImageFile(path) as image:
        about = read_provenance(image.info.get("spfti"), str(path))
        return {"kind": "preview" if about else "image", "shape": image.size[::-1]} | about


def _table(path: Path) -> Facts:
    if path.suffix.lower() in (".jdx", ".dx", ".jcm"):
        return _spectra(path)
    # A workbook has cells, so a lone comma in one is a decimal mark.
    table = read_table(path, str(path), _names_readings, one_column=path.suffix.lower() == ".xlsx")
    if plans.plan_settings(table):
        plan = plans.load_plan(path)
        names = ("side", "bands", "opd_count", "opd_step_nm", "patterns", "detector", "order")
        return {
            "kind": "plan",
            "format_version": plans.version_of(plan),
            "exposure": plan.exposure,
            "rows": len(plan.opd),
            "references": int(plan.reference.sum()),
            **({} if plan.frame is None else {"frames": int(plan.frame[-1])}),
        } | {name: getattr(plan, name) for name in names}
    numeric = [n for n in range(table.width) if not (table.is_text(n) or table.is_blank(n))]
    may_be_dye = table.width > 1 and (table.names is None or any(map(is_axis, table.titles)))
    facts: Facts = {"kind": "table", "columns": table.names or table.width}
    with suppress(InputError):  # Only a spectrum may have text below its numbers.
        if table.width == len(numeric) == 2:
            axis, values = table.numbers(numeric, MAX_ROWS).real.T
            one_way = (axis[1:] >= axis[:-1]).all() != (axis[1:] <= axis[:-1]).all()
            if one_way and (names_position(table.names[0]) if table.names else _has_burst(values)):
                return facts | {"kind": "interferogram", "rows": len(axis), "notes": [_ONE_POINT]}
            may_be_dye &= one_way or table.names is not None
    if may_be_dye:
        try:
            return _spectra(path)
        except InputError as error:
            facts["notes"] = [f"it is no dye's spectrum: {error}"] * (table.width == 2)
    return facts | {"rows": table.row_count()}


def _names_readings(cells: list[str]) -> bool:
    """Whether a row is the header of readings, and not metadata such as `Time, 10:00:00`."""
    return is_header(cells) and not any(map(is_clock, cells))


@np.errstate(all="ignore")
def _has_burst(values: Array) -> bool:
    """Whether `values` swing far to both sides of their median, as a ZPD burst does."""
    swing = values - np.median(values)
    lobe = min(swing.max(), -swing.min())
    return bool(lobe > max(np.abs(swing).max() / 5, 6 * np.median(np.abs(swing))))


def _spectra(path: Path) -> Facts:
    dyes = read_dyes(path, str(path))
    peaks = {dye.name: round(1 / float(dye.wavenumbers[dye.emission.argmax()]), 1) for dye in dyes}
    return {"kind": "dye spectra", "emission_peaks_nm": peaks}
