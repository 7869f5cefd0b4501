"""How a cube was made, as the JSON that its file carries."""

import json
import math
from typing import Any

import numpy as np

from .. import __version__
from ..core.arrays import Array
from ..core.errors import check_version
from ..core.result import Reconstruction

FORMAT_VERSION = 1


def wavelength_list(wavelengths: Array | None) -> list[float | None] | None:
    """JSON has no infinity, which is the wavelength of band 0 of a complex interferogram."""
    if wavelengths is None:
        return None
    return [nm if math.isfinite(nm) else None for nm in wavelengths.tolist()]


def provenance(result: Reconstruction) -> str:
    about = {"format_version": FORMAT_VERSION, "software": f"spfti-torch {__version__}"}
    return json.dumps(about | result.summary())


def read_provenance(text: str | None, name: str) -> dict[str, Any]:
    """What `provenance` wrote, or nothing for a file of another program's."""
    try:
        about = json.loads(text or "")
    except (ValueError, RecursionError):
        return {}
    if not isinstance(about, dict) or not str(about.get("software")).startswith("spfti-torch"):
        return {}
    check_version(about.get("format_version"), FORMAT_VERSION, name)
    return about


def finite_wavelengths(wavelengths: Array) -> Array:
    """For formats that cannot hold infinity, a wavelength of a metre stands for it."""
    return np.minimum(wavelengths, 1e9)
