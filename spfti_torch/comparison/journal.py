"""The on-disk log of a comparison's finished cases, from which a killed run resumes.

`state/` holds the settings, one line of JSON per outcome, and the excerpts that the figures show.
"""

import hashlib
import json
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from ..core.atomic import atomic_path, write_bytes
from ..core.errors import InputError, check_version
from ..formats.npz import open_npz
from .contenders import FUNCTION
from .excerpts import Excerpt
from .experiment import Case
from .trial import Outcome

FORMAT_VERSION = 1
_OUTPUTS = ("results.csv", "summary.csv", "frames.csv", "report.html", "state/outcomes.jsonl")
_MAX_EXCERPT_BYTES = 2**26


class Journal:
    """An append-only log of outcomes. `record` returns once its outcome is synced to disk."""

    def __init__(self, state: Path, redone: Collection[str]) -> None:
        """Load the logged outcomes, except those of the methods in `redone`, which run again."""
        self._state, self._path = state, state / "outcomes.jsonl"
        self._path.touch()
        *lines, torn = self._path.read_bytes().split(b"\n")
        self.outcomes: dict[Case, Outcome] = {}
        for number, line in enumerate(lines, 1):
            try:
                outcome = Outcome(**json.loads(line))
            except (ValueError, TypeError):
                raise InputError(
                    f"{self._path}: line {number} is damaged; delete it to run its case again"
                ) from None
            if outcome.method not in redone:
                self.outcomes[outcome.case] = outcome
        # A kill in the middle of a write leaves half a line.
        os.truncate(self._path, self._path.stat().st_size - len(torn))

    def record(self, outcome: Outcome, excerpt: Excerpt | None) -> None:
        if excerpt is not None:
            with atomic_path(self._excerpt_path(outcome.case)) as partial:
                np.savez(partial, **excerpt._asdict())
        with self._path.open("ab") as stream:
            stream.write(json.dumps(asdict(outcome)).encode() + b"\n")
            stream.flush()
            os.fsync(stream.fileno())
        self.outcomes[outcome.case] = outcome

    def excerpt(self, case: Case) -> Excerpt | None:
        path = self._excerpt_path(case)
        if not path.is_file():
            return None
        with open_npz(path) as archive:
            return Excerpt(*(archive.read(name, _MAX_EXCERPT_BYTES) for name in Excerpt._fields))

    def _excerpt_path(self, case: Case) -> Path:
        return self._state / f"{hashlib.sha256(json.dumps(case).encode()).hexdigest()[:16]}.npz"


@contextmanager
def open_journal(folder: Path, settings: dict[str, Any]) -> Iterator[Journal]:
    """Start or resume the comparison in `folder`, which no other run may use meanwhile."""
    state = folder / "state"
    path = state / "settings.json"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"cannot write into {folder}: it is not a folder")
    for name in _OUTPUTS:
        if (folder / name).exists() and not path.exists():
            raise InputError(f"{folder} holds a {name} of unknown settings; choose another folder")
    state.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(state / "lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"another comparison is running in {folder}") from None
    with held:
        text = json.dumps({"format_version": FORMAT_VERSION, **settings}, indent=1)
        # The settings may still change while no result is stored.
        if (state / "outcomes.jsonl").is_file() and (state / "outcomes.jsonl").stat().st_size:
            _check_settings(path, json.loads(text))
        else:
            write_bytes(path, text.encode())
        yield Journal(state, [name for name, own in settings["methods"].items() if FUNCTION in own])


def _check_settings(path: Path, wanted: dict[str, Any]) -> None:
    try:
        stored = json.loads(path.read_bytes())
        version = stored["format_version"]
        for method in stored.get("methods", {}).values():  # Ignore a function's stored digest.
            method.update({FUNCTION: None} if FUNCTION in method else {})
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(f"{path} is damaged; choose another folder") from None
    check_version(version, FORMAT_VERSION, path)
    if stored != wanted:
        raise InputError(
            f"{path.parents[1]} holds results made with other settings "
            f"({'; '.join(_differences(stored, wanted))}). Choose another folder."
        )


def _differences(stored: Any, wanted: Any, *keys: str) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in stored | wanted:
            yield from _differences(stored.get(key), wanted.get(key), *keys, key)
    elif stored != wanted:
        yield f"{' '.join(keys)}: {_brief(stored)} there, {_brief(wanted)} here"


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_brief, value))
    return "absent" if value is None else "present" if isinstance(value, dict) else f"{value!s:.16}"
