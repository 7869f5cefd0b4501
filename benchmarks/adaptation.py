"""What adapting to scans of three fields of real cells gains on a fourth."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from spfti_torch import rsnr, save_acquisition, simulate
from spfti_torch.core.arrays import Array
from spfti_torch.dyes.spectra import PAPER_DYES, dye_spectra
from spfti_torch.methods.table import prepare

from .measuring import show
from .realism import real_cells

CASES = (("lowrank", 0.0025), ("lowrank", 0.02), ("ista", 0.02, "--steps", "60"))
TRIED = (0.0025, 0.02)


def _scores(method: str, weights: Path | None, cubes: Array, ratio: float) -> Array:
    solve = prepare(method, checkpoint=weights)
    scans = (
        simulate(c, ratio=ratio, seed=100 + n, density="designed") for n, c in enumerate(cubes)
    )
    return np.array([rsnr(cube, solve(scan).cube) for cube, scan in zip(cubes, scans, strict=True)])


def row(method: str, ratio: float, *flags: str) -> list[str]:
    spectra = np.array([*dye_spectra(PAPER_DYES, 256).values()])
    cubes = np.einsum("db,fcdij->fcbij", spectra, real_cells()).astype(np.float32)
    with TemporaryDirectory() as folder:
        for number, cube in enumerate(np.concatenate(cubes[:3])):
            scan = simulate(cube, ratio=ratio, seed=number, density="designed")
            save_acquisition(scan, Path(folder, f"{number:02}.npz"))
        command = ["train", method, "--from", "shipped", "--scans", folder, "-o", f"{folder}/run"]
        said = subprocess.run(
            [sys.executable, "-m", "spfti_torch", *command, *flags],
            capture_output=True,
            text=True,
            check=True,
        ).stderr
        verdict = said.split("the new weights ")[1].split(" in predicting")[0]
        if not (weights := Path(folder, "run", f"{method}.safetensors")).exists():
            return [f"`{method}`", str(ratio), f"{verdict}, not kept", *["–"] * len(TRIED)]
        gains = [
            _scores(method, weights, cubes[3], tried) - _scores(method, None, cubes[3], tried)
            for tried in TRIED
        ]
    cells = [f"{gain.mean():+.2f} (least {gain.min():+.2f})" for gain in gains]
    return [f"`{method}`", str(ratio), verdict, *cells]


def main() -> None:
    header = ["Network", "The scans' ratio", "Its verdict", *(f"Gain at {r}" for r in TRIED)]
    show("Gain in dB on the six crops of the fourth field", header, [row(*case) for case in CASES])
