"""One file to one cube, as a task that a Dask worker can run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..calibration.report import sentences
from ..core.errors import InputError, check_choice
from ..formats.cube_output import CUBE_FORMATS, save_abundances, save_cube
from ..methods.table import prepare
from ..readings.importing import load_files
from ..readings.raw import Setup


class Report(NamedTuple):
    """A file that was refused has an `error`, and nothing else."""

    summary: dict[str, Any]
    notes: list[str]
    error: str | None = None


@dataclass(frozen=True)
class Conversion:
    """All but the two paths. `setup.sigma` is that of a raw reading, if the file is a table."""

    method: str
    options: dict[str, Any]
    setup: Setup
    plan: Path | None
    wedge_table: Path | None = None

    def __call__(self, paths: tuple[Path, Path]) -> Report:
        try:
            return self._run(*paths)
        except (InputError, OSError) as error:
            return Report({}, [], str(error))

    def _run(self, source: Path, output: Path) -> Report:
        acquisition, notes = load_files(source, self.setup, self.plan, self.wedge_table)
        result = prepare(self.method, **self.options)(acquisition)
        save_cube(result, output)
        if (report := result.diagnostics["calibration"])["status"] != "ideal":
            notes += [f"calibration: {line}" for line in sentences(report)]
        notes.append(f"wrote {output}: {self.method} in {result.seconds:.2f} s")
        if result.abundances:
            notes.append(f"wrote {save_abundances(result, output)}: one map for each dye")
        if (estimate := result.diagnostics.get("estimated_rsnr")) is not None:
            notes += [
                f"rank {result.diagnostics['rank']}; held-out readings put the RSNR near "
                f"{estimate:.0f} dB (misfit {result.diagnostics['misfit']:.2f}; noise gives 1)",
                f"a dye with under {100 * 10 ** (-estimate / 10):.2g}% of the energy may be lost",
                f"the estimate covers {result.diagnostics['estimate_covers']}",
            ]
        return Report(result.summary(), notes)


def cubes_in_folder(sources: list[Path], folder: Path, cube_format: str) -> list[Path]:
    """Where each source's cube goes. Makes the folder."""
    check_choice("format", cube_format, CUBE_FORMATS)
    if folder.is_file() or any(folder.name.endswith(f.endings) for f in CUBE_FORMATS.values()):
        raise InputError(f"with several files or --format, --output is a folder, not {folder}")
    seen: dict[str, Path] = {}
    for source in sources:
        if (name := source.stem.casefold()) in seen:
            raise InputError(f"{seen[name]} and {source} would be written to the same cube")
        seen[name] = source
    folder.mkdir(parents=True, exist_ok=True)
    return [folder / f"{source.stem}{CUBE_FORMATS[cube_format].endings[0]}" for source in sources]
