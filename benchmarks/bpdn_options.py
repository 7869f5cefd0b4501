"""What nonnegativity and other wavelets gain, and cost, at the reference ratio and SNR."""

from typing import Any

import numpy as np

from spfti_torch import rsnr, simulate
from spfti_torch.methods.table import prepare

from .data import CUBES, benchmark_cube
from .measuring import show

VARIANTS: dict[str, dict[str, Any]] = {
    "haar": {},
    "`--nonnegative`": {"nonnegative": True},
    **{f"`--wavelet {name}`": {"wavelet": name} for name in ("db2", "db4", "sym4", "coif2")},
}


def main() -> None:
    cubes, rows, plain = [benchmark_cube(name) for name in CUBES], [], None
    for name, options in VARIANTS.items():
        results = [prepare("bpdn", **options)(simulate(cube)) for cube in cubes]
        scores = np.array([rsnr(c, result.cube) for c, result in zip(cubes, results, strict=True)])
        plain = scores if plain is None else plain
        iterations = np.median([result.diagnostics["iterations"] for result in results])
        converged = sum(result.diagnostics["converged"] for result in results)
        gains = [f"{gain:+.1f}" for gain in scores - plain]
        rows.append([name, *gains, f"{iterations:.0f}", f"{converged} of {len(cubes)}"])
    show(
        "Gain over Haar in dB, one draw", ["Option", *CUBES, "Median iterations", "Converged"], rows
    )
