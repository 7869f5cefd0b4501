"""Each method at 4 and 16 times the reference size, in fresh processes."""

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
        for side in (128, 256):
            save_acquisition(simulate(example_cube(256, side)), source)
            for method in ("bpdn", "ista", "lowrank"):
                runs = [
                    run_command("reconstruct", source, "-o", output, "--method", method, "--json")
                    for _ in range(3)
                ]
                times = sorted(json.loads(run[0])["seconds"] for run in runs)
                seconds = "{1:.2f} ({0:.2f} to {2:.2f})".format(*times)
                peak = f"{max(run[2] for run in runs):.0f}"
                rows.append([method, f"256 × {side}²", seconds, peak])
    header = ["Method", "Cube", "Time (s)", "Peak of the process (MB)"]
    show("Scaling", header, sorted(rows, key=lambda row: row[0]))
