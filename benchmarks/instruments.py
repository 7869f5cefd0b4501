"""Every method on raw readings: masks, a single port and photon noise, at a ratio of 0.1."""

import math
from typing import Any

from spfti_torch import rsnr
from spfti_torch.methods.table import USUAL_METHODS, prepare
from spfti_torch.readings.conversion import convert
from spfti_torch.readings.raw import Setup
from spfti_torch.sampling.plans import make_plan
from spfti_torch.simulation.bench import simulate_raw

from .data import benchmark_cube
from .measuring import show

INSTRUMENTS = [
    ("hadamard", "balanced"),
    ("split", "balanced"),
    ("binary", "balanced"),
    ("binary", "single-port"),
]
NOISES: dict[str, dict[str, Any]] = {
    "detector, 20 dB": {"snr": 20},
    "10⁸ photons": {"snr": math.inf, "photons": 1e8},
    "10⁶ photons": {"snr": math.inf, "photons": 1e6},
}


def main() -> None:
    cubes, rows = [benchmark_cube(name) for name in ("ht29", "five_dyes")], []
    for noise, settings in NOISES.items():
        for patterns, detector in INSTRUMENTS:
            plan = make_plan(64, 512, patterns=patterns, detector=detector)
            setup = Setup().following(plan)
            scans = [convert(simulate_raw(c, plan, **settings), setup).acquisition for c in cubes]
            cells = [
                " / ".join(
                    f"{rsnr(c, solve(a).cube):.1f}" for c, a in zip(cubes, scans, strict=True)
                )
                for solve in map(prepare, USUAL_METHODS)
            ]
            rows.append([noise, f"{patterns}, {detector}", f"{plan.exposure:.1%}", *cells])
    show(
        "RSNR in dB of ht29 / five_dyes, one draw",
        ["Noise", "Instrument", "Light", *USUAL_METHODS],
        rows,
    )
