"""The course of a calibration: screen, fit, correct, and check the result."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.acquisition import Acquisition
from ..core.arrays import Array
from ..core.errors import InputError
from ..core.noise import find_noise
from ..core.references import SlotGroups, with_references
from ..core.threads import one_blas_thread
from .findings import Findings
from .mistakes import row_shift
from .report import doubts_about, figures_of, plain_report
from .saved import SavedCalibration
from .scan import Scan, make_scan
from .screen import ROUNDING, Suspicion, screen, symmetry
from .search import Freedom

# A fit needs this many bands, and this many readings at this many stops among the coarse patterns.
_LEAST_BANDS, _LEAST_READINGS, _LEAST_STOPS, _COARSE_SIDE = 16, 64, 16, 16
# It also needs a burst this many times the noise.
_LEAST_BURST = 10.0
# With no readings at `−k`, only a fit that leaves less signal than this many times the noise can
# tell a defect from the spectra.
_MOST_LEFT_ONE_SIDED = 3.0
_TOO_FEW = "there are too few readings, bands or photons"


@dataclass(frozen=True, eq=False)
class Calibrated:
    """`acquisition` is the one that was given, unless a defect was found and mended.

    Attributes:
        report: What was found, as plain numbers and text.
        error: The squared error that the cube is expected to inherit, in its own units.
        least_error: The cube's squared error is at least this, whatever a method's own check says.
        unexplained: The share of the readings' energy that contradicts the model in use.
    """

    acquisition: Acquisition
    report: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    error: float = 0.0
    least_error: float = 0.0
    unexplained: float = 0.0
    findings: Findings | None = None

    def saved(self, acquisition: Acquisition, earlier: SavedCalibration | None) -> SavedCalibration:
        """For other scans. The arguments are those that `calibrate` was given."""
        if self.findings is None or self.report["status"] not in ("ideal", "calibrated"):
            raise InputError(
                f"there is no calibration to save: {self.report.get('reason', _TOO_FEW)}"
            )
        return self.findings.saved(acquisition, earlier)


def calibrate(
    acquisition: Acquisition,
    automatic: bool = True,
    saved: SavedCalibration | None = None,
    always_fit: bool = False,
) -> Calibrated:
    """Rewrite the readings as an ideal instrument would have made them.

    Args:
        automatic: Look for defects. If not, only recorded positions and `saved` are applied.
        always_fit: Return `findings` to draw, even for an instrument that looks ideal.
    """
    if saved is not None:
        saved.check(acquisition)
    if acquisition.interferogram == "complex":
        reason = "a complex interferogram is taken as ideal"
        return Calibrated(acquisition, plain_report("skipped" if automatic else "off", reason))
    if not (automatic or acquisition.level_removed):
        SlotGroups(acquisition.opd, acquisition.row, acquisition.col, acquisition.shape[1]).at_zpd()
        raise InputError("the constant level is still in these readings; it needs calibrate auto")
    if not acquisition.value.any():
        return Calibrated(acquisition, plain_report("skipped", "the readings are all zero"))
    with one_blas_thread():
        return _Run(acquisition, automatic, saved).result(always_fit)


class _Run:
    def __init__(
        self, acquisition: Acquisition, automatic: bool, saved: SavedCalibration | None
    ) -> None:
        self.given = self.acquisition = acquisition
        self.automatic, self.saved, self.shift = automatic, saved, 0
        self.raw, self.variance = with_references(acquisition)
        self.known = saved is not None or acquisition.position is not None

    @cached_property
    def suspicion(self) -> Suspicion:
        return screen(self.acquisition, self.raw, self.variance)

    def result(self, always_fit: bool) -> Calibrated:
        if not (self.automatic or self.known):
            return self._unchanged("off")
        seen = self.suspicion.symmetry
        if self.automatic and (seen.excess or not seen.tested):
            self._mend_row_shift()
        wanted = self._needs_fit()
        if not (wanted or always_fit):
            return self._unchanged("ideal") if seen.tested else self._unchanged("skipped", _TOO_FEW)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                findings = self._fit()
                if findings is None and not wanted and seen.tested:
                    return self._unchanged("ideal")
                if findings is None:
                    return self._unchanged("skipped", _TOO_FEW)
                result = self._checked(findings) if wanted else self._unchanged("ideal")
        except (FloatingPointError, np.linalg.LinAlgError):
            return self._unchanged("failed", "its fit broke down")
        return replace(result, findings=findings)

    def _mend_row_shift(self) -> None:
        if not (shift := row_shift(self.acquisition, self.raw)):
            return
        old, count = self.acquisition, len(self.raw) - abs(shift)
        rows, readings = (slice(max(n, 0), max(n, 0) + count) for n in (-shift, shift))
        # A sigma that came from the repeats of the wrong rows is wrong too.
        plain = (old.patterns, old.detector) == ("hadamard", "balanced")
        sigma = old.sigma if plain and isinstance(old.sigma, float) else None
        names = ("opd", "row", "col", "probability", "position", "time")
        columns = {name: getattr(old, name) for name in names}
        moved: dict[str, Any] = {k: v[rows] for k, v in columns.items() if v is not None}
        self.shift, self.raw = shift, self.raw[readings]
        self.variance = None if sigma is None else np.full(count, np.square(sigma))
        self.acquisition = replace(old, value=self.raw, sigma=sigma, **moved)
        del self.suspicion

    @property
    def _must_fit(self) -> bool:
        """Whether the readings are known to be of no use as they are."""
        return self.known or bool(self.shift) or not self.acquisition.level_removed

    def _needs_fit(self) -> bool:
        acquisition, suspicion = self.acquisition, self.suspicion
        one_sided = acquisition.opd.min() >= 0 or acquisition.opd.max() <= 0
        # A reference's noise is in all of a pattern's readings. A fitted level has no such flaw.
        noise = suspicion.symmetry.noise if self.variance is None else self.variance.max()
        noisy = (noise or 0) > (ROUNDING * np.abs(self.raw).max()) ** 2
        levelled = acquisition.detector == "single-port" and noisy
        return bool(self._must_fit or suspicion.found or one_sided or levelled)

    def _fit(self) -> Findings | None:
        """None if the readings are too few or too dim."""
        acquisition, suspicion, side = self.acquisition, self.suspicion, self.acquisition.shape[1]
        coarse = np.maximum(acquisition.row, acquisition.col) < _COARSE_SIDE
        enough = coarse.sum() >= _LEAST_READINGS and acquisition.shape[0] >= _LEAST_BANDS
        if not enough or len(np.unique(acquisition.opd[coarse])) < _LEAST_STOPS:
            return None
        position = acquisition.opd if acquisition.position is None else acquisition.position
        if self.saved is not None:
            position = position + self.saved.shift_at(position, acquisition.opd_origin)
        pattern, binary = acquisition.row * side + acquisition.col, acquisition.patterns == "binary"
        ones = np.ones(len(self.raw))
        scan = make_scan(
            acquisition.shape, pattern, position, acquisition.time, self.raw, ones, binary
        )
        variance = (
            _rough_variance(scan, suspicion) * ones if self.variance is None else self.variance
        )
        variance = np.maximum(variance, (3 * ROUNDING * np.abs(self.raw).max()) ** 2)
        unit = float(np.sqrt(np.median(variance)))
        scan = replace(
            scan,
            value=scan.value / unit,
            variance=variance[scan.source] / unit**2,
            least_noise=0.5 * (self.variance is not None or suspicion.symmetry.repeats),
        )
        has_level = acquisition.detector == "single-port" or (self.automatic and suspicion.level)
        seen, needed = suspicion.symmetry, self.known or not acquisition.level_removed
        bright = np.ptp(scan.before(16).value) > _LEAST_BURST if scan.pattern[0] < 16 else None
        if bright is None or not (bright or needed):
            return None
        freedom = Freedom(
            level=has_level,
            # Where `+k` and `−k` were seen to agree, no fit may say otherwise.
            optics=self.automatic
            and bright
            and bool(self.known or (seen.excess and not seen.only_spikes) or not seen.tested),
            dark=self.automatic and side > 2 * has_level,
            polarity=self.automatic and bright,
            phase=None if self.saved is None else self.saved.phase_from(acquisition.opd_origin),
        )
        polarity = None if self.saved is None else self.saved.polarity
        return Findings.of(
            scan, unit, acquisition.opd, freedom, polarity, acquisition.detector == "single-port"
        )

    def _checked(self, findings: Findings) -> Calibrated:
        opd, scatter = self.acquisition.opd, findings.fit.scatter
        one_sided = min(-opd.min(), opd.max()) < 3
        if (
            one_sided
            and scatter.missed > _MOST_LEFT_ONE_SIDED * scatter.noise
            and not self._must_fit
        ):
            return self._unchanged(
                "failed", "the scan is one-sided and the sample's spectra vary too much"
            )
        report = figures_of(findings, self.acquisition, self.shift, self.saved is not None)
        if not report["mended"]:
            return self._unchanged("ideal")
        only_noise = report["mended"] == ["noise"]
        ideal = findings.ideal_acquisition(
            self.acquisition, self.variance is not None, not only_noise
        )
        variance = np.broadcast_to(np.square(find_noise(ideal).sigma), len(ideal))
        left, before = symmetry(ideal, ideal.value, variance).excess, self.suspicion.symmetry.excess
        must = self._must_fit or findings.fit.has_level or findings.polarity < 0
        if left > max(2 * before, 3e-4) and not must:
            return self._unchanged("failed", "its fit left the readings no more consistent")
        warnings = doubts_about(report, findings, self.acquisition) + _contradiction(
            left * (not only_noise), True
        )
        return Calibrated(
            _feasible(ideal, variance), report, warnings, findings.error, findings.least_error, left
        )

    def _unchanged(self, status: str, reason: str | None = None) -> Calibrated:
        """Go on with the readings as they are, and say what is left undone."""
        acquisition, warnings = self.given, []
        if not acquisition.level_removed:
            raise InputError(
                f"the single port's constant level cannot be fitted, because {reason}. Measure "
                "each pattern at zero path difference too, as a reference"
            )
        undone = [
            *["the recorded positions were rounded to the grid"]
            * (acquisition.position is not None),
            *["the saved calibration was not applied"] * (self.saved is not None),
            *["the readings seem out of step with their plan"] * bool(self.shift),
        ]
        if status == "failed" or (undone and status != "ideal"):
            consequence = " and ".join(undone) or "the instrument is taken as ideal"
            warnings.append(f"calibration was not possible, because {reason}: {consequence}.")
        excess = self.suspicion.symmetry.excess
        warnings += _contradiction(excess, self.automatic)
        if status in ("off", "skipped", "failed") and self.suspicion.level:
            warnings.append(
                "each pattern's readings sit on a constant level, which was not removed. If the "
                "detector reads one port, pass --detector single-port."
            )
        return Calibrated(acquisition, plain_report(status, reason), warnings, unexplained=excess)


def _feasible(ideal: Acquisition, variance: Array) -> Acquisition:
    """With no more scatter within slots than its sigma explains, which BPDN would refuse.

    The excess is the correction's own error. Scaling it down leaves each slot's mean as it is.
    """
    side = ideal.shape[1]
    slots = SlotGroups(np.abs(ideal.opd), ideal.row, ideal.col, side)
    mean = (slots.means(ideal.value / variance) / slots.means(1 / variance))[slots.which]
    spare = max(np.sum(variance * (1 - 1 / slots.counts[slots.which])), 1e-300)
    scatter = np.sum((ideal.value - mean) ** 2) / spare
    if scatter < 1 + 3 * np.sqrt(2 / max(len(ideal) - len(slots.distinct), 1)):
        return ideal
    return replace(ideal, value=mean + (ideal.value - mean) / np.sqrt(scatter))


def _contradiction(share: float, calibrated: bool) -> list[str]:
    # Below this share the cube's other errors are larger, at any light that a sample survives.
    if share < 3e-4:
        return []
    remedy = "Calibration could not explain it" if calibrated else "Use --calibrate auto"
    return [
        f"the interferogram is asymmetric or unsteady: readings that should agree differ by "
        f"{np.sqrt(share):.0%} of their size, beyond the noise. The cause may be the zero path "
        f"difference, the phase, drift, or readings out of step with their plan. {remedy}."
    ]


def _rough_variance(scan: Scan, suspicion: Suspicion) -> float:
    """From dim repeats, or else from neighbouring readings of one pattern, far from the burst."""
    if suspicion.symmetry.noise is not None:
        return suspicion.symmetry.noise
    far = np.abs(scan.position) >= np.median(np.abs(scan.position))
    steps = np.diff(scan.value)[(np.diff(scan.pattern) == 0) & far[1:]]
    return float(np.median(steps**2)) if len(steps) else 0.0
