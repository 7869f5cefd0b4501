"""A plan: the slots to measure in mirror order, with the references that the instrument needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError, LimitError, check_integer, check_positive
from ..core.geometry import MAX_BANDS, MAX_ROWS, check_shape, opd_count
from ..instrument.masks import MASKS
from ..instrument.model import Instrument, references_of
from .densities import Drawn, draw_distinct_slots, draw_slots, reading_count
from .designed import VISIBLE_NM, Light

# The shortest wavelength is kept this far inside the alias-free range.
_NYQUIST_MARGIN = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The schedule of a scan, with one row for each reading to take.

    Attributes:
        opd_count: The number of mirror positions. The band grid rounds it up to a power of two.
        opd, row, col: Each row's OPD index and pattern.
        reference: Whether each row was scheduled as a reference, and not drawn.
        order: How the instrument numbers its patterns. `row` and `col` are in Paley order.
        probability: The share of all rows that each row's slot is expected to take.
        sign: For alternate masks, −1 where a row shows the negative of its pattern, and else 1.
        frame: For a movie, the frame of each row, counted from 1.
        interval_s: The time from one frame to the next, where it is known.
        after: For a further pass, the number of readings that came before it.
    """

    side: int
    opd_count: int
    opd_step_nm: float | None
    patterns: str
    detector: str
    opd: Indices
    row: Indices
    col: Indices
    reference: Array
    probability: Array
    order: str = "paley"
    sign: Indices | None = None
    after: int = 0
    frame: Indices | None = None
    interval_s: float | None = None

    @property
    def bands(self) -> int:
        return bands_for(self.opd_count)

    @property
    def instrument(self) -> Instrument:
        """The instrument that the plan is for."""
        names = ("bands", "side", "opd_step_nm", "order", "patterns", "detector")
        return Instrument(**{name: getattr(self, name) for name in names})

    @property
    def masks(self) -> int:
        """The number of masks shown for each row."""
        return MASKS[self.patterns].count

    def seconds(self, pattern_rate_hz: float, settle_ms: float = 0.0) -> float:
        """The scan's duration, if each mask takes one period and each stop of the stage settles."""
        check_positive("pattern_rate_hz", pattern_rate_hz)
        check_positive("settle_ms", settle_ms, or_zero=True)
        stops = 1 + int(np.count_nonzero(np.diff(self.opd)))
        return len(self.opd) * self.masks / pattern_rate_hz + stops * settle_ms / 1000

    @property
    def exposure(self) -> float:
        """The paper's share of light, `(M + references) / (N + n_opd)`. Split rows count twice."""
        return len(self.opd) * self.masks / (self.opd_count * (self.side**2 + (self.bands > 1)))


def rows_of(plan: Plan, chosen: Array | slice) -> Plan:
    """The plan with only these rows."""
    return replace(plan, **{k: v[chosen] for k, v in vars(plan).items() if np.ndim(v)})


def joined(frames: Sequence[Plan]) -> Plan:
    """Join frames into one plan. Each starts at the end nearer to where the last one ended."""
    parts: list[Plan] = []
    for number, plan in enumerate(frames, 1):
        here = parts[-1].opd[-1] if parts else plan.opd[0]
        down = abs(plan.opd[-1] - here) < abs(plan.opd[0] - here)
        plan = replace(plan, frame=np.full(len(plan.opd), number))
        parts.append(rows_of(plan, np.argsort(-plan.opd if down else plan.opd, kind="stable")))
    names = [name for name, column in vars(parts[0]).items() if np.ndim(column)]
    columns: dict[str, Any] = {k: np.concatenate([getattr(p, k) for p in parts]) for k in names}
    return replace(parts[0], **columns)


def bands_for(opd_count: int) -> int:
    """The number of bands: half of `opd_count`, rounded up to a power of two."""
    if opd_count == 1:  # A plain image.
        return 1
    check_integer("opd_count", opd_count, 3)
    if opd_count > 2 * MAX_BANDS:
        raise LimitError(f"opd_count is {opd_count}, past the limit of {2 * MAX_BANDS}")
    return 1 << (opd_count - 1).bit_length() - 1


def scan_for(
    wavelengths_nm: tuple[float, float], resolution_nm: float, step_nm: float | None
) -> tuple[float, int]:
    """The OPD step and count whose bands are no wider than `resolution_nm` within the range."""
    check_positive("resolution_nm", resolution_nm)
    step = _NYQUIST_MARGIN * wavelengths_nm[0] / 2 if step_nm is None else step_nm
    check_positive("opd_step_nm", step)
    needed = wavelengths_nm[1] ** 2 / resolution_nm / step
    if needed > 2 * MAX_BANDS:
        raise LimitError(
            f"resolution_nm {resolution_nm:g} needs {needed:.0f} OPD samples, past the limit of "
            f"{2 * MAX_BANDS}"
        )
    return step, max(2 * math.ceil(needed / 2), 4)


def grid_for(
    step_nm: float | None,
    count: int | None,
    wavelengths_nm: tuple[float, float] | None,
    resolution_nm: float | None,
    bands: int | None = None,
) -> tuple[float | None, int, tuple[float, float]]:
    """Return the OPD step, the OPD count and the wavelength range, from the settings given."""
    if bands is not None:
        if count is not None or (bands == 1 and any([step_nm, wavelengths_nm, resolution_nm])):
            raise InputError("--bands stands for --opd-count, and --bands 1 takes no wavelengths")
        count = opd_count(check_shape((bands, 1, 1))[0], "real")
    if count == 1 and bands:
        return None, 1, VISIBLE_NM
    for end in wavelengths_nm or ():
        check_positive("wavelengths", end)
    span = (min(wavelengths_nm), max(wavelengths_nm)) if wavelengths_nm else VISIBLE_NM
    if wavelengths_nm and resolution_nm is not None and count is None:
        return *scan_for(span, resolution_nm, step_nm), span
    if step_nm is None or count is None or resolution_nm is not None:
        raise InputError("give --opd-step-nm and --opd-count, or --wavelengths and --resolution-nm")
    return step_nm, count, span


def aliasing_warnings(step_nm: float | None, shortest_nm: float) -> list[str]:
    if step_nm is None or 2 * step_nm <= shortest_nm:
        return []
    return [
        f"this step aliases wavelengths below {2 * step_nm:g} nm. For {shortest_nm:g} nm "
        f"it must be {shortest_nm / 2:g} nm or less."
    ]


def make_plan(
    side: int,
    opd_count: int,
    *,
    opd_step_nm: float | None = None,
    ratio: float = 0.1,
    seed: int = 0,
    density: str = "paper",
    patterns: str = "hadamard",
    detector: str = "balanced",
    repeats: bool = True,
    order: str = "paley",
    wavelengths_nm: tuple[float, float] | None = None,
    spectra: Array | None = None,
) -> Plan:
    """Draw a plan from `density`, and add the instrument's references.

    Only `designed` counts the references within `ratio`, and uses `wavelengths_nm` and `spectra`.
    """
    instrument = Instrument(
        bands=bands_for(opd_count),
        side=side,
        opd_step_nm=opd_step_nm,
        order=order,
        patterns=patterns,
        detector=detector,
    )
    check_integer("seed", seed, 0)
    count, light = (
        plan_rows(ratio, opd_count, side),
        Light(opd_step_nm, "real", wavelengths_nm, spectra),
    )

    def plan_of(rows: int) -> Plan:
        draw = (density, opd_count, side, rows, np.random.default_rng(seed))
        drawn = draw_slots(*draw, light) if repeats else draw_distinct_slots(*draw)
        return scheduled(drawn, instrument, opd_count)

    return fit_to_budget(count, plan_of) if density == "designed" else plan_of(count)


def usual_draw(opd_count: int, ratio: float | None, density: str) -> tuple[float, bool]:
    """Return the ratio or its default, and whether slots may repeat. A plain image avoids that."""
    ratio = (1.0 if opd_count == 1 else 0.1) if ratio is None else ratio
    return ratio, opd_count > 1 or ratio > 1 or density == "designed"


def plan_rows(ratio: float, opd_count: int, side: int) -> int:
    """The number of rows that `ratio` gives, checked against a plan's limit."""
    if (count := reading_count(ratio, opd_count, side)) > MAX_ROWS // 2:
        raise LimitError(f"ratio {ratio:g} is past a plan's limit of {MAX_ROWS // 2:,} drawn rows")
    return count


def fit_to_budget(budget: int, plan_of: Callable[[int], Plan]) -> Plan:
    """Shrink the count given to `plan_of` until its plan, references included, fits `budget`."""
    count = budget
    while (rows := len((plan := plan_of(count)).opd)) > budget:
        # Aiming a little low saves many rounds, since references grow more slowly than rows.
        if (count := int(count * budget / rows * 0.995)) < 1:
            raise InputError(f"{budget} readings leave no room for the instrument's references")
    return plan


def scheduled(drawn: Drawn, instrument: Instrument, opd_count: int) -> Plan:
    """Make a plan of drawn slots: add the instrument's references, and sort into mirror order."""
    count, side = len(drawn.opd), instrument.side
    slots = (drawn.opd * side + drawn.row) * side + drawn.col
    for reference in reversed(references_of(instrument)):
        slots = _with_references(slots, reference.of(slots, side**2))

    schedule = np.argsort(slots, kind="stable")
    opd, pattern = np.divmod(slots[schedule], side**2)
    pmf = _expected_shares(slots, drawn, count)
    sign = None
    if MASKS[instrument.patterns].alternates:  # The draw itself seeds the signs.
        coins = np.random.default_rng(int(np.abs(slots).sum())).random(len(slots))
        sign = np.where((coins < 0.5) & (pattern > 0), -1, 1)
    return Plan(
        sign=sign,
        side=side,
        opd_count=opd_count,
        opd_step_nm=instrument.opd_step_nm,
        patterns=instrument.patterns,
        detector=instrument.detector,
        opd=opd,
        row=pattern // side,
        col=pattern % side,
        reference=schedule >= count,
        probability=pmf[schedule],
        order=instrument.order,
    )


def _with_references(slots: Indices, needs: Indices) -> Indices:
    """Add rows until a reference that `n` readings share is measured `√n` times.

    Its noise enters all `n`, and `√n` balances the light it costs against the noise it adds.
    """
    wanted, users = np.unique(needs[needs != slots], return_counts=True)
    ordered = np.sort(slots)
    present = np.searchsorted(ordered, wanted, "right") - np.searchsorted(ordered, wanted)
    missing = np.maximum(np.ceil(np.sqrt(users)).astype(np.int64) - present, 0)
    return np.concatenate([slots, np.repeat(wanted, missing)])


def _expected_shares(slots: Indices, drawn: Drawn, count: int) -> Array:
    """Each row's `Plan.probability`, `(M p + references) / rows`. Undrawn slots have no `M p`."""
    distinct, which = np.unique(slots, return_inverse=True)
    expected = np.zeros(len(distinct))
    expected[which[:count]] = count * drawn.probability
    expected += np.bincount(which[count:], minlength=len(distinct))
    return np.asarray(expected[which] / len(slots))
