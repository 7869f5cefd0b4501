"""The method `lowrank`."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...core.diagnostics import joined
from ...core.noise import find_noise
from ...core.quality import POOR_RSNR
from ...core.ranking import Minor, Symptom
from ...core.result import rescaled
from ...core.threads import one_blas_thread
from ...dyes.request import read_request
from ...instrument.acquisition import Acquisition
from ...reconstruction import Reconstruction
from ..classical.penalised import report
from ..installed import LACKS_TORCH
from ..options import Options
from ..runtime import Runtime, load_runtime
from ..table import Solver
from . import held_out
from .blind_spots import lacks_all_on
from .dye_maps import DyeMaps, in_the_dark, map_dyes
from .fallback import Mixture, is_featureless
from .solution import Solution, slots_of, solve
from .updating import State
from .variation import Variation

_LEAST_MISFIT, _READINGS_TO_JUDGE_SIGMA = 0.5, 3000
# A scan that reaches this share of the longest path difference resolves every band.
_WHOLE_SCAN = 0.95
# Gaps in the coarsest patterns get a warning once they add this many times the other error.
_DOMINANT = 2.0
# A little ISTA improves many good cubes, so only a larger share of other methods gets a warning.
_NOTABLE_SHARE = 0.3
_UNCHECKED: dict[str, Any] = {"rank": 0, "misfit": None, "estimated_rsnr": None}


def prepare(options: Options) -> Solver:
    return partial(low_rank, load_runtime("lowrank", options), options)


def low_rank(runtime: Runtime | None, options: Options, acquisition: Acquisition) -> Reconstruction:
    """Reconstruct by `lowrank`, or by `lowrank-tv` if `runtime` is None.

    `lowrank-tv` has total variation as the images' prior, and blends in no other method.
    """
    request = None if options.dyes is None else read_request(options.dyes, acquisition)
    noise = find_noise(acquisition)
    slots, whole, scale = slots_of(acquisition, noise)
    mixture = Mixture(cube := np.zeros(acquisition.shape, np.float32))
    figures, errors, warnings = _UNCHECKED, None, list(noise.warnings)
    dyes = DyeMaps() if request is None else in_the_dark(request, acquisition)
    state, updated, prior = None, False, runtime or Variation.of(options, scale)
    if scale > 0:
        earlier = getattr(options.previous, "state", None)
        usable = isinstance(earlier, State) and not earlier.blended
        earlier = earlier.in_units_of(scale) if earlier and usable else None
        solution = solve(slots, whole, prior, request, options, earlier)
        updated = solution.updated
        if (found := solution.estimate) is not None and runtime is not None:
            origin = (acquisition.interferogram, runtime, solution.known, scale)
            state = State.of(found, slots, *origin, earlier if updated else None)
            state = replace(state, blended=any(solution.mixture.shares.values()))
        cube, mixture, errors = solution.cube, solution.mixture, solution.errors
        figures = _figures(solution, acquisition)
        warnings += _warnings(solution, figures, acquisition, runtime is not None)
        if request is not None:
            with one_blas_thread():
                dyes = map_dyes(solution, request, acquisition, scale)
    error_map = None
    if options.error_map:
        error_map = rescaled(cube * np.nan if errors is None else errors.of_voxels(), scale)
        if errors is None:
            warnings.append("the error map is all NaN, as there is no checked fit to take it from.")
        elif runtime is not None and runtime.version == 1:
            warnings.append(
                Minor(
                    "these weights are of version 1 and do not say where their error lies, so the "
                    "error map is too small in bright places and too large in dim ones."
                )
            )
    if isinstance(prior, Variation):
        own = report(
            "lowrank-tv", options.weight or prior.used / (scale or 1), prior.effort, options
        )
    else:
        shares = {f"{method}_share": float(share) for method, share in mixture.shares.items()}
        own = {"diagnostics": shares, "settings": prior.settings, "warnings": ()}
    if options.previous is not None:
        figures = figures | {"updated": updated}
    names = {"dyes": [*dyes.maps]} if dyes.maps else {}
    return Reconstruction(
        cube=rescaled(cube, scale, in_place=True),
        diagnostics=joined(figures, dyes.diagnostics, own["diagnostics"], noise.diagnostics),
        warnings=(*warnings, *own["warnings"], *dyes.warnings),
        settings=own["settings"] | mixture.settings | names,
        abundances=dyes.maps,
        spectra=dyes.spectra,
        abundance_errors=dyes.errors,
        error_map=error_map,
        state=state,
    )


def _figures(solution: Solution, acquisition: Acquisition) -> dict[str, Any]:
    if (found := solution.estimate) is None or solution.relative_error is None:
        return dict(_UNCHECKED)
    return {
        "rank": found.subspace.rank,
        "misfit": held_out.misfit(found.check.held, found.check.predicted),
        "estimated_rsnr": abs(10 * math.log10(solution.relative_error)),
        "estimate_covers": _coverage(acquisition),
    }


def _coverage(acquisition: Acquisition) -> str:
    reach, half = int(max(acquisition.opd.max(), -acquisition.opd.min())), acquisition.n_opd // 2
    if reach >= _WHOLE_SCAN * half:
        return "the whole cube"
    return (
        f"spectral detail down to {half / max(reach, 1):.2g} bands, where the scan ends; finer "
        "detail is extrapolated, and its error is a rough guess"
    )


def _warnings(
    solution: Solution, figures: dict[str, Any], acquisition: Acquisition, blends: bool
) -> list[str]:
    messages: list[str] = []
    if solution.mixture.lacks_bpdn:
        messages.append(Minor(f"a full install may give a better cube here: BPDN {LACKS_TORCH}."))
    if (found := solution.estimate) is None:
        cause = "these readings support no checked low-rank fit"
        if is_featureless(solution.slots):
            cause = "the image has no features to check a low-rank fit on"
        method = "ISTA" if solution.mixture.lacks_bpdn else "BPDN"
        method = method if blends else "minimum-energy"
        return [f"{cause}, so it falls back on {method} wholly.", *messages]
    shares = solution.mixture.shares
    if sum(shares.values()) >= _NOTABLE_SHARE:
        parts = (f"{name.upper()} for {share:.0%}" for name, share in shares.items() if share)
        messages.append(
            Symptom(
                f"a low-rank model does not suit this sample well, so it falls back on "
                f"{' and '.join(parts)} of the cube (a blend chosen on held-out readings)."
            )
        )
    if not blends and found.bpdn_error < found.error:
        messages.append(
            Symptom("a low-rank model does not suit this sample well; method tv may do better.")
        )
    if figures["estimated_rsnr"] < POOR_RSNR:
        messages.append(
            f"the fit is poor: its RSNR is about {figures['estimated_rsnr']:.0f} dB. "
            "More readings would help."
        )
    if figures["misfit"] < _LEAST_MISFIT and len(acquisition) >= _READINGS_TO_JUDGE_SIGMA:
        messages.append(
            f"sigma looks too large: the misfit is {figures['misfit']:.2f}, where noise gives "
            "1. The cube is smoothed too much, and its estimated RSNR is not to be trusted."
        )
    if found.coarse_error > _DOMINANT * found.error or lacks_all_on(solution.slots):
        messages.append(
            "the coarsest patterns lack readings that matter, so the cube may be worse than "
            "estimated. Measure them, all-on above all, at every OPD sample near ZPD."
        )
    return messages
