"""The cube and its estimate from the first part of a scan."""

from spfti_torch import InputError, load_readings, make_plan, rsnr, synthetic_cube
from spfti_torch.methods.table import prepare
from spfti_torch.simulation.instrument import Bench

from .measuring import estimate_of, show

SHARES = (0.3, 0.5, 0.7, 0.9)
BENCHES = {
    "signed masks": ("hadamard", "balanced", None),
    "0/1 masks": ("binary", "balanced", None),
    "single port": ("hadamard", "single-port", None),
    "signed masks, `typical` defects": ("hadamard", "balanced", "typical"),
}


def row(patterns: str, detector: str, defects: str | None) -> list[str]:
    cube, cells = synthetic_cube(64, 32, seed=2, dyes=3), []
    plan = make_plan(
        32,
        opd_step_nm=160,
        opd_count=128,
        ratio=0.15,
        density="designed",
        patterns=patterns,
        detector=detector,
    )
    bench = Bench.of(patterns, detector, None, defects)
    readings = bench.measure(cube, plan, snr=20, seed=1).readings
    for share in SHARES:
        try:
            scan = load_readings(readings[: int(share * len(readings))], plan, partial=True)
            result = prepare("lowrank")(scan)
            cells.append(f"{rsnr(cube, result.cube):.1f}, {estimate_of(result):.1f}")
        except InputError:
            cells.append("refused")
    return cells


def main() -> None:
    rows = [[name, *row(*bench)] for name, bench in BENCHES.items()]
    show("True and estimated RSNR in dB", ["Instrument", *(f"{s:.0%}" for s in SHARES)], rows)
