"""Previewing a scan while its table is being written, then saving it as `reconstruct` does."""

import io
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from ..core.errors import InputError
from ..core.geometry import MAX_ROWS
from ..formats.tables.growing import GrowingFile
from ..instrument.acquisition import Acquisition
from ..instrument.triggers import MOST_MISSING
from ..methods.table import prepare
from ..readings.frames import check_grid
from ..readings.importing import read_raw, scan_of
from ..readings.merging import merged, share_readings
from ..readings.partial import TooFewError
from ..readings.raw import Raw, Setup
from ..readings.wedge import WedgeTable
from ..reconstruction import Reconstruction
from ..sampling.plans import Plan
from .converting import FileReconstruction, Outputs, Report

POLL_SECONDS = 0.05
# A table is taken as finished after this long without a change, as a doubled trigger adds a line.
# The wait is longer if the last line has no newline, since more of its digits may follow.
_SETTLED_SECONDS, _UNENDED_SECONDS = 1.0, 3.0


@dataclass(frozen=True, kw_only=True)
class Status:
    """The progress and latest result of `spfti watch`.

    Attributes:
        stage: `waiting` for a first result, `running`, `finishing`, `done` or `failed`.
        message: Why it waits, or how it ended.
        rows, planned_rows: How much of the plan has been measured. A movie also has `frames`.
        light: The exposure so far, including any earlier scan, as a share of a full scan's.
        result: The latest preview. In a movie it is of `frame`, where 0 is the key scan.
        problem: Why the latest readings were refused.
        restarts: How often the file has been truncated or replaced.
    """

    RESTARTED: ClassVar = "the file was truncated or replaced, so the watch has started again."

    name: str
    planned_rows: int
    target: float | None
    stage: str = "waiting"
    message: str = ""
    rows: int = 0
    light: float = 0.0
    frame: int = 0
    frames: int | None = None
    result: Reconstruction | None = None
    warnings: tuple[str, ...] = ()
    problem: str | None = None
    restarts: int = 0

    @property
    def estimate(self) -> float | None:
        return None if self.result is None else self.result.diagnostics.get("estimated_rsnr")

    @property
    def reached(self) -> bool:
        return self.target is not None and (self.estimate or 0) >= self.target

    def progress(self) -> str:
        share = 100 * self.rows // self.planned_rows
        parts = [f"frame {self.frame:,} of {self.frames:,}"] if self.frames else []
        parts += [f"{self.rows:,} of {self.planned_rows:,} rows ({share}%)"]
        parts += [f"light spent {100 * self.light:.3g}% of a full scan's"]
        parts += [] if self.estimate is None else [f"estimated RSNR {self.estimate:.1f} dB"]
        return "; ".join(parts)

    def verdict(self) -> str | None:
        if self.target is None:
            return None
        return f"the target of {self.target:g} dB is {'reached' if self.reached else 'not reached'}"


class Watch:
    """Follows a growing table and passes each new `Status` to `show`. Set `stopping` to end early.

    `setup` must already be filled in from the plan and from `earlier`, a previous pass or key scan.
    """

    def __init__(
        self,
        source: Path,
        setup: Setup,
        plan: Plan,
        wedge: WedgeTable | None,
        earlier: Acquisition | None,
        target: float | None,
        show: Callable[[Status], None],
    ) -> None:
        self.file, self.setup, self.plan = GrowingFile(source), setup, plan
        self.wedge, self.earlier, self._show = wedge, earlier, show
        frames = None if plan.frame is None else int(plan.frame[-1])
        self.status = self._start = Status(
            name=str(source),
            planned_rows=len(plan.opd),
            target=target,
            frames=frames,
            light=self._light(0),
        )
        self.stopping, self._judged, self._seen = False, -1, (-1, 0, False)

    def _light(self, rows: int) -> float:
        before = 0.0 if self.earlier is None else self.earlier.ratio
        return before + rows / (self.plan.opd_count * self.plan.side**2)

    def update(self, **changes: Any) -> None:
        """Change these fields of the status, and pass it to `show`."""
        status = replace(self.status, **changes)
        self.status = replace(status, light=self._light(status.rows))
        self._show(self.status)

    def wait(self, reason: object) -> None:
        absent = f"{self.file.path} does not exist yet"
        self.update(
            stage="waiting", message=str(reason) if self.file.exists else absent, problem=None
        )

    def has_news(self) -> bool:
        """Whether the file's complete lines have changed since the last call."""
        file = self.file
        seen, self._seen = self._seen, (len(file.whole), file.restarts, file.exists)
        if file.restarts != self.status.restarts:
            self.status = replace(self._start, restarts=file.restarts)
        return seen != self._seen

    def read(self, content: io.BytesIO) -> tuple[Raw, Setup, list[str]]:
        """Parse the whole table, and show how many rows it has."""
        name, setup = self.status.name, replace(self.setup, partial=True)
        raw, setup, notes = read_raw(content, name, setup, self.plan, self.wedge, MAX_ROWS)
        self.update(rows=len(raw.opd if setup.partial else self.plan.opd))
        return raw, setup, notes

    def is_over(self) -> bool:
        """Poll the file. Return whether it is complete or the watch stopped; raise if invalid."""
        file, status = self.file, self.status
        file.poll(thorough=self.stopping)
        if self.stopping:
            return True
        rows = status.rows if status.problem is None else file.lines
        settled = file.quiet_seconds >= (_UNENDED_SECONDS if file.tail else _SETTLED_SECONDS)
        if rows + 1 + MOST_MISSING < status.planned_rows or not settled:
            return False
        file.poll(thorough=self._judged != file.version)
        if self._judged == file.version or file.quiet_seconds < _SETTLED_SECONDS:
            return False
        self._judged = file.version
        with suppress(TooFewError):
            return not self.read(file.content())[1].partial
        return False


def watch_scan(watch: Watch, conversion: FileReconstruction, outputs: Outputs) -> Report:
    """Preview a scan whenever it has grown, and write its files at the end."""
    _check_early(watch, conversion)
    finds_dyes = conversion.options["dyes"] is None and watch.plan.bands > 1
    options = conversion.options | {"error_map": None} | ({"dyes": "auto"} if finds_dyes else {})
    solver = prepare(conversion.method, **options)
    while True:
        while not watch.is_over():
            if not watch.has_news():
                time.sleep(POLL_SECONDS)
                continue
            try:
                result = solver(_scan(watch, io.BytesIO(watch.file.whole))[0])
            except TooFewError as reason:
                watch.wait(reason)
            except InputError as error:
                watch.update(problem=str(error))
            else:
                _preview(watch, result, "running")
        version, behind = watch.file.version, watch.has_news() or bool(watch.file.tail)
        watch.update(stage="finishing", message="", problem=None)
        scan, notes = _scan(watch, watch.file.content())
        result, notes = conversion.solve_scan(scan, notes)
        watch.file.poll(thorough=True)
        if watch.stopping or watch.file.version == version:
            break
    if behind or not finds_dyes:
        _preview(watch, solver(scan) if finds_dyes else result, "finishing")
    return conversion.report(result, notes, outputs)


def _check_early(watch: Watch, conversion: FileReconstruction) -> None:
    """Reject a mismatched grid, unknown dye or empty wavelength range before the scan starts."""
    if watch.earlier is not None:
        check_grid(watch.earlier, watch.setup, "the earlier passes and the plan")
    if watch.wedge is None and (step := watch.setup.opd_step_nm) is not None:
        slot: dict[str, Any] = dict.fromkeys(("opd", "row", "col", "value"), (0,))
        dark = Acquisition(shape=watch.setup.shape, opd_step_nm=step, sigma=1.0, **slot)
        replace(conversion, options=conversion.options | {"calibration": None}).solve_scan(dark, [])


def _preview(watch: Watch, result: Reconstruction, stage: str) -> None:
    watch.update(stage=stage, message="", result=result, warnings=result.warnings, problem=None)


def _scan(watch: Watch, content: io.BytesIO) -> tuple[Acquisition, list[str]]:
    """Return the readings so far as an acquisition, merged with any earlier passes, and notes."""
    raw, setup, notes = watch.read(content)
    scan, more = scan_of(raw, setup, watch.plan, watch.wedge, watch.earlier)
    if watch.earlier is None:
        return scan, notes + more
    if share_readings(watch.earlier, scan):
        raise InputError(f"the scan of --after already holds the readings of {watch.status.name}")
    return merged(watch.earlier, scan), notes + more
