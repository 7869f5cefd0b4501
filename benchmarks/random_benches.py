"""Random instruments, dyes, sizes and ratios: does calibration ever harm, or the estimate lie?"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from spfti_torch import Reconstruction, rsnr, simulate, synthetic_cube
from spfti_torch.core.arrays import Array
from spfti_torch.core.errors import InputError
from spfti_torch.methods.table import prepare
from spfti_torch.simulation.spectra import log_uniform

from .measuring import show

CASES = 200
# Lower seeds were in view while the constants of the fit and of the estimate were chosen.
_FIRST_SEED = 8000
# These say that the cube is poor, and not why.
_NO_CAUSE = ("a low-rank model does not suit", "the fit is poor", "these readings support no")


class Outcome(NamedTuple):
    calibrated: float
    uncalibrated: float
    estimate: float | None
    causes: list[str]
    report: dict[str, Any]


def random_case(seed: int) -> tuple[Array, dict[str, Any]]:
    """A cube and the arguments of `simulate`. One instrument in seven has no defect."""
    rng = np.random.default_rng([seed, 7])
    bands, side = int(rng.choice([64, 128, 256])), int(rng.choice([16, 32, 32, 64]))
    draws = {
        "zpd": rng.uniform(-1, 1) * rng.choice([0.1, 0.5, 3]),
        "phase": rng.uniform(-1.5, 1.5),
        "position_nm": log_uniform(rng, 0.5, 12),
        "drift": rng.uniform(-0.1, 0.1),
        "bleaching": rng.uniform(0, 0.4),
        "colour_bleaching": rng.uniform(0, 0.4) * (rng.random() < 0.5),
        "flicker": log_uniform(rng, 0.001, 0.01),
        "spikes": log_uniform(rng, 1e-4, 2e-3),
        "dark": rng.uniform(-3, 3),
        "inverted": float(rng.random() < 0.5),
        "contrast": log_uniform(rng, 0.1, 1),
        "before_zpd": round(bands * rng.uniform(0.1, 0.5)) if rng.random() < 0.4 else math.inf,
        "phase_ripple": rng.uniform(0, 0.3) * (rng.random() < 0.5),
        "warp_nm": log_uniform(rng, 1, 10) * (rng.random() < 0.3),
        "backlash_nm": rng.uniform(-60, 60) * (rng.random() < 0.5),
        "field_tilt_nm": rng.uniform(-60, 60) * (rng.random() < 0.5),
        "field_curve_nm": rng.uniform(-30, 30) * (rng.random() < 0.5),
        "field_phase": rng.uniform(-0.3, 0.3) * (rng.random() < 0.3),
        "leak": log_uniform(rng, 0.001, 0.012) * (rng.random() < 0.5),
        "lag": log_uniform(rng, 0.003, 0.2) * (rng.random() < 0.5),
        "compression": log_uniform(rng, 0.005, 0.05) * (rng.random() < 0.5),
        "wander": log_uniform(rng, 0.002, 0.02) * (rng.random() < 0.3),
        "blur": rng.uniform(0.4, 1) * (rng.random() < 0.2),
        "throughput": 1 - rng.uniform(0, 0.02) * (rng.random() < 0.2),
        "clipping": 1 - rng.uniform(0.05, 0.4) * (rng.random() < 0.2),
        "lost_trigger": rng.random() * (rng.random() < 0.2),
        "doubled_trigger": rng.random() * (rng.random() < 0.1),
    }
    share = rng.choice([0, 0.15, 0.15, 0.5, 0.5, 0.5, 0.9])
    settings = {
        "ratio": log_uniform(rng, 0.01, 1),
        "snr": rng.uniform(10, 35),
        "seed": seed,
        "opd_step_nm": 81.4,
        "patterns": str(rng.choice(["hadamard", "hadamard", "split", "binary", "alternate"])),
        "detector": str(rng.choice(["balanced", "balanced", "single-port"])),
        "photons": log_uniform(rng, 1e6, 1e9) if rng.random() < 0.2 else None,
        "defects": {name: value for name, value in draws.items() if rng.random() < share},
    }
    return synthetic_cube(bands, side, seed=seed), settings


def causes(result: Reconstruction) -> list[str]:
    return [warning for warning in result.warnings if not warning.startswith(_NO_CAUSE)]


def outcome(cube: Array, settings: dict[str, Any]) -> Outcome:
    """Blurred masks are judged against the blurred scene."""
    acquisition, blur = simulate(cube, **settings), settings["defects"].get("blur", 0)
    cube = gaussian_filter(cube, (0, blur, blur))
    try:
        result = prepare("lowrank")(acquisition)
    except InputError as error:
        return Outcome(0.0, 0.0, None, [str(error)], {"status": "refused"})
    figures, score = result.diagnostics, rsnr(cube, result.cube)
    uncalibrated = score
    if figures["calibration"]["mended"]:
        try:
            uncalibrated = rsnr(cube, prepare("lowrank", calibrate="off")(acquisition).cube)
        except InputError:  # BPDN finds no cube that fits such readings.
            uncalibrated = -math.inf
    estimate, report = figures["estimated_rsnr"], figures["calibration"]
    return Outcome(score, uncalibrated, estimate, causes(result), report)


def main() -> None:
    seeds = range(_FIRST_SEED, _FIRST_SEED + CASES)
    found = [outcome(*random_case(seed)) for seed in seeds]
    gains = np.array([case.calibrated - case.uncalibrated for case in found])
    excess = np.array([(case.estimate or -math.inf) - case.calibrated for case in found])
    silent = np.array([not case.causes for case in found])
    statuses = [case.report["status"] for case in found]
    rows = [
        *([f"Status {status}", str(statuses.count(status))] for status in sorted(set(statuses))),
        ["Median gain where calibrated", f"{np.median(gains[gains != 0]):.1f} dB"],
        ["Calibration costs over 0.5 dB", str(np.sum(gains < -0.5))],
        ["Its largest cost", f"{-gains.min():.1f} dB, seed {seeds[gains.argmin()]}"],
        ["A warning names a cause", str(np.sum(~silent))],
        ["Estimate over 6 dB too high, with no such warning", str(np.sum(excess[silent] > 6))],
        ["Its largest excess, with no such warning", f"{excess[silent].max():.1f} dB"],
    ]
    show(f"{CASES} random benches", ["Measure", "Result"], rows)
    print("\nSeeds with such an excess:", *np.array(seeds)[silent & (excess > 6)])
