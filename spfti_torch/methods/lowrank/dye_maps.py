"""From the low-rank cube to its dyes: spectra, maps, their errors, diagnostics and warnings."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.bases import spectral_matrix
from ...core.result import rescaled
from ...dyes.cautions import NO_DYE, Finding, dye_warnings, spectrum_warnings, unexplained_warning
from ...dyes.discovery import Component, as_given, discover
from ...dyes.labels import peak_of, place_of, resemblances, unused_name
from ...dyes.request import MOST_FOUND, Request
from ...dyes.separation import degrees, unit
from ...dyes.shapes import vibration_in_bands
from ...dyes.uncertainty import cross_talk
from ...dyes.unmixing import abundances, count_components, share_outside
from ...instrument.acquisition import Acquisition
from ...subspace.spectra import band_variance
from .any_light import holds_light
from .detection import detect
from .solution import Solution

# About this share of a spectrum's error is in its height, which is the unit of its own map.
_OF_HEIGHT = 0.5
# A dye also counts as detected if its map exceeds this many standard errors anywhere.
_PLAIN = 6.0
# Dyes that were found beside the named ones get a warning from this share of the energy.
_LEAST_UNEXPLAINED = 1e-4


@dataclass(frozen=True, eq=False)
class DyeMaps:
    """Each dye's spectrum, map and standard error by name. Maps and errors are in reading units."""

    spectra: dict[str, Array] = field(default_factory=dict)
    maps: dict[str, Array] = field(default_factory=dict)
    errors: dict[str, Array] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def in_the_dark(request: Request, scan: Acquisition) -> DyeMaps:
    """The result for readings with no light: zero maps for named dyes, or else a warning."""
    if not request.known:
        return DyeMaps(diagnostics={"unexplained_light": 0.0, "dyes": []}, warnings=(NO_DYE,))
    zeros = {name: np.zeros(scan.shape[1:], np.float32) for name in request.known}
    return DyeMaps(request.known, zeros, {name: zero * np.nan for name, zero in zeros.items()})


def map_dyes(solution: Solution, request: Request, scan: Acquisition, scale: float) -> DyeMaps:
    """Find, unmix and report the dyes. `scale` takes the solution to the units of the readings."""
    nm, cube = scan.wavelengths_nm, solution.cube
    vibration = vibration_in_bands(cube, scan.interferogram, nm)
    lit = holds_light(solution.slots, scan.interferogram, np.empty((0, len(cube))))
    dyes, rank = _components(solution, request, lit, vibration)
    if not request.unknown:
        dyes = _without_noise(dyes, solution, request, scan.interferogram)
    if not dyes:
        return in_the_dark(request, scan)
    kept = [dye for dye in dyes if dye.name is not None or request.unknown != 0]
    spectra = {
        name: request.known[name] if dye.name and dye.source != "refined" else _peaked(dye.spectrum)
        for name, dye in zip(_names(kept, nm), kept, strict=True)
    }
    matrix, others = np.array([*spectra.values()]), dyes[len(kept) :]
    maps = np.array([*abundances(cube, spectra).values()])
    talk = _cross_talk(kept, matrix, maps, vibration)
    quality = [
        _uncertainty(solution, scan.interferogram, dye, shares, matrix)
        for dye, shares in zip(kept, talk, strict=True)
    ]
    own = _OF_HEIGHT * np.radians([each.get("uncertainty_deg") or 0 for each in quality])
    errors = _errors(solution, matrix, maps, talk + np.diag(own))
    lines = np.array([_peaked(dye.line) for dye in dyes])
    fitted = np.array([dye.source != "given" for dye in dyes])
    detection = detect(solution.slots, scan.interferogram, lines, fitted)
    detected, least = (part[: len(kept)] for part in detection)
    if lit and not others:  # Light of an unlisted dye would show in the maps too.
        detected |= (maps > _PLAIN * np.hypot(errors, least[:, None, None])).any(axis=(1, 2))
    findings = [
        Finding(
            name, dye, dye.seen or bool(there), float(limit * scale), *_sizes(image, error, scale)
        )
        for name, dye, there, limit, image, error in zip(
            spectra, kept, detected, least, maps, errors, strict=True
        )
    ]
    report = [a | b for a, b in zip(_report(findings, matrix, nm), quality, strict=True)]
    no_step = scan.opd_step_nm is None
    warnings = [*dye_warnings(findings, request, rank, no_step), *spectrum_warnings(report)]
    share = _unexplained(solution, request, matrix, others) if lit else 0.0
    if share:
        places = [place_of(dye.spectrum, nm) for dye in others]
        warnings.append(unexplained_warning(share, places, request, no_step))
    figures = {"unexplained_light": share, "dyes": report}
    by_name = [
        dict(zip(spectra, rescaled(images, scale), strict=True)) for images in (maps, errors)
    ]
    return DyeMaps(spectra, by_name[0], by_name[1], figures, tuple(warnings))


def _components(
    solution: Solution, request: Request, lit: bool, vibration: float
) -> tuple[list[Component], int]:
    """The dyes, and the number of the cube's components that stand out from the noise."""
    found, cube, error = solution.estimate, solution.cube, solution.relative_error
    if not (lit and cube.any()) or (request.is_exact and not (found and found.unexplained)):
        return [as_given(request, name) for name in request.known], len(request.known)
    if found is None or error is None:
        return discover(cube, request, count_components(cube, MOST_FOUND), 0.0, 0.0, vibration)
    grain = found.outside_error / solution.energy
    return discover(cube, request, found.blind_rank, error, grain, vibration)


def _without_noise(
    dyes: list[Component], solution: Solution, request: Request, interferogram: str
) -> list[Component]:
    """Drop found components that the readings do not need, testing the least line-like first.

    A named dye is not dropped, but goes back to its given spectrum.
    """
    kept = dict(enumerate(dyes))
    for n in sorted(kept, key=lambda n: float(dyes[n].spectrum @ dyes[n].line)):
        others = np.array([dye.spectrum for k, dye in kept.items() if k != n])
        beside = others.reshape(-1, len(solution.cube))
        if dyes[n].seen and not holds_light(solution.slots, interferogram, beside):
            if (name := dyes[n].name) is None:
                del kept[n]
            else:
                kept[n] = as_given(request, name)
    return [*kept.values()]


def _peaked(spectrum: Array) -> Array:
    return np.asarray(spectrum / (spectrum.max() or 1))


def _names(dyes: list[Component], nm: Array | None) -> list[str]:
    names = [dye.name for dye in dyes if dye.name is not None]
    for dye in dyes[len(names) :]:
        names.append(unused_name(dye.spectrum, nm, names))
    return names


def _cross_talk(dyes: list[Component], spectra: Array, maps: Array, vibration: float) -> Array:
    """`cross_talk` plus the line model's uncertainty. It is 0 for a spectrum that is not fitted."""
    shaped = np.array([dye.source in ("found", "refined") for dye in dyes])
    if not shaped.any():
        return np.zeros((len(dyes),) * 2)
    amounts = maps.reshape(len(maps), -1) * np.linalg.norm(spectra, axis=1, keepdims=True)
    lines = np.array([dye.line for dye in dyes])
    rivalry = np.array([dye.rival - dye.spectrum for dye in dyes]) @ np.linalg.pinv(unit(spectra))
    shares = np.hypot(cross_talk(unit(spectra), lines, amounts, vibration), rivalry)
    return np.asarray(shares * shaped[:, None] * (1 - np.eye(len(dyes))))


def _errors(solution: Solution, spectra: Array, maps: Array, talk: Array) -> Array:
    if solution.errors is None:
        return np.full_like(maps, np.nan)
    # What one dye's spectrum holds of another's is missing from that other's map.
    lengths = np.linalg.norm(spectra, axis=1)
    leak = talk.T * lengths / lengths[:, None]
    own = solution.errors.of_maps(np.linalg.pinv(spectra.T))
    return np.asarray(np.sqrt(own**2 + np.tensordot(leak**2, maps**2, 1)), maps.dtype)


def _uncertainty(
    solution: Solution, interferogram: str, dye: Component, talk: Array, spectra: Array
) -> dict[str, Any]:
    """The diagnostics of a found or refined spectrum. Its errors are None with no checked fit."""
    if dye.source not in ("found", "refined"):
        return {}
    off_line = float(degrees(dye.spectrum, dye.line))
    figures = {"parts": dye.parts, "off_line_deg": round(off_line, 2)}
    if (found := solution.estimate) is None:
        return figures | {"noise_deg": None, "uncertainty_deg": None}
    fitted = found.subspace.spectra
    span = fitted.folded @ spectral_matrix(len(dye.spectrum), interferogram)
    shares = np.linalg.lstsq(span.T, dye.spectrum)[0]
    variance = shares**2 @ band_variance(fitted).sum(axis=1)
    variance += np.sum((dye.spectrum - shares @ span) ** 2)
    variance += (found.coarse_error + found.tail_error) / solution.energy
    mixing = np.linalg.norm(talk * np.sin(np.radians(degrees(dye.spectrum, spectra))))
    noise, mixing = np.degrees(np.arctan([variance**0.5, mixing])).tolist()
    # What no line explains may be another dye in the same places.
    error = math.hypot(max(noise, off_line), mixing)
    return figures | {"noise_deg": round(noise, 2), "uncertainty_deg": round(error, 2)}


def _sizes(image: Array, error: Array, scale: float) -> tuple[float, float, float]:
    """The map's mean, its RMS and its error's RMS."""
    mean, size, rms_error = image.mean(), np.mean(image**2) ** 0.5, np.mean(error**2) ** 0.5
    return float(mean) * scale, float(size) * scale, float(rms_error) * scale


def _unexplained(
    solution: Solution, request: Request, spectra: Array, others: list[Component]
) -> float:
    if request.is_exact:
        return getattr(solution.estimate, "unexplained", 0.0)
    share = share_outside(solution.cube, spectra)
    least = _LEAST_UNEXPLAINED if others else max(2 * (solution.relative_error or 1), 0.01)
    return share if share > least else 0.0


def _report(findings: list[Finding], spectra: Array, nm: Array | None) -> list[dict[str, Any]]:
    unnamed = [n for n, finding in enumerate(findings) if finding.dye.name is None]
    alike = dict(zip(unnamed, resemblances(spectra[unnamed], nm), strict=True)) if unnamed else {}
    return [
        {
            "name": finding.name,
            "spectrum": finding.dye.source,
            **dict(zip(("peak_band", "peak_nm"), peak_of(spectra[n], nm), strict=True)),
            "resembles": alike.get(n, []),
            "detected": finding.detected,
            "amount": finding.amount,
            "least_amount": finding.least if np.isfinite(finding.least) else None,
        }
        for n, finding in enumerate(findings)
    ]
