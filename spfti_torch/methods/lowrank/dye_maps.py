"""From the low-rank cube to its dyes: spectra, maps, their errors, and what to say of them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.result import rescaled
from ...dyes.discovery import Component, as_given, discover
from ...dyes.doubts import Finding, dye_doubts, unexplained_doubt
from ...dyes.labels import peak_of, place_of, resemblances
from ...dyes.request import MOST_FOUND, Request
from ...dyes.separation import unit
from ...dyes.unmixing import abundances, count_components, share_outside
from ...instrument.acquisition import Acquisition
from .detection import detect
from .solution import Solution

# A spectrum that the data shaped may hold this much of an overlapping dye's.
_CROSS_TALK = 0.03
# A map shows a dye by itself where it exceeds this many of its standard errors.
_PLAIN = 6.0
# Dyes that were found beside the named ones get a warning from this share of the energy.
_LEAST_UNEXPLAINED = 1e-4


@dataclass(frozen=True, eq=False)
class DyeMaps:
    """By name, with maps and errors in the units of the readings."""

    spectra: dict[str, Array] = field(default_factory=dict)
    maps: dict[str, Array] = field(default_factory=dict)
    errors: dict[str, Array] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def in_the_dark(request: Request, scan: Acquisition) -> DyeMaps:
    """For readings that are all zero."""
    zeros = {name: np.zeros(scan.shape[1:], np.float32) for name in request.known}
    return DyeMaps(request.known, zeros, {name: zero * np.nan for name, zero in zeros.items()})


def map_dyes(solution: Solution, request: Request, scan: Acquisition, scale: float) -> DyeMaps:
    """`scale` takes the solution to the units of the readings."""
    nm, cube = scan.wavelengths_nm, solution.cube
    dyes, rank = _components(solution, request)
    kept = [dye for dye in dyes if dye.name is not None or request.unknown != 0]
    spectra = {
        name: request.known[name] if dye.name and dye.source != "refined" else _peaked(dye.spectrum)
        for name, dye in zip(_names(kept, nm), kept, strict=True)
    }
    matrix, others = np.array([*spectra.values()]), dyes[len(kept) :]
    maps = np.array([*abundances(cube, spectra).values()])
    errors = _errors(solution, kept, matrix, maps)
    lines = np.array([_peaked(dye.line) for dye in dyes])
    fitted = np.array([dye.source != "given" for dye in dyes])
    detection = detect(solution.slots, scan.interferogram, lines, fitted)
    detected, least = (part[: len(kept)] for part in detection)
    if not others:  # Light of an unlisted dye would show in the maps too.
        detected |= (maps > _PLAIN * np.hypot(errors, least[:, None, None])).any(axis=(1, 2))
    findings = [
        Finding(
            name, dye, dye.seen or bool(there), float(limit * scale), *_sizes(image, error, scale)
        )
        for name, dye, there, limit, image, error in zip(
            spectra, kept, detected, least, maps, errors, strict=True
        )
    ]
    warnings = dye_doubts(findings, request, rank, scan.opd_step_nm is None)
    share = _unexplained(solution, request, matrix, others)
    if share:
        places = [place_of(dye.spectrum, nm) for dye in others]
        warnings.append(unexplained_doubt(share, places, scan.opd_step_nm is None))
    figures = {"unexplained_light": share, "dyes": _report(findings, matrix, nm)}
    by_name = [
        dict(zip(spectra, rescaled(images, scale), strict=True)) for images in (maps, errors)
    ]
    return DyeMaps(spectra, by_name[0], by_name[1], figures, tuple(warnings))


def _components(solution: Solution, request: Request) -> tuple[list[Component], int]:
    """With them comes the number of the cube's components that stand out from the noise."""
    found = solution.estimate
    if request.is_exact and not (found and found.unexplained):
        return [as_given(request, name) for name in request.known], len(request.known)
    cube, error = solution.cube, solution.relative_error
    if found is None or error is None:
        return discover(cube, request, count_components(cube, MOST_FOUND), 0.0, 0.0)
    return discover(cube, request, found.blind_rank, error, found.outside_error / solution.energy)


def _peaked(spectrum: Array) -> Array:
    return np.asarray(spectrum / (spectrum.max() or 1))


def _names(dyes: list[Component], nm: Array | None) -> list[str]:
    names = [dye.name for dye in dyes if dye.name is not None]
    for dye in dyes[len(names) :]:
        name = first = f"dye at {place_of(dye.spectrum, nm)}"
        for number in range(2, len(dyes) + 2):
            name = f"{first} ({number})" if name in names else name
        names.append(name)
    return names


def _errors(solution: Solution, dyes: list[Component], spectra: Array, maps: Array) -> Array:
    if solution.errors is None:
        return np.full_like(maps, np.nan)
    lengths, shaped = np.linalg.norm(spectra, axis=1), [dye.source != "given" for dye in dyes]
    overlap = np.minimum(3 * unit(spectra) @ unit(spectra).T, 1)
    talk = _CROSS_TALK * overlap * shaped * lengths / np.maximum(lengths[:, None], 1e-30)
    own = solution.errors.of_maps(np.linalg.pinv(spectra.T))
    return np.asarray(np.sqrt(own**2 + np.tensordot(talk**2, maps**2, 1)), maps.dtype)


def _sizes(image: Array, error: Array, scale: float) -> tuple[float, float, float]:
    """The map's mean, its RMS and its error's RMS."""
    mean, size, doubt = image.mean(), np.mean(image**2) ** 0.5, np.mean(error**2) ** 0.5
    return float(mean) * scale, float(size) * scale, float(doubt) * scale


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
