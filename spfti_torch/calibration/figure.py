"""The picture of a calibration: the all-on interferogram with its fit, and each defect."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.arrays import Array
from ..display.plotting import conditions, pen, styled
from ..instrument.acquisition import Acquisition
from ..instrument.defects.base import on_bands, values_in
from ..instrument.defects.field import Field, path_differences
from ..instrument.defects.phase import Phase
from ..instrument.defects.position import Jitter, Warp, at_samples
from ..instrument.signal import lit_bands
from .findings import Findings
from .report import Report

_ORANGE, _BLUE, _RED = (pen(n)["color"] for n in (0, 1, 3))
_BURST_STEPS, _MOST_POINTS = 24, 4000
_PANELS: Any = [
    ["scan", "scan", "burst"],
    ["phase", "position", "field"],
    ["drift", "spikes", "spikes"],
]


@styled
def draw_findings(findings: Findings, report: Report, acquisition: Acquisition) -> Figure:
    figure = Figure(figsize=(12, 8))
    panels = figure.subplot_mosaic(_PANELS)
    noise = findings.steady_variance.mean() * findings.scale**2
    snr = 10 * np.log10(findings.energy / (noise * len(acquisition) / acquisition.ratio) + 1e-30)
    figure.suptitle(f"Calibration at {conditions(acquisition.ratio, snr, 'about ')}")
    drawing = _Drawing(findings, acquisition, report)
    drawing.interferogram(panels["scan"], np.inf)
    drawing.interferogram(panels["burst"], _BURST_STEPS)
    for name in ("phase", "position", "field", "drift", "spikes"):
        getattr(drawing, name)(panels[name])
    return figure


def _thinned(chosen: Array) -> Array:
    at = np.flatnonzero(chosen)
    return at[:: len(at) // _MOST_POINTS + 1]


class _Drawing:
    """Draws the panels. A defect is shown only if it was corrected and the fit is reliable."""

    def __init__(self, findings: Findings, acquisition: Acquisition, report: Report) -> None:
        self.findings, self.acquisition, self.report = findings, acquisition, report
        self.step, self.scan, self.signal = acquisition.opd_step_nm, findings.scan, findings.signal
        self.unit = "nm" if self.step else "steps"

    def _opd(self, axes: Axes, steps: Array) -> Array:
        axes.set_xlabel("path difference (µm)" if self.step else "OPD index")
        return (steps + self.acquisition.opd_origin) * (self.step / 1000 if self.step else 1)

    def _title(self, axes: Axes, title: str, defect: str) -> bool:
        ending = ": none found" * (defect not in self.report["mended"])
        ending = (
            ": unknown"
            if self.report["status"] == "partial" and "reason" in self.report
            else ending
        )
        axes.set_title(title + ending, loc="left")
        return not ending

    def interferogram(self, axes: Axes, reach: float) -> None:
        scan, near = self.scan, np.abs(self.scan.position - self.findings.fit.centre) <= reach
        at = _thinned((scan.pattern == scan.pattern[0]) & near)
        across, value = self._opd(axes, scan.position[at]), scan.value[at] * self.signal.unit
        fitted = value - self.findings.residual[at] * self.signal.unit
        axes.plot(across, fitted, color=_BLUE, lw=0.8, label="fit")
        axes.plot(across, value, ".", color=_ORANGE, ms=3, label="readings")
        axes.set_ylabel("reading")
        axes.set_title("The burst" if reach < np.inf else "The all-on interferogram", loc="left")
        axes.legend(loc="upper right")

    def phase(self, axes: Axes) -> None:
        """Plot the phase over the lit bands, with gaps at dark ones."""
        light, centres = self.signal.light, self.acquisition.wavelengths_nm
        lit = lit_bands(light)
        bands = np.arange(lit.argmax(), len(lit) - lit[::-1].argmax())
        across, label = bands.astype(float), "band"
        if centres is not None:  # Bands are even in wavenumber, so a wide range needs that axis.
            wide = centres[bands[0]] > 4 * centres[bands[-1]]
            across = 1e7 / centres[bands] if wide else centres[bands]
            label = "wavenumber (cm⁻¹)" if wide else "wavelength (nm)"
        phase = on_bands(values_in(self.signal, Phase), len(lit))
        found = self._title(axes, "Phase, over the spectrum", Phase.name)
        axes.plot(across, np.where(lit, phase * found, np.nan)[bands], color=_BLUE)
        axes.set(xlabel=label, ylabel="phase beyond the ZPD (rad)")
        behind = axes.twinx()
        behind.fill_between(across, light[bands], color="grey", alpha=0.15, lw=0)
        behind.set(yticks=[], ylim=(0, None))

    def position(self, axes: Axes) -> None:
        found, opd = (
            self._title(axes, "Position error", Jitter.name),
            np.unique(self.scan.stops.opd),
        )
        error = sum(at_samples(values_in(self.signal, kind), opd) for kind in (Jitter, Warp))
        axes.plot(self._opd(axes, opd), error * found * (self.step or 1), color=_BLUE, lw=0.7)
        axes.set_ylabel(f"error ({self.unit})")

    def field(self, axes: Axes) -> None:
        found = self._title(axes, "ZPD across the field", Field.name)
        change = path_differences(self.signal) * found * (self.step or 1)
        largest = np.abs(change).max() or 1
        image = axes.imshow(change, cmap="RdBu_r", vmin=-largest, vmax=largest)
        axes.figure.colorbar(image, ax=axes, label=self.unit)
        axes.set(xticks=[], yticks=[])

    def drift(self, axes: Axes) -> None:
        at = np.argsort(self.scan.time)[:: len(self.scan) // _MOST_POINTS + 1]
        gain = self.signal.response.gain[at] * np.exp(self.signal.fading * self.scan.time[at])
        found = self._title(axes, "Drift and bleaching", "drift")
        axes.plot(100 * (self.scan.time[at] + 0.5), 100 * gain**found, color=_BLUE)
        axes.set(xlabel="time (% of the scan)", ylabel="light (% of mid-scan)")

    def spikes(self, axes: Axes) -> None:
        sigmas = self.findings.sigmas
        wild = self.findings.spikes & self._title(axes, "Spikes (red)", "spikes")
        for at, colour, size in ((_thinned(~wild), "grey", 1), (_thinned(wild), _RED, 4)):
            axes.plot(100 * (self.scan.time[at] + 0.5), sigmas[at], ".", color=colour, ms=size)
        axes.set_yscale("symlog", linthresh=5)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="time (% of the scan)", ylabel="distance from the fit (σ)")
        axes.set_ylim(0, max(10, 1.5 * sigmas.max()))
