"""A result's diagnostics in sentences, for the command line, the page and the notebook."""

import re
from collections.abc import Sequence
from typing import Any

from ..core.result import Result

_SOURCES = {
    "given": "spectrum as given",
    "catalogue": "the catalogue's approximate spectrum",
    "refined": "spectrum refined from the catalogue's",
    "found": "spectrum found in the data",
}


def without_figures(message: str) -> str:
    """Strip the numbers from a message, so that repeats of one warning compare equal."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "", message)


def headline(result: Result) -> list[str]:
    """Sentences on how far to trust the cube: its estimated RSNR, or BPDN's duality gap."""
    figures = result.diagnostics
    if "interval_s" in figures:
        key, *later = (frame["estimated_rsnr"] for frame in figures["frames"])
        return [
            f"the readings put the RSNR near {key:.0f} dB for the key scan, and from "
            f"{min(later):.0f} to {max(later):.0f} dB for the frames"
        ]
    if (estimate := figures.get("estimated_rsnr")) is not None and figures.get("frame"):
        return [f"frame {figures['frame']}; its readings put the RSNR near {estimate:.0f} dB"]
    if estimate is not None:
        return [
            f"rank {figures['rank']}; held-out readings put the RSNR near {abs(estimate):.0f} dB "
            f"(misfit {figures['misfit']:.2f}; noise gives 1)",
            *[f"a dye with under {100 * 10 ** (-estimate / 10):.2g}% of the energy may be lost"]
            * (len(result.cube) > 1 and estimate >= 1),
            f"the estimate covers {figures['estimate_covers']}",
        ]
    if (gap := figures.get("gap")) is not None:
        return [f"duality gap {gap:.1e} after {figures['iterations']} iterations"]
    return []


def describe_dye(dye: dict[str, Any]) -> str:
    """Describe one entry of the diagnostics' `dyes` in a line."""
    parts, least = _spectrum_words(dye), dye["least_amount"]
    parts.append(
        f"detected, mean amount {dye['amount']:.3g}" if dye["detected"] else "not detected"
    )
    if least is not None and dye["spectrum"] != "found":
        parts.append(f"the least detectable is {least:.2g}")
    if (lost := dye.get("bleaching")) is not None and dye["detected"]:
        each = abs(dye["bleaching_per_frame"])
        verb = "bleaches" if lost > 0 else "brightens"
        parts.append(f"{verb} by {each:.2%} a frame, and {abs(lost):.1%} over the movie")
    return "; ".join(parts)


def _spectrum_words(dye: dict[str, Any]) -> list[str]:
    nm = dye["peak_nm"]
    parts = [f"peak at band {dye['peak_band']:.0f}" if nm is None else f"peak at {nm:.0f} nm"]
    parts = [] if dye["spectrum"] == "found" else parts  # Its name says it.
    error = dye.get("uncertainty_deg")
    parts.append(
        _SOURCES[dye["spectrum"]] + ("" if error is None else f", good to about {error:.1f}°")
    )
    if dye["resembles"]:
        parts.append(f"resembles {', '.join(dye['resembles'])} (no identification)")
    return parts


def dye_lines(result: Result) -> list[str]:
    return [f"{dye['name']}: {describe_dye(dye)}" for dye in result.diagnostics.get("dyes", ())]


def series_lines(results: Sequence[Result]) -> list[str]:
    """One summary of all the scans of a stack."""
    lines, figures = [], [result.diagnostics for result in results]
    if rsnr := [abs(own) for f in figures if (own := f.get("estimated_rsnr")) is not None]:
        ends = dict.fromkeys(f"{end(rsnr):.0f}" for end in (min, max))
        lines.append(f"held-out readings put the scans' RSNR near {' to '.join(ends)} dB")
        covers = dict.fromkeys(f["estimate_covers"] for f in figures if "estimate_covers" in f)
        lines.append(f"the estimates cover {'; or '.join(covers)}")
    if gaps := [f["gap"] for f in figures if f.get("gap") is not None]:
        lines.append(f"the largest duality gap is {max(gaps):.1e}")
    by_name: dict[str, list[dict[str, Any]]] = {}
    for dye in (dye for f in figures for dye in f.get("dyes", ())):
        by_name.setdefault(dye["name"], []).append(dye)
    for name, each in by_name.items():
        amounts = [dye["amount"] for dye in each if dye["detected"]]
        seen = f"detected in {len(amounts)} of {len(results)} scans"
        seen += f", mean amount {min(amounts):.3g} to {max(amounts):.3g}" if amounts else ""
        lines.append(f"{name}: {'; '.join([*_spectrum_words(each[0]), seen])}")
    return lines
