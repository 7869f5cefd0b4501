"""The method `lowrank`."""

import time
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from ..acquisition import Acquisition
from ..arrays import Array
from ..bases import spectral_matrix
from ..calibration.driver import thread_pools
from ..folding import Folded
from ..methods import Solver
from ..noise import find_noise, fold_by_precision
from ..options import Options
from ..result import Reconstruction, rescaled
from ..simulation.dyes import dye_spectra
from ..subspace import held_out
from ..subspace.blind_spots import lacks_all_on
from ..subspace.estimate import Estimate, estimate
from ..subspace.known import abundances, check_distinct
from ..subspace.slots import Slots, to_cube
from .runtime import Model, load_model

# BPDN is tried unless its error is expected to be this many times the low-rank one (3.5 dB).
_CLEAR_LEAD = 2.25
_POOR_RSNR, _LEAST_MISFIT, _READINGS_TO_JUDGE_SIGMA = 10.0, 0.5, 3000
# A scan that reaches this share of the longest path difference resolves every band.
_WHOLE_SCAN = 0.95
# Gaps in the coarsest patterns get a warning once they add this many times the other error.
_DOMINANT = 2.0
_UNCHECKED: dict[str, Any] = {"rank": 0, "misfit": None, "estimated_rsnr": None, "bpdn_share": 0.0}


def prepare(options: Options) -> Solver:
    return partial(_reconstruct, load_model("lowrank", options), options)


def _reconstruct(model: Model, options: Options, acquisition: Acquisition) -> Reconstruction:
    noise = find_noise(acquisition, options.sigma)
    bands, interferogram = acquisition.shape[0], acquisition.interferogram
    dyes: dict[str, Array] = {}
    if options.dyes is not None:
        dyes = dye_spectra(
            options.dyes,
            bands,
            interferogram,
            acquisition.opd_step_nm,
            acquisition.band_wavelengths_nm,
        )
        check_distinct(dyes)
    folded, scale = fold_by_precision(acquisition, noise)
    figures = _UNCHECKED
    cube, loading, warnings = np.zeros(acquisition.shape, np.float32), 0.0, list(noise.warnings)
    if scale > 0:
        slots = Slots.of(folded)
        known = [spectral_matrix(bands, interferogram) @ spectrum for spectrum in dyes.values()]
        # The matrices are small, and BLAS's idle threads would spin on the network's cores.
        with thread_pools().limit(limits=1, user_api="blas"):
            found = estimate(slots, interferogram, model.run, np.array(known) if known else None)
            table, figures, loading = _checked(found, slots, folded, options)
            cube = to_cube(table, interferogram)
        unexplained = found.unexplained if found else 0.0
        warnings += _doubts(figures, unexplained, acquisition)
        if found and (found.coarse_error > _DOMINANT * found.error or lacks_all_on(slots)):
            warnings.append(
                "the coarsest patterns lack readings that matter, so the cube may be worse than "
                "estimated. Measure them, all-on above all, at every OPD sample near ZPD."
            )
        figures = figures | ({"unexplained_light": unexplained} if dyes else {})
        figures |= {"estimate_covers": _coverage(acquisition)} if found else {}
    maps = abundances(cube, dyes) if dyes else {}
    return Reconstruction(
        cube=rescaled(cube, scale),
        seconds=-loading,
        diagnostics=figures | noise.diagnostics,
        warnings=tuple(warnings),
        settings=model.settings | ({"dyes": list(dyes)} if dyes else {}),
        abundances={name: rescaled(image, scale) for name, image in maps.items()},
    )


def _checked(
    found: Estimate | None, slots: Slots, folded: Folded, options: Options
) -> tuple[Array, dict[str, Any], float]:
    """The final table, its figures, and the seconds that went on loading BPDN."""
    if found is not None and found.rival_error >= _CLEAR_LEAD * found.error:
        table, blend, loading = found.table, held_out.Blend(0.0, 1.0), 0.0
    else:
        start = time.perf_counter()
        fallback = import_module("..subspace.fallback", __package__)
        loading = time.perf_counter() - start
        table, blend = fallback.blend_with_bpdn(found, slots, folded, options)
    if found is None:
        return table, _UNCHECKED | {"bpdn_share": 1.0}, loading
    energy = float(np.vdot(table, table))
    figures = {
        "rank": found.rank,
        "misfit": held_out.misfit(found.held, found.predicted),
        "estimated_rsnr": held_out.decibels(
            energy, found.error * blend.remaining + found.coarse_error + found.tail_error
        ),
        "bpdn_share": float(blend.share),
    }
    return table, figures, loading


def _coverage(acquisition: Acquisition) -> str:
    reach, half = int(np.abs(acquisition.opd).max()), acquisition.n_opd // 2
    if reach >= _WHOLE_SCAN * half:
        return "the whole cube"
    return (
        f"spectral detail down to {half / max(reach, 1):.2g} bands, where the scan ends; finer "
        "detail is extrapolated, and its error is a rough guess"
    )


def _doubts(figures: dict[str, Any], unexplained: float, acquisition: Acquisition) -> list[str]:
    if figures["misfit"] is None:
        return ["these readings support no checked low-rank fit, so it falls back on BPDN wholly."]
    doubts = []
    if figures["bpdn_share"]:
        doubts.append(
            "a low-rank model does not suit this sample well, so it falls back on BPDN for "
            f"{figures['bpdn_share']:.0%} of the cube (a blend chosen on held-out readings)."
        )
    if figures["estimated_rsnr"] < _POOR_RSNR:
        doubts.append(
            f"the fit is poor: its RSNR is about {figures['estimated_rsnr']:.0f} dB. "
            "More readings would help."
        )
    if figures["misfit"] < _LEAST_MISFIT and len(acquisition) >= _READINGS_TO_JUDGE_SIGMA:
        doubts.append(
            f"sigma looks too large: the misfit is {figures['misfit']:.2f}, where noise gives "
            "1. The cube is smoothed too much, and its estimated RSNR is not to be trusted."
        )
    if unexplained:
        assumed = " The acquisition has no opd_step_nm, so the reference step was assumed."
        doubts.append(
            f"the data hold light that the given dyes do not explain ({unexplained:.2%} of the "
            "energy). The cube keeps it, but the abundance maps share it among those dyes."
            + (assumed if acquisition.opd_step_nm is None else "")
        )
    return doubts
