"""Warnings about the dyes and their maps."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..core.printable import listed
from ..core.ranking import Grave, Symptom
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
NO_DYE = Grave(
    "no dye was found: the readings hold noise alone, or too little light for a spectrum."
)
_OVERLAP = (
    "as it overlaps another dye's, and their maps may share light. Give the spectrum of that dye "
    "alone as a file."
)
_NO_LINE = (
    "as it is no single emission line. It may be dyes that cannot be told apart as they lie in the "
    "same places, or a filter may cut it."
)
_TOO_DIM = "for lack of light. More readings would help."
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


def dye_warnings(findings: list[Finding], request: Request, rank: int, no_step: bool) -> list[str]:
    """Warn of undetected, faint or inseparable dyes. `rank` counts components above the noise."""
    messages = _not_detected([f for f in findings if not f.detected], findings, no_step)
    if faint := [f.name for f in findings if f.detected and f.error > _FAINT * f.size]:
        verb = _is_or_are(faint)
        messages.append(
            Symptom(
                f"{listed(faint)} {verb} detected, but {verb} too faint to map. "
                "More light would help."
            )
        )
    seen = sum(finding.dye.seen for finding in findings)
    if request.unknown and seen > rank:
        messages.append(
            f"the data show {rank} component(s) only, so the {seen} dyes that were asked for "
            "cannot be told apart. Use auto with no count."
        )
    if request.unknown is None and rank > MOST_FOUND:
        messages.append(
            Symptom(
                f"the cube has more than {MOST_FOUND} components, so its spectra probably vary "
                "continuously. The dyes that were found need not be real ones."
            )
        )
    return messages + _too_close(findings)


def spectrum_warnings(report: list[dict[str, Any]]) -> list[str]:
    """Warn of uncertain found or refined spectra. `report` is the diagnostics' `dyes`."""
    messages, by_cause = list[str](), dict[str, dict[str, float]]()
    for dye in (dye for dye in report if "uncertainty_deg" in dye):
        name, off_line = dye["name"], dye["off_line_deg"]
        error, noise = dye["uncertainty_deg"] or off_line, dye["noise_deg"] or 0
        if dye["parts"] > 1:
            messages.append(
                f"{name} stands for {dye['parts']} components that cannot be told apart: one dye "
                "whose spectrum varies across the field, or close dyes in the same places."
            )
        elif error > _UNCERTAIN:
            cause = _NO_LINE if off_line > _ODD * noise else _TOO_DIM
            cause = _OVERLAP if max(noise, off_line) < error / math.sqrt(2) else cause
            by_cause.setdefault(cause, {})[name] = error
    for cause, errors in by_cause.items():
        (name, error), *others = errors.items()
        messages.append(f"the spectrum of {name} is uncertain by about {error:.0f}°, {cause}")
        if others:
            messages[-1] += f" The same goes for {listed([f'{n} ({e:.0f}°)' for n, e in others])}."
    return [*map(Symptom, messages)]


def _is_or_are(names: list[str]) -> str:
    return "is" if len(names) == 1 else "are"


def _not_detected(absent: list[Finding], findings: list[Finding], no_step: bool) -> list[str]:
    """One warning for the dyes that cannot be checked for, and one with the others' limits."""
    messages, most = [], max(finding.amount for finding in findings)
    if unchecked := [f.name for f in absent if not math.isfinite(f.least)]:
        messages.append(
            f"{listed(unchecked)} cannot be checked for: the all-on pattern has too few readings. "
            "The map of such a dye may be empty or wrong."
        )
    if checked := [f for f in absent if math.isfinite(f.least)]:
        names = [f.name for f in checked]
        limits = [
            f"{f.least:.2g}"
            + (f" ({100 * f.least / most:.2g}% of the brightest dye's)" if most > 0 else "")
            for f in checked
        ]
        messages.append(
            f"{listed(names)} {_is_or_are(names)} not detected. The detection limit, as a mean "
            f"amount, is {listed(limits)}{' in that order' * (len(names) > 1)}."
        )
    if no_step and any(f.dye.source != "given" for f in absent):
        messages[-1] += _ASSUMED
    return messages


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


def unexplained_warning(share: float, places: list[str], request: Request, no_step: bool) -> str:
    """The warning that a `share` of the energy, peaking at `places`, belongs to no listed dye."""
    where = f" It peaks near {' and '.join(places[:3])}"
    where += "." if request.searched else "; add auto to the dyes to map it."
    return (
        f"the data hold light that the {'found' if request.searched else 'given'} dyes do not "
        f"explain ({share:.2%} of the energy). The cube keeps it, but the abundance maps share it "
        "among those dyes." + where * bool(places) + _ASSUMED * (no_step and not request.searched)
    )
