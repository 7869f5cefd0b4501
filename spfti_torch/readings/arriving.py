"""Reading a movie's frames from a table that is still being written."""

from dataclasses import replace

import numpy as np

from ..core.geometry import MAX_ROWS
from ..formats.tables.delimited import NoRowsError
from ..formats.tables.growing import GrowingFile
from ..formats.tables.reading import text_table
from ..formats.text import decode
from ..instrument.acquisition import Acquisition
from ..sampling.plans import Plan, rows_of
from .columns import TableOfReadings
from .frames import frames_of
from .importing import table_settings
from .partial import TooFewError
from .raw import Setup
from .wedge import WedgeTable


class ArrivingFrames:
    """An incremental reader of a movie's frames. Each `take` returns the newly completed ones.

    `setup` is from `setup_for_frames`. `rows_seen` counts the plan's rows that the table has,
    including those of an unfinished frame.
    """

    def __init__(
        self,
        file: GrowingFile,
        setup: Setup,
        plan: Plan,
        key: Acquisition,
        wedge: WedgeTable | None,
    ) -> None:
        self._file, self._plan, self._key, self._wedge = file, plan, key, wedge
        self._setup = replace(setup, partial=True)
        # The lines above the numbers, and then those that no frame has used yet.
        self._text = ""
        self.rows_seen = self._rows = self._bytes = self._lines_used = 0

    def take(self) -> list[Acquisition]:
        file, name = self._file, str(self._file.path)
        new, rest = bytes(file.whole[self._bytes :]), rows_of(self._plan, slice(self._rows, None))
        self._text += decode(new, name, file.encoding)
        self._bytes += len(new)
        assert rest.frame is not None
        if not len(rest.opd):
            return []
        try:
            table = text_table(self._text, name, **table_settings(self._setup, rest))
        except NoRowsError:
            return []
        table.skipped_lines = self._lines_used
        reader = TableOfReadings(table, self._setup, rest, self._wedge, MAX_ROWS)
        try:
            raw = reader.raw()
        except TooFewError:
            return []
        finally:
            self.rows_seen = self._rows + min(reader.count // rest.masks, len(rest.opd))
        frames = frames_of(raw, reader.setup, rest, self._key)[0]
        rows = int(np.searchsorted(rest.frame, rest.frame[0] + len(frames)))
        used = min(rows * rest.masks, reader.count) * table.row_count() // reader.count
        lines, first, end = self._text.split("\n"), table.line_of(0), table.line_of(used - 1) + 1
        self._text = "\n".join(lines[:first] + lines[end:])
        self._rows, self._lines_used = self._rows + rows, self._lines_used + end - first
        return frames
