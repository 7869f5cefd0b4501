"""The three studies of `spfti theory`. Each gives a table, a figure and the numbers behind it."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..comparison.tables import Table
from ..core.bases import check_wavelet
from ..core.errors import InputError, check_choice, check_integer
from ..core.geometry import INTERFEROGRAMS, check_shape, opd_count
from ..display.plotting import save_figure
from ..formats.tables.writing import write_csv
from ..sampling.coherence import coherence_bound, local_coherence, shell_maxima
from .figures import bound_figure, coherence_figure, recovery_figure
from .guarantee import SIGNALS, Check, check_bound
from .recovery import readings_needed
from .sparsity import SUPPORTS

WAVELETS = ("haar", "db2", "db4", "db8")
_DENSITIES = ("coherence", "paper", "uniform", "per-opd")
_SNRS, _RATIOS = (10.0, 20.0, 40.0), (0.05, 0.2, 1.0)
_LEAST_VOXELS = 64


@dataclass(frozen=True, kw_only=True)
class Setup:
    bands: int
    side: int
    interferogram: str
    wavelets: Sequence[str]
    trials: int
    seed: int
    progress: Callable[[int, int], None]

    def __post_init__(self) -> None:
        if np.prod(check_shape((self.bands, self.side, self.side))) < _LEAST_VOXELS:
            raise InputError(f"a study needs a cube of {_LEAST_VOXELS} voxels or more")
        check_choice("interferogram", self.interferogram, INTERFEROGRAMS)
        check_integer("trials", self.trials, 1)
        check_integer("seed", self.seed, 0)
        for wavelet in self.wavelets:
            check_wavelet(wavelet)


class Findings(NamedTuple):
    table: Table
    figure: Figure
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]


def save_study(findings: Findings, stem: Path) -> None:
    write_csv(stem.with_suffix(".csv"), findings.columns, findings.rows)
    save_figure(findings.figure, stem, ("pdf", "svg", "png"))


def coherence_study(setup: Setup) -> Findings:
    """Compare each wavelet's exact local coherence with the bound for Haar."""
    size, interferogram = (setup.bands, setup.side), setup.interferogram
    bound = coherence_bound(*size, interferogram=interferogram)
    exact = {
        wavelet: local_coherence(*size, interferogram=interferogram, wavelet=wavelet)
        for wavelet in setup.wavelets
    }
    densities = ("coherence", "paper", "printed", "uniform")
    lines, rows = [], []
    for name, mu in {"Haar bound": bound, **exact}.items():
        sums = [np.sum(mu.spectral**2), np.sum(mu.spatial**2)]
        costs = [mu.squared_norm, *map(mu.cost, densities)]
        lines.append([name, *(f"{x:.1f}" for x in sums), *(f"{x:,.0f}" for x in costs)])
        half = len(mu.spectral) // 2
        rows += [(name, "opd", k, value) for k, value in enumerate(mu.spectral, -half)]
        rows += [(name, "shell", s, value) for s, value in enumerate(shell_maxima(mu.spatial))]
    header = ["Basis", "Spectral ‖μ‖²", "Spatial ‖μ‖²", "‖μ‖²", *(f"Cost, {d}" for d in densities)]
    columns = ("basis", "axis", "index", "coherence")
    return Findings(Table(header, lines), coherence_figure(exact, bound), columns, rows)


def bound_study(setup: Setup) -> Findings:
    """Check the paper's error bound against simulated BPDN reconstructions."""
    shape, checks = (setup.bands, setup.side, setup.side), []
    total = len(SIGNALS) * len(_SNRS) * len(_RATIOS) * setup.trials
    setup.progress(0, total)
    for check in check_bound(shape, setup.interferogram, _SNRS, _RATIOS, setup.trials, setup.seed):
        checks.append(check)
        setup.progress(len(checks), total)
    lines = []
    for signal, snr in itertools.product(SIGNALS, _SNRS):
        own = [c for c in checks if (c.signal, c.snr_db) == (signal, snr)]
        within = f"{sum(c.error <= c.bound for c in own)} of {len(own)}"
        worst = max(c.error / c.bound for c in own), max(c.error / c.printed_bound for c in own)
        unconverged = sum(not c.converged for c in own)
        lines.append([signal, f"{snr:g}", within, *(f"{x:.3f}" for x in worst), str(unconverged)])
    header = ["Signal", "SNR (dB)", "Within the bound", "Worst error / bound", "As printed"]
    table = Table([*header, "Unconverged"], lines)
    return Findings(table, bound_figure(checks), Check._fields, checks)


def recovery_study(setup: Setup) -> Findings:
    """Measure the readings that exact recovery needs, by sparsity, support and density."""
    slots = opd_count(setup.bands, setup.interferogram) * setup.side**2
    # Powers of two: sparsities up to an eighth of the voxels, and readings up to twice a full scan.
    sparsities = [2**n for n in range((setup.bands * setup.side**2 // 8).bit_length())]
    readings = [2**n for n in range(3, (2 * slots).bit_length())]
    needed: dict[tuple[str, str], list[list[float]]] = {}
    runs = list(itertools.product(range(setup.trials), SUPPORTS, _DENSITIES))
    for done, (trial, support, density) in enumerate(runs):
        setup.progress(done, len(runs))
        counts = readings_needed(
            *(setup.bands, setup.side, sparsities, readings),
            density=density,
            support=support,
            interferogram=setup.interferogram,
            seed=setup.seed + trial,
        )
        needed.setdefault((support, density), []).append(counts)
    setup.progress(len(runs), len(runs))

    shown, lines = slice((len(sparsities) - 1) % 2, None, 2), []
    for key, trials in needed.items():
        enough = np.quantile(trials, 0.5, axis=0, method="inverted_cdf")[shown]
        lines.append([*key, *(f"{m:,.0f}" if m < np.inf else f"> {2 * slots:,}" for m in enough)])
    header = ["Support", "Density", *(f"M for K = {k}" for k in sparsities[shown])]
    rows = [
        (*key, trial, sparsity, count)
        for key, trials in needed.items()
        for trial, counts in enumerate(trials)
        for sparsity, count in zip(sparsities, counts, strict=True)
    ]
    columns = ("support", "density", "trial", "sparsity", "readings_needed")
    figure = recovery_figure(needed, sparsities, readings, slots)
    return Findings(Table(header, lines), figure, columns, rows)


STUDIES = {"coherence": coherence_study, "error-bound": bound_study, "recovery": recovery_study}
