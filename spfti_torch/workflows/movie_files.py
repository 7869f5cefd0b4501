"""Writing a movie's results to files, one frame at a time."""

import shutil
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from ..calibration.report import calibration_notes
from ..core.errors import LimitError
from ..display.wording import dye_lines, headline
from ..formats.cubes.contents import CONTENTS, OutputOptions, frame_arrays, store_frames
from ..formats.cubes.image_stack import MAX_VALUES
from ..formats.cubes.writing import beside, format_of, save_stored
from ..formats.spool import Spool
from ..methods.movie.summary import summarised
from ..reconstruction import Reconstruction
from .converting import HOLDS, Outputs

Files = list[tuple[Path, str]]


def movie_files(outputs: Outputs, maps_only: bool) -> Files:
    """Return `(path, kind of content)` for each file but the figure. `maps_only` omits cubes."""
    if not maps_only:
        return outputs.contents(dyes=True)
    errors = outputs.error_map and [(outputs.error_map, "dye-errors")]
    if format_of(outputs.cube, "dyes", series=True) == "npz":
        return [(outputs.cube, "dyes"), *(errors or ())]
    return [
        (outputs.cube, "dyes"),
        (beside(outputs.cube, "-abundances.npz"), "dyes"),
        *(errors or ()),
    ]


def write_movie(
    results: Iterable[Reconstruction],
    count: int,
    interval_s: float | None,
    files: Files,
    shaping: OutputOptions,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> tuple[Reconstruction, list[str]]:
    """Write the key scan's result and those of up to `count` frames.

    Returns the key scan's arrays with the whole movie's diagnostics, and the messages to print.
    """
    wanted = {"abundances", "abundance_errors", *(CONTENTS[content] for _, content in files)}
    spools: dict[str, Spool] = {}
    summaries: list[dict[str, Any]] = []
    with ExitStack() as stack:
        for number, result in enumerate(results):
            arrays = {k: x for k, x in frame_arrays(result, shaping).items() if k in wanted}
            if not number:
                first, folder = result, files[0][0].parent
                _check_room(arrays, 1 + count, files, shaping)
                spools = {
                    k: stack.enter_context(closing(Spool(x, folder))) for k, x in arrays.items()
                }
            for key, spool in spools.items():
                spool.append(arrays[key])
            summaries.append(result.summary())
            progress(number, count)
        movie = summarised(first, summaries, interval_s)
        for path, content in files:
            save_stored(store_frames(movie, spools, shaping, content), path, content)
    pace = np.mean([summary["seconds"] for summary in summaries[1:]])
    cubes = f"the key scan and {len(summaries) - 1:,} frames, in {1000 * pace:.0f} ms a frame"
    return movie, [
        *calibration_notes(first.diagnostics["calibration"]),
        *(f"wrote {path}: {HOLDS.get(content, cubes)}" for path, content in files),
        *headline(movie),
        *dye_lines(movie),
    ]


def _check_room(arrays: dict[str, Any], frames: int, files: Files, shaping: OutputOptions) -> None:
    size = frames * sum(array.nbytes for array in arrays.values())
    flags = "--maps-only" + " or --wavelengths" * (shaping.wavelengths_nm is None)
    remedy = f"; {flags} makes it smaller" * ("cube" in arrays)
    # The frames wait in a temporary file beside the output.
    if 2 * size > shutil.disk_usage(files[0][0].parent).free:
        raise LimitError(
            f"the movie needs {2 * size:,} bytes on the disk, more than is free{remedy}"
        )
    for path, content in files:
        values = frames * arrays[CONTENTS[content]].size
        if format_of(path, content, series=True) == "mat" and values > MAX_VALUES:
            raise LimitError(
                f"{path} would be past a .mat's limit of {MAX_VALUES:,} values{remedy}"
            )
