"""The paper's experiment, and its published curves beside ours."""

import csv
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.arrays import Array
from ..core.geometry import REFERENCE_OPD_STEP_NM, band_wavelengths
from ..display.colours import lit_bands
from ..display.plotting import band_name, legend_below, spectral_axis, styled
from ..dyes.spectra import PAPER_DYES, dye_spectra
from .contenders import MONTE_CARLO
from .excerpts import View
from .figures import RATIO_LABEL, draw_band, draw_curves
from .summary import Curves
from .tables import Table, spread, troubles

PAPER_BPDN = "bpdn (as in the paper)"
PAPER_METHODS = {
    "minimum-energy": "minimum-energy",
    PAPER_BPDN: f"bpdn:weighting=density,epsilon={MONTE_CARLO}",
}
# Our methods that have a published counterpart, and its name in the file of curves.
_PUBLISHED = {"minimum-energy": "minimum-energy", PAPER_BPDN: "bpdn"}
_QUICK_RATIOS = (0.02, 0.1, 0.4, 1.0)


@cache
def published_curves() -> dict[tuple[str, float], dict[float, float]]:
    """The paper's published RSNR by ratio, for each method and SNR."""
    curves: dict[tuple[str, float], dict[float, float]] = {}
    text = (files("spfti_torch.data") / "paper_rsnr.csv").read_text()
    for row in csv.DictReader(text.splitlines()):
        curve = curves.setdefault((row["method"], float(row["snr_db"])), {})
        curve[float(row["ratio"])] = float(row["rsnr_db"])
    return curves


def paper_grid(quick: bool) -> dict[str, Any]:
    """The ratios, SNRs and trials of the paper's experiment, or a subset if `quick`."""
    curves = published_curves()
    return {
        "ratios": _QUICK_RATIOS if quick else tuple(curves["bpdn", 20]),
        "snrs": sorted({snr for _, snr in curves}),
        "trials": 1 if quick else 10,
    }


def paper_view(cube: Array) -> View:
    """The paper's view: bands 72, 79 and 96 of 256 and the central pixel, all counted from 1."""
    bands = sorted({(band - 1) * len(cube) // 256 for band in (72, 79, 96)})
    centre = max(cube.shape[1] // 2 - 1, 0)
    return View(tuple(bands), (centre, centre))


def paper_table(curves: Curves) -> Table:
    """RSNR by method and SNR, at a few ratios, with the published value where there is one."""
    ratios = [point.ratio for point in next(iter(curves.values()))]
    if len(ratios) > len(_QUICK_RATIOS) and set(ratios) >= set(_QUICK_RATIOS):
        ratios = list(_QUICK_RATIOS)
    order = list(dict.fromkeys(curve.method for curve in curves))
    several = len({curve.density for curve in curves}) > 1
    rows = []
    for curve in sorted(curves, key=lambda curve: (-curve.snr_db, order.index(curve.method))):
        theirs = published_curves().get((_PUBLISHED.get(curve.method, ""), curve.snr_db), {})
        cells = [
            spread(point, "rsnr_db")
            + (f" (paper {theirs[point.ratio]:.1f})" if point.ratio in theirs else "")
            + (f" [{troubles(point)}]" if troubles(point) else "")
            for point in curves[curve]
            if point.ratio in ratios
        ]
        name = f"{curve.method}, {curve.density}" if several else curve.method
        rows.append([f"{curve.snr_db:g}", name, *cells])
    return Table(["SNR (dB)", "Method", *(f"RSNR (dB) at {ratio:g}" for ratio in ratios)], rows)


@styled
def paper_figure(curves: Curves) -> Figure:
    """Plot one cube's RSNR curves over the published ones, with a panel for each SNR."""
    snrs = sorted({curve.snr_db for curve in curves})
    figure = Figure((max(3.6 * len(snrs), 7), 4.2))
    axes = figure.subplots(1, len(snrs), sharey=True, squeeze=False)[0]
    for ax, snr in zip(axes, snrs, strict=True):
        for method, shade in (("minimum-energy", "0.82"), ("bpdn", "0.6")):
            if theirs := published_curves().get((method, snr)):
                name = f"{method}, published"
                ax.plot(list(theirs), list(theirs.values()), color=shade, lw=5, gid=name)
        draw_curves(ax, curves, snr, "rsnr_db")
        ax.set(title=f"SNR {snr:g} dB", xlabel=RATIO_LABEL)
    axes[0].set_ylabel("RSNR (dB)")
    legend_below(figure, axes.tolist(), 4)
    return figure


@styled
def truth_figure(cube: Array, view: View, wavelengths_nm: Array | None) -> Figure:
    """The paper's figure of the ground truth: three bands, and the three dyes."""
    figure = Figure((11, 2.4))
    widths = [1] * len(view.bands) + [2.4]
    *images, spectra = figure.subplots(1, len(widths), width_ratios=widths)
    for ax, band in zip(images, view.bands[:: 1 if wavelengths_nm is None else -1], strict=True):
        draw_band(ax, cube[band], cube[band])
        ax.set_title(band_name(band, wavelengths_nm))
    dyes = dye_spectra(PAPER_DYES, 256)
    shown = lit_bands(np.max([*dyes.values()], axis=0))
    across = spectral_axis(spectra, shown, band_wavelengths(256, "real", REFERENCE_OPD_STEP_NM))
    for (name, spectrum), colour in zip(dyes.items(), ("red", "green", "blue"), strict=True):
        spectra.plot(across, 100 * spectrum[shown], color=colour, label=name)
    spectra.set(ylabel="Intensity")
    spectra.legend()
    return figure
