"""The calibration pipeline: screen, initial estimate, fit, correction and report."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from ..core.activity import doing
from ..core.arrays import Indices
from ..core.errors import InputError
from ..core.ranking import Grave
from ..core.threads import one_blas_thread
from ..instrument.acquisition import Acquisition
from ..instrument.burst import Trace, medians
from ..instrument.defects.clipping import Clipping
from ..instrument.detectors import DETECTOR_KINDS
from ..instrument.masks import MASKS
from ..instrument.model import Instrument, from_origin, raw_unit, references_of, with_defects
from ..instrument.raw_values import with_references
from ..instrument.references import SlotGroups
from .evidence import NOTABLE
from .findings import Findings
from .fit import Fit
from .motion.driver import Steadied, mend_motion
from .motion.screen import drifts
from .noise import Noise, noise_of_repeats
from .readout.driver import Mended, mend_readout
from .report import merged, misfit_warning, plain_report, report_of, warnings_of
from .scan import COARSE_SIDE, STRETCHES, Scan, averaged, brightest, coarse_part, rounding, scan_of
from .screen import Suspicion, screen
from .search import fits

# A fit needs this many bands and OPD samples, four times as many coarse readings, and a burst this
# many times the noise.
_LEAST_SAMPLES, _LEAST_BURST = 16, 10.0
_TOO_FEW = "there are too few readings, bands or photons"
_READOUT_BROKE = "the fit of the masks and the detector broke down, so they are taken as ideal."
_MOTION_BROKE = "the search for motion broke down, so the sample is taken as still."
_UNCHECKED_PHASE = (
    "a phase cannot be checked in a scan that starts at zero path difference, so the cube may be "
    "worse than estimated. Measure on both sides of ZPD."
)


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The result of calibration. `acquisition` is the input, unless a defect was corrected.

    Attributes:
        report: What was found, as plain numbers and text.
        instrument: The bench with its defects, or None if it could not be determined.
        error: The squared error that the cube is expected to inherit, in its own units.
        least_error: The cube's squared error is at least this, whatever a method's own check says.
        unexplained: The share of the readings' energy that contradicts the model in use.
    """

    acquisition: Acquisition
    report: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    instrument: Instrument | None = None
    error: float = 0.0
    least_error: float = 0.0
    unexplained: float = 0.0
    findings: Findings | None = None
    readout: Mended | None = None

    def fitted(self) -> Instrument:
        if self.instrument is None:
            raise InputError(f"there is no calibration to save: {self.report.get('reason')}")
        return self.instrument


@doing("calibrating the instrument")
def calibrate(
    acquisition: Acquisition,
    automatic: bool = True,
    saved: Instrument | None = None,
    always_fit: bool = False,
) -> Calibrated:
    """Rewrite the readings as an ideal instrument would have made them.

    Args:
        automatic: Look for defects. If not, only recorded positions and `saved` are applied.
        always_fit: Return `findings` to draw, even for an instrument that looks ideal.
    """
    known = _known(acquisition, saved)
    if acquisition.interferogram == "complex":
        reason = "a complex interferogram is taken as ideal"
        return Calibrated(acquisition, plain_report("skipped" if automatic else "off", reason))
    if not (automatic or acquisition.level_removed):
        slots = SlotGroups(acquisition.opd, acquisition.row, acquisition.col, known.side)
        slots.places(references_of(known)[0])
        raise InputError("the constant level is still in these readings; it needs calibrate auto")
    if not acquisition.value.any():
        return Calibrated(acquisition, plain_report("skipped", "the readings are all zero"))
    with one_blas_thread():
        run = _Run(acquisition, automatic, known, saved is not None)
        mended, steadied, broken = Mended(acquisition), Steadied(acquisition), []
        if automatic and run.may_need_mending():
            try:
                mended = mend_readout(acquisition)
            except np.linalg.LinAlgError:
                broken.append(_READOUT_BROKE)
        if mended.names:
            run = _Run(mended.acquisition, automatic, known, saved is not None, mended.gaps)
        if automatic and run.may_have_moved():
            try:
                with (
                    doing("looking for motion"),
                    np.errstate(over="raise", invalid="raise", divide="raise"),
                ):
                    steadied = mend_motion(mended.acquisition)
            except (FloatingPointError, np.linalg.LinAlgError):
                broken.append(_MOTION_BROKE)
        if steadied.names:
            run = _Run(steadied.acquisition, automatic, known, saved is not None, mended.gaps)
        result = _with_readout(_with_motion(run.result(always_fit), steadied), mended)
        return replace(result, warnings=[*broken, *result.warnings])


def _with_motion(rest: Calibrated, steadied: Steadied) -> Calibrated:
    """Add the motion stage's report, warnings and error to the last stage's result, `rest`."""
    if not steadied.names:
        return rest
    report = merged(rest.report, steadied.names, steadied.figures)
    if steadied.warnings and report["status"] == "calibrated":
        report["status"] = "partial"
    return replace(
        rest,
        report=report,
        warnings=[*steadied.warnings, *rest.warnings],
        unexplained=rest.unexplained + steadied.error,
    )


def _with_readout(rest: Calibrated, mended: Mended) -> Calibrated:
    """Add the readout stage's report, warnings, defects and error to the later stages' `rest`."""
    if not mended.names:
        return rest
    bench = rest.instrument or (mended.acquisition.instrument if rest.findings is None else None)
    return replace(
        rest,
        report=merged(rest.report, mended.names, mended.figures),
        warnings=[*mended.verdict.warnings, *rest.warnings],
        instrument=bench and with_defects(bench, mended.defects),
        unexplained=rest.unexplained + mended.verdict.error,
        readout=mended,
    )


def _known(acquisition: Acquisition, saved: Instrument | None) -> Instrument:
    """The acquisition's bench with the lasting defects of `saved`, which must have its grid."""
    own = acquisition.instrument
    if saved is None:
        return own
    if acquisition.interferogram != "real":
        raise InputError("a saved calibration needs a real interferogram, not a complex one")
    steps, other = (saved.opd_step_nm, own.opd_step_nm), None
    if saved.bands != own.bands:
        other = f"it has {saved.bands} bands, and the acquisition has {own.bands}"
    elif steps[0] and steps[1] and abs(steps[0] / steps[1] - 1) > 1e-6:
        other = f"its opd_step_nm is {steps[0]:g}, and the acquisition's is {steps[1]:g}"
    elif abs(saved.opd_origin - own.opd_origin) > own.bands / 2:
        other = (
            f"it has ZPD near OPD index {saved.opd_origin:g}, and the acquisition near "
            f"{own.opd_origin:g}"
        )
    if other is not None:
        raise InputError(f"the calibration was made for another grid: {other}")
    return with_defects(own, (d for d in from_origin(saved, own.opd_origin).defects if d.lasting))


def _is_one_sided(opd: Indices) -> bool:
    return bool(opd.min() >= 0 or opd.max() <= 0)


def _chosen(each: Iterator[Fit], scan: Scan, weighed: Scan) -> Findings:
    """The findings of the full fit, or of the basic fit that follows it if that does as well."""
    # Applying a fit to the whole scan is the slow part, so it is done only where it decides.
    applied = cache(lambda fit: Findings(fit, scan, weighed))
    full = next(each)
    if full.noise_is_known and applied(full).leftover < NOTABLE:
        return applied(full)
    if (basic := next(each)).cost <= full.cost:
        return applied(basic)
    if (best := applied(full)).leftover <= NOTABLE:
        return best
    # Where no model is right, further terms may only have hidden a part of the misfit.
    simple = applied(basic)
    return best if best.leftover <= simple.residual_share - best.residual_share else simple


class _Run:
    """Screens one acquisition, and fits and corrects the interferometer if that is needed."""

    def __init__(
        self,
        acquisition: Acquisition,
        automatic: bool,
        known: Instrument,
        is_saved: bool,
        gaps: tuple[int, ...] = (),
    ) -> None:
        self.gaps = gaps
        self.acquisition, self.automatic, self.known = acquisition, automatic, known
        self.applied = ["saved calibration"] * is_saved
        self.applied += ["recorded positions"] * (acquisition.position is not None)
        self.applied += [Clipping.name] * bool(gaps)
        self.raw, self.variance = with_references(acquisition)
        self.suspicion: Suspicion = screen(acquisition, self.raw, self.variance)

    def may_need_mending(self) -> bool:
        """Whether to run the readout stage.

        The screen can rule out its defects only for signed patterns on a balanced detector.
        """
        seen, size = self.suspicion.symmetry, np.abs(self.raw)
        summed = MASKS[self.known.patterns].sums_pixels or DETECTOR_KINDS[self.known.detector].level
        return bool(summed or seen.excess or not seen.tested or np.sum(size == size.max()) > 1)

    def may_have_moved(self) -> bool:
        """Whether to look for motion: repeats disagree, are too few to tell, or show a drift."""
        seen = self.suspicion.symmetry
        return bool(seen.excess or not seen.tested or drifts(self.acquisition))

    def result(self, always_fit: bool) -> Calibrated:
        if not (self.automatic or self.applied):
            return self._unchanged("off")
        if self.known.bands == 1:  # A plain image has no interferometer to fit.
            return Calibrated(self.acquisition, plain_report("ideal"), instrument=self.known)
        wanted, tested = self._needs_fit(), self.suspicion.symmetry.tested
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                findings = self._fit() if wanted or always_fit else None
                if findings is not None and wanted:
                    result = self._corrected(findings)
                elif not wanted and (tested or findings is not None):
                    result = self._unchanged("ideal")
                else:
                    result = self._unchanged("skipped", _TOO_FEW)
        except (FloatingPointError, np.linalg.LinAlgError):
            return self._unchanged("failed", "its fit broke down")
        return replace(result, findings=findings)

    @property
    def _must_fit(self) -> bool:
        """Whether the readings are known to be of no use as they are."""
        return bool(self.applied or not self.acquisition.level_removed)

    def _needs_fit(self) -> bool:
        acquisition, suspicion = self.acquisition, self.suspicion
        # A reference's noise is in all of a pattern's readings. A fitted level has no such flaw.
        noise = suspicion.symmetry.noise if self.variance is None else self.variance.max()
        noisy = (noise or 0) > rounding(self.raw)
        levelled = DETECTOR_KINDS[acquisition.detector].level and noisy
        return bool(self._must_fit or suspicion.found or _is_one_sided(acquisition.opd) or levelled)

    def _fit(self) -> Findings | None:
        """Fit the interferometer. Return None if the readings are too few or too dim."""
        known, declared = self.known, DETECTOR_KINDS[self.known.detector].level
        has_level = bool(declared or (self.automatic and self.suspicion.level))
        scan = scan_of(self.acquisition, self.raw, self.variance)
        coarse = scan.pattern < COARSE_SIDE**2
        samples = len(np.unique(scan.stops.opd[scan.stop[coarse]]))
        if min(known.bands, samples, coarse.sum() // 4) < _LEAST_SAMPLES or scan.level[0] > 2:
            return None
        part = coarse_part(scan, known)
        dark = np.median(part.value) * (not has_level)
        noise = noise_of_repeats(
            part,
            part.value,
            medians(group := part.groups(), part.value)[group] - dark,
            known,
            has_level,
            STRETCHES,
        )
        # From here on the scan is in units where its noise is about 1.
        variance = np.maximum(
            (noise or Noise()).variance(scan, scan.value - dark), rounding(self.raw)
        )
        scale = float(np.sqrt(np.median(variance)))
        scan = replace(scan, value=scan.value / scale, variance=scan.variance / scale**2)
        weighed = replace(scan, variance=variance / scale**2)

        first = scan.pattern == scan.pattern[0]
        trace = Trace.of(scan.position[first], scan.value[first])
        bright = abs(trace.swing[burst := trace.burst()]) > _LEAST_BURST
        if not (bright or self._must_fit):
            return None
        seen = self.suspicion.symmetry
        centre = float(trace.position[burst]) * bright
        upside_down = scan.pattern[0] == 0 and trace.swing[burst] < 0 and abs(centre) < 1

        def found(free: bool) -> Findings:
            each = fits(
                brightest(averaged(coarse_part(weighed, known)), centre),
                known,
                scale * raw_unit(known),
                centre,
                noise_is_known=noise is not None or self.variance is not None,
                has_level=has_level,
                free=free,
                inverted=self.automatic and bright and upside_down,
            )
            return _chosen(each, scan, weighed)

        if not (self.automatic and bright):
            return found(False)
        # If the screen found that `+k` and `−k` agree, fit only the baseline. But a drifting level
        # can hide their difference, so they must still agree once it is removed.
        agree = seen.tested and not (self.applied or seen.excess)
        return plain if agree and not (plain := found(False)).misfit else found(True)

    def _corrected(self, findings: Findings) -> Calibrated:
        report = report_of(findings, self.applied)
        if not report["mended"] and (
            report["status"] == "ideal" or not self.suspicion.symmetry.excess
        ):
            return self._unchanged("ideal")
        unchecked = _is_one_sided(findings.opd) and "saved calibration" not in self.applied
        return Calibrated(
            findings.filled(
                findings.ideal_acquisition(self.acquisition, self.variance is not None), self.gaps
            ),
            report,
            warnings_of(report, findings) + [_UNCHECKED_PHASE] * unchecked,
            None if "reason" in report else findings.instrument,
            findings.error,
            findings.least_error,
            findings.leftover,
        )

    def _unchanged(self, status: str, reason: str | None = None) -> Calibrated:
        """Return the readings uncorrected, with warnings about what was left undone."""
        acquisition, warnings = self.acquisition, []
        if not acquisition.level_removed:
            raise InputError(
                f"the single port's constant level cannot be fitted, because {reason}. Measure "
                "each pattern at zero path difference too, as a reference"
            )
        undone = [
            *["the recorded positions were rounded to the grid"]
            * (acquisition.position is not None),
            *["the saved calibration was not applied"] * ("saved calibration" in self.applied),
        ]
        if status == "failed" or undone:
            consequence = " and ".join(undone) or "the instrument is taken as ideal"
            warnings.append(f"calibration was not possible, because {reason}: {consequence}.")
        excess = self.suspicion.symmetry.excess
        warnings += misfit_warning(excess, self.automatic)
        if status == "ideal" and warnings:
            status, reason = "partial", "no defect explains why its readings disagree"
        warnings += [_UNCHECKED_PHASE] * (status == "ideal" and _is_one_sided(acquisition.opd))
        if status != "ideal" and self.suspicion.level:
            fault = "each pattern's readings sit on a constant level, which was not removed."
            remedy = " If the detector reads one port, pass --detector single-port."
            warnings.append(Grave(fault + remedy * (acquisition.detector == "balanced")))
        bench = self.known if status == "ideal" else None
        return Calibrated(
            acquisition, plain_report(status, reason), warnings, bench, unexplained=excess
        )
