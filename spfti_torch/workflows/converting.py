"""Reconstructing scan files and writing the results, as tasks that a Dask worker can run."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..calibration.report import calibration_notes
from ..core.errors import InputError, LimitError, check_choice
from ..display.colours import lit_bands
from ..display.wording import dye_lines, headline
from ..formats.cubes.contents import OutputOptions
from ..formats.cubes.image_stack import MAX_VALUES
from ..formats.cubes.writing import CUBE_FORMATS, beside, format_of, save_cube
from ..instrument.acquisition import Acquisition
from ..methods.aliasing import Zone
from ..methods.table import check_options, prepare
from ..readings.importing import load_measurements
from ..readings.raw import Setup
from ..readings.slips import split_warnings
from ..readings.wedge import WedgeTable
from ..reconstruction import Reconstruction
from ..sampling.plans import Plan

# The suffixes of tables in a folder. .npy and .mat are left out, since they are as often cubes.
_TABLES, _OUR_MAPS = (".csv", ".tsv", ".txt", ".xlsx", ".lvm", ".tdms"), "-abundances.npz"


class Report(NamedTuple):
    """One file's summary and messages. If the file failed, only `error` is filled in."""

    summary: dict[str, Any]
    notes: list[str]
    error: str | None = None


class Outputs(NamedTuple):
    cube: Path
    error_map: Path | None = None
    figure: Path | None = None

    def contents(self, dyes: bool) -> list[tuple[Path, str]]:
        """Return `(path, kind of content)` for each output file except the figure."""
        files = [(self.cube, "cube")]
        if dyes:
            files += [(beside(self.cube, end), "dyes") for end in (_OUR_MAPS, "-dyes.ome.tif")]
        if self.error_map:
            files += [(self.error_map, "errors")]
            files += [(beside(self.error_map, "-dyes.ome.tif"), "dye-errors")] * dyes
        return files


HOLDS = {
    "dyes": "one map for each dye",
    "errors": "the standard error of each voxel",
    "dye-errors": "the standard error of each dye's map",
}


@dataclass(frozen=True)
class FileReconstruction:
    """Settings for reconstructing one file. Call it with `(source, outputs)` to do so.

    For a table, `setup.sigma` is the noise of one raw reading.
    """

    method: str
    options: dict[str, Any]
    setup: Setup
    plan: Plan | None
    wedge: WedgeTable | None = None
    shaping: OutputOptions = field(default_factory=OutputOptions)

    def __call__(self, paths: tuple[Path, Outputs]) -> Report:
        try:
            return self.report(*self.solve(paths[0]), paths[1])
        except (InputError, OSError) as error:
            return Report({}, [], str(error))

    def report(self, result: Reconstruction, notes: list[str], outputs: Outputs) -> Report:
        """Write a result's files, and return its summary with the messages to print."""
        return Report(result.summary(), [*notes, *self.write(result, outputs), *_said(result)])

    def solve(self, source: Path, frames: int = 1) -> tuple[Reconstruction, list[str]]:
        """Load and reconstruct a file. `frames` is its stack's length, for the size limit."""
        loaded = load_measurements(source, self.setup, self.plan, wedge=self.wedge)
        return self.solve_scan(*loaded, frames)

    def solve_scan(
        self, acquisition: Acquisition, notes: list[str], frames: int = 1
    ) -> tuple[Reconstruction, list[str]]:
        self.shaping.bands(
            Zone(acquisition, check_options(self.method, self.options)).wavelengths_nm
        )
        if frames * np.prod(acquisition.shape) > MAX_VALUES:
            raise LimitError(
                f"{frames} cubes of shape {acquisition.shape} are past the limit of "
                f"{MAX_VALUES:,} voxels for one stack"
            )
        result = prepare(self.method, **self.options)(acquisition)
        notes, warnings = split_warnings(notes)
        result = replace(result, warnings=(*result.warnings, *warnings))
        return result, notes + calibration_notes(result.diagnostics["calibration"])

    def write(self, results: Reconstruction | list[Reconstruction], outputs: Outputs) -> list[str]:
        frames = results if isinstance(results, list) else [results]
        first, seconds = frames[0], sum(frame.seconds for frame in frames)
        notes = []
        for path, content in outputs.contents(self.options.get("dyes") is not None):
            if content.startswith("dye") and not first.abundances and path.suffix != ".npz":
                path.unlink(missing_ok=True)  # An earlier run's maps would pass for this one's.
                notes.append(f"there is no {path}, as no dye was found")
                continue
            save_cube(results, path, content=content, **vars(self.shaping))
            notes.append(f"wrote {path}: {HOLDS.get(content, f'{self.method} in {seconds:.2f} s')}")
        if outputs.figure:
            from ..display.picture import plot

            plot(first, outputs.figure, pixel_size_um=self.shaping.pixel_size_um)
            notes.append(f"wrote {outputs.figure}" + ": the first scan" * (len(frames) > 1))
        kind = format_of(outputs.cube)
        if kind not in ("npy", "png") and self.shaping.wavelengths_nm is None:
            notes += _lit_range(first)
        if kind == "ome-tiff" and first.cube.dtype != np.float32 and not self.shaping.float32:
            notes.append("plain ImageJ cannot open this float64 TIFF; add --float32 for it")
        return notes


def _lit_range(result: Reconstruction) -> list[str]:
    """Suggest a `--wavelengths` range if most of the cube's bands are dark."""
    if result.wavelengths_nm is None:
        return []
    lit = lit_bands(np.abs(np.nan_to_num(result.cube).mean(axis=(1, 2), dtype=np.float64)))
    nm = result.wavelengths_nm[lit]
    if len(lit) > len(result.cube) / 2 or not np.isfinite(nm).all():
        return []
    ends = f"{np.floor(nm.min()):.0f} {np.ceil(nm.max()):.0f}"
    return [f"most bands are dark; --wavelengths {ends} would keep the {len(lit)} with light"]


def _said(result: Reconstruction) -> list[str]:
    return headline(result) + dye_lines(result)


def scans_among(sources: list[Path], others: list[Path | None]) -> list[Path]:
    """Return `sources` with each folder replaced by its scans, in natural sort order.

    A folder's scans are its .npz files, or its tables if it has none. `others` are skipped there.
    """

    def numbered(path: Path) -> list[tuple[int, str]]:
        parts = re.split(r"([0-9]{1,18})", path.name.casefold())
        return [(int(part), "") if n % 2 else (0, part) for n, part in enumerate(parts)]

    def within(folder: Path) -> list[Path]:
        files = [
            path
            for path in sorted(folder.iterdir(), key=numbered)
            if path.is_file()
            and not (path.name.startswith((".", "~$")) or path.name.endswith(_OUR_MAPS))
            and path.resolve() not in [other.resolve() for other in others if other]
        ]
        for endings in ((".npz",), _TABLES):
            if found := [path for path in files if path.suffix.lower() in endings]:
                return found
        raise InputError(f"the folder {folder} holds no .npz file, and no {', '.join(_TABLES)}")

    return [
        path for source in sources for path in (within(source) if source.is_dir() else [source])
    ]


def in_folder(sources: list[Path], folder: Path, ending: str, flag: str) -> list[Path]:
    """Create `folder`, and return each source's output path in it."""
    endings = (".pdf", ".svg", *(end for entry in CUBE_FORMATS.values() for end in entry.endings))
    if folder.is_file() or folder.name.endswith(endings):
        raise InputError(f"with several files or --format, {flag} is a folder, not {folder}")
    seen: dict[str, Path] = {}
    for source in sources:
        if (name := source.stem.casefold()) in seen:
            raise InputError(f"{seen[name]} and {source} would be written to the same cube")
        seen[name] = source
    folder.mkdir(parents=True, exist_ok=True)
    return [folder / f"{source.stem}{ending}" for source in sources]


def outputs_in_folders(sources: list[Path], folders: Outputs, cube_format: str) -> list[Outputs]:
    check_choice("format", cube_format, CUBE_FORMATS)
    ending = CUBE_FORMATS[cube_format].endings[0]
    parts = zip(
        folders,
        (ending, f"-errors{ending}", "-figure.png"),
        ("--output", "--error-map", "--figure"),
        strict=True,
    )
    columns: list[Any] = [
        [None] * len(sources) if folder is None else in_folder(sources, folder, *rest)
        for folder, *rest in parts
    ]
    return [Outputs(*row) for row in zip(*columns, strict=True)]
