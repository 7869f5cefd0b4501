"""The method `lowrank`."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...core.acquisition import Acquisition
from ...core.arrays import Array
from ...core.bases import spectral_matrix
from ...core.folding import Folded
from ...core.noise import find_noise, fold_by_precision
from ...core.result import Reconstruction, rescaled
from ...core.threads import one_blas_thread
from ...dyes.spectra import dye_spectra
from ...dyes.unmixing import abundances, check_distinct
from ..options import Options
from ..runtime import Run, Runtime, load_runtime
from ..table import Solver
from . import held_out
from .blind_spots import lacks_all_on
from .estimate import Estimate, estimate
from .fallback import Mixture, is_featureless, mix
from .slots import Slots, to_cube

_POOR_RSNR, _LEAST_MISFIT, _READINGS_TO_JUDGE_SIGMA = 10.0, 0.5, 3000
# A scan that reaches this share of the longest path difference resolves every band.
_WHOLE_SCAN = 0.95
# Gaps in the coarsest patterns get a warning once they add this many times the other error.
_DOMINANT = 2.0
# A little ISTA improves many good cubes, so only a larger share of other methods gets a warning.
_NOTABLE_SHARE = 0.3
_UNCHECKED: dict[str, Any] = {"rank": 0, "misfit": None, "estimated_rsnr": None}


def prepare(options: Options) -> Solver:
    return partial(_reconstruct, load_runtime("lowrank", options), options)


class Solution(NamedTuple):
    """`cube` is in the folded data's units."""

    cube: Array
    slots: Slots
    estimate: Estimate | None
    mixture: Mixture


def solve(folded: Folded, network: Run, dyes: Array | None, options: Options) -> Solution:
    """The low-rank estimate, blended with ISTA and BPDN unless it is clearly the better."""
    slots, interferogram = Slots.of(folded), folded.interferogram
    known = None if dyes is None else dyes @ spectral_matrix(slots.bands, interferogram).T
    with one_blas_thread():
        blind_to_checks = dyes is None and is_featureless(slots)
        found = None if blind_to_checks else estimate(slots, interferogram, network, known)
        mixture = mix(found, slots, folded, options)
        return Solution(to_cube(mixture.table, interferogram), slots, found, mixture)


def _reconstruct(runtime: Runtime, options: Options, acquisition: Acquisition) -> Reconstruction:
    noise, dyes = find_noise(acquisition), {}
    if options.dyes is not None:
        grid = acquisition.interferogram, acquisition.opd_step_nm, acquisition.band_wavelengths_nm
        check_distinct(dyes := dye_spectra(options.dyes, acquisition.shape[0], *grid))
    folded, scale = fold_by_precision(acquisition, noise)
    mixture = Mixture(cube := np.zeros(acquisition.shape, np.float32))
    figures = _UNCHECKED
    warnings = list(noise.warnings)
    if scale > 0:
        solution = solve(folded, runtime.run, np.array([*dyes.values()]) if dyes else None, options)
        cube, mixture, figures = solution.cube, solution.mixture, _figures(solution, acquisition)
        warnings += _doubts(solution, figures, acquisition)
        if dyes:
            figures |= {"unexplained_light": getattr(solution.estimate, "unexplained", 0.0)}
    shares = {f"{method}_share": float(share) for method, share in mixture.shares.items()}
    maps = abundances(cube, dyes) if dyes else {}
    return Reconstruction(
        cube=rescaled(cube, scale),
        seconds=-mixture.loading,
        diagnostics=figures | shares | noise.diagnostics,
        warnings=tuple(warnings),
        settings=runtime.settings | mixture.settings | ({"dyes": list(dyes)} if dyes else {}),
        abundances={name: rescaled(image, scale) for name, image in maps.items()},
    )


def _figures(solution: Solution, acquisition: Acquisition) -> dict[str, Any]:
    if (found := solution.estimate) is None:
        return dict(_UNCHECKED)
    error = found.error * solution.mixture.remaining + found.coarse_error + found.tail_error
    energy = float(np.einsum("bij,bij->b", solution.cube, solution.cube).sum())
    return {
        "rank": found.subspace.rank,
        "misfit": held_out.misfit(found.held, found.predicted),
        "estimated_rsnr": held_out.decibels(energy, error),
        "estimate_covers": _coverage(acquisition),
    }


def _coverage(acquisition: Acquisition) -> str:
    reach, half = int(np.abs(acquisition.opd).max()), acquisition.n_opd // 2
    if reach >= _WHOLE_SCAN * half:
        return "the whole cube"
    return (
        f"spectral detail down to {half / max(reach, 1):.2g} bands, where the scan ends; finer "
        "detail is extrapolated, and its error is a rough guess"
    )


def _doubts(solution: Solution, figures: dict[str, Any], acquisition: Acquisition) -> list[str]:
    if (found := solution.estimate) is None:
        cause = "these readings support no checked low-rank fit"
        if is_featureless(solution.slots):
            cause = "the image has no features to check a low-rank fit on"
        return [f"{cause}, so it falls back on BPDN wholly."]
    doubts = []
    shares = solution.mixture.shares
    if sum(shares.values()) >= _NOTABLE_SHARE:
        parts = (f"{name.upper()} for {share:.0%}" for name, share in shares.items() if share)
        doubts.append(
            f"a low-rank model does not suit this sample well, so it falls back on "
            f"{' and '.join(parts)} of the cube (a blend chosen on held-out readings)."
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
    if found.coarse_error > _DOMINANT * found.error or lacks_all_on(solution.slots):
        doubts.append(
            "the coarsest patterns lack readings that matter, so the cube may be worse than "
            "estimated. Measure them, all-on above all, at every OPD sample near ZPD."
        )
    if unexplained := found.unexplained:
        assumed = " The acquisition has no opd_step_nm, so the reference step was assumed."
        doubts.append(
            f"the data hold light that the given dyes do not explain ({unexplained:.2%} of the "
            "energy). The cube keeps it, but the abundance maps share it among those dyes."
            + (assumed if acquisition.opd_step_nm is None else "")
        )
    return doubts
