"""What a reconstruction returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconstruction:
    """A cube and the account of how far to trust it.

    Attributes:
        cube: `(bands, side, side)`, in the units of the readings.
        method: The method's name.
        seconds: From loaded acquisition to cube, without imports and model loading.
        diagnostics: The method's own figures, as plain numbers and strings.
        warnings: Reasons to doubt the cube, one sentence or two each.
        settings: What shaped the cube: options, and the hash of a network's weights.
        wavelengths_nm: The centre of each band, where the OPD step is known.
        abundances: One `(side, side)` map per known dye, by name.
    """

    cube: Array = field(repr=False)
    method: str = ""
    seconds: float = 0.0
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    wavelengths_nm: Array | None = field(default=None, repr=False)
    abundances: dict[str, Array] = field(default_factory=dict, repr=False)

    def summary(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON."""
        return {
            "method": self.method,
            "seconds": self.seconds,
            **self.diagnostics,
            "settings": self.settings,
            "warnings": list(self.warnings),
        }


def rescaled(cube: Array, scale: float) -> Array:
    """`cube * scale`, in float64 where float32 would overflow or underflow."""
    if scale == 0 or 1e-20 < scale < 1e20:
        return np.asarray(cube * float(scale))
    return cube.astype(np.float64) * scale
