"""The diagnostics as one header, short enough for a proxy."""

import json
from collections.abc import Iterator
from typing import Any

DIAGNOSTICS_HEADER = "Spfti-Diagnostics"
# By default nginx keeps 4 KiB for all the headers of a reply, and answers 502 beyond that.
MOST_BYTES = 3500


def _shorter(summary: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield ever shorter versions of `summary`. Its numbers and warnings are dropped last."""
    yield summary
    warnings = summary["warnings"]
    cut: dict[str, Any] = summary | {"truncated": True, "warning_count": len(warnings), "notes": []}
    yield cut
    if "dyes" in cut:
        cut["dyes"] = [{key: dye[key] for key in ("name", "detected")} for dye in cut["dyes"]]
        cut["settings"] = {key: value for key, value in cut["settings"].items() if key != "dyes"}
        yield cut
    cut["calibration"] = {key: cut["calibration"].get(key) for key in ("status", "mended")}
    yield cut
    cut.pop("dyes", None)
    for length in (400, 200, 100):
        cut["warnings"] = [w if len(w) <= length else f"{w[: length - 3]}..." for w in warnings]
        yield cut
    while cut["warnings"]:
        cut["warnings"].pop()
        yield cut
    yield {key: cut[key] for key in ("method", "truncated", "warning_count", "warnings")}


def diagnostics(summary: dict[str, Any]) -> str:
    """Return `summary` as JSON of at most `MOST_BYTES`. JSON's escaping makes it header-safe."""
    return next(text for text in map(json.dumps, _shorter(summary)) if len(text) <= MOST_BYTES)
