"""Each method at the reference size and at 16 times the voxels, in fresh processes."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from spfti_torch import save_acquisition, simulate
from spfti_torch.simulation.cubes import example_cube

from .measuring import run_command, show


def main() -> None:
    rows = []
    with TemporaryDirectory() as folder:
        source, output = Path(folder, "a.npz"), Path(folder, "c.npy")
        for side in (64, 256):
            save_acquisition(simulate(example_cube(256, side)), source)
            for method in ("bpdn", "ista", "lowrank"):
                runs = [
                    run_command("reconstruct", source, "-o", output, "--method", method, "--json")
                    for _ in range(3)
                ]
                figures = sorted((json.loads(run[0]) for run in runs), key=lambda f: f["seconds"])[
                    1
                ]
                seconds, count = figures["seconds"], figures.get("iterations")
                each = f"{1000 * seconds / count:.1f}" if count else ""
                peak = f"{max(run[2] for run in runs):.0f}"
                rows.append([method, f"256 × {side}²", f"{seconds:.2f}", each, peak])
    header = ["Method", "Cube", "Time (s)", "Per iteration (ms)", "Peak of the process (MB)"]
    show("Scaling", header, sorted(rows, key=lambda row: row[0]))
