"""Extra error and warnings for a scan that was cut short, which held-out readings miss."""

import numpy as np

from ..calibration.driver import Calibrated
from ..calibration.evidence import NOTABLE
from ..core.arrays import Array
from ..core.bases import hadamard_2d, spectral_matrix
from ..instrument.acquisition import Acquisition
from .plausibility import CubeWarning

# With this many OPD steps on the short side, calibration's estimate of the phase is trusted.
_ENOUGH_STEPS = 16
_OF_THE_PHASE = {"zpd", "phase", "polarity", "position error"}


def cut_short(cube: Array, calibrated: Calibrated) -> list[CubeWarning]:
    """Estimate the extra error of a scan that ends soon after ZPD, or an image that ends early."""
    if len(cube) == 1:
        return _missing_rows(cube[0], calibrated.acquisition)
    return _unchecked_phase(cube, calibrated)


def _missing_rows(image: Array, acquisition: Acquisition) -> list[CubeWarning]:
    """Estimate the energy in a plain image's unmeasured pattern rows from the matching columns."""
    if (last := int(acquisition.row.max())) >= acquisition.col.max():
        return []
    energy = np.square(hadamard_2d(image), dtype=np.float64)
    return [CubeWarning(None, float(energy[:, last + 1 :].sum() / (energy.sum() or 1)))]


def _unchecked_phase(cube: Array, calibrated: Calibrated) -> list[CubeWarning]:
    """Estimate the error that an uncertain phase causes in the one-sided part of a scan.

    Only readings at both `+k` and `−k` determine the phase. A wrong phase turns half of the energy
    of the fringes beyond them into error, on average.
    """
    acquisition, report, fit = calibrated.acquisition, calibrated.report, calibrated.findings
    opd, clock = acquisition.opd, acquisition.time
    lopsided = np.ptp(opd) and abs(opd.max() + opd.min()) > 1
    if acquisition.interferogram != "real" or report["status"] == "off" or not lopsided:
        return []
    order = np.arange(len(opd)) if clock is None else np.argsort(clock, kind="stable")
    trend = np.corrcoef(np.arange(len(opd)), opd[order])[0, 1]
    onward = opd if trend > 0 else -opd
    short, long = max(int(onward.max()), 0), -int(onward.min())
    if abs(trend) < 0.5 or short >= long - 1:
        return []
    loose = fit is not None and sum(fit.unseen.values()) > NOTABLE * fit.energy
    if short and not (_OF_THE_PHASE & {*report["mended"]} and (loose or short < _ENOUGH_STEPS)):
        return []
    fringes = np.tensordot(spectral_matrix(len(cube), "real"), cube, 1)
    energy = np.einsum("kij,kij->k", fringes, fringes, dtype=np.float64)
    message = (
        f"the scan ends {short} OPD step(s) past zero path difference, which is too soon to be "
        "sure of the instrument's phase. The estimate allows for a wrong one, so the cube may be "
        "better. More of the scan would settle it."
    )
    return [CubeWarning(message, float(energy[short + 1 :].sum() / (2 * energy.sum() or 1)))]
