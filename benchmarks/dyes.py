"""Finding the dyes blind: on the benchmark, generated scenes and blanks, and what it costs."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from spfti_torch import Acquisition, Reconstruction, plot, simulate, synthetic_cube
from spfti_torch.core.arrays import Array
from spfti_torch.core.geometry import REFERENCE_OPD_STEP_NM, band_wavelengths
from spfti_torch.dyes.catalogue import figures
from spfti_torch.dyes.separation import degrees
from spfti_torch.dyes.spectra import PAPER_DYES, dye_spectra
from spfti_torch.methods.table import prepare
from spfti_torch.simulation.cubes import imperfect_cube, stain_images
from spfti_torch.simulation.instrument import Bench
from spfti_torch.simulation.spectra import log_uniform

from .data import DATA, MICROGRAPHS, benchmark_cube
from .measuring import median_seconds, show

RATIO, SCENES, APART_NM, BLANKS, DRAWS = 0.02, 50, 25, 200, 5
_MEASURED = (
    ("DAPI", "AF488", "mCherry"),
    ("BV421", "AF488", "Cy5"),
    ("BV421", "DAPI", "AF488"),
    ("AF488", "eFluor570", "mCherry"),
    ("DAPI", "AF488", "eFluor570", "mCherry", "Cy5"),
)
_MASKS = ("hadamard", "binary", "split", "alternate")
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
        right, angles, within = 0, [], []
        for seed in range(SCENES):
            rng = np.random.default_rng([13, seed])
            spectra = spectra_apart(rng, 1 + seed % 5)
            if kind == "exact spectra":
                cube = np.tensordot(spectra.T, stain_images(rng, len(spectra), 64), 1)
            else:
                cube = imperfect_cube(rng, spectra, 64)
            result = solve(simulate(cube, ratio=RATIO, seed=seed))
            found = np.array([*result.spectra.values()])
            if len(found) == len(spectra):
                right += 1
                angles.append(degrees(spectra, found).min(axis=1).max())
                errors, stated = _errors(spectra, result)
                within += [*(errors < 2 * stated)]
        figures = f"{right} of {SCENES}", f"{np.median(angles):.1f}", f"{np.mean(within):.0%}"
        rows.append([kind, *figures])
    header = ["Scenes", "Right count", "Median of the worst angle (°)", "Within twice the stated"]
    show(f"1 to 5 dyes, {APART_NM} nm or more apart, at ratio {RATIO}", header, rows)


def uncertainty() -> None:
    """Measured spectra in generated cells, in sets from well apart to nearly the same."""
    solve, rows = prepare("lowrank", dyes="auto"), []
    for files in _MEASURED:
        spectra = dye_spectra([DATA / "files" / "spectra" / f"{name}.csv" for name in files], 256)
        truth, worst, warned = np.array([*spectra.values()]), np.zeros(2), 0
        for seed in range(DRAWS):
            cube = synthetic_cube(256, 64, seed=seed, dyes=spectra)
            result = solve(simulate(cube, ratio=RATIO, seed=seed, density="designed"))
            worst = np.maximum(worst, np.max(_errors(truth, result), axis=1))
            warned += any("uncertain" in warning for warning in result.warnings)
        rows.append([", ".join(files), *(f"{x:.1f}" for x in worst), f"{warned} of {DRAWS}"])
    show("Measured spectra", ["Dyes", "Worst angle (°)", "Largest stated (°)", "Warned"], rows)


def _errors(truth: Array, result: Reconstruction) -> tuple[Array, Array]:
    """Each true spectrum's angle to its partner, and that one's stated uncertainty."""
    apart = degrees(truth, np.array([*result.spectra.values()]))
    pairs, dyes = linear_sum_assignment(apart), result.diagnostics["dyes"]
    return apart[pairs], np.array([dyes[n]["uncertainty_deg"] for n in pairs[1]], float)


def small_scan(seed: int, snr: float | None) -> tuple[Acquisition, Array]:
    """One dye on a random grid, plan, mask and detector, with its spectrum. No SNR is a blank."""
    rng = np.random.default_rng([22, seed])
    bands, side = int(rng.choice([32, 64, 128])), int(rng.choice([8, 16, 32]))
    name = str(rng.choice([name for name, nm in figures().items() if 420 < nm[2] < 700]))
    spectra = dye_spectra([name], bands, "real", 160)
    cube = synthetic_cube(bands, side, seed=seed, dyes=spectra)
    bench = Bench.of(_MASKS[seed % 4], ("balanced", "single-port")[seed // 4 % 2])
    density = str(rng.choice(["paper", "designed", "coherence", "uniform"], p=[0.3, 0.4, 0.2, 0.1]))
    ratio = log_uniform(rng, 0.03, 0.5)
    plan = bench.plan(cube, opd_step_nm=160, ratio=ratio, seed=seed, density=density)
    raw = bench.measure(cube, plan, snr=snr or 0, seed=seed)
    if snr is None:  # Half have a dark level that nobody subtracted.
        noise = rng.normal(rng.choice([0, rng.uniform(0, 5)]), 1, raw.readings.shape)
        raw = replace(raw, readings=noise)
    return bench.converted(raw, plan, cube, np.inf), spectra[name]


def faint_and_blank() -> None:
    solve, rows = prepare("lowrank", dyes="auto"), []
    for snr in (None, -15, -10, -5, 15):
        counts, angles, scans = np.zeros(3, int), [], BLANKS if snr is None else BLANKS // 5
        for seed in range(scans):
            scan, spectrum = small_scan(seed, snr)
            found = [*solve(scan).spectra.values()]
            counts[min(len(found), 2)] += 1
            angles += [degrees(spectrum, found[0])] if len(found) == 1 else []
        angle = f"{np.median(angles):.0f}" if angles and snr else ""
        rows.append(["blank" if snr is None else f"one dye, {snr} dB", *map(str, counts), angle])
    show("Scans by the dyes found", ["Sample", "None", "One", "More", "Median angle (°)"], rows)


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
    uncertainty()
    faint_and_blank()
    five_dyes()
    speed()
