"""Raw readings, and how the instrument that took them is built."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError, check_choice, check_integer, check_positive
from ..core.geometry import INTERFEROGRAMS, Shape, check_shape
from ..core.orders import ORDERS
from ..core.settings import setting, settings_of
from ..formats.tables.numerals import DECIMALS
from ..instrument.acquisition import Acquisition
from ..instrument.detectors import DETECTORS
from ..instrument.masks import PATTERNS
from ..instrument.model import Instrument
from ..sampling.plans import Plan

# The default `zpd` of a further pass.
EARLIER = "as in the earlier passes"
EDGES = ("rising", "falling", "both")
# The headings of the command line's help.
TABLE, _TRACE = "A table of readings", "A DAQ's trace"
_NUMBER = re.compile(r"[+-]?(\d{1,9}(\.\d*)?|\.\d+)([eE]-\d{1,2})?")


@dataclass(frozen=True, eq=False, kw_only=True)
class Raw:
    """Raw detector readings with their slots, before any reference is subtracted.

    `readings` is `(M, 1)`, or `(M, 2)` with the positive and negative masks of `split`.

    Attributes:
        position: The recorded OPD in steps, where a column gave it.
        steps_per_unit: OPD steps in one unit of that column. Set only if `opd` is rounded from it.
        monitor: A reference photodiode's reading of the lamp.
        sign: Under alternate masks, −1 where the negative was shown.
        frame: In a movie, the frame of each reading.
    """

    opd: Indices
    row: Indices
    col: Indices
    readings: Array
    probability: Array | None = None
    sigma: Array | None = None
    position: Array | None = None
    steps_per_unit: float | None = None
    time: Array | None = None
    monitor: Array | None = None
    sign: Indices | None = None
    frame: Indices | None = None

    def select(self, chosen: Array | slice) -> Self:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[chosen] for k, v in columns.items() if np.ndim(v)})


@dataclass(frozen=True, kw_only=True)
class Setup:
    """Options for reading a table of readings. None means not given; a plan sets `opd_count`."""

    partial: bool | None = setting("Take what is there of the plan.", TABLE, "Partial")
    bands: int | None = setting("The cube's bands, or 1 for a plain image.", TABLE, "Bands")
    side: int | None = setting("The cube's side, in pixels.", TABLE, "Side")
    patterns: str | None = setting(
        "The masks; hadamard unless given.", TABLE, "Patterns", choices=PATTERNS
    )
    detector: str | None = setting(
        "How the fringes were read; balanced unless given.", TABLE, "Detector", choices=DETECTORS
    )
    interferogram: str | None = setting(
        "The model; real unless given.", TABLE, "Interferogram", choices=INTERFEROGRAMS
    )
    opd_step_nm: float | None = setting(
        "The OPD step, which gives the wavelengths.", TABLE, "OPD step (nm)"
    )
    sigma: float | None = None
    dark: float | None = setting("The detector's reading with no light.", TABLE, "Dark level")
    zpd: str | None = setting(
        "Zero path difference in the OPD column's unit, or auto.", TABLE, "ZPD index"
    )
    order: str | None = setting(
        "How the patterns are numbered; paley unless given.", TABLE, "Pattern order", choices=ORDERS
    )
    index_base: int | None = setting(
        "Whether row and col count from 0, as usual, or 1.", TABLE, "Index base"
    )
    decimal: str | None = setting(
        "The decimal mark, where the numbers leave it open.",
        TABLE,
        "Decimal mark",
        choices=DECIMALS,
    )
    column: str | None = setting(
        "The readings' column, by name or by number from 1; A,B for split masks.", TABLE, "Column"
    )
    wedge_step_mm: float | None = setting(
        "With a wavelength table: the wedge's step, in place of the OPD step.", TABLE
    )
    reference_nm: float | None = setting(
        "The wavelength of the laser whose fringes are in the column reference.",
        TABLE,
        "Reference laser (nm)",
    )
    trigger: str | None = setting("The column whose pulses start each mask.", _TRACE)
    trigger_edge: str | None = setting(
        "The edge that counts; rising unless given.", _TRACE, choices=EDGES
    )
    samples_per_mask: float | None = setting(
        "The length of each mask, in place of a trigger.", _TRACE
    )
    settle_samples: int | None = setting(
        "Skip this many samples of each mask. By default the trace shows how many.", _TRACE
    )
    opd_count: int | None = None

    def __post_init__(self) -> None:
        if self.partial not in (None, True, False):
            raise InputError(f"partial must be true or false, not {self.partial!r:.40}")
        object.__setattr__(self, "partial", self.partial or None)
        for name, own in settings_of(self).items():
            if own.choices and getattr(self, name) is not None:
                check_choice(name, getattr(self, name), own.choices)
        if self.sigma is not None:
            check_positive("sigma", self.sigma, or_zero=True)
        for name in ("opd_step_nm", "wedge_step_mm", "reference_nm"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.dark is not None and not math.isfinite(self.dark):
            raise InputError(f"dark must be a finite number, not {self.dark}")
        if self.index_base not in (None, 0, 1):
            raise InputError(f"index_base must be 0 or 1, not {self.index_base}")
        if self.zpd not in (None, "auto", EARLIER) and not _NUMBER.fullmatch(str(self.zpd)):
            raise InputError(
                f"zpd must be an OPD index, such as 68 or 68.5, or auto, not {self.zpd!r:.40}"
            )
        self._check_trace()
        if self.interferogram == "complex" and self.detector == "single-port":
            raise InputError("a single-port detector records a real interferogram, not complex")

    def _check_trace(self) -> None:
        if self.samples_per_mask is not None:
            check_positive("samples_per_mask", self.samples_per_mask)
            if self.samples_per_mask < 1 or self.trigger is not None:
                raise InputError("--samples-per-mask must be 1 or more, and replaces --trigger")
        if self.settle_samples is not None:
            check_integer("settle_samples", self.settle_samples, 0)
            if not self.is_trace:
                raise InputError("--settle-samples needs --trigger or --samples-per-mask")
        if self.trigger_edge is not None and not self.trigger:
            raise InputError("--trigger-edge needs --trigger")
        if self.partial and self.is_trace:
            raise InputError("--partial is for a table of readings; a trace must be whole")

    @property
    def is_trace(self) -> bool:
        """Whether the table holds a DAQ's samples, and not one reading for each mask."""
        return bool(self.trigger or self.samples_per_mask)

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """Build a setup from the entries of `values` that name its fields."""
        return cls(**{field.name: values.get(field.name) for field in fields(cls)})

    @property
    def shape(self) -> Shape:
        if self.bands is None or self.side is None:
            raise InputError("a table of readings needs --bands and --side, or its --plan")
        return check_shape((self.bands, self.side, self.side))

    @property
    def instrument(self) -> Instrument:
        names = ("opd_step_nm", "order", "patterns", "detector")
        known = {name: getattr(self, name) for name in names if name in self.given()}
        return Instrument(bands=self.shape[0], side=self.shape[1], **known)

    def given(self) -> list[str]:
        """The names of the options that are set."""
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]

    def after(self, earlier: Acquisition) -> Self:
        """A copy with its unset options filled in from the earlier passes over the same sample."""
        names = ("interferogram", "patterns", "detector", "order", "opd_step_nm", "opd_count")
        theirs = {name: getattr(earlier, name) for name in names}
        theirs |= dict(zip(("bands", "side"), earlier.shape, strict=False))
        theirs["zpd"] = EARLIER if earlier.opd_origin and self.reference_nm is None else None
        return replace(self, **{k: v for k, v in theirs.items() if getattr(self, k) is None})

    def following(self, plan: Plan | Instrument) -> Self:
        """A copy filled in from the plan. Only the OPD step may differ: it can be calibrated."""
        names = ("bands", "side", "patterns", "detector", "order")
        fixed = {name: getattr(plan, name) for name in names}
        for name, value in (fixed | {"interferogram": "real"}).items():
            if getattr(self, name) not in (None, value):
                whose = f"the {type(plan).__name__.lower()} has {value}"
                raise InputError(f"--{name} is {getattr(self, name)}, but {whose}")
        step = plan.opd_step_nm if self.opd_step_nm is None else self.opd_step_nm
        count = getattr(plan, "opd_count", self.opd_count)
        return replace(self, opd_step_nm=step, opd_count=count, **fixed)
