"""The report's figures: quality against ratio and frame, and reconstructions side by side."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.arrays import Array
from ..display.colours import lit_bands
from ..display.plotting import (
    LINE_STYLES,
    band_name,
    legend_below,
    log_axis,
    pen,
    spectral_axis,
    styled,
)
from .excerpts import Excerpt, View, take_excerpt
from .metrics import MEASURES
from .scans import FULL
from .summary import Curve, Curves

RATIO_LABEL = "Measurement ratio M / N"


def _style(curves: Curves, curve: Curve) -> dict[str, Any]:
    """A curve's plot style: colour by method, line style by density, and its legend name."""
    methods = list(dict.fromkeys(each.method for each in curves))
    densities = list(dict.fromkeys(each.density for each in curves))
    name = curve.method if len(densities) == 1 else f"{curve.method} ({curve.density})"
    line = LINE_STYLES[densities.index(curve.density) % len(LINE_STYLES)]
    return pen(methods.index(curve.method)) | {"ls": line, "gid": name}


def draw_curves(ax: Axes, curves: Curves, snr: float, measure: str) -> None:
    """Plot mean ± standard deviation at one SNR. Crosses mark failed or unconverged trials."""
    for curve, points in curves.items():
        if curve.snr_db != snr:
            continue
        ratio, mean, sd = np.array([(p.ratio, p.mean[measure], p.sd[measure]) for p in points]).T
        mean[np.isinf(mean)] = np.nan
        ax.plot(ratio, mean, **(style := _style(curves, curve)))
        if curve.density == FULL and np.isfinite(mean[0]):  # The level for the others to reach.
            ax.axhline(mean[0], color=style["color"], ls=style["ls"])
        ax.fill_between(ratio, mean - sd, mean + sd, color=style["color"], alpha=0.2, lw=0)
        marked = np.array([point.failed + point.unconverged > 0 for point in points])
        if np.isfinite(mean[marked]).any():
            ax.plot(ratio[marked], mean[marked], "kx", ms=7, gid="failed or unconverged trials")
    ratios = [point.ratio for points in curves.values() for point in points]
    ax.set_xlim(min(ratios) / 1.25, max(ratios) * 1.25)
    # Small ratios have long labels, so fewer of them fit.
    log_axis(ax.xaxis, dense=max(ratios) / min(ratios) < (500 if min(ratios) >= 0.01 else 12))
    ax.grid(True)


@styled
def curves_figure(curves: Curves) -> Figure:
    """Plot one cube's metrics against the ratio, with one row for each SNR."""
    snrs = sorted({curve.snr_db for curve in curves})
    figure = Figure((13, 2.5 * len(snrs) + 0.5 + 0.07 * len(curves) / len(snrs)))
    axes = figure.subplots(len(snrs), len(MEASURES), squeeze=False)
    for snr, row in zip(snrs, axes, strict=True):
        for ax, (measure, (label, _)) in zip(row, MEASURES.items(), strict=True):
            draw_curves(ax, curves, snr, measure)
            ax.set(ylabel=label, xlabel=RATIO_LABEL, title=f"SNR {snr:g} dB")
        row[-1].set_ylim(bottom=0)
    legend_below(figure, axes.ravel().tolist())
    return figure


@styled
def frames_figure(curves: Curves) -> Figure:
    """Plot a movie's RSNR against the frame, with a row per SNR and a column per ratio."""
    snrs = sorted({curve.snr_db for curve in curves})
    ratios = sorted({point.ratio for points in curves.values() for point in points})
    height = 3 * len(snrs) + 0.5 + 0.07 * len(curves) / len(snrs)
    figure = Figure((min(max(4.5 * len(ratios), 8), 13), height))
    axes = figure.subplots(len(snrs), len(ratios), sharex=True, sharey="row", squeeze=False)
    for curve, points in curves.items():
        for point in points:
            ax, rsnrs = (
                axes[snrs.index(curve.snr_db), ratios.index(point.ratio)],
                point.frame_rsnr_db,
            )
            style = _style(curves, curve) | {"markevery": max(len(rsnrs) // 30, 1)}
            ax.plot(range(1, 1 + len(rsnrs)), rsnrs, **style)
            ax.set(xlabel="Frame", title=f"Ratio {point.ratio:g}, SNR {curve.snr_db:g} dB")
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            ax.grid(True)
    for ax in axes[:, 0]:
        ax.set_ylabel("RSNR (dB)")
    legend_below(figure, axes.ravel().tolist())
    return figure


def draw_band(ax: Axes, image: Array, truth: Array) -> None:
    """Draw a band's image on the grey scale of the true band."""
    ax.imshow(image, cmap="gray", vmin=min(truth.min(), 0), vmax=max(truth.max(), 0))
    ax.set(xticks=[], yticks=[])


@styled
def side_by_side_figure(
    truth: Array,
    view: View,
    excerpts: Mapping[str, Excerpt],
    rsnrs: Mapping[str, float],
    title: str,
    wavelengths_nm: Array | None,
) -> Figure:
    """Plot bands, an error map and one pixel's spectrum, for the truth and for each method."""
    exact = take_excerpt(truth, truth, view)
    columns = [("Truth", exact)]
    for name, excerpt in excerpts.items():
        columns.append((f"{textwrap.fill(name, 24)}\n{rsnrs[name]:.1f} dB", excerpt))
    count = len(view.bands)
    figure = Figure((1.75 * len(columns) + 1.2, 1.7 * (count + 2) + 0.95))
    axes = figure.subplots(count + 2, len(columns), squeeze=False)
    worst = max(excerpt.error.max() for _, excerpt in columns) or 1
    shown = lit_bands(np.abs(exact.spectrum))
    figure.suptitle(title)
    # Rows of bands run from short wavelengths to long, as the spectra do.
    order = slice(None, None, 1 if wavelengths_nm is None else -1)

    for index, ((name, excerpt), column) in enumerate(zip(columns, axes.T, strict=True)):
        column[0].set_title(name)
        for ax, image, true_image in zip(
            column, excerpt.images[order], exact.images[order], strict=False
        ):
            draw_band(ax, image, true_image)
        errors = column[-2].imshow(100 * excerpt.error, cmap="magma", vmin=0, vmax=100 * worst)
        column[-2].set(xticks=[], yticks=[])
        spectrum = column[-1]
        across = spectral_axis(spectrum, shown, wavelengths_nm)
        spectrum.fill_between(across, exact.spectrum[shown], color="0.82", lw=0)
        colour = pen(index - 1)["color"] if index else "black"
        spectrum.plot(across, excerpt.spectrum[shown], color=colour)
        if index:
            spectrum.sharey(axes[-1, 0])
            spectrum.tick_params(labelleft=False)

    for ax, band in zip(axes[:, 0], view.bands[order], strict=False):
        ax.set_ylabel(band_name(band, wavelengths_nm))
        ax.plot(*view.pixel[::-1], "+", color="red", ms=8)
    axes[-1, 0].set_ylabel(f"Spectrum at {view.pixel}")
    # The truth has no error map, so its cell holds the colour bar.
    key = axes[-2, 0]
    key.clear()
    key.axis("off")
    bar = figure.colorbar(errors, key.inset_axes((0.5, 0.04, 0.1, 0.92)), ticklocation="right")
    key.text(0.4, 0.5, "Error (% of the\nbrightest pixel)", rotation=90, ha="right", va="center")
    bar.outline.set_visible(False)
    return figure
