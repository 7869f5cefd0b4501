"""Every method on every benchmark cube, and the agreement of the two backends."""

from spfti_torch import rsnr, simulate, synthetic_cube
from spfti_torch.comparison.contenders import parse_method
from spfti_torch.methods.table import prepare

from .data import CUBES, MICROGRAPHS, mean_rsnr
from .measuring import show

METHODS = ("minimum-energy", "bpdn:weighting=density", "bpdn", "ista", "lowrank")
RATIOS = (0.01, 0.02, 0.1)
SIZES = ((64, 16), (256, 64), (512, 128))


def main() -> None:
    solvers = [parse_method(method).solver("paper") for method in METHODS]
    scores = {n: [[mean_rsnr(s, n, ratio) for ratio in RATIOS] for s in solvers] for n in CUBES}
    scores["mean of ht29, fly, jump"] = [
        [sum(scores[name][method][at] for name in MICROGRAPHS) / 3 for at in range(len(RATIOS))]
        for method in range(len(METHODS))
    ]
    rows = [
        [name, *(" / ".join(f"{score:.1f}" for score in cell) for cell in cells)]
        for name, cells in scores.items()
    ]
    show("RSNR in dB at 1% / 2% / 10%", ["Cube", *METHODS], rows)

    rows = []
    acquisitions = [simulate(synthetic_cube(*size, dyes=3)) for size in SIZES]
    for method in ("ista", "lowrank"):
        by_torch, by_onnx = (prepare(method, backend=backend) for backend in ("torch", "onnx"))
        rows.append(
            [method, *(f"{rsnr(by_torch(a).cube, by_onnx(a).cube):.0f}" for a in acquisitions)]
        )
    show("ONNX against torch, in dB", ["Method", *(f"{b} × {s}²" for b, s in SIZES)], rows)
