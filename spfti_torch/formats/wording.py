"""A result's diagnostics in sentences, for the command line, the page and the notebook."""

from typing import Any

from ..core.result import Reconstruction

_SOURCES = {
    "given": "spectrum as given",
    "catalogue": "the catalogue's approximate spectrum",
    "refined": "spectrum refined from the catalogue's",
    "found": "spectrum found in the data",
}


def headline(result: Reconstruction) -> list[str]:
    """How far to trust the cube, in the method's own terms."""
    figures = result.diagnostics
    if "interval_s" in figures:
        key, *later = (frame["estimated_rsnr"] for frame in figures["frames"])
        return [
            f"the readings put the RSNR near {key:.0f} dB for the key scan, and from "
            f"{min(later):.0f} to {max(later):.0f} dB for the frames"
        ]
    if (estimate := figures.get("estimated_rsnr")) is not None:
        return [
            f"rank {figures['rank']}; held-out readings put the RSNR near {estimate:.0f} dB "
            f"(misfit {figures['misfit']:.2f}; noise gives 1)",
            *[f"a dye with under {100 * 10 ** (-estimate / 10):.2g}% of the energy may be lost"]
            * (len(result.cube) > 1),
            f"the estimate covers {figures['estimate_covers']}",
        ]
    if (gap := figures.get("gap")) is not None:
        return [f"duality gap {gap:.1e} after {figures['iterations']} iterations"]
    return []


def describe_dye(dye: dict[str, Any]) -> str:
    """From an entry of the diagnostics' `dyes`."""
    nm, least = dye["peak_nm"], dye["least_amount"]
    parts = [f"peak at band {dye['peak_band']:.0f}" if nm is None else f"peak at {nm:.0f} nm"]
    parts = [] if dye["spectrum"] == "found" else parts  # Its name says it.
    parts.append(_SOURCES[dye["spectrum"]])
    if dye["resembles"]:
        parts.append(f"resembles {', '.join(dye['resembles'])} (no identification)")
    parts.append(
        f"detected, mean amount {dye['amount']:.3g}" if dye["detected"] else "not detected"
    )
    if least is not None and dye["spectrum"] != "found":
        parts.append(f"the least detectable is {least:.2g}")
    if (lost := dye.get("bleaching")) is not None:
        each = abs(dye["bleaching_per_frame"])
        verb = "bleaches" if lost > 0 else "brightens"
        parts.append(f"{verb} by {each:.2%} a frame, and {abs(lost):.1%} over the movie")
    return "; ".join(parts)


def dye_lines(result: Reconstruction) -> list[str]:
    return [f"{dye['name']}: {describe_dye(dye)}" for dye in result.diagnostics.get("dyes", ())]
