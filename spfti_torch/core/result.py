"""What a reconstruction returns."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np

from .arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconstruction:
    """A cube and the account of how far to trust it.

    Attributes:
        cube: `(bands, side, side)`, in the units of the readings. For a movie it has a first axis
            of frames, as do the maps and the errors.
        method: The method's name.
        seconds: From loaded acquisition to cube, without imports and model loading.
        diagnostics: The method's own figures, as plain numbers and strings.
        warnings: Reasons to doubt the cube, one sentence or two each.
        settings: What shaped the cube: options, and the hash of a network's weights.
        wavelengths_nm: The centre of each band, where the OPD step is known.
        abundances: One `(side, side)` map for each dye, by name. It is the dye's light in its
            brightest band. `diagnostics["dyes"]` says more of each.
        spectra: Each dye's spectrum on the bands, with a peak of 1.
        abundance_errors: The standard error of each map.
        error_map: The standard error of each voxel, if it was asked for.
        state: What `reconstruct(..., previous=result)` goes on from. Its content is private.
    """

    cube: Array = field(repr=False)
    method: str = ""
    seconds: float = 0.0
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    wavelengths_nm: Array | None = field(default=None, repr=False)
    abundances: dict[str, Array] = field(default_factory=dict, repr=False)
    spectra: dict[str, Array] = field(default_factory=dict, repr=False)
    abundance_errors: dict[str, Array] = field(default_factory=dict, repr=False)
    error_map: Array | None = field(default=None, repr=False)
    state: object = field(default=None, repr=False)

    def summary(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON."""
        return {
            "method": self.method,
            "seconds": self.seconds,
            **self.diagnostics,
            "settings": self.settings,
            "warnings": list(self.warnings),
        }

    def _repr_html_(self) -> str:
        """How a notebook shows it. The drawing code lies above this layer, and loads only now."""
        return str(import_module("..formats.picture", __package__).as_html(self))


def rescaled(cube: Array, scale: float, in_place: bool = False) -> Array:
    """`cube * scale`, in float64 where float32 would overflow or underflow."""
    if scale == 0 or 1e-20 < scale < 1e20:
        return np.asarray(np.multiply(cube, float(scale), out=cube if in_place else None))
    return cube.astype(np.float64) * scale
