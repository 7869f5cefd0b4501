"""`Instrument`, the model of a bench, and the functions that compute its readings."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError, check_choice, check_positive
from ..core.geometry import Shape, check_cube, check_shape
from ..core.orders import ORDERS
from ..core.subbands import as_patterns
from .defects import Defect
from .defects.zpd import Zpd
from .detectors import DETECTOR_KINDS
from .masks import MASKS
from .references import Reference
from .response import Response
from .visits import Schedule, Visits, visits_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Instrument:
    """A bench: its grid, pattern order, masks, detector and defects.

    A plan and an acquisition each have one without defects, as `instrument`. `calibrate` returns
    one with the fitted defects. `simulate` and `operators.InstrumentSensing` apply it, and
    `reconstruct` takes it as its `calibration`. `dataclasses.replace` puts it on another grid,
    which covers the same field and the same range of wavenumbers.

    Attributes:
        bands, side: The cube's number of bands, and its width in pixels.
        opd_step_nm: The OPD step, where it is known.
        opd_origin: The place on the lab's own OPD axis, in steps, that OPD indices count from.
        order: How it numbers its patterns: `"paley"`, `"sylvester"` or `"sequency"`.
        patterns: `"hadamard"` (signed), `"binary"` (0/1 masks), `"split"` (a mask and its
            negative) or `"alternate"` (one of those two, at random).
        detector: `"balanced"` or `"single-port"`.
        defects: Its departures from the ideal. Each has a `name` and an array of `values`.
        flicker: The RMS change of the light from one reading to the next, as a share.
        spikes: The share of its readings that are spikes.

    >>> from spfti_torch import make_plan, synthetic_cube
    >>> plan = make_plan(4, opd_step_nm=81.4, opd_count=16, patterns="split")
    >>> plan.instrument.read(synthetic_cube(8, 4), plan).shape
    (26, 2)
    """

    bands: int
    side: int
    opd_step_nm: float | None = None
    opd_origin: float = 0.0
    order: str = "paley"
    patterns: str = "hadamard"
    detector: str = "balanced"
    defects: tuple[Defect, ...] = ()
    flicker: float = 0.0
    spikes: float = 0.0

    def __post_init__(self) -> None:
        for name, size in zip(("bands", "side"), check_shape(self.shape), strict=False):
            object.__setattr__(self, name, size)
        if self.opd_step_nm is not None:
            check_positive("opd_step_nm", self.opd_step_nm)
        check_choice("order", self.order, ORDERS)
        check_choice("patterns", self.patterns, MASKS)
        check_choice("detector", self.detector, DETECTOR_KINDS)
        if self.bands == 1 and DETECTOR_KINDS[self.detector].level:
            raise InputError("a plain image (bands 1) has no interferometer, so leave out detector")
        if self.bands == 1:
            object.__setattr__(self, "opd_step_nm", None)
        check_positive("the size of opd_origin", abs(self.opd_origin), or_zero=True)
        for name in ("flicker", "spikes"):
            check_positive(name, getattr(self, name), or_zero=True)
        if not all(isinstance(defect, Defect) for defect in self.defects):
            raise InputError("defects must come from another Instrument, such as calibrate's")

    @property
    def shape(self) -> Shape:
        return self.bands, self.side, self.side

    def read(self, cube: Array, slots: Schedule) -> Array:
        """The noiseless raw readings of a cube, for the rows of a plan or an acquisition.

        They are `(rows,)`, or `(rows, 2)` for the positive and negative masks of `split`.
        """
        visits = visits_on(self, slots)
        light = light_of(self, check_cube(cube), visits, signs_of(self, slots))
        readings = response_of(self, visits).detected(light)
        return readings if MASKS[self.patterns].count > 1 else readings[:, 0]


def references_of(instrument: Instrument, level_removed: bool = True) -> list[Reference]:
    """Return the kinds of reference reading that the instrument needs, in subtraction order."""
    of_detector = DETECTOR_KINDS[instrument.detector].reference if level_removed else None
    return [
        kind for kind in (of_detector, MASKS[instrument.patterns].reference) if kind is not None
    ]


def raw_unit(instrument: Instrument) -> float:
    """Return the factor from an acquisition's units to the signed sum of a row's raw readings."""
    masks = MASKS[instrument.patterns]
    return float(
        masks.scale(instrument.side)
        * masks.combined[1]
        * DETECTOR_KINDS[instrument.detector].fringes
    )


def visits_on(
    instrument: Instrument, slots: Schedule, span: tuple[float, float] = (0, 1)
) -> Visits:
    """Return the `Visits` of a plan or an acquisition, after checking it fits the instrument."""
    theirs = getattr(slots, "instrument", None)
    if not isinstance(theirs, Instrument):
        raise InputError(f"expected a Plan or an Acquisition, not {type(slots).__name__}")
    if getattr(slots, "interferogram", "real") != "real":
        raise InputError("an Instrument reads a real interferogram, not a complex one")
    if theirs.shape != instrument.shape:
        raise InputError(
            f"the slots are for shape {theirs.shape}, but the instrument has {instrument.shape}"
        )
    return visits_of(slots, instrument.side, span)


def signs_of(instrument: Instrument, slots: Schedule) -> Indices | int:
    """Return each row's sign: −1 where it shows the negative of its mask, and else 1."""
    sign = getattr(slots, "sign", None)
    return sign if sign is not None and MASKS[instrument.patterns].alternates else 1


def response_of(instrument: Instrument, visits: Visits) -> Response:
    """Return the instrument's `Response` for these visits, with all its defects applied."""
    all_on, own = MASKS[instrument.patterns].combined
    response = Response(
        visits, instrument.bands, DETECTOR_KINDS[instrument.detector].level, all_on / own
    )
    for defect in instrument.defects:
        defect.act(response)
    return response


def light_of(instrument: Instrument, cube: Array, visits: Visits, sign: Indices | int = 1) -> Array:
    """Return the `(rows, masks)` readings of a cube before the detector's own defects."""
    if cube.shape != instrument.shape:
        raise InputError(
            f"the cube has shape {cube.shape}, but the instrument has {instrument.bands} bands "
            f"and side {instrument.side}"
        )
    response, masks = response_of(instrument, visits), MASKS[instrument.patterns]
    images = as_patterns(cube.astype(np.float64))
    terms = list(response.terms(np.eye(len(cube), len(cube) + 1)))
    light = np.column_stack([response.read(images, terms, mix) for mix in masks.shown])
    if masks.alternates:
        negative = response.read(images, terms, MASKS["split"].shown[1])
        light = np.where(sign < 0, negative, light[:, 0])[:, None]
    scale = masks.scale(instrument.side) * DETECTOR_KINDS[instrument.detector].fringes
    return np.asarray(scale * light)


def with_defects(instrument: Instrument, more: Iterable[Defect]) -> Instrument:
    """Return the instrument with `more` defects added. Those of one kind are summed."""
    total: dict[type[Defect], Defect] = {}
    for defect in (*instrument.defects, *more):
        kind = type(defect)
        total[kind] = total[kind] + defect if kind in total else defect
    kept = (defect for defect in total.values() if defect.values.any())
    return replace(instrument, defects=tuple(sorted(kept, key=lambda defect: defect.place)))


def from_origin(instrument: Instrument, origin: float) -> Instrument:
    """The same bench, with its OPD indices counted from another origin."""
    steps = origin - instrument.opd_origin
    moved = [defect.moved(steps) for defect in instrument.defects]
    bare = replace(instrument, opd_origin=origin, defects=())
    return with_defects(bare, [*moved, Zpd(np.array([-steps]))])
