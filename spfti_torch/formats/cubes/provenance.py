"""Provenance: the JSON in a cube's file that says how the cube was made."""

import json
import math
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.errors import check_version
from ...core.version import VERSION

# Version 2 marks a file whose array is not one whole cube in band order. All others have version 1.
FORMAT_VERSION = 2
# The order of a cube's axes, as our HDF5 and MATLAB files state it.
AXES = "bands,rows,cols"


def wavelength_list(wavelengths: Array | None) -> list[float | None] | None:
    """Wavelengths as a JSON list. Infinity (band 0 of a complex interferogram) becomes None."""
    if wavelengths is None:
        return None
    return [nm if math.isfinite(nm) else None for nm in wavelengths.tolist()]


def origin(version: int) -> dict[str, Any]:
    """The provenance fields that name the format version and this software."""
    return {"format_version": version, "software": f"spfti-torch {VERSION}"}


def read_provenance(text: str | None, name: str) -> dict[str, Any]:
    """Parse a file's provenance JSON. Return `{}` if this package did not write the file."""
    try:
        about = json.loads(text or "")
    except (ValueError, RecursionError):
        return {}
    if not isinstance(about, dict) or not str(about.get("software")).startswith("spfti-torch"):
        return {}
    check_version(about.get("format_version"), FORMAT_VERSION, name)
    return about


def finite_wavelengths(wavelengths: Array) -> Array:
    """Replace an infinite wavelength by one metre, for formats that cannot hold infinity."""
    return np.minimum(wavelengths, 1e9)
