"""Each defect of an instrument alone, then all together, with and without calibration."""

import statistics
import time
from dataclasses import replace
from typing import Any

import numpy as np

from spfti_torch import rsnr, simulate
from spfti_torch.calibration.driver import calibrate
from spfti_torch.core.arrays import Array
from spfti_torch.core.bases import hadamard_2d
from spfti_torch.core.geometry import REFERENCE_OPD_STEP_NM as STEP
from spfti_torch.instrument.acquisition import Acquisition
from spfti_torch.methods.table import prepare
from spfti_torch.simulation.cubes import example_cube

from .data import DATA, MICROGRAPHS, benchmark_cube
from .measuring import show

RATIO, DRAWS = 0.05, 3
CUBES = (*MICROGRAPHS, "five_dyes")
STAGE = "a real stage's error, with its positions given"
# A negligible defect keeps the first row in mirror order, with the same noise as the others.
ROWS = {
    "none": "dark=1e-9",
    **{f"ZPD {shift} step off": f"zpd={shift}" for shift in (0.1, 0.3, 0.5)},
    **{f"phase {curve} rad": f"phase={curve}" for curve in (0.5, 1.5)},
    **{f"position error {nm} nm": f"position_nm={nm}" for nm in (2, 10)},
    "bleaching by 30%": "bleaching=0.3",
    "the shorter wavelengths bleaching by 40%": "colour_bleaching=0.4",
    "one spike in 1,000 readings": "spikes=0.001",
    "dark offset of 1σ": "dark=1",
    "backlash of 40 nm": "backlash_nm=40",
    **{f"ZPD varies by {nm} nm across the field": f"field_tilt_nm={nm}" for nm in (30, 100)},
    "the preset `typical`": "typical",
    STAGE: "dark=1e-9",
}


def with_stage_error(cube: Array, ideal: Acquisition) -> Acquisition:
    """The same slots and noise, read at the positions that a real wedge's stage reached."""
    aimed, error = np.loadtxt(DATA / "recordings" / "stage_error.csv", delimiter=",", skiprows=1).T
    bands = len(cube)
    stops, spectra = np.arange(-bands, bands + 1.0), hadamard_2d(cube.astype(np.float64))
    reached = stops + np.interp(stops * STEP, aimed, error) / STEP
    angles = np.pi * (np.arange(bands) + 0.5) / bands
    change = (np.cos(np.outer(reached, angles)) - np.cos(np.outer(stops, angles))) / np.sqrt(bands)
    moved = np.tensordot(change, spectra, 1)[ideal.opd + bands, ideal.row, ideal.col]
    return replace(ideal, value=ideal.value + moved, position=reached[ideal.opd + bands])


def scan(cube: Array, row: str, seed: int) -> Acquisition:
    acquisition = simulate(cube, ratio=RATIO, seed=seed, opd_step_nm=STEP, defects=ROWS[row])
    return with_stage_error(cube, acquisition) if row == STAGE else acquisition


def quality() -> None:
    cubes, rows = [benchmark_cube(name) for name in CUBES], []
    for row in ROWS:
        scores = np.zeros((4, len(cubes), DRAWS))
        for n, cube in enumerate(cubes):
            for seed in range(DRAWS):
                acquisition = scan(cube, row, seed)
                ideal = calibrate(acquisition).acquisition
                cases = [("lowrank", ideal)]
                if seed == 0 and CUBES[n] == "jump":
                    raw = replace(acquisition, position=None)
                    cases += [("lowrank", raw), ("ista", ideal), ("bpdn", ideal)]
                for m, (method, given) in enumerate(cases):
                    scores[m, n, seed] = rsnr(cube, prepare(method, calibrate="off")(given).cube)
        cells = [*scores[0].mean(axis=1), *scores[1:, CUBES.index("jump"), 0]]
        rows.append([row, *(f"{score:.1f}" for score in cells)])
    header = ["Defect", *CUBES, "jump, uncalibrated", "jump, ista", "jump, bpdn"]
    show(f"RSNR in dB at ratio {RATIO}", header, rows)


def field() -> None:
    cube, rows = benchmark_cube("jump"), []
    sizes = (0, 30, 100, 300, 1000)
    for form in ("tilt", "curve"):
        cells = []
        for nm in sizes:
            defects = f"dark=1e-9,field_{form}_nm={nm}"
            draw: dict[str, Any] = {"ratio": 0.02, "density": "designed", "opd_step_nm": STEP}
            scans = (simulate(cube, seed=seed, defects=defects, **draw) for seed in range(DRAWS))
            results = [*map(prepare("lowrank"), scans)]
            score = np.mean([rsnr(cube, result.cube) for result in results])
            cells.append(f"{score:.1f}{', warns' * all(result.warnings for result in results)}")
        rows.append([form, *cells])
    show("jump under a ZPD that varies", ["Form", *(f"{nm} nm" for nm in sizes)], rows)


def seconds(acquisition: Acquisition) -> str:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        calibrate(acquisition)
        times.append(time.perf_counter() - start)
    return f"{statistics.median(times):.3f}"


def speed() -> None:
    cases = [("256 × 64²", example_cube(256, 64), ratio) for ratio in (0.01, 0.1, 1)]
    cases += [("five_dyes", benchmark_cube("five_dyes"), 0.1)]
    cases += [(f"{b} × {s}²", example_cube(b, s), 0.1) for b, s in ((256, 256), (1024, 64))]
    rows = []
    for name, cube, ratio in cases:
        ideal, real = (simulate(cube, ratio=ratio, defects=d) for d in (None, "typical"))
        rows.append([name, f"{ratio:g}", f"{len(ideal):,}", seconds(ideal), seconds(real)])
    show("Calibration's seconds", ["Cube", "Ratio", "Readings", "Ideal", "Typical bench"], rows)


def main() -> None:
    quality()
    field()
    speed()
