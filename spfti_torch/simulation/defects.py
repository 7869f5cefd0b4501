"""`--defects`: an imperfect instrument from a few numbers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, check_choice
from ..core.geometry import REFERENCE_OPD_STEP_NM
from ..instrument.defects import kinds
from ..instrument.defects.base import Scene, Setting
from ..instrument.detectors import DETECTOR_KINDS
from ..instrument.masks import MASKS
from ..instrument.model import Instrument, with_defects
from ..instrument.visits import Visits
from . import motion

PRESETS: dict[str, dict[str, float]] = {
    "typical": {
        **{"zpd": 0.3, "phase": 0.5, "position_nm": 5, "bleaching": 0.2},
        **{"flicker": 0.005, "spikes": 2e-4, "dark": 1},
    }
}
DefectsLike = str | Mapping[str, float]


@cache
def settings() -> dict[str, Setting]:
    """Return every setting of `--defects`: each defect's, motion, noise, triggers, a late start."""
    return {name: setting for kind in kinds() for name, setting in kind.settings.items()} | {
        **motion.SETTINGS,
        "flicker": Setting(0, 0.2),
        "spikes": Setting(0, 0.5),
        "lost_trigger": Setting(0, 1),
        "doubled_trigger": Setting(0, 1),
        "before_zpd": Setting(0, math.inf, math.inf),
    }


def defects_rng(seed: int, later: int = 0) -> np.random.Generator:
    """Return a pass's generator for defects, which is separate from the plan's and the noise's."""
    return np.random.default_rng([seed, 2, later] if later else [seed, 2])


@dataclass(frozen=True)
class Defects:
    """The parsed `--defects`. `sizes` holds the settings that differ from their ideal values."""

    sizes: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, given: "DefectsLike | Defects") -> Self:
        """Parse a mapping, or text such as `typical,dark=0` or `zpd=0.3,inverted`."""
        values: dict[str, float] = {}
        entries: list[tuple[str, Any]]
        if isinstance(given, str):
            parts = (part.partition("=") for part in given.split(",") if part.strip())
            entries = [(name.strip(), number.strip() or None) for name, _, number in parts]
        elif isinstance(given, Mapping | Defects):
            entries = list(given.sizes if isinstance(given, Defects) else given.items())
        else:
            raise InputError(f"defects must be text or a mapping, not {given!r:.40}")
        for key, number in entries:
            name = str(key).replace("-", "_").replace("color", "colour")
            check_choice("a defect", name, [*PRESETS, *settings()])
            if name in PRESETS:
                values |= PRESETS[name]
                continue
            try:
                values[name] = float(1 if number is None and name == "inverted" else number)
            except (TypeError, ValueError):
                raise InputError(f"defect {name} needs a number, as in {name}=0.1") from None
        sizes = []
        for name, (low, high, ideal) in settings().items():
            if not low <= (value := values.get(name, ideal)) <= high:
                raise InputError(f"defect {name} must be from {low:g} to {high:g}, not {value}")
            sizes += [(name, value)] * (value != ideal)
        return cls(tuple(sizes))

    def given(self) -> dict[str, float]:
        return dict(self.sizes)

    def __getitem__(self, name: str) -> float:
        return self.given().get(name, settings()[name].ideal)

    def moving(
        self, read: Callable[[Array], Array], cube: Array, visits: Visits, seed: int
    ) -> Array:
        """Apply `read` to the cube as it moves. Passes of one seed share their motion."""
        sizes = {name: self[name] for name in motion.SETTINGS}
        return motion.moving(read, cube, visits, sizes, defects_rng(seed))

    def triggered(self, readings: Array) -> Array:
        """Drop or repeat a reading at each lost or doubled trigger, keeping the array's shape."""
        stream = readings.ravel()
        times = np.ones(len(stream), np.int64)
        for name, count in (("lost_trigger", 0), ("doubled_trigger", 2)):
            if self[name]:
                times[round(self[name] * (len(stream) - 1))] = count
        return np.append(stream.repeat(times), stream[-1])[: len(stream)].reshape(readings.shape)

    def added_to(self, instrument: Instrument, cube: Array, noise: float, seed: int) -> Instrument:
        """Return the instrument with these defects added.

        They are scaled to `cube`, the sample in mid-scan, and to `noise`, one raw reading's sigma.
        """
        sizes = {name: self[name] for name in settings()}
        light = np.abs(cube.sum(axis=(1, 2), dtype=np.float64)) + np.finfo(float).tiny
        step = instrument.opd_step_nm or REFERENCE_OPD_STEP_NM
        detector, masks = DETECTOR_KINDS[instrument.detector], MASKS[instrument.patterns]
        burst = light.sum() / math.sqrt(len(light)) * masks.scale(instrument.side) / instrument.side
        known = (
            light,
            step,
            noise,
            detector.level,
            burst * detector.fringes * (1 + detector.level),
        )
        wanted = (kind for kind in kinds() if kind.settings.keys() & self.given().keys())
        drawn = (kind.simulated(sizes, Scene(*known, defects_rng(seed))) for kind in wanted)
        return replace(
            with_defects(instrument, filter(None, drawn)),
            flicker=math.hypot(instrument.flicker, sizes["flicker"]),
            spikes=instrument.spikes + sizes["spikes"],
        )
