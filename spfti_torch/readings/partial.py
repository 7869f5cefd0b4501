"""A table that is shorter than its plan: which of its readings can be used."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..sampling.plans import Plan, rows_of
from .centring import centred
from .raw import Raw, Setup

# Growing fringes peak at the table's end, so a burst counts only once this many steps follow it.
_PAST_A_FOUND_BURST = 8


class TooFewError(InputError):
    """The readings so far give no result, but more of them will."""


def planned_part(plan: Plan, readings: int, name: str, notes: list[str]) -> Plan:
    """The first rows of a plan that this many `readings` fill, in whole pairs and whole frames."""
    rows, whole = readings // plan.masks, len(plan.opd)
    if plan.frame is None:
        if not rows:
            raise TooFewError(f"{name} has no whole reading yet")
        notes.append(
            f"{name} has {rows:,} of the plan's {whole:,} rows ({100 * rows // whole}%)"
            + ", and half a pair that is left out" * (readings % plan.masks)
        )
        part = rows_of(plan, slice(rows))
        return replace(part, probability=shares_of(part.probability, whole))
    kept = int(np.searchsorted(plan.frame, plan.frame[rows]))
    if not kept:
        raise TooFewError(f"{name} has no whole frame yet")
    notes.append(
        f"{name} has {plan.frame[kept - 1]:,} of the plan's {plan.frame[-1]:,} frames"
        + f", and {rows - kept:,} row(s) of the next that are left out" * (rows > kept)
    )
    return rows_of(plan, slice(kept))


def shares_of(probability: Array, whole: int) -> Array:
    """Rescale slot probabilities from a plan of `whole` rows to only these rows."""
    return np.minimum(probability * (whole / len(probability)), 1)


def check_past_zpd(raw: Raw, setup: Setup, plan: Plan) -> None:
    """Raise `TooFewError` if a partial scan has not passed ZPD, where most of the signal lies."""
    opd, margin = raw.opd, 0
    if setup.zpd == "auto":
        # Before the plan's middle, the strongest fringes so far are unlikely to be the burst.
        opd, margin = opd - opd.min() + plan.opd.min(), _PAST_A_FOUND_BURST
        if opd.max() >= 0:
            opd = centred(raw, setup.zpd, 2 * plan.bands)[0].opd
    elif setup.zpd is not None:
        opd = opd - round(float(setup.zpd) * (raw.steps_per_unit or 1))
    low, high = max(-margin, plan.opd.min()), min(margin, plan.opd.max())
    if (missing := max(opd.min() - low, high - opd.max())) > 0:
        raise TooFewError(
            f"the {len(raw.opd):,} readings give no cube, as the scan has not passed zero path "
            f"difference, where most of the signal lies. That takes at least {missing} more OPD "
            "step(s)"
        )
