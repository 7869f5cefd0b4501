"""What calibration found, as figures in the user's units and as sentences."""

from typing import Any, NamedTuple

import numpy as np

from ..core.acquisition import Acquisition
from ..core.arrays import Array
from .findings import Findings
from .instrument import band_angles, gain_basis
from .terms import DARK, FADING, GAIN, PHASE, WARP, phase_basis

Report = dict[str, Any]
# Past these a defect is more than the model was built for.
_MOST_POSITION_ERROR, _MOST_UNSTEADINESS, _MOST_SPIKES = 0.3, 0.05, 0.02
# Position errors that follow each other this closely have a smooth part, half of which never shows.
_SMOOTH = 0.3
# The share of the cube's energy from which an unseen defect is worth a warning.
_UNSEEN = 2e-3
# Unseen position errors are also worth one from this share of the cube's other error.
_LEADING = 0.3
# With fewer steps than this on one side of ZPD, a defect can hide in the spectra.
_LEAST_SIDE = 4


def plain_report(status: str, reason: str | None = None) -> Report:
    """For an acquisition that was left as it is."""
    return {"status": status, **({"reason": reason} if reason else {}), "mended": []}


class PhaseParts(NamedTuple):
    """The phase as `−ω · zpd + rest`, where `rest` is level at the middle of the `lit` bands."""

    zpd: float
    rest: Array
    lit: Array


def phase_parts(findings: Findings) -> PhaseParts:
    fit = findings.fit
    light, phase = np.abs(fit.all_on[:-1]) + 1e-100, fit.instrument.phase
    lit, angles = light > 0.05 * light.max(), band_angles(len(light))
    basis = phase_basis(light)[:3]
    if np.ptp((phase / angles)[lit]) < 1e-9:
        return PhaseParts(float(-phase[lit][0] / angles[lit][0]), 0 * phase, lit)
    zpd = float(np.linalg.lstsq((basis * light).T, phase * light)[0][0])
    return PhaseParts(zpd, phase + angles * zpd, lit)


def polarity_of(findings: Findings) -> int:
    """Which way the burst points. Half a turn of phase is the same as turning it over."""
    turn = findings.fit.all_on[:-1] ** 2 @ np.cos(phase_parts(findings).rest)
    return findings.polarity * (1 if turn >= 0 else -1)


def smooth_gain(findings: Findings) -> tuple[Array, Array]:
    """The share of the scan that has passed, and the gain then, for up to 400 readings."""
    scan = findings.scan
    some = scan.select(np.argsort(scan.time)[np.linspace(0, len(scan) - 1, 400).astype(np.int64)])
    logs = gain_basis(some.time, some.position, scan.bands) @ findings.fit.instrument.gain
    if (fading := findings.fit.instrument.fading) is not None:
        spectrum = findings.fit.all_on
        rate = (spectrum @ fading)[:-1].sum() / spectrum[:-1].sum()
        logs = logs + rate * findings.fit.instrument.clock(some)
    return some.time + 0.5, np.exp(logs)


def _colour_spread(findings: Findings) -> float:
    """How much more the fastest-fading bright bands lose over the scan than the slowest."""
    spectrum, fading = findings.fit.all_on, findings.fit.instrument.fading
    if fading is None:
        return 0.0
    bright = np.abs(spectrum[:-1]) > 0.2 * np.abs(spectrum[:-1]).max()
    rates = (spectrum @ fading)[:-1][bright] / spectrum[:-1][bright]
    return float(-np.expm1(-np.ptp(np.quantile(rates, [0.05, 0.95]))))


def raw_unit(findings: Findings, acquisition: Acquisition) -> float:
    """One unit of the fit, in the units of the instrument's raw readings."""
    side = acquisition.shape[1]
    masks = {"hadamard": 1, "binary": side / 2, "split": side}[acquisition.patterns]
    return findings.unit * masks / (2 if acquisition.detector == "single-port" else 1)


def figures_of(findings: Findings, acquisition: Acquisition, shift: int, saved: bool) -> Report:
    fit, parts, step = findings.fit, phase_parts(findings), acquisition.opd_step_nm
    spectrum, gain = fit.all_on, smooth_gain(findings)[1]
    # The smooth error has a second half that no scan shows, and which is likely as large.
    jitter, flutter = np.sqrt(fit.jitter.variance + np.array([2 * np.mean(fit.terms.warp**2), 0]))
    _, photons, flicker = findings.noise_factors
    raw = raw_unit(findings, acquisition)
    zpd = parts.zpd + acquisition.opd_origin
    burst = abs(spectrum[:-1].sum()) / np.sqrt(len(spectrum) - 1)
    figures = {
        "zpd": zpd,
        "zpd_nm": step and zpd * step,
        "phase_rad": np.ptp(parts.rest[parts.lit]),
        "polarity": polarity_of(findings),
        "position_error": jitter,
        "position_error_nm": step and jitter * step,
        "drift": gain[-1] / gain[0] - 1,
        "drift_by_colour": _colour_spread(findings),
        "flutter": flutter,
        "dark": fit.instrument.dark * raw,
        "contrast": burst / abs(spectrum[-1])
        if fit.has_level and abs(spectrum[-1]) > 0.05 * burst / 20
        else None,
        "spikes": int(findings.spikes.sum()),
        "row_shift": shift,
        "sigma": np.sqrt(np.mean(findings.noise[:2].sum(axis=0))) * raw,
        "photon_size": photons * raw,
        "flicker": np.sqrt(flicker),
    }
    chosen = fit.terms.chosen
    mended = {
        "row shift": shift,
        "saved calibration": saved,
        "recorded positions": acquisition.position is not None,
        "zpd": chosen[PHASE].any(),
        "phase": chosen[PHASE][1:].any(),
        "polarity": figures["polarity"] < 0 or findings.polarity < 0,
        "position error": jitter,
        "drift": chosen[GAIN].any() or chosen[FADING].any() or flutter,
        "dark": fit.instrument.dark,
        "level": fit.has_level and (acquisition.detector == "single-port" or figures["contrast"]),
        "spikes": figures["spikes"],
        "noise": photons or flicker,
    }
    plain = {
        k: v if v is None or isinstance(v, int) else float(f"{v:.6g}") for k, v in figures.items()
    }
    return {"status": "calibrated", "mended": [name for name, was in mended.items() if was]} | plain


def doubts_about(report: Report, findings: Findings, acquisition: Acquisition) -> list[str]:
    fit, doubts = findings.fit, []
    if shift := report["row_shift"]:
        doubts.append(
            f"the readings were {abs(shift)} row{'s' * (abs(shift) > 1)} out of step with "
            f"their plan ({'late' if shift > 0 else 'early'}), and were moved into step. "
            "Check the trigger."
        )
    undeclared = acquisition.detector != "single-port" and report["contrast"] is not None
    if undeclared and report["contrast"] < 4:
        doubts.append(
            "the fringes sit on a constant level, as with a single-port detector. It was removed, "
            "but a single port also halves the fringes: pass --detector single-port for a cube of "
            "the right scale."
        )
    errors = fit.instrument.shift
    smooth = fit.terms.chosen[WARP].any() or errors[1:] @ errors[:-1] > _SMOOTH * (errors @ errors)
    short = min(fit.centre - fit.scan.stops[0], fit.scan.stops[-1] - fit.centre) < _LEAST_SIDE
    unseen = findings.unseen_error > _UNSEEN * findings.energy
    # Only a few samples near ZPD matter, so chance can make their error several times the expected.
    leading = findings.unseen_error > max(_LEADING * findings.least_error, 1e-4 * findings.energy)
    large = report["position_error"] > _MOST_POSITION_ERROR
    if smooth or large or (errors.any() and (unseen or short or leading)):
        doubts.append(
            f"the mirror's position error is {_length(report, 'position_error')} RMS, and a "
            "scan cannot show all of it. Peaks may be shifted, and the cube worse than estimated. "
            "Record the positions (column opd_nm)."
        )
    elif unseen or (short and fit.terms.chosen[:DARK].any()):
        doubts.append(
            "the scan pins down the phase and the drift only loosely, so the spectra may be "
            "distorted. Measure further on both sides of ZPD, or use a saved calibration."
        )
    if max(report["flutter"], report["flicker"]) > _MOST_UNSTEADINESS:
        doubts.append(
            f"the light is unsteady by {max(report['flutter'], report['flicker']):.0%}, or some "
            "readings are out of step with their plan. The cube may be worse than estimated."
        )
    if report["spikes"] > _MOST_SPIKES * len(acquisition):
        doubts.append(
            f"{report['spikes'] / len(acquisition):.0%} of the readings fit no cube, and were left "
            "out as spikes. Check the detector, and that the readings are in step with their plan."
        )
    return doubts


def _length(report: Report, key: str) -> str:
    nm = report[f"{key}_nm"]
    return f"{report[key]:.3f} steps" + ("" if nm is None else f" ({nm:.1f} nm)")


def sentences(report: Report) -> list[str]:
    """One line for each defect that was mended."""
    if report["status"] != "calibrated":
        return {
            "ideal": ["the instrument looks ideal: the scan shows no defect"],
            "off": [],
        }.get(report["status"], [f"not calibrated: {report.get('reason')}"])
    drift = f"the light changes by {report['drift']:+.1%} over the scan"
    if report["drift_by_colour"]:
        drift += f", and some colours lose {report['drift_by_colour']:.0%} more than others"
    if report["flutter"]:
        drift += f", and flutters by {report['flutter']:.1%} between OPD samples"
    noises = [f"one photon reads {report['photon_size']:.3g}"] * bool(report["photon_size"])
    noises += [f"it flickers by {report['flicker']:.2%}"] * bool(report["flicker"])
    contrast = report["contrast"]
    lines = {
        "row shift": f"the readings are {report['row_shift']:+d} rows out of step with their plan",
        "saved calibration": "the saved calibration is the starting point",
        "recorded positions": "the readings were moved from their positions onto the grid",
        "zpd": f"zero path difference is at {_length(report, 'zpd')}",
        "phase": f"the phase varies by {report['phase_rad']:.2f} rad over the lit bands",
        "polarity": "the burst points down: the detector's polarity is inverted",
        "position error": f"the mirror's position error is {_length(report, 'position_error')} RMS",
        "drift": drift,
        "dark": f"the dark offset is {report['dark']:.3g}",
        "level": "each pattern has a constant level"
        + ("" if contrast is None else f", with a fringe contrast of {contrast:.2f}"),
        "spikes": f"{report['spikes']:,} readings are spikes, and were left out",
        "noise": f"the noise grows with the light: {' and '.join(noises)}",
    }
    return [lines[name] for name in report["mended"]]
