"""The table of methods, and `prepare`, through which every front end reaches one."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ..calibration.driver import Calibrated, calibrate
from ..core.activity import doing
from ..core.diagnostics import joined
from ..core.errors import InputError, check_choice
from ..core.memory import widen_heap
from ..core.ranking import ranked
from ..core.stopwatch import working_time
from ..core.threads import one_blas_thread, thread_pools
from ..formats.own.instruments import load_instrument
from ..instrument.acquisition import Acquisition
from ..instrument.model import Instrument
from ..reconstruction import Reconstruction
from .aliasing import Zone
from .cut_short import cut_short
from .installed import LACKS_TORCH, has_torch
from .options import Options
from .plausibility import CubeWarning, cube_warnings, resolution, unmeasured_detail

Solver = Callable[[Acquisition], Reconstruction]


class Method(NamedTuple):
    """A row of the table. `module` has a `prepare(options) -> Solver` that reads `options`."""

    module: str
    options: tuple[str, ...] = ()
    needs_torch: bool = False
    is_double: bool = False


_BPDN = ("weighting", "epsilon", "tolerance", "max_iterations", "nonnegative", "wavelet")
_PENALISED = ("weight", "tolerance", "max_iterations")
METHODS = {
    "minimum-energy": Method("minimum_energy", is_double=True),
    "bpdn": Method("bpdn.method", _BPDN, needs_torch=True, is_double=True),
    "fista": Method("classical.fista", _PENALISED, needs_torch=True),
    "tv": Method("classical.tv", _PENALISED, needs_torch=True),
    "lowrank-tv": Method("lowrank.classical", (*_PENALISED, "dyes", "error_map")),
    "ista": Method("ista", ("backend", "checkpoint")),
    "lowrank": Method("lowrank.method", ("backend", "checkpoint", "dyes", "error_map", "previous")),
}
# The methods that a comparison or the demo runs by default.
USUAL_METHODS = ("minimum-energy", "bpdn", "ista", "lowrank")
# Calibration correlates the readings, so the held-out error is about 1 dB too low. This undoes it.
_FLATTERY = 1.25
DEFAULT_METHOD = "lowrank"
_ABOUT_THE_SCAN = ("sigma", "calibrate", "calibration", "wavelengths_nm")
COMMON_OPTIONS = (*_ABOUT_THE_SCAN, "max_seconds", "device", "progress")


def check_options(method: str, options: dict[str, Any]) -> Options:
    """Return the `Options`, refusing any that the method does not take. None means the default."""
    check_choice("method", method, METHODS)
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in {field.name for field in fields(Options)}:
            raise InputError(f"{name} is not an option of reconstruct")
        if name not in COMMON_OPTIONS + METHODS[method].options:
            users = " or ".join(key for key, entry in METHODS.items() if name in entry.options)
            raise InputError(f"{name} does not apply to method {method}; it is for {users}")
    return Options(**given)


def is_installed(method: str) -> bool:
    return has_torch() or not METHODS[method].needs_torch


def check_installed(method: str) -> None:
    if not is_installed(method):
        others = ", ".join(filter(is_installed, METHODS))
        raise InputError(f"method {method} {LACKS_TORCH}. These work without it: {others}")


def prepare(method: str, **options: Any) -> Solver:
    """Check the options, load the method's code and model, and return its solver."""
    solver = prepare_with_calibration(method, **options)
    return lambda acquisition: solver(acquisition)[0]


def prepare_with_calibration(
    method: str, **options: Any
) -> Callable[[Acquisition], tuple[Reconstruction, Calibrated]]:
    """Like `prepare`, for a solver that also returns the calibration that it made."""
    checked = check_options(method, options)
    check_installed(method)
    saved = checked.calibration
    if saved is not None and not isinstance(saved, Instrument):
        saved = load_instrument(saved)
    module = import_module(f".{METHODS[method].module}", __package__)
    solver: Solver = module.prepare(checked)
    thread_pools()

    def timed(acquisition: Acquisition) -> tuple[Reconstruction, Calibrated]:
        start = working_time()
        widen_heap()
        if checked.sigma is not None:  # Calibration may change it, so it joins the acquisition.
            acquisition = replace(acquisition, sigma=checked.sigma)
        zone = Zone(acquisition, checked)
        calibrated = calibrate(acquisition, checked.calibrate == "auto", saved)
        ideal = zone.unfolded(calibrated.acquisition)
        with doing(f"reconstructing by {method}"):
            result = _vetted(solver(ideal), replace(calibrated, acquisition=ideal), acquisition)
        if "sigma_source" in result.diagnostics:
            if acquisition.sigma is None and calibrated.acquisition is not acquisition:
                result.diagnostics["sigma_source"] = "calibration"
            elif checked.sigma is not None:
                result.diagnostics["sigma_source"] = "given"
        return replace(
            result,
            method=method,
            seconds=working_time() - start,
            wavelengths_nm=zone.wavelengths_nm,
            warnings=ranked([*zone.warnings(result.cube), *result.warnings]),
        ), calibrated

    return timed


def _vetted(result: Reconstruction, calibrated: Calibrated, scan: Acquisition) -> Reconstruction:
    """Add the calibration report and plausibility warnings, and lower the RSNR estimate to suit."""
    acquisition = calibrated.acquisition
    with one_blas_thread():
        cautions = cube_warnings(result.cube, acquisition, scan.instrument)
        cautions += cut_short(result.cube, calibrated)
    figures: dict[str, Any] = (
        dict(result.diagnostics)
        | resolution(acquisition, result.cube)
        | {"ratio": scan.ratio, "estimated_snr": _snr(result, acquisition)}
        | {"calibration": calibrated.report}
    )
    unseen = unmeasured_detail(acquisition)
    blurred = None if calibrated.readout is None else calibrated.readout.verdict.covers
    limits = [blurred, None if unseen is None else unseen[0]]
    if any(limits) and "estimate_covers" in figures:
        spectral = [figures["estimate_covers"]] * (figures["estimate_covers"] != "the whole cube")
        figures["estimate_covers"] = "; ".join([*filter(None, limits), *spectral])
    cautions += [CubeWarning(unseen[1], 0.0)] if unseen else []
    if (estimate := figures.get("estimated_rsnr")) is not None:
        share = 10 ** (-estimate / 10)
        if calibrated.least_error:
            energy = float(np.sum(np.square(result.cube, dtype=np.float64))) or 1.0
            share = (
                _FLATTERY * max(share, calibrated.least_error / energy) + calibrated.error / energy
            )
        share = max([share + calibrated.unexplained, *(caution.error for caution in cautions)])
        figures["estimated_rsnr"] = min(max(-10 * math.log10(share), 0.0), estimate)
        result = _widened(result, 10 ** ((estimate - figures["estimated_rsnr"]) / 20))
    messages = (*calibrated.warnings, *(d.message for d in cautions if d.message), *result.warnings)
    return replace(result, diagnostics=joined(figures), warnings=messages)


def _snr(result: Reconstruction, acquisition: Acquisition) -> float | None:
    """The SNR of a full scan in dB, with the cube in place of the truth."""
    sigma = result.diagnostics.get("sigma", acquisition.sigma)
    if sigma is None or not np.any(sigma):
        return None
    with np.errstate(all="ignore"), one_blas_thread():
        signal = np.linalg.norm(result.cube) / acquisition.shape[1] / math.sqrt(acquisition.n_opd)
        snr = float(20 * np.log10(signal / np.sqrt(np.mean(np.square(sigma)))))
    return snr if math.isfinite(snr) else None


def _widened(result: Reconstruction, factor: float) -> Reconstruction:
    errors = {name: factor * error for name, error in result.abundance_errors.items()}
    error_map = None if result.error_map is None else factor * result.error_map
    return replace(result, abundance_errors=errors, error_map=error_map)
