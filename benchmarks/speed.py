"""Each solver's first solve in a fresh process, beside spgl1. The cases take turns."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from spfti_torch import Acquisition, reconstruct, rsnr, save_acquisition, simulate
from spfti_torch.core.arrays import Array
from spfti_torch.theory.sparsity import analyse

from .data import benchmark_cube
from .measuring import median_seconds, show
from .timed import Case

ROUNDS = 5
_OURS = "BPDN, gap 1e-4"
PEERS = {
    _OURS: Case("synthetic", "bpdn", {"weighting": "density", "tolerance": 1e-4}, 2),
    "spgl1 on the plain fast operator": Case("synthetic", "spgl1", {"form": "plain"}, 2),
    "the same, on data of norm 100": Case("synthetic", "spgl1", {"form": "scaled"}, 2),
    "spgl1 on our folded operators": Case("synthetic", "spgl1", {"form": "folded"}, 2),
}
METHODS = {
    "`lowrank`": Case("synthetic", "lowrank", {}),
    "`lowrank`, five_dyes": Case("five_dyes", "lowrank", {}),
    "`lowrank`, an update by 10%": Case("synthetic", "lowrank", {}, before="synthetic before"),
    "`lowrank`, an update by 10%, five_dyes": Case(
        "five_dyes", "lowrank", {}, before="five_dyes before"
    ),
    "`ista`": Case("synthetic", "ista", {}),
    "`bpdn`": Case("synthetic", "bpdn", {}),
    "`bpdn`, ratio 0.01": Case("synthetic scarce", "bpdn", {}),
    "`bpdn`, ratio 0.01, `density`": Case("synthetic scarce", "bpdn", {"weighting": "density"}),
    "`bpdn`, nonnegative": Case("synthetic", "bpdn", {"nonnegative": True}),
    "`bpdn`, nonnegative, five_dyes": Case("five_dyes", "bpdn", {"nonnegative": True}),
}


def _earlier(scan: Acquisition) -> Acquisition:
    some = np.random.default_rng(0).permutation(len(scan))[: round(len(scan) / 1.1)]
    names = ("opd", "row", "col", "value", "probability")
    return replace(scan, **{name: getattr(scan, name)[some] for name in names})


def _run(case: Case, folder: Path) -> tuple[list[float], Array]:
    command = [sys.executable, "-m", "benchmarks.timed", str(folder), json.dumps(case)]
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(printed), np.load(folder / "cube.npy")


def _spread(values: Array, digits: int = 2) -> str:
    middle, low, high = (f"{v:.{digits}f}" for v in np.quantile(values, [0.5, 0, 1]))
    return f"{middle} ({low} to {high})"


def _floor(bands: int, side: int) -> float:
    """The seconds of the dense float32 products of one forward and one adjoint pass."""
    x, spectral, hadamard = map(torch.rand, [(bands, side, side), (bands, bands), (side, side)])

    def passes() -> None:
        for matrix in (spectral, spectral.T) * 20:
            torch.mm(matrix, (hadamard @ (x @ hadamard)).flatten(1))

    return median_seconds(passes, 5)[0] / 20


def main() -> None:
    truths, cases = (
        {name: benchmark_cube(name) for name in ("synthetic", "five_dyes")},
        PEERS | METHODS,
    )
    times: dict[str, list[list[float]]] = {name: [] for name in cases}
    cubes = {}
    with TemporaryDirectory() as folder:
        for name, cube in truths.items():
            scan = simulate(cube)
            kinds = {"": scan, " before": _earlier(scan), " scarce": simulate(cube, ratio=0.01)}
            for suffix, each in kinds.items():
                save_acquisition(each, Path(folder, f"{name}{suffix}.npz"))
        for _ in range(ROUNDS):
            for name, case in cases.items():
                seconds, cubes[name] = _run(case, Path(folder))
                times[name].append(seconds)
    quality = {n: f"{rsnr(truths[c.scan.split()[0]], cubes[n]):.2f}" for n, c in cases.items()}
    exact = reconstruct(simulate(truths["synthetic"]), "bpdn", weighting="density", tolerance=1e-6)
    rows = []
    for name in PEERS:
        own, excess = (
            np.array(times[name]),
            np.abs(analyse(cubes[name])).sum() / exact.diagnostics["l1"] - 1,
        )
        leads = ["" if name == _OURS else _spread(lead, 1) for lead in (own / times[_OURS]).T]
        rows.append(
            [name, _spread(own[:, 0]), leads[0], _spread(own[:, 1]), leads[1], f"{excess:+.0e}"]
        )
    header = [
        "Solver",
        "First solve (s)",
        "× ours",
        "Second solve (s)",
        "× ours",
        "ℓ1 over optimum",
    ]
    show("Beside spgl1", header, rows)
    rows = [[name, _spread(np.ravel(times[name])), quality[name]] for name in METHODS]
    show("The methods", ["Method", "First solve (s)", "RSNR (dB)"], rows)
    print(f"\nOne dense pass each way takes {1e3 * _floor(256, 64):.1f} ms.")
