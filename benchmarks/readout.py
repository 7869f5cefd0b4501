"""The defects of masks and detectors, for each kind of mask and detector."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import gaussian_filter

from spfti_torch import rsnr, simulate
from spfti_torch.core.arrays import Array
from spfti_torch.core.geometry import REFERENCE_OPD_STEP_NM as STEP
from spfti_torch.methods.table import prepare
from spfti_torch.simulation.ideal import noise_sigma

from .data import benchmark_cube
from .measuring import show
from .random_benches import causes

RATIO, BLUR, DARK = 0.05, 0.9, 0.038
MASKS = ("split", "binary", "alternate")
_FOUR = "leak=0.003,lag=0.01,compression=0.02,dark={dark}"
ROWS = {
    "none": "",
    "leak of 0.3%": "leak=0.003",
    "lag of 1%": "lag=0.01",
    "compression by 2%": "compression=0.02",
    "dark level of 3.8%": "dark={dark}",
    "those four": _FOUR,
    "a trigger lost": "lost_trigger=0.5",
    "wander of 1.5%": "wander=0.015",
    "blur of 0.9 pixels": f"blur={BLUR}",
    "clipping at 60%": "clipping=0.6",
}


def cell(cube: Array, row: str, patterns: str, detector: str, seed: int = 0) -> str:
    """True and estimated RSNR, with a star if a warning names a cause."""
    peak = cube.sum() / np.sqrt(len(cube)) / cube.shape[1]
    defects = ROWS[row].format(dark=DARK * peak / noise_sigma(cube, "real", 20))
    scan = simulate(
        cube,
        ratio=RATIO,
        density="designed",
        seed=seed,
        opd_step_nm=STEP,
        patterns=patterns,
        detector=detector,
        defects=defects or None,
    )
    result = prepare("lowrank")(scan)
    truth = gaussian_filter(cube, (0, BLUR, BLUR)) if "blur" in defects else cube
    estimate = result.diagnostics["estimated_rsnr"] or 0
    return f"{rsnr(truth, result.cube):.1f} / {estimate:.1f}{'*' * bool(causes(result))}"


def main(names: Iterable[str] = ("jump", "five_dyes")) -> None:
    benches = [(masks, detector) for detector in ("balanced", "single-port") for masks in MASKS]
    for name in names:
        cube = benchmark_cube(name)
        rows = [[row, *(cell(cube, row, *bench) for bench in benches)] for row in ROWS]
        show(f"{name}: true / estimated RSNR in dB", ["Defect", *map(", ".join, benches)], rows)
