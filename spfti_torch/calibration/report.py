"""The calibration report: numbers in the user's units, warnings and sentences."""

from typing import Any

import numpy as np

from ..instrument.defects import kinds
from ..instrument.defects.dark import Dark
from ..instrument.defects.level import Level
from ..instrument.defects.readout import ReadoutDefect
from ..instrument.detectors import DETECTOR_KINDS
from .evidence import NOTABLE
from .findings import Findings
from .motion.verdict import MOTION, motion_words

Report = dict[str, Any]
# With a misfit of this share the model is wrong, and its figures mean nothing.
_HOPELESS = 0.01
# More spikes or flicker than this share is no ordinary noise.
_UNSTEADY = 0.03
_SENTENCES = {
    "row shift": "the readings are {row_shift:+d} rows out of step with their plan",
    "trigger": "a trigger was lost or doubled at each of the rows {slipped_rows}",
    "saved calibration": "the saved calibration is the starting point",
    "recorded positions": "the readings were moved from their positions onto the grid",
    "spikes": "{spikes:,} readings are spikes, and were left out",
}


def _plain(figures: Report) -> Report:
    return {
        k: v if isinstance(v, int | list | None) else float(f"{v:.6g}") for k, v in figures.items()
    }


def plain_report(status: str, reason: str | None = None) -> Report:
    """A report with only a status and a reason, as for an acquisition that was left unchanged."""
    return {"status": status, **({"reason": reason} if reason else {}), "mended": []}


def report_of(findings: Findings, given: list[str]) -> Report:
    """The report of a fit. `given` names the corrections that were applied without fitting."""
    signal, noise, bench = findings.signal, findings.noise, findings.instrument
    figures = {key: value for kind in kinds() for key, value in kind.figures(signal).items()} | {
        "spikes": int(findings.spikes.sum()),
        "row_shift": 0,
        "sigma": np.sqrt(findings.steady_variance.mean()) * signal.unit,
        "photon_size": noise.photons * signal.unit,
        "flicker": np.sqrt(noise.flicker),
        "misfit": np.sqrt(findings.misfit),
    }
    found = {defect.name for defect in bench.defects} | {Level.name * bool(signal.response.level)}
    mended = [*given]
    mended += dict.fromkeys(kind.name for kind in kinds() if kind.name in found)
    mended += ["spikes"] * bool(figures["spikes"]) + ["noise"] * any(noise[1:])
    if findings.misfit > _HOPELESS:
        reason = f"the best instrument still misses {figures['misfit']:.0%} of the fringes"
        return plain_report("partial", reason if findings.misfit < 1 else "no instrument fits") | {
            "mended": mended
        }
    status = "partial" if findings.misfit > NOTABLE else "calibrated" if mended else "ideal"
    return {"status": status, "mended": mended} | _plain(figures)


def merged(report: Report, names: list[str], figures: Report) -> Report:
    """Add an earlier stage's defects and numbers to a report. The two dark levels are summed."""
    if "dark" in figures:
        figures = figures | {"dark": figures["dark"] + report.get("dark", 0)}
    if report["status"] == "ideal":
        report = plain_report("calibrated")
    return report | {"mended": [*dict.fromkeys(names + report["mended"])]} | _plain(figures)


def misfit_warning(share: float, calibrated: bool) -> list[str]:
    if share < NOTABLE:
        return []
    size = f"{np.sqrt(share):.0%} of their size" if share < 1 else "more than their size"
    remedy = "Calibration could not explain it" if calibrated else "Use --calibrate auto"
    return [
        f"the interferogram is asymmetric or unsteady: readings that should agree differ by {size}"
        ", beyond the noise. The cause may be the zero path difference or the phase, here or "
        f"across the field, drift, motion of the sample, or readings out of step with their plan. "
        f"{remedy}."
    ]


def warnings_of(report: Report, findings: Findings) -> list[str]:
    fit, found = findings.coarse, misfit_warning(findings.misfit, True)
    if "reason" in report:
        return found
    if not DETECTOR_KINDS[fit.known.detector].level and (report["contrast"] or np.inf) < 4:
        found.append(
            "the fringes sit on a constant level, as with a single-port detector. It was removed, "
            "but a single port also halves the fringes: pass --detector single-port for a cube of "
            "the right scale."
        )
    if sum(findings.unseen.values()) > NOTABLE * findings.energy:
        kind = max(findings.unseen, key=findings.unseen.__getitem__)
        advice = kind.advice
        if "recorded positions" in report["mended"] and "opd_nm" in advice:
            advice = "Check the recorded positions."
        if "saved calibration" in report["mended"]:
            advice = advice.replace(", or use a saved calibration", "")
        found.append(
            f"the scan pins down the {kind.name} only loosely, so the spectra may be distorted, "
            f"and the cube worse than estimated. {advice}"
        )
    if (unsteady := max(report["flutter"], report["flicker"])) > _UNSTEADY:
        found.append(
            f"the light is unsteady by {min(unsteady, 1):.0%}{' or more' * (unsteady > 1)}, or "
            "some readings are out of step with their plan. The cube may be worse than estimated."
        )
    if (share := findings.spikes.mean()) > _UNSTEADY:
        found.append(
            f"{share:.0%} of the readings fit no cube, and were left out as spikes. Check the "
            "detector, and that the readings are in step with their plan."
        )
    return found


def sentences(report: Report) -> list[str]:
    """One line for each corrected defect, and a last one on the status where needed."""
    last = []
    if report["status"] == "ideal":
        last = ["the instrument looks ideal: the scan shows no defect"]
    elif report["status"] == "partial" and "misfit" in report:
        last = [f"a misfit of {report['misfit']:.1%} of the fringes remains"]
    elif "reason" in report and report["status"] != "off":
        last = [f"not calibrated: {report['reason']}"]
    return [*filter(None, (_sentence(name, report) for name in report["mended"])), *last]


def _sentence(name: str, report: Report) -> str:
    """Describe one corrected defect. Return "" if the report has no numbers for it."""
    if name == MOTION:
        return motion_words(report)
    if name in _SENTENCES:
        return _SENTENCES[name].format(**report) if name != "spikes" or name in report else ""
    if name == "noise" and "photon_size" in report:
        parts = [f"one photon reads {report['photon_size']:.3g}"] * bool(report["photon_size"])
        parts += [f"it flickers by {report['flicker']:.2%}"] * bool(report["flicker"])
        return f"the noise grows with the light: {' and '.join(parts)}"
    # An unreliable fit reports no numbers. The readout stage always reports its own.
    first_stage = {kind.name for kind in kinds() if issubclass(kind, ReadoutDefect)} - {Dark.name}
    known = "misfit" in report or name in report or name in first_stage
    told = (kind for kind in kinds() if kind.name == name and known)
    return ", and ".join(filter(None, dict.fromkeys(kind.words(report) for kind in told)))


def calibration_notes(report: Report) -> list[str]:
    """What a reconstruction says of its calibration, which is nothing for an ideal instrument."""
    return [f"calibration: {line}" for line in sentences(report) if report["status"] != "ideal"]
