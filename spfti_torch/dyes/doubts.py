"""Warnings about the dyes and their maps."""

import math
from typing import Any, NamedTuple

import numpy as np

from .discovery import Component
from .request import MOST_FOUND, Request
from .separation import degrees

# A spectrum within this many degrees of a mixture of the others can hardly be told from them.
_CLOSE = 10.0
# A spectrum that misses its fitted line by this many times its noise is no single emission line.
_ODD = 2.0
# A map is mostly guesswork once its error is this share of its size.
_FAINT = 0.7
# A spectrum gets a warning once its RMS error is this many degrees, which puts about a tenth of
# one dye's light in another's map.
_UNCERTAIN = 6.5
NO_DYE = "no dye was found: the readings hold noise alone, or too little light for a spectrum."
_ASSUMED = " The acquisition has no opd_step_nm, so the reference step was assumed."


class Finding(NamedTuple):
    """What was found of one dye. `amount` is its map's mean, and `least` the detection limit.

    `size` and `error` are the RMS of the map and of its standard error.
    """

    name: str
    dye: Component
    detected: bool
    least: float
    amount: float
    size: float
    error: float


def dye_doubts(findings: list[Finding], request: Request, rank: int, no_step: bool) -> list[str]:
    """Warn of undetected, faint or inseparable dyes. `rank` counts components above the noise."""
    doubts, most = [], max(finding.amount for finding in findings)
    for finding in findings:
        name, dye = finding.name, finding.dye
        if not finding.detected:
            doubts.append(
                _not_detected(finding, most) + _ASSUMED * (no_step and dye.source != "given")
            )
        elif finding.error > _FAINT * finding.size:
            doubts.append(f"{name} is detected, but is too faint to map. More light would help.")
    seen = sum(finding.dye.seen for finding in findings)
    if request.unknown and seen > rank:
        doubts.append(
            f"the data show {rank} component(s) only, so the {seen} dyes that were asked for "
            "cannot be told apart. Use auto with no count."
        )
    if request.unknown is None and rank > MOST_FOUND:
        doubts.append(
            f"the cube has more than {MOST_FOUND} components, so its spectra probably vary "
            "continuously. The dyes that were found need not be real ones."
        )
    return doubts + _too_close(findings)


def spectrum_doubts(report: list[dict[str, Any]]) -> list[str]:
    """Warn of uncertain found or refined spectra. `report` is the diagnostics' `dyes`."""
    doubts = []
    for dye in (dye for dye in report if "uncertainty_deg" in dye):
        name, off_line = dye["name"], dye["off_line_deg"]
        error, noise = dye["uncertainty_deg"] or off_line, dye["noise_deg"] or 0
        uncertain = f"the spectrum of {name} is uncertain by about {error:.0f}°"
        if dye["parts"] > 1:
            doubts.append(
                f"{name} stands for {dye['parts']} components that cannot be told apart: one dye "
                "whose spectrum varies across the field, or close dyes in the same places."
            )
        elif error <= _UNCERTAIN:
            continue
        elif max(noise, off_line) < error / math.sqrt(2):
            doubts.append(
                f"{uncertain}, as it overlaps another dye's, and their maps may share light. Give "
                "the spectrum of that dye alone as a file."
            )
        elif off_line > _ODD * noise:
            doubts.append(
                f"{uncertain}, as it is no single emission line. It may be dyes that cannot be "
                "told apart as they lie in the same places, or a filter may cut it."
            )
        else:
            doubts.append(f"{uncertain}, for lack of light. More readings would help.")
    return doubts


def _not_detected(finding: Finding, most: float) -> str:
    if not math.isfinite(finding.least):
        return (
            f"{finding.name} cannot be checked for: the all-on pattern has too few readings. Its "
            "map may be empty or wrong."
        )
    share = f" ({100 * finding.least / most:.2g}% of the brightest dye's)" if most > 0 else ""
    return (
        f"{finding.name} is not detected. A mean amount of {finding.least:.2g}{share} would "
        "have been."
    )


def _too_close(findings: list[Finding]) -> list[str]:
    spectra, pairs = np.array([finding.dye.spectrum for finding in findings]), {}
    for n, spectrum in enumerate(spectra if len(spectra) > 1 else ()):
        others = np.delete(spectra, n, axis=0)
        apart = float(degrees(spectrum, np.linalg.lstsq(others.T, spectrum)[0] @ others))
        if apart < _CLOSE:
            nearest = int(np.argmin(degrees(spectrum, others)))
            pairs[tuple(sorted((n, nearest + (nearest >= n))))] = apart
    return [
        f"{findings[first].name} and {findings[second].name} can hardly be told apart: the other "
        f"dyes imitate one of them to {apart:.0f}°. Trust the sum of their maps, and not each."
        for (first, second), apart in pairs.items()
    ]


def unexplained_doubt(share: float, places: list[str], request: Request, no_step: bool) -> str:
    """The warning that a `share` of the energy, peaking at `places`, belongs to no listed dye."""
    where = f" It peaks near {' and '.join(places[:3])}"
    where += "." if request.searched else "; add auto to the dyes to map it."
    return (
        f"the data hold light that the {'found' if request.searched else 'given'} dyes do not "
        f"explain ({share:.2%} of the energy). The cube keeps it, but the abundance maps share it "
        "among those dyes." + where * bool(places) + _ASSUMED * (no_step and not request.searched)
    )
