"""How often the error map's 90% intervals hold the truth."""

import itertools

import numpy as np

from spfti_torch import simulate
from spfti_torch.core.arrays import Array
from spfti_torch.core.quality import INTERVAL
from spfti_torch.dyes.spectra import PAPER_DYES, dye_spectra
from spfti_torch.methods.table import prepare

from .data import CUBES, MICROGRAPHS, benchmark_cube
from .measuring import show
from .tune_design import few_dyes

RATIOS = (0.005, 0.02, 0.1)
# A voxel is lit from this share of the peak, and bright from this one.
LIT, BRIGHT = 0.01, 0.1


def coverage(truth: Array, found: Array, error: Array) -> Array:
    """Among the dim and among the bright."""
    held, level = np.abs(found - truth) <= INTERVAL * error, truth / truth.max()
    return np.array([held[(level >= LIT) & (level < BRIGHT)].mean(), held[level >= BRIGHT].mean()])


def _cell(shares: list[Array]) -> str:
    return " / ".join(f"{100 * share:.0f}" for share in np.mean(shares, axis=0))


def voxels() -> None:
    solve, rows = prepare("lowrank", error_map=True), []
    for name in CUBES:
        cube, cells = benchmark_cube(name), []
        for density, ratio in itertools.product(("paper", "designed"), RATIOS):
            results = (
                solve(simulate(cube, ratio=ratio, seed=n, density=density)) for n in range(2)
            )
            cells.append(_cell([coverage(cube, r.cube, np.asarray(r.error_map)) for r in results]))
        rows.append([name, *cells])
    header = [f"{density} {ratio:g}" for density in ("paper", "designed") for ratio in RATIOS]
    show("Percent of dim / bright voxels inside the interval, two draws", ["Cube", *header], rows)


def maps() -> None:
    spectra, rows = dye_spectra(PAPER_DYES, 256), []
    unmixing = np.linalg.pinv(np.array([*spectra.values()]).T)
    for label, dyes in (("given", spectra), ("found", "auto:3")):
        solve, cells = prepare("lowrank", dyes=dyes), []
        for ratio in RATIOS:
            shares = []
            for cube in map(benchmark_cube, MICROGRAPHS):
                result = solve(simulate(cube, ratio=ratio))
                # Found dyes come in the order of their wavelengths, which is the reverse.
                names = [*result.abundances][:: 1 if label == "given" else -1]
                for truth, name in zip(np.tensordot(unmixing, cube, 1), names, strict=True):
                    shares.append(
                        coverage(truth, result.abundances[name], result.abundance_errors[name])
                    )
            cells.append(_cell(shares))
        rows.append([label, *cells])
    show("The same for the maps of ht29, fly and jump", ["Dyes", *map(str, RATIOS)], rows)


def generated() -> None:
    """Their dyes may drift, pass through notches and carry grain."""
    solve, shares = prepare("lowrank", error_map=True), []
    for seed in range(48):
        cube, density = few_dyes(np.random.default_rng([14, seed])), ("paper", "designed")[seed % 2]
        result = solve(simulate(cube, ratio=RATIOS[seed % 3], seed=seed, density=density))
        shares.append(coverage(cube, result.cube, np.asarray(result.error_map)))
    rows = [[f"{q:.0%}", _cell([np.quantile(shares, q, axis=0)])] for q in (0, 0.1, 0.5, 0.9, 1)]
    show("The same over 48 generated scenes", ["Quantile", "Dim / bright"], rows)


def main() -> None:
    voxels()
    maps()
    generated()
