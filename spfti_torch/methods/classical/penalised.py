"""What the penalised least-squares methods share: their scaling, their stopping rule and report."""

import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.folding import Folded
from ...core.noise import find_noise, fold_by_precision
from ...core.result import rescaled
from ...instrument.acquisition import Acquisition
from ...reconstruction import Reconstruction
from ..options import Options

# The change of the estimate is measured over this many iterations.
STRETCH = 10


class Effort(NamedTuple):
    """The iterations taken, and the estimate's relative change in the last `STRETCH` of them."""

    iterations: int
    change: float


NO_EFFORT = Effort(0, 0.0)


class Solved(NamedTuple):
    """A cube in the folded data's units, and the penalty's weight in those units."""

    cube: Array
    weight: float
    effort: Effort


def run(changes: Iterator[float], tolerance: float, most: int, deadline: float) -> Effort:
    """Iterate until the change is within `tolerance`. `changes` yields after each `STRETCH`."""
    done, change = 0, 1.0
    for change in islice(changes, -(-most // STRETCH)):
        done += STRETCH
        if change <= tolerance or time.monotonic() > deadline:
            break
    return Effort(done, change)


def typical_sigma(folded: Folded) -> float:
    """The median noise of a slot, relative to the RMS of a voxel."""
    return float(np.median(folded.weight) ** -0.5)


def deadline_of(options: Options) -> float:
    return time.monotonic() + (options.max_seconds or np.inf)


def report(method: str, weight: float, effort: Effort, options: Options) -> dict[str, Any]:
    """The diagnostics, settings and warnings of a `Reconstruction` from an iterative solve."""
    converged = effort.change <= options.tolerance
    warning = (
        f"{method} did not converge: after {effort.iterations} iterations the cube still changed "
        f"by {effort.change:.1e} in {STRETCH}, above the tolerance of {options.tolerance:g}. Allow "
        "more iterations or time, or a larger tolerance."
    )
    return {
        "diagnostics": effort._asdict() | {"weight": weight, "converged": converged},
        "settings": {"weight": weight, "tolerance": options.tolerance},
        "warnings": () if converged else (warning,),
    }


def penalised(
    method: str,
    solve: Callable[[Folded, float | None, Options], Solved],
    options: Options,
    acquisition: Acquisition,
) -> Reconstruction:
    """Reconstruct with `solve`, which gets normalised folded data with precisions as weights."""
    noise = find_noise(acquisition)
    folded, scale = fold_by_precision(acquisition, noise)
    solved = Solved(np.zeros(acquisition.shape, np.float32), 0.0, NO_EFFORT)
    if scale > 0:
        solved = solve(folded, options.weight and options.weight * scale, options)
    fields = report(method, options.weight or solved.weight / (scale or 1), solved.effort, options)
    fields["diagnostics"] |= noise.diagnostics
    fields["warnings"] += noise.warnings
    return Reconstruction(cube=rescaled(solved.cube, scale), **fields)
