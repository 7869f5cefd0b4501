"""The movie file: the key scan's acquisition file, with one table of readings for each frame."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO, Any, overload

import numpy as np

from ...core.arrays import Array
from ...core.atomic import atomic_path
from ...core.errors import InputError, LimitError, check_integer
from ...core.geometry import MAX_READINGS, MAX_ROWS, MAX_VOXELS
from ...instrument.acquisition import Acquisition
from ...instrument.movie import Movie, check_frame_count
from ..npz import Archive, open_npz
from ..spool import write_npz
from .acquisitions import MOVIE_VERSION, fields_of, holds_movie, read_acquisition

_COLUMNS = {
    **dict.fromkeys(("opd", "row", "col"), "<i2"),
    **dict.fromkeys(("value", "sigma", "position", "time"), "<f8"),
    **{"sign": "i1", "pairs": "2<f8", "level_removed": "?"},
}
_NEEDED = ("opd", "row", "col", "value", "level_removed")
_MOST_ROW_BYTES = 64


def save_movie(movie: Movie, path: str | os.PathLike[str]) -> None:
    """Write a movie, atomically, to exactly `path`.

    >>> from spfti_torch import simulate_movie, synthetic_movie
    >>> save_movie(simulate_movie(synthetic_movie(64, 16, 3, dyes=2), 0.3, 0.02), "movie.npz")
    >>> load_movie("movie.npz")
    Movie(a key scan and 3 frames, shape=(64, 16, 16))
    """
    if not isinstance(movie, Movie):
        raise InputError(f"save_movie takes a Movie and then a path, not {type(movie).__name__}")
    content = fields_of(movie.key, MOVIE_VERSION) | {"frames": len(movie.frames)}
    content |= {} if movie.interval_s is None else {"interval_s": movie.interval_s}
    frames = ((f"frame_{number}", _table(frame)) for number, frame in enumerate(movie.frames, 1))
    with atomic_path(path) as partial, partial.open("w+b") as stream:
        write_npz(stream, chain(content.items(), frames))


def _table(frame: Acquisition) -> Array:
    columns = {name: kind for name, kind in _COLUMNS.items() if getattr(frame, name) is not None}
    table = np.empty(len(frame), [*columns.items()])
    for name in columns:
        table[name] = getattr(frame, name)
    return table


def is_movie(path: str | os.PathLike[str] | IO[bytes]) -> bool:
    """Whether the file declares itself a movie. False for any file that cannot be read."""
    try:
        with open_npz(path) as archive:
            return holds_movie(archive)
    except InputError:
        return False


def load_movie(path: str | os.PathLike[str]) -> Movie:
    """Open a movie. Its frames are read from the file as they are needed.

    >>> from spfti_torch import simulate_movie, synthetic_movie
    >>> save_movie(simulate_movie(synthetic_movie(64, 16, 3, dyes=2), 0.3, 0.02), "movie.npz")
    >>> len(load_movie("movie.npz").frames[0])
    655
    """
    with open_npz(path) as archive:
        key, count, interval = _header(archive, str(path), MAX_VOXELS, MAX_READINGS)
    return Movie(key=key, frames=_Frames(Path(path).absolute(), key, count), interval_s=interval)


def movie_within(source: IO[bytes], name: str, max_voxels: int, max_readings: int) -> Movie:
    """Load a whole movie into memory. The limits are checked before its frames are unpacked."""
    with open_npz(source, name) as archive:
        key, count, interval = _header(archive, name, max_voxels, max_readings)
        numbers = range(1, count + 1)
        if len(key) + sum(archive.header(f"frame_{n}").size for n in numbers) > max_readings:
            raise LimitError(f"{name} is past the limit of {max_readings:,} readings")
        frames = [_frame(archive, name, key, n, max_readings) for n in numbers]
    return Movie(key=key, frames=frames, interval_s=interval)


def _header(
    archive: Archive, name: str, max_voxels: int, max_readings: int
) -> tuple[Acquisition, int, Any]:
    """The key scan, the number of frames, and the time between them."""
    if not holds_movie(archive):
        raise InputError(f"{name} is not a movie of format_version {MOVIE_VERSION}")
    count: Any = archive.scalar("frames")
    check_integer("frames", count, 1)
    check_frame_count(count)
    if missing := {f"frame_{n + 1}" for n in range(count)} - {*archive.names}:
        raise InputError(f"{name} declares {count} frames, but lacks {min(missing)}")
    key = read_acquisition(archive, MOVIE_VERSION, max_voxels, max_readings)
    return key, count, archive.scalar("interval_s") if "interval_s" in archive.names else None


class _Frames(Sequence[Acquisition]):
    def __init__(self, path: Path, key: Acquisition, count: int) -> None:
        self._path, self._key, self._numbers = path, key, range(1, count + 1)

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[Acquisition]:
        with open_npz(self._path) as archive:
            for number in self._numbers:
                yield self._read(archive, number)

    @overload
    def __getitem__(self, place: int) -> Acquisition: ...
    @overload
    def __getitem__(self, place: slice) -> list[Acquisition]: ...
    def __getitem__(self, place: int | slice) -> Acquisition | list[Acquisition]:
        numbers = self._numbers[place]
        with open_npz(self._path) as archive:
            if isinstance(numbers, int):
                return self._read(archive, numbers)
            return [self._read(archive, number) for number in numbers]

    def _read(self, archive: Archive, number: int) -> Acquisition:
        return _frame(archive, self._path.name, self._key, number, MAX_ROWS)


def _frame(archive: Archive, name: str, key: Acquisition, number: int, rows: int) -> Acquisition:
    try:
        table = archive.read(f"frame_{number}", rows * _MOST_ROW_BYTES)
        if table.ndim != 1 or not {*_NEEDED} <= {*(names := table.dtype.names or ())}:
            raise InputError(f"it must be a table with the fields {', '.join(_NEEDED)}")
        columns: dict[str, Any] = {k: table[k] if k in names else None for k in _COLUMNS}
        columns["level_removed"] = bool(table["level_removed"].all())
        return replace(key, probability=None, **columns)
    except InputError as error:
        kind = LimitError if isinstance(error, LimitError) else InputError
        raise kind(f"{name}, frame {number}: {error}") from None
