"""The defects that a simulated instrument can be given."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

import numpy as np

from ..core.arrays import Array
from ..core.bases import hadamard_2d
from ..core.errors import InputError, check_choice
from ..core.geometry import REFERENCE_OPD_STEP_NM
from ..sampling.plans import Plan

PRESETS: dict[str, dict[str, float]] = {
    "typical": {
        **{"zpd": 0.3, "phase": 0.5, "position_nm": 5, "bleaching": 0.2},
        **{"flicker": 0.005, "spikes": 2e-4, "dark": 1},
    }
}
_RANGES = {
    **{"zpd": (-2048, 2048), "phase": (-10, 10), "position_nm": (0, 1000), "drift": (-0.9, 0.9)},
    **{"bleaching": (0, 0.99), "colour_bleaching": (0, 0.99), "flicker": (0, 0.2)},
    **{"spikes": (0, 0.5), "dark": (-1e9, 1e9), "inverted": (0, 1), "contrast": (0.001, 1)},
    "before_zpd": (0, math.inf),
}
# A spike is this many sigmas, times an exponential draw.
SPIKE_SIGMAS = 100.0

DefectsLike = str | Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Defects:
    """The defaults are the ideal instrument. The true cube is that of mid-scan.

    Attributes:
        zpd: Where zero path difference really is, in steps.
        phase: In radians, two standard deviations from the middle of the cube's spectrum. It grows
            with the square of that distance.
        position_nm: The RMS error of the OPD, drawn once for each OPD sample.
        drift: The lamp's change from the start of the scan to its end, as a share.
        bleaching: The share of the light that is lost over the scan.
        colour_bleaching: The same, for the shorter half of the wavelengths alone.
        flicker: The RMS change of the light from reading to reading, as a share.
        spikes: The share of the readings that are spikes.
        dark: An offset, in sigmas of the detector's noise.
        inverted: 1 if the burst points down.
        contrast: A single port's burst over its constant level. Less means a higher level.
        before_zpd: The scan starts this many samples before ZPD, which makes it one-sided.
    """

    zpd: float = 0.0
    phase: float = 0.0
    position_nm: float = 0.0
    drift: float = 0.0
    bleaching: float = 0.0
    colour_bleaching: float = 0.0
    flicker: float = 0.0
    spikes: float = 0.0
    dark: float = 0.0
    inverted: float = 0.0
    contrast: float = 1.0
    before_zpd: float = math.inf

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if not (isinstance(value, Real) and low <= float(value) <= high):
                raise InputError(
                    f"defect {name} must be from {low:g} to {high:g}, not {value!s:.40}"
                )

    @classmethod
    def of(cls, given: "DefectsLike | Defects") -> Self:
        """From a mapping, or from text such as `typical,dark=0` or `zpd=0.3,inverted`."""
        values: dict[str, Any] = {}
        entries: list[tuple[str, Any]]
        if isinstance(given, str):
            parts = (part.partition("=") for part in given.split(",") if part.strip())
            entries = [(name.strip(), number.strip() or None) for name, _, number in parts]
        elif isinstance(given, Mapping | Defects):
            entries = list((vars(given) if isinstance(given, Defects) else given).items())
        else:
            raise InputError(f"defects must be text or a mapping, not {given!r:.40}")
        for key, number in entries:
            name = str(key).replace("-", "_").replace("color", "colour")
            check_choice("a defect", name, [*PRESETS, *_RANGES])
            if name in PRESETS:
                values |= PRESETS[name]
                continue
            try:
                values[name] = float(1 if number is None and name == "inverted" else number)
            except (TypeError, ValueError):
                raise InputError(f"defect {name} needs a number, as in {name}=0.1") from None
        return cls(**values)

    def given(self) -> dict[str, float]:
        """Those that differ from the ideal instrument."""
        return {
            f.name: getattr(self, f.name)
            for f in fields(self)
            if getattr(self, f.name) != f.default
        }

    def values(
        self, cube: Array, plan: Plan, rng: np.random.Generator, span: tuple[float, float]
    ) -> Array:
        """`(2, 2, rows)`: the level, then the fringes, of all-on and of each row's own pattern."""
        bands, count = len(cube), len(plan.opd)
        spectra = hadamard_2d(cube.astype(np.float64)).reshape(bands, -1)
        angles, light = np.pi * (np.arange(bands) + 0.5) / bands, np.abs(spectra[:, 0]) + 1e-300
        mean = np.average(angles, weights=light)
        spread = np.sqrt(np.average((angles - mean) ** 2, weights=light)) + 1e-9
        stops = np.arange(-bands, bands + 1) - self.zpd
        error = self.position_nm / (plan.opd_step_nm or REFERENCE_OPD_STEP_NM)
        stops += error * rng.standard_normal(len(stops))
        waves = np.cos(np.outer(stops, angles) + self.phase * ((angles - mean) / (2 * spread)) ** 2)
        waves = np.vstack([waves * (-1 if self.inverted else 1), np.full(bands, 1 / self.contrast)])

        time = np.linspace(span[0] - 0.5, span[1] - 0.5, count)
        gain = (1 - self.bleaching) ** time * (1 + 2 * self.drift / (2 + self.drift) * time)
        gain *= np.maximum(1 + self.flicker * rng.standard_normal(count), 0)
        rows = np.stack([np.full(count, -1), plan.opd + bands])[:, None]
        patterns = np.stack([0 * plan.row, plan.row * plan.side + plan.col])
        total = np.zeros((2, 2, count))
        for part, kept in ((angles <= mean, 1.0), (angles > mean, 1 - self.colour_bleaching)):
            total += (waves[:, part] @ spectra[part])[rows, patterns] * kept**time
        return np.asarray(total * gain / np.sqrt(bands))
