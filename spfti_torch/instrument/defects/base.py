"""`Defect`, the base class: a defect's effect, its derivative, and its text in a report."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ...core.arrays import Array
from ...core.geometry import MAX_BANDS
from ..response import Response
from ..signal import Signal

Figures = Mapping[str, Any]


class Setting(NamedTuple):
    """One number of `--defects`: its range, and its value in the ideal instrument."""

    low: float
    high: float
    ideal: float = 0.0


class Scene(NamedTuple):
    """What the simulator knows when it gives a defect its values.

    Attributes:
        light: The spectrum of the whole cube.
        noise: The detector's noise in one raw reading.
        level: The ideal detector's constant level, as a multiple of its burst.
        peak: The ideal detector's raw reading of all-on at ZPD.
        rng: A generator, seeded alike for each defect and for each pass over one sample.
    """

    light: Array
    step_nm: float
    noise: float
    level: float
    peak: float
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class Defect:
    """A departure from the ideal instrument. Its `values` are all 0 where there is none.

    Calibration models the values as a sum of `shapes` with Gaussian weights, and learns their
    variance. It keeps the defect only if the marginal likelihood clearly rises, so a defect has no
    threshold of its own.

    Attributes:
        name: Its name in a report. Related kinds share one.
        place: Its sort key, which orders the defects in an instrument and in a report.
        settings: The numbers that `--defects` takes for it.
        axes, largest: The number of axes of `values`, and the largest magnitude a file may give.
        lasting: True if it belongs to the bench and not to one scan, so a saved one is reused.
        tried_from: The stage of the fit that first tries it: 0 in the textbook's model, 1 once
            that is roughly right, and 2 only if a misfit remains.
        fitted: False if the fit leaves it at its initial estimate.
        acts_on_spectra: False if its `derivative` needs more than each reading's `amounts`.
        scales_light: True if it is a gain. Its `derivative` is then that of the log gain.
        advice: What to tell the user if a scan determines it only poorly.
    """

    values: Array

    name: ClassVar[str]
    place: ClassVar[int]
    settings: ClassVar[dict[str, Setting]] = {}
    axes: ClassVar[int] = 1
    largest: ClassVar[float] = 1e4
    lasting: ClassVar[bool] = True
    tried_from: ClassVar[int] = 1
    fitted: ClassVar[bool] = True
    acts_on_spectra: ClassVar[bool] = True
    scales_light: ClassVar[bool] = False
    advice: ClassVar[str] = "Measure further on both sides of ZPD, or use a saved calibration."

    def act(self, response: Response) -> None:
        """Apply the defect to `response` in place. This must work on a grid of any size."""
        raise NotImplementedError

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self | None:
        """Build the defect for the simulator. Called only if one of its `settings` is given."""
        return None

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        """Return the basis that calibration fits, or None if this scan cannot reveal the defect.

        The basis runs along the first axis of `values`. Each shape has its largest plausible size.
        """
        return None

    @property
    def evidence_count(self) -> int:
        """The number of leading `shapes` that count as evidence, as no spectrum can mimic them."""
        return len(self.values)

    def derivative(self, signal: Signal) -> Array:
        """Return the `(readings, shapes)` Jacobian of the readings by the weights of `shapes`."""
        raise NotImplementedError

    def omitted_error(self, signal: Signal) -> float:
        """Estimate the cube's squared error from the part of the defect that `shapes` omit."""
        return 0.0

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        """Return the numbers for the report. Called even if the instrument lacks the defect."""
        return {}

    @classmethod
    def words(cls, figures: Figures) -> str:
        """Return the sentence that `spfti check` prints, given the whole report's figures."""
        return ""

    @property
    def is_well_formed(self) -> bool:
        """Whether values from a file have a shape that `act` can take."""
        return bool(0 < self.values.shape[-1] <= 2 * MAX_BANDS + 1)

    def moved(self, steps: float) -> Self:
        """The same defect, with OPD indices counted from `steps` further on."""
        return self

    def times(self, factor: float) -> Self:
        return replace(self, values=factor * self.values)

    def __add__(self, other: Self) -> Self:
        """Add the two defects' values, padding the shorter with zeros."""
        first, second = sorted((self.values, other.values), key=len)
        total = second.copy()
        total[: len(first)] += first
        return replace(self, values=total)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(up to {np.abs(self.values).max():.3g})"


def values_in(signal: Signal, kind: type[Defect]) -> Array:
    """The values of the instrument's defect of this kind, or one zero if it has none."""
    found = (defect.values for defect in signal.instrument.defects if type(defect) is kind)
    return next(found, np.zeros(1))


def length(signal: Signal, key: str, steps: float) -> dict[str, float | None]:
    """Return a length's report entries: `key` in steps, and `key_nm` if the step is known."""
    step = signal.instrument.opd_step_nm
    return {key: steps, f"{key}_nm": step and steps * step}


def length_words(figures: Figures, key: str) -> str:
    nm = figures[f"{key}_nm"]
    return f"{figures[key]:.3f} steps" + ("" if nm is None else f" ({nm:.1f} nm)")


def on_bands(values: Array, bands: int) -> Array:
    """Resample a curve over the bands to `bands` points, by linear interpolation."""
    places = (np.arange(bands) + 0.5) / bands * len(values) - 0.5
    return np.asarray(np.interp(places, np.arange(len(values)), values))


def smooth_curves(place: Array, count: int) -> Array:
    """`(count, places)` cosines over 0 to 1, which shrink as they get finer.

    With Gaussian weights they add up to a smooth curve of no fixed form.
    """
    order = np.arange(count)[:, None]
    return np.asarray(np.cos(np.pi * order * place.clip(0, 1)) / (1 + order**2))
