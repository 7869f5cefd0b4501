"""Advice on how much light a target quality needs, and on how best to spend a given dose."""

import math
from typing import Any, NamedTuple

from ..calibration.driver import Calibrated
from ..core.activity import doing
from ..core.arrays import Array
from ..core.errors import InputError, check_positive
from ..core.quality import rsnr
from ..dyes.spectra import PAPER_DYES, Dyes, dye_spectra
from ..instrument.acquisition import Acquisition
from ..instrument.masks import MASKS
from ..methods.table import DEFAULT_METHOD, prepare, prepare_with_calibration
from ..sampling.designed import VISIBLE_NM
from ..sampling.plans import bands_for, make_plan
from ..simulation.cubes import synthetic_cube
from ..simulation.ideal import noise_sigma
from ..simulation.instrument import Bench
from .dose import at_dose
from .next_pass import scan_length

# The RSNR in dB that ten times the light adds. It is less for a sample that a few spectra do not
# fit, which is why the advice is to check again after the pass.
_SLOPE = 10.0
# Advice for a new sample simulates at most this side, and bisects this often between these limits.
_MOST_SIDE, _LEAST_READINGS, _MOST_RATIO, _HALVINGS = 64, 200, 1.0, 6
# The ratios tried for a dose. A shorter scan is preferred if it is within this many dB of the best.
_DOSE_RATIOS, _NEARLY = (0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5), 0.5


class Advice(NamedTuple):
    """A recommended ratio, or None if there is nothing to plan, and its explanation."""

    ratio: float | None
    text: str


def more_light(scan: Acquisition, target: float) -> tuple[Advice, Calibrated]:
    """Advise how much more light reaches `target` dB. Also return the scan's calibration."""
    check_positive("target_rsnr", target)
    result, calibrated = prepare_with_calibration(DEFAULT_METHOD)(scan)
    if (now := result.diagnostics["estimated_rsnr"]) is None:
        raise InputError("these readings give no estimate of their RSNR; plan with --ratio")
    return _extrapolated(scan, now, target), calibrated


def _extrapolated(scan: Acquisition, now: float, target: float) -> Advice:
    slots = scan_length(scan) * scan.shape[1] ** 2
    state = f"the cube is near {now:.1f} dB with ratio {len(scan) / slots:.3g}"
    if now >= target:
        return Advice(None, f"{state}: there is enough light for {target:g} dB")
    ratio = len(scan) / slots * (10 ** min((target - now) / _SLOPE, 30) - 1)
    if ratio > _MOST_RATIO:
        return Advice(None, f"{state}: {target:g} dB would take more than a full scan")
    ratio = max(float(f"{ratio:.2g}"), _LEAST_READINGS / slots)
    return Advice(ratio, f"{state}: {target:g} dB takes about ratio {ratio:.2g} more")


@doing("trying ratios on generated cells")
def ratio_for_target(
    opd_count: int,
    side: int,
    target: float,
    snr: float,
    dyes: Dyes | None,
    span_nm: tuple[float, float],
    **settings: Any,
) -> Advice:
    """Advise a first scan's ratio, by bisecting for where simulated cells reach `target` dB.

    Args:
        span_nm: The wavelength range. Without `dyes`, the paper's three dyes are moved into it.
        settings: Further arguments of `make_plan`.
    """
    check_positive("target_rsnr", target)
    cube, scene = _cells(opd_count, side, dyes, span_nm, settings["opd_step_nm"])
    side = cube.shape[1]
    bench, solve = Bench.of(settings["patterns"], settings["detector"]), prepare(DEFAULT_METHOD)

    def reached(ratio: float) -> float:
        plan = make_plan(side, opd_count, ratio=ratio, **settings)
        sigma = noise_sigma(cube, "real", snr) * MASKS[plan.patterns].scale(side)
        scan = bench.converted(bench.measure(cube, plan, snr=snr), plan, cube, snr, sigma=sigma)
        return rsnr(cube, solve(scan).cube)

    low, high = _LEAST_READINGS / (opd_count * side**2), _MOST_RATIO
    for _ in range(_HALVINGS if low < high else 0):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if reached(middle) >= target else (middle, high)
    scene += f" at SNR {snr:g} dB"
    if high == _MOST_RATIO and (most := reached(high)) < target:
        return Advice(
            None,
            f"{scene} do not reach {target:g} dB with a full scan's light, which gives {most:.0f} "
            "dB. A longer scan or a higher SNR would help",
        )
    text = f"{scene} reach {target:g} dB at about ratio {high:.2g}. Real samples often need more"
    return Advice(float(f"{high:.2g}"), f"{text}: check yours with --after")


@doing("trying ratios on generated cells")
def ratio_for_dose(
    opd_count: int,
    side: int,
    dose: float,
    target: float | None,
    snr: float,
    dyes: Dyes | None,
    span_nm: tuple[float, float],
    **settings: Any,
) -> Advice:
    """Advise the shortest scan in which simulated cells reach `target` dB on `dose` photons.

    Without a target, it is the shortest that nearly matches the best. `snr` is as in `at_dose`,
    and the other arguments are as in `ratio_for_target`.
    """
    check_positive("dose", dose)
    if target is not None:
        check_positive("target_rsnr", target)
    cube, scene = _cells(opd_count, side, dyes, span_nm, settings["opd_step_nm"])
    bench = Bench.of(settings["patterns"], settings["detector"])
    solve = prepare(DEFAULT_METHOD, calibrate="auto" if bench.given() else "off")
    # For the same SNR, a smaller field needs fewer photons in each reading, and fewer readings.
    small, scaled = cube.shape[1], dose * (cube.shape[1] / side) ** 4
    ratios = [r for r in _DOSE_RATIOS if r * opd_count * small**2 >= _LEAST_READINGS]
    scores = {}
    for ratio in ratios or [_MOST_RATIO]:
        plan = make_plan(small, opd_count, ratio=ratio, **settings)
        lit, own = at_dose(bench, plan, scaled, snr)
        scan = lit.converted(lit.measure(cube, plan, snr=own), plan, cube, own)
        scores[ratio] = rsnr(cube, solve(scan).cube)
    noise = "photon noise alone" if snr == math.inf else f"a full scan's SNR of {snr:g} dB"
    lines = [f"{scene}, at a dose of {dose:.3g} photons and {noise}:"]
    lines += [f"  ratio {ratio:g}: {score:.1f} dB" for ratio, score in scores.items()]
    best = max(scores.values())
    wanted = best - _NEARLY if target is None else target
    chosen = next((ratio for ratio, score in scores.items() if score >= wanted), None)
    if chosen is None:
        lines.append(f"none of these reaches {target:g} dB. A larger dose would help")
    else:
        aim = f"within {_NEARLY:g} dB of the best" if target is None else f"to reach {target:g} dB"
        lines.append(f"the shortest scan {aim} has ratio {chosen:g}. Real samples often need more")
    return Advice(chosen, "\n".join(lines))


def _cells(
    opd_count: int, side: int, dyes: Dyes | None, span_nm: tuple[float, float], step_nm: float
) -> tuple[Array, str]:
    """Return the synthetic cube on which advice is simulated, and its description."""
    if (bands := bands_for(opd_count)) == 1:
        raise InputError(
            "--target-rsnr and --dose are for scans with an interferometer, not a plain image"
        )
    spectra = (
        dye_spectra(dyes, bands, "real", step_nm) if dyes else _stand_ins(bands, step_nm, span_nm)
    )
    cube = synthetic_cube(bands, min(side, _MOST_SIDE), seed=1, dyes=spectra)
    return cube, f"generated cells with {len(spectra)} dye(s)"


def _stand_ins(bands: int, step_nm: float, span_nm: tuple[float, float]) -> dict[str, Array]:
    """The paper's dyes, rescaled so that 400 nm maps to the range's short end, without aliasing."""
    stretch = min(VISIBLE_NM[0] / span_nm[0], VISIBLE_NM[0] / 2 / step_nm)
    return dye_spectra(PAPER_DYES, bands, "real", step_nm * stretch)
