"""`--stack`: several scans as one file, whose channels mean the same in every scan."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from ..cluster.parallel import run_tasks
from ..core.diagnostics import joined
from ..core.errors import InputError
from ..core.ranking import ranked
from ..display.wording import series_lines, without_figures
from ..dyes.cautions import spectrum_warnings
from ..dyes.request import Searched, is_shaped_by_data, unknown_count
from ..dyes.series import Sighting, dyes_of_series, sightings
from ..dyes.spectra import entries_of, is_auto
from ..formats.cubes.contents import Grid, check_same_grid, grid_of
from ..reconstruction import Reconstruction
from .converting import FileReconstruction, Outputs

# These keys of a dye's diagnostics are each scan's own. The others describe the shared spectrum.
_OF_THE_SCAN = ("name", "detected", "amount", "least_amount")
_MOST_NAMED = 3


class Stacked(NamedTuple):
    """Each scan's summary, and the warnings and notes for the whole stack."""

    summaries: list[dict[str, Any]]
    warnings: list[str]
    notes: list[str]


@dataclass(frozen=True)
class _Scans:
    """Tasks that each reconstruct one `(index, path)` of a stack. `names` label all its scans."""

    conversion: FileReconstruction
    names: list[str]

    def solve(self, task: tuple[int, Path]) -> tuple[Reconstruction, list[str]]:
        try:
            result, notes = self.conversion.solve(task[1], len(self.names))
        except InputError as error:
            raise type(error)(f"{task[1]}: {error}") from None
        diagnostics = joined(result.diagnostics, {"source": self.names[task[0]]})
        return replace(result, diagnostics=diagnostics, state=None), notes

    def look(self, task: tuple[int, Path]) -> tuple[list[Sighting], Grid]:
        """Reconstruct a scan, and return only its dyes and its grid."""
        result = self.solve(task)[0]
        return sightings(result, task[0]), grid_of(result)

    def given(self, **options: Any) -> "_Scans":
        conversion = replace(self.conversion, options=self.conversion.options | options)
        return replace(self, conversion=conversion)


def stack_scans(
    conversion: FileReconstruction,
    sources: list[Path],
    outputs: Outputs,
    scheduler: str | None,
    progress: Callable[[int, int], None],
) -> Stacked:
    """Reconstruct the scans and write them as one time stack.

    Dyes whose spectra are estimated from the data are first sought in every scan. All scans are
    then unmixed with the same spectra.
    """
    scans, tasks = _Scans(conversion, _names(sources)), [*enumerate(sources)]
    asked = conversion.options.get("dyes")
    searching = asked is not None and len(sources) > 1 and is_shaped_by_data(asked)
    total, steps = len(sources) * (1 + searching), iter(range(2 * len(sources) + 1))

    def step() -> None:
        progress(next(steps), total)

    step()
    done, dyes = {0: scans.solve(tasks[0])}, {}
    step()
    first, nm = done[0][0], done[0][0].wavelengths_nm
    if searching:
        seen = {0: sightings(first, 0)}
        for (number, _), (found, grid) in run_tasks(scans.look, tasks[1:], scheduler):
            check_same_grid(number + 1, grid, grid_of(first))
            seen[number] = found
            step()
        counts = [unknown_count(str(entry)) for entry in entries_of(asked) if is_auto(entry)]
        dyes = dyes_of_series((seen[number] for number in sorted(seen)), nm, *counts)
        if dyes:
            spectra = {name: dye.spectrum for name, dye in dyes.items()}
            scans = scans.given(dyes=Searched(spectra) if counts else spectra)
        # Spectra alone do not tell how to unfold an aliased scan, so pass its wavelength range.
        if nm is not None and nm[0] < 2 * nm[1]:
            scans = scans.given(wavelengths_nm=(nm[-1], nm[0]))
        if [*dyes] == [*first.spectra] and not any(dye.scan for dye in dyes.values()):
            step()  # The first scan was mapped with these very spectra.
        else:
            done.clear()
    del first
    for (number, _), (result, notes) in run_tasks(scans.solve, tasks[len(done) :], scheduler):
        done[number] = _described(result, dyes), notes
        step()

    results, notes_of = zip(*(done[number] for number in range(len(sources))), strict=True)
    names = [*results[0].spectra]
    warnings = _order_warnings(sources) + merge_similar(
        sources, [r.warnings for r in results], names
    )
    notes = merge_similar(sources, notes_of, names) + conversion.write([*results], outputs)
    return Stacked([r.summary() for r in results], warnings, notes + series_lines(results))


def _names(sources: list[Path]) -> list[str]:
    """Return the paths without their common parent folders."""
    parts = [source.absolute().parts for source in sources]
    folders = zip(*(each[:-1] for each in parts), strict=False)
    shared = len([*takewhile(lambda names: len(set(names)) == 1, folders)])
    return ["/".join(each[shared:]) for each in parts]


def _described(result: Reconstruction, dyes: dict[str, Sighting]) -> Reconstruction:
    """Add each shared spectrum's origin, quality and warnings to a scan unmixed with them."""
    if not (dyes and result.diagnostics.get("dyes")):
        return result
    report = [
        entry | dyes[entry["name"]].entry | {key: entry[key] for key in _OF_THE_SCAN}
        for entry in result.diagnostics["dyes"]
    ]
    warnings = ranked([*result.warnings, *spectrum_warnings(report)])
    return replace(result, diagnostics=result.diagnostics | {"dyes": report}, warnings=warnings)


def merge_similar(
    sources: list[Path], messages: Sequence[Sequence[str]], dyes: list[str]
) -> list[str]:
    """Merge messages that differ only in their numbers, keeping the first and naming the scans."""
    groups: dict[tuple[str, ...], tuple[str, dict[int, Path]]] = {}
    for number, (source, own) in enumerate(zip(sources, messages, strict=True)):
        for message in own:
            key = (without_figures(message), *(dye for dye in dyes if dye in message))
            groups.setdefault(key, (message, {}))[1][number] = source
    return [
        f"{_listed([*where.values()], len(sources))}: {text}" for text, where in groups.values()
    ]


def _listed(sources: list[Path], count: int) -> str:
    if len(sources) == count > 1:
        return f"all {count} scans, such as {sources[0]}"
    more = len(sources) - _MOST_NAMED
    return ", ".join(map(str, sources[:_MOST_NAMED])) + f" and {more} more" * (more > 0)


def _order_warnings(sources: list[Path]) -> list[str]:
    """Warn if the files seem sorted as text, as by a shell, which puts f10 before f2."""
    for pair in pairwise(map(os.fspath, sources)):
        earlier, later = (re.split(r"([0-9]+)", name) for name in pair)
        differing = [n for n, (a, b) in enumerate(zip(earlier, later, strict=False)) if a != b]
        if differing and (n := differing[0]) % 2 and _is_misplaced(earlier[n], later[n]):
            return [
                f"{pair[0]} comes before {pair[1]}, as when names are sorted as text. The stack "
                "keeps the order given; if that is wrong, list the scans in order, or pad their "
                "numbers with zeros."
            ]
    return []


def _is_misplaced(earlier: str, later: str) -> bool:
    return (
        int(earlier) > int(later) and len(earlier) > len(later) and earlier[: len(later)] <= later
    )
