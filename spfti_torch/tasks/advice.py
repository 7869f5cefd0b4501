"""How much light a wanted quality takes."""

import math
from typing import Any, NamedTuple

from ..core.errors import InputError, check_positive
from ..core.geometry import opd_count
from ..core.quality import rsnr
from ..dyes.spectra import PAPER_DYES, Dyes, dye_spectra
from ..instrument.acquisition import Acquisition
from ..methods.table import DEFAULT_METHOD, prepare
from ..simulation.cubes import synthetic_cube
from ..simulation.instrument import simulate

# The RSNR in dB that ten times the light adds. It is less for a sample that a few spectra do not
# fit, which is why the advice is to check again after the pass.
_SLOPE = 10.0
# Advice for a new sample comes from scenes no larger than this, and this range of ratios.
_MOST_SIDE, _LEAST_READINGS, _MOST_RATIO, _HALVINGS = 64, 200, 1.0, 6


class Advice(NamedTuple):
    """`ratio` is the light to plan, or None if there is nothing to plan."""

    ratio: float | None
    text: str


def more_light(scan: Acquisition, target: float) -> Advice:
    """Extrapolated from the estimated RSNR of the readings so far."""
    check_positive("target_rsnr", target)
    figures = prepare(DEFAULT_METHOD)(scan).diagnostics
    if (now := figures["estimated_rsnr"]) is None:
        raise InputError("these readings give no estimate of their RSNR; plan with --ratio")
    state = f"the cube is near {now:.1f} dB with ratio {scan.ratio:.3g}"
    if now >= target:
        return Advice(None, f"{state}: there is enough light for {target:g} dB")
    ratio = scan.ratio * (10 ** min((target - now) / _SLOPE, 30) - 1)
    if ratio > _MOST_RATIO:
        return Advice(None, f"{state}: {target:g} dB would take more than a full scan")
    ratio = max(float(f"{ratio:.2g}"), _LEAST_READINGS / (scan.n_opd * scan.shape[1] ** 2))
    return Advice(ratio, f"{state}: {target:g} dB takes about ratio {ratio:.2g} more")


def first_light(
    bands: int, side: int, target: float, snr: float, dyes: Dyes | None, **scan: Any
) -> Advice:
    """Found by bisection on generated cells. `scan` holds further arguments of `simulate`."""
    check_positive("target_rsnr", target)
    side = min(side, _MOST_SIDE)
    spectra = dye_spectra(dyes, bands, "real", scan["opd_step_nm"]) if dyes else None
    if spectra is None:  # Three dyes, on the reference grid, which every band count can hold.
        spectra, scan["opd_step_nm"] = dye_spectra(PAPER_DYES, bands), None
        scan.pop("wavelengths_nm", None)
    cube = synthetic_cube(bands, side, seed=1, dyes=spectra)

    def reaches(ratio: float) -> bool:
        return rsnr(cube, solve(simulate(cube, ratio=ratio, snr=snr, **scan)).cube) >= target

    solve, low, high = (
        prepare(DEFAULT_METHOD),
        _LEAST_READINGS / (opd_count(bands, "real") * side**2),
        _MOST_RATIO,
    )
    for _ in range(_HALVINGS if low < high else 0):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if reaches(middle) else (middle, high)
    scene = f"generated cells with {len(spectra)} dye(s) at SNR {snr:g} dB"
    if high == _MOST_RATIO and not reaches(high):
        return Advice(None, f"{scene} do not reach {target:g} dB with a full scan's light")
    text = f"{scene} reach {target:g} dB at about ratio {high:.2g}. Real samples often need more"
    return Advice(float(f"{high:.2g}"), f"{text}: check yours with --after")
