"""Finding the dyes blind: on the benchmark, on generated scenes, and what it costs."""

import itertools
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from spfti_torch import plot, simulate
from spfti_torch.core.arrays import Array
from spfti_torch.core.geometry import REFERENCE_OPD_STEP_NM, band_wavelengths
from spfti_torch.dyes.catalogue import figures
from spfti_torch.dyes.separation import degrees
from spfti_torch.dyes.spectra import PAPER_DYES, dye_spectra
from spfti_torch.methods.table import prepare
from spfti_torch.simulation.cubes import imperfect_cube, stain_images
from spfti_torch.simulation.spectra import log_uniform

from .data import MICROGRAPHS, benchmark_cube
from .measuring import median_seconds, show

RATIO, SCENES, APART_NM = 0.02, 50, 25
_NM = band_wavelengths(256, "real", REFERENCE_OPD_STEP_NM)


def micrographs() -> None:
    solve, rows = prepare("lowrank", dyes="auto"), []
    spectra = np.array([*dye_spectra(PAPER_DYES, 256).values()])
    for name, density in itertools.product(MICROGRAPHS, ("paper", "designed")):
        cube, counts, angles, correlations = benchmark_cube(name), [], [], []
        maps = np.linalg.pinv(spectra.T) @ cube.reshape(256, -1)
        for seed in range(3):
            result = solve(simulate(cube, ratio=RATIO, seed=seed, density=density))
            apart = degrees(spectra, np.array([*result.spectra.values()]))
            found, pairs = [*result.abundances.values()], linear_sum_assignment(apart)
            counts.append(str(len(found)))
            angles.append(apart[pairs].max())
            correlations += [
                np.corrcoef(maps[a], found[b].ravel())[0, 1] for a, b in zip(*pairs, strict=True)
            ]
        rows.append(
            [name, density, ", ".join(counts), f"{max(angles):.1f}", f"{min(correlations):.3f}"]
        )
    header = ["Cube", "Density", "Dyes found", "Worst angle (°)", "Worst correlation"]
    show(f"Three draws at ratio {RATIO}", header, rows)


def spectra_apart(rng: np.random.Generator, count: int) -> Array:
    """In turn, catalogue dyes, and skewed lines with a shoulder that the fit's model lacks."""
    if rng.random() < 0.5:
        names = [name for name, nm in figures().items() if nm[2] < 720]
        while True:
            chosen = [str(name) for name in rng.choice(names, count, replace=False)]
            if np.all(np.diff(sorted(figures()[name][2] for name in chosen)) >= APART_NM):
                return np.array([*dye_spectra(chosen, 256).values()])
    peaks = np.sort(rng.uniform(440, 690 - APART_NM * (count - 1), count))
    lines = []
    for peak in peaks + APART_NM * np.arange(count):
        offset = (_NM - peak) / log_uniform(rng, 8, 22)
        line = np.exp(-0.5 * (offset / np.where(offset > 0, rng.uniform(1, 2), 1)) ** 2)
        lines.append(
            line + rng.uniform(0, 0.3) * np.exp(-0.2 * (offset - rng.uniform(2.5, 4)) ** 2)
        )
    return np.array(lines)


def generated() -> None:
    solve, rows = prepare("lowrank", dyes="auto"), []
    for kind in ("exact spectra", "with drift, notches or grain"):
        right, angles = 0, []
        for seed in range(SCENES):
            rng = np.random.default_rng([13, seed])
            spectra = spectra_apart(rng, 1 + seed % 5)
            if kind == "exact spectra":
                cube = np.tensordot(spectra.T, stain_images(rng, len(spectra), 64), 1)
            else:
                cube = imperfect_cube(rng, spectra, 64)
            found = np.array([*solve(simulate(cube, ratio=RATIO, seed=seed)).spectra.values()])
            if len(found) == len(spectra):
                right += 1
                angles.append(degrees(spectra, found).min(axis=1).max())
        rows.append([kind, f"{right} of {SCENES}", f"{np.median(angles):.1f}"])
    header = ["Scenes", "Right count", "Median of the worst angle (°)"]
    show(f"1 to 5 dyes, {APART_NM} nm or more apart, at ratio {RATIO}", header, rows)


def five_dyes() -> None:
    cube, step = benchmark_cube("five_dyes"), REFERENCE_OPD_STEP_NM
    scan = simulate(cube, ratio=RATIO, density="designed", opd_step_nm=step)
    result = prepare("lowrank", dyes="auto", error_map=True)(scan)
    plot(result, Path(__file__).parents[1] / "docs" / "images" / "five_dyes.png")
    print("\nfive_dyes:", *result.spectra, "\nwith auto:5:", end=" ")
    print(*prepare("lowrank", dyes="auto:5")(scan).spectra)


def speed() -> None:
    rows = []
    for name in ("ht29", "five_dyes"):
        scan = simulate(benchmark_cube(name), ratio=RATIO, opd_step_nm=REFERENCE_OPD_STEP_NM)
        options = [{}, {"dyes": "auto"}, {"dyes": "DAPI,GFP,Cy5,auto"}, {"error_map": True}]
        solvers = [prepare("lowrank", **each) for each in options]  # type: ignore[arg-type]
        times = [median_seconds(lambda: solve(scan), 7)[0] for solve in solvers]  # noqa: B023
        rows.append([name, f"{times[0]:.2f}", *(f"{t - times[0]:+.2f}" for t in times[1:])])
    show("Seconds", ["Cube", "Cube alone", "auto", "Three names and auto", "Error map"], rows)


def main() -> None:
    micrographs()
    generated()
    five_dyes()
    speed()
