"""One case of `speed` in a process of its own: `python -m benchmarks.timed FOLDER CASE`.

It prints the seconds of each solve, and leaves the last cube in the folder.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spfti_torch import Acquisition, load_acquisition
from spfti_torch.core.arrays import Array
from spfti_torch.core.memory import widen_heap
from spfti_torch.methods.table import prepare


class Case(NamedTuple):
    """`scan` and `before` name files in the folder. An update goes on from `before`."""

    scan: str
    method: str
    options: dict[str, Any]
    solves: int = 1
    before: str | None = None


def _solver(case: Case, folder: Path) -> Callable[[Acquisition], tuple[Array, float]]:
    options = dict(case.options)
    if case.before is not None:
        options["previous"] = prepare(case.method)(load_acquisition(folder / f"{case.before}.npz"))
    solver = prepare(case.method, **options)

    def solve(scan: Acquisition) -> tuple[Array, float]:
        result = solver(scan)
        if not all(result.diagnostics.get(key, True) for key in ("converged", "updated")):
            sys.exit(f"{case} did not converge, or was not an update")
        return result.cube, result.seconds

    return solve


def _peer(name: str) -> Callable[[Acquisition], tuple[Array, float]]:
    solver = getattr(import_module("benchmarks.peer"), name)

    def solve(scan: Acquisition) -> tuple[Array, float]:
        widen_heap()  # As our own methods do.
        start = time.perf_counter()
        return solver(scan), time.perf_counter() - start

    return solve


if __name__ == "__main__":
    folder, case = Path(sys.argv[1]), Case(*json.loads(sys.argv[2]))
    solve = _peer(case.options["form"]) if case.method == "spgl1" else _solver(case, folder)
    scan, seconds = load_acquisition(folder / f"{case.scan}.npz"), []
    for _ in range(case.solves):
        cube, took = solve(scan)
        seconds.append(took)
    np.save(folder / "cube.npy", cube)
    print(json.dumps(seconds))
