"""The picture of a calibration: the all-on interferogram with its fit, and each defect."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.acquisition import Acquisition
from ..core.arrays import Array
from ..formats.plotting import conditions, pen, styled
from .findings import Findings
from .instrument import Fringes, waves
from .report import Report, phase_parts, raw_unit, smooth_gain

_ORANGE, _BLUE, _RED = (pen(n)["color"] for n in (0, 1, 3))
_BURST_STEPS, _MOST_POINTS = 24, 4000


@styled
def draw_findings(findings: Findings, report: Report, acquisition: Acquisition) -> Figure:
    figure = Figure(figsize=(11, 8))
    panels = figure.subplot_mosaic([["scan", "burst"], ["phase", "position"], ["drift", "spikes"]])
    slots = acquisition.n_opd * acquisition.shape[1] ** 2
    noise = findings.noise[:2].sum(axis=0).mean() * findings.unit**2
    snr = 10 * np.log10(findings.energy / (noise * slots + 1e-300) + 1e-30)
    figure.suptitle(f"Calibration at {conditions(acquisition.ratio, snr, 'about ')}")
    drawing = _Drawing(findings, acquisition, set(report["mended"]))
    drawing.interferogram(panels["scan"], None)
    drawing.interferogram(panels["burst"], _BURST_STEPS)
    drawing.phase(panels["phase"])
    drawing.position(panels["position"])
    drawing.drift(panels["drift"])
    drawing.spikes(panels["spikes"])
    return figure


class _Drawing:
    """Only what was `mended` is drawn as a defect."""

    def __init__(self, findings: Findings, acquisition: Acquisition, mended: set[str]) -> None:
        self.findings, self.acquisition, self.mended = findings, acquisition, mended
        self.step = acquisition.opd_step_nm

    def _opd(self, axes: Axes, steps: Array) -> Array:
        axes.set_xlabel("path difference (µm)" if self.step else "OPD index")
        return np.asarray(
            (steps + self.acquisition.opd_origin) * (self.step / 1000 if self.step else 1)
        )

    def _title(self, axes: Axes, title: str, *defects: str) -> bool:
        found = bool(self.mended & set(defects))
        axes.set_title(title if found else f"{title}: none found", loc="left")
        return found

    def interferogram(self, axes: Axes, reach: int | None) -> None:
        scan, fit = self.findings.scan, self.findings.fit
        unit = raw_unit(self.findings, self.acquisition)
        near = np.abs(scan.position - fit.centre) <= (reach or np.inf)
        shown = np.flatnonzero((scan.pattern == scan.pattern[0]) & near)
        shown = shown[:: len(shown) // _MOST_POINTS + 1]
        if len(shown) == 0:
            return
        position = scan.position[shown] + fit.instrument.shift[scan.stop[shown]]
        dense = np.arange(position.min(), position.max() + 0.1, 0.1 if reach else 0.5)
        wave = waves(dense, scan.bands) * np.exp(1j * fit.instrument.phase)[:, None]
        spectrum = fit.images.mean[fit.scan.pattern[0]] @ fit.spectra.values
        curve = Fringes(wave.real, wave.imag).of(spectrum[None])[0]
        order = np.argsort(position)
        curve = curve * np.interp(dense, position[order], self.findings.gains[shown][order])
        axes.plot(self._opd(axes, dense), (curve + fit.instrument.dark) * unit, color=_BLUE, lw=0.8)
        axes.plot(self._opd(axes, position), scan.value[shown] * unit, ".", color=_ORANGE, ms=3)
        axes.set_ylabel("reading")
        axes.set_title("The burst" if reach else "The all-on interferogram", loc="left")
        axes.legend(["fit", "readings"], loc="upper right")

    def phase(self, axes: Axes) -> None:
        parts, centres = phase_parts(self.findings), self.acquisition.wavelengths_nm
        first, last = np.flatnonzero(parts.lit)[[0, -1]]
        bands = np.arange(first, last + 1)
        across = bands if centres is None else centres[bands]
        light = np.abs(self.findings.fit.all_on[bands])
        rest = np.unwrap(parts.rest[bands])
        rest -= np.pi * np.round(np.average(rest, weights=light**2) / np.pi)
        found = self._title(
            axes, "Phase beyond the ZPD, over the spectrum (grey)", "phase", "saved calibration"
        )
        axes.plot(across, rest * found, color=_BLUE)
        axes.set(xlabel="band" if centres is None else "wavelength (nm)", ylabel="phase (rad)")
        behind = axes.twinx()
        behind.fill_between(across, light, color="grey", alpha=0.15, lw=0)
        behind.set(yticks=[], ylim=(0, None))

    def position(self, axes: Axes) -> None:
        found = self._title(axes, "Position error", "position error")
        stops, shift = self.findings.scan.stops, self.findings.fit.instrument.shift
        axes.plot(self._opd(axes, stops), shift * found * (self.step or 1), color=_BLUE, lw=0.7)
        axes.set_ylabel(f"error ({'nm' if self.step else 'steps'})")

    def drift(self, axes: Axes) -> None:
        time, gain = smooth_gain(self.findings)
        found = self._title(axes, "Drift and bleaching", "drift")
        axes.plot(100 * time, 100 * gain**found, color=_BLUE)
        axes.set(xlabel="time (% of the scan)", ylabel="light (% of mid-scan)")

    def spikes(self, axes: Axes) -> None:
        scan, sigmas = self.findings.scan, self.findings.corrected.sigmas
        wild = self.findings.spikes & self._title(axes, "Spikes (red)", "spikes")
        for chosen, colour, size in ((~wild, "grey", 1), (wild, _RED, 4)):
            at = np.flatnonzero(chosen)
            at = at[:: len(at) // _MOST_POINTS + 1]
            axes.plot(100 * (scan.time[at] + 0.5), sigmas[at], ".", color=colour, ms=size)
        axes.set_yscale("symlog", linthresh=5)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set(
            xlabel="time (% of the scan)",
            ylabel="distance from the fit (σ)",
            ylim=(0, max(10, 1.5 * sigmas.max())),
        )
