"""Classical against learned methods, and where the gain over the paper comes from."""

import numpy as np

from spfti_torch import rsnr, simulate
from spfti_torch.methods.table import Solver, prepare

from .data import MICROGRAPHS, benchmark_cube
from .measuring import show

RATIOS, DRAWS = (0.0025, 0.02), 3
METHODS = ("fista", "ista", "tv", "lowrank-tv", "lowrank")
GROUPS = {"ht29, fly, jump": MICROGRAPHS, "five_dyes": ("five_dyes",)}


def _scores(solve: Solver, density: str) -> list[float]:
    """The mean RSNR of each group of cubes at each ratio."""
    means = []
    for names in GROUPS.values():
        cubes = [*map(benchmark_cube, names)]
        for ratio in RATIOS:
            scans = (
                (cube, simulate(cube, ratio=ratio, seed=seed, density=density))
                for cube in cubes
                for seed in range(DRAWS)
            )
            means.append(float(np.mean([rsnr(cube, solve(scan).cube) for cube, scan in scans])))
    return means


def main() -> None:
    header = [f"{group} at {ratio}" for group in GROUPS for ratio in RATIOS]
    scores = {method: _scores(prepare(method), "designed") for method in METHODS}
    rows = [[f"`{name}`", *(f"{x:.1f}" for x in row)] for name, row in scores.items()]
    show("RSNR in dB under `designed`", ["Method", *header], rows)

    bpdn = prepare("bpdn", weighting="density")
    steps = {
        "the paper's plan and BPDN": _scores(bpdn, "paper"),
        "the few-dye model (`lowrank-tv`)": _scores(prepare("lowrank-tv"), "paper"),
        "the plan `designed`": scores["lowrank-tv"],
        "learning (`lowrank`)": scores["lowrank"],
    }
    gains = np.diff([*steps.values()], axis=0, prepend=0)
    rows = [[name, *(f"{x:+.1f}" for x in row)] for name, row in zip(steps, gains, strict=True)]
    show("What each step adds, in dB", ["Step", *header], rows)
