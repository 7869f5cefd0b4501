"""The real cube of least norm among the least-squares fits."""

from ..acquisition import Acquisition
from ..bases import from_grid
from ..folding import fold
from ..methods import Solver
from ..options import Options
from ..result import Reconstruction


def prepare(options: Options) -> Solver:
    return minimum_energy


def minimum_energy(acquisition: Acquisition) -> Reconstruction:
    folded = fold(acquisition)
    return Reconstruction(
        cube=from_grid(folded.grid(folded.mean, float), folded.interferogram),
        diagnostics={"residual": folded.floor**0.5},
    )
