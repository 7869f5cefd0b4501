"""The data of a reconstruction."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .arrays import Array
from .diagnostics import Diagnostics, joined


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The base class of `Reconstruction`, which documents its fields. Display code uses this."""

    cube: Array = field(repr=False)
    method: str = ""
    seconds: float = 0.0
    diagnostics: Diagnostics = field(default_factory=joined)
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


R = TypeVar("R", bound=Result)


def frame_of(movie: R, number: int) -> R:
    """One frame's arrays, with the whole movie's diagnostics."""
    by_dye: dict[str, Any] = {
        key: {name: frames[number] for name, frames in getattr(movie, key).items()}
        for key in ("abundances", "abundance_errors")
    }
    errors = None if movie.error_map is None else movie.error_map[number]
    return replace(movie, cube=movie.cube[number], error_map=errors, **by_dye)


def rescaled(cube: Array, scale: float, in_place: bool = False) -> Array:
    """`cube * scale`, in float64 where float32 would overflow or underflow."""
    if scale == 0 or 1e-20 < scale < 1e20:
        return np.asarray(np.multiply(cube, float(scale), out=cube if in_place else None))
    return cube.astype(np.float64) * scale
