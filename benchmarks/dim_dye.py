"""What `lowrank` makes of a fourth, dim dye that lights only 1% of the pixels of ht29."""

import numpy as np

from spfti_torch import simulate
from spfti_torch.core.arrays import Array
from spfti_torch.dyes.spectra import PAPER_DYES, dye_spectra
from spfti_torch.methods.table import prepare

from .data import benchmark_cube
from .measuring import show

# The centre of the dye's line: among the other three dyes' bands, or clear of them.
PLACES = {"overlapping": 86, "apart": 140}
DRAWS = 3


def spots(seed: int) -> Array:
    """Ten spots of 2 x 2 pixels."""
    mask, rng = np.zeros((64, 64), bool), np.random.default_rng(seed)
    for row, col in rng.integers(0, 63, (10, 2)):
        mask[row : row + 2, col : col + 2] = True
    return mask


def main() -> None:
    cube, three, rows = benchmark_cube("ht29"), dye_spectra(PAPER_DYES, 256), []
    for place, centre in PLACES.items():
        line = np.exp(-0.5 * ((np.arange(256) - centre) / 3) ** 2)
        four = three | {"rare": line}
        unmix = np.linalg.pinv(np.array([*four.values()]).T)[-1]
        solvers = [prepare("lowrank"), prepare("lowrank", dyes=four), prepare("bpdn")]
        for brightness, ratio in ((b, r) for b in (0.2, 0.05, 0.01) for r in (0.02, 0.1)):
            kept, warned, level = np.zeros(len(solvers)), 0, brightness * cube.max()
            for seed in range(DRAWS):
                mask = spots(seed)
                acquisition = simulate(
                    cube + level * line[:, None, None] * mask, ratio=ratio, seed=seed
                )
                maps = [np.tensordot(unmix, solve(acquisition).cube, 1) for solve in solvers]
                kept += [(image[mask].mean() - image[~mask].mean()) / level for image in maps]
                told = prepare("lowrank", dyes=three)(acquisition)
                warned += told.diagnostics["unexplained_light"] > 0
            shares = [f"{max(share / DRAWS, 0):.0%}" for share in kept]
            rows.append(
                [place, f"{brightness:.0%}", f"{ratio:.0%}", *shares, f"{warned} of {DRAWS}"]
            )
    header = [
        "Spectrum",
        "Peak",
        "Ratio",
        "Blind",
        "All four dyes given",
        "BPDN",
        "Warned, three given",
    ]
    show("Share of the dim dye's contrast that is recovered", header, rows)
