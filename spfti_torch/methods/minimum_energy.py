"""The method `minimum-energy`: the real cube of least norm among the least-squares fits."""

from ..core.bases import from_grid
from ..core.folding import fold
from ..instrument.acquisition import Acquisition
from ..reconstruction import Reconstruction
from .options import Options
from .table import Solver


def prepare(options: Options) -> Solver:
    return minimum_energy


def minimum_energy(acquisition: Acquisition) -> Reconstruction:
    folded = fold(acquisition)
    return Reconstruction(
        cube=from_grid(folded.grid(folded.mean, float), folded.interferogram),
        diagnostics={"residual": folded.floor**0.5},
    )
