"""One file to one cube, as a task that a Dask worker can run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .bench.importing import load_measurements
from .bench.raw import Setup
from .errors import InputError
from .formats.cube_output import save_abundances, save_cube
from .formats.plans import load_plan
from .methods import prepare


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

    def __call__(self, paths: tuple[Path, Path]) -> Report:
        try:
            return self._run(*paths)
        except (InputError, OSError) as error:
            return Report({}, [], str(error))

    def _run(self, source: Path, output: Path) -> Report:
        imported = load_measurements(
            source, self.setup, load_plan(self.plan) if self.plan else None
        )
        result = imported.annotate(prepare(self.method, **self.options)(imported.acquisition))
        save_cube(result, output)
        notes = [*imported.notes, f"wrote {output}: {self.method} in {result.seconds:.2f} s"]
        if result.abundances:
            notes.append(f"wrote {save_abundances(result, output)}: one map for each dye")
        if (estimate := result.diagnostics.get("estimated_rsnr")) is not None:
            notes += [
                f"rank {result.diagnostics['rank']}; held-out readings put the RSNR near "
                f"{estimate:.0f} dB (misfit {result.diagnostics['misfit']:.2f}; noise gives 1)",
                f"a dye with under {100 * 10 ** (-estimate / 10):.2g}% of the energy may be lost",
            ]
        return Report(result.summary(), notes)
