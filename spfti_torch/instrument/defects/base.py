"""What every defect provides: its effect, its derivative and its words."""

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
        level: The detector's constant level over its burst, were it ideal.
        peak: Its raw reading of all-on at ZPD, likewise.
        rng: The same for each defect, and for each pass over one sample.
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

    Calibration takes the values to be a sum of `shapes` with Gaussian weights. It learns their
    variance, and keeps the defect only on evidence. So a defect has no threshold of its own.

    Attributes:
        name: Under which it is reported. Related kinds share one.
        place: Its turn in a report.
        settings: The numbers that `--defects` takes for it.
        axes, largest: The number of axes of `values`, and the most that a file may give.
        lasting: It belongs to the bench, and not to one scan, so a saved one is used again.
        tried_from: The stage of the fit that first tries it: 0 in the textbook's model, 1 once
            that is roughly right, and 2 only if a misfit remains.
        fitted: False if it stays as the start of the fit finds it.
        acts_on_spectra: False if its `derivative` needs more than each reading's `amounts`.
        scales_light: It multiplies whole readings, and its `derivative` is of the gain's logarithm.
        advice: What would help if a scan pins it down only loosely.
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
        """Change the response. It must work on a grid of any size."""
        raise NotImplementedError

    @classmethod
    def simulated(cls, sizes: Mapping[str, float], scene: Scene) -> Self | None:
        """From the `settings`. It is called only if one of them is given."""
        return None

    @classmethod
    def shapes(cls, signal: Signal) -> Self | None:
        """Values with a first axis of shapes, each as large as it may plausibly be.

        None if this scan cannot show the defect.
        """
        return None

    @property
    def witnesses(self) -> int:
        """How many of these `shapes`, from the first, no change of the spectra could imitate."""
        return len(self.values)

    def derivative(self, signal: Signal) -> Array:
        """Of the readings by the weights of these `shapes`, as `(readings, shapes)`."""
        raise NotImplementedError

    def hidden(self, signal: Signal) -> float:
        """The cube's squared error from a part of the defect that has no `shapes`."""
        return 0.0

    @classmethod
    def figures(cls, signal: Signal) -> Figures:
        """For the report. It is called whether or not the instrument has the defect."""
        return {}

    @classmethod
    def words(cls, figures: Figures) -> str:
        """What `spfti check` says of it, from the whole report."""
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
        """Of two lists of coefficients, the shorter goes on with zeros."""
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
    """A figure in steps, and in nm where the step is known."""
    step = signal.instrument.opd_step_nm
    return {key: steps, f"{key}_nm": step and steps * step}


def length_words(figures: Figures, key: str) -> str:
    nm = figures[f"{key}_nm"]
    return f"{figures[key]:.3f} steps" + ("" if nm is None else f" ({nm:.1f} nm)")


def on_bands(values: Array, bands: int) -> Array:
    """A curve over the bands, on a grid of this many."""
    places = (np.arange(bands) + 0.5) / bands * len(values) - 0.5
    return np.asarray(np.interp(places, np.arange(len(values)), values))


def smooth_curves(place: Array, count: int) -> Array:
    """`(count, places)` cosines over 0 to 1, which shrink as they get finer.

    With Gaussian weights they add up to a smooth curve of no fixed form.
    """
    order = np.arange(count)[:, None]
    return np.asarray(np.cos(np.pi * order * place.clip(0, 1)) / (1 + order**2))
