"""Short scans of bright readings against a full scan of dim ones, at the same dose."""

import itertools
import math

import numpy as np

from spfti_torch import rsnr
from spfti_torch.comparison.scans import FULL, Scan
from spfti_torch.methods.table import prepare
from spfti_torch.simulation.bench import as_light
from spfti_torch.simulation.instrument import Bench

from .data import benchmark_cube
from .measuring import show

CUBES, DRAWS = ("jump", "five_dyes"), 3
SCANS = [*(("designed", ratio) for ratio in (0.0025, 0.01, 0.02, 0.1, 0.5)), (FULL, 1.0)]
# The dose in photons, and the SNR in dB that the detector's noise alone gives the full scan.
NOISES = {
    "4·10⁹ photons": (4e9, math.inf),
    "4·10¹¹ photons": (4e11, math.inf),
    "4·10¹¹, noisy detector": (4e11, -10.0),
}


def mean_rsnr(name: str, density: str, ratio: float, dose: float, snr: float) -> float:
    # The instrument is ideal, and calibration can take a minute to confirm that of a full scan.
    cube, solve = as_light(benchmark_cube(name))[0], prepare("lowrank", calibrate="off")
    scans = (Scan(cube, name, density, snr, ratio, seed, "real", Bench()) for seed in range(DRAWS))
    return float(np.mean([rsnr(cube, solve(scan.at_dose(dose).measure()).cube) for scan in scans]))


def main() -> None:
    rows = []
    for density, ratio in SCANS:
        cases = itertools.product(NOISES.values(), CUBES)
        means = [f"{mean_rsnr(name, density, ratio, *noise):.1f}" for noise, name in cases]
        cells = map(" / ".join, np.reshape(means, (-1, len(CUBES))))
        rows.append(["a full scan" if density == FULL else f"{ratio:g}", *cells])
    show(f"RSNR in dB of {' / '.join(CUBES)}", ["Ratio", *NOISES], rows)
