"""The figures of the coherence, error-bound and recovery studies."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from ..display.plotting import legend_below, log_axis, pen, styled
from ..sampling.coherence import Coherence, shell_maxima
from .guarantee import SIGNALS, Check


@styled
def coherence_figure(exact: Mapping[str, Coherence], bound: Coherence) -> Figure:
    """Plot both factors of the local coherence for each wavelet, with the bound for Haar."""
    figure = Figure((8.5, 3.4))
    spectral, spatial = figure.subplots(1, 2)
    series = [("bound for Haar", bound, {"color": "0.75", "lw": 4})]
    series += [(name, mu, {"color": pen(n)["color"]}) for n, (name, mu) in enumerate(exact.items())]
    for name, mu, style in series:
        # Only 0 < |k| < n_opd / 2 fits a logarithmic axis: `real` has no signal at the last k.
        positive = mu.spectral[len(mu.spectral) // 2 + 1 :]
        spectral.plot(np.arange(1, len(positive) + 1), positive, gid=name, **style)
        shells = shell_maxima(mu.spatial)
        spatial.plot(np.arange(1, len(shells) + 1), shells, drawstyle="steps-mid", **style)
    spectral.set(title="Interferogram × 1-D wavelet", xlabel="|k|", ylabel="Local coherence")
    spatial.set(title="Hadamard × 2-D wavelet", xlabel="max(row, col) + 1")
    spatial.set_ylabel("Largest local coherence")
    for ax in (spectral, spatial):
        log_axis(ax.xaxis)
        log_axis(ax.yaxis)
        ax.grid(True)
    legend_below(figure, [spectral], 5)
    return figure


@styled
def bound_figure(checks: Sequence[Check]) -> Figure:
    """Plot each simulation's error against its bound. The bound holds below the diagonal."""
    figure = Figure((8.5, 3.6))
    axes = figure.subplots(1, 2, sharey=True)
    titles = {"bound": "2 σ_K / √K + ε / √M", "printed_bound": "As printed: 2 σ_K / √K + ε"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        for index, signal in enumerate(SIGNALS):
            points = np.array([(getattr(c, name), c.error) for c in checks if c.signal == signal])
            ax.plot(*points.T, ls="none", alpha=0.6, gid=f"{signal} signal", **pen(index))
        errors = [check.error for check in checks]
        ends = [min(errors) / 2, max(errors) * 2]
        ax.plot(ends, ends, color="black", lw=0.8, gid="error = bound")
        ax.set(title=title, xlabel="Bound / ‖x‖")
        log_axis(ax.xaxis, dense=False)
        log_axis(ax.yaxis, dense=False)
        ax.grid(True)
    axes[0].set_ylabel("‖x − x̂‖ / ‖x‖")
    legend_below(figure, axes.tolist())
    return figure


@styled
def recovery_figure(
    needed: Mapping[tuple[str, str], list[list[float]]],
    sparsities: Sequence[int],
    readings: Sequence[int],
    slots: int,
) -> Figure:
    """Plot the share of exact recoveries, with a row per support and a column per density."""
    supports, densities = (list(dict.fromkeys(names)) for names in zip(*needed, strict=True))
    figure = Figure((2.4 * len(densities) + 1, 2.5 * len(supports)))
    axes = figure.subplots(len(supports), len(densities), sharex=True, sharey=True, squeeze=False)
    # Both counts double from one cell to the next.
    edges = [np.append(counts, 2 * counts[-1]) / np.sqrt(2) for counts in (sparsities, readings)]
    for (support, density), trials in needed.items():
        ax = axes[supports.index(support), densities.index(density)]
        share = np.mean(np.array(trials) <= np.array(readings)[:, None, None], axis=1)
        cells = ax.pcolormesh(*edges, share, vmin=0, vmax=1, cmap="cividis")
        ax.axhline(slots, color="#D55E00", lw=1, ls="--", gid="a full scan, M = N")
        ax.set(title=f"{density}, {support} support", xlabel="Sparsity K", ylabel="Readings M")
        log_axis(ax.xaxis, dense=False)
        log_axis(ax.yaxis, dense=False)
        ax.label_outer()
    figure.colorbar(cells, ax=axes, label="Share of trials recovered exactly", aspect=30)
    legend_below(figure, axes.ravel().tolist())
    return figure
