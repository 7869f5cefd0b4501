"""`make_plan` and `save_plan`: what `spfti plan` does, for scripts and notebooks."""

import os
import warnings
from pathlib import Path
from typing import Any

from ..core.errors import InputError, in_python_words
from ..dyes.spectra import Dyes, spectra_of
from ..formats.own import plans
from ..formats.own.masks import Masks, save_masks
from ..sampling import plans as sampling
from ..sampling.densities import ratio_warnings
from ..sampling.plans import Plan


class _Unstated(float):
    """A default that can be told from the same number given by the caller."""


_USUAL_RATIO = _Unstated(0.1)


def make_plan(
    side: int,
    *,
    wavelengths_nm: tuple[float, float] | None = None,
    resolution_nm: float | None = None,
    opd_step_nm: float | None = None,
    opd_count: int | None = None,
    bands: int | None = None,
    ratio: float = _USUAL_RATIO,
    density: str = "paper",
    dyes: Dyes | None = None,
    patterns: str = "hadamard",
    detector: str = "balanced",
    order: str = "paley",
    seed: int = 0,
) -> Plan:
    """Plan a scan: list the slots to measure, as `spfti plan` does from the same settings.

    Give `wavelengths_nm` and `resolution_nm`, or `opd_step_nm` and `opd_count`.

    Args:
        bands: In place of `opd_count`. 1 alone plans a plain image, with no interferometer. Up to a
            `ratio` of 1 it shows no pattern twice, unless the density is `designed`.
        ratio: The light as a share of a full scan. For a plain image the default is 1.
        density, dyes, patterns, detector: As in `simulate`. `"designed"` suits fluorescence best.
        order: How the instrument numbers its patterns: `"paley"`, `"sylvester"` or `"sequency"`.

    >>> make_plan(16, wavelengths_nm=(420, 700), resolution_nm=20, density="designed").bands
    64
    """
    if dyes is not None and density != "designed":
        raise InputError(f"dyes applies to density designed, not {density}")
    with in_python_words():
        step, count, span = sampling.grid_for(
            opd_step_nm, opd_count, wavelengths_nm, resolution_nm, bands
        )
    settings: dict[str, Any] = {"patterns": patterns, "detector": detector, "order": order}
    settings["spectra"] = spectra_of(dyes, sampling.bands_for(count), "real", step)
    settings["wavelengths_nm"] = span if density == "designed" else None
    stated = None if isinstance(ratio, _Unstated) else ratio
    ratio, settings["repeats"] = sampling.usual_draw(count, stated, density)
    plan = sampling.make_plan(
        side, count, opd_step_nm=step, ratio=ratio, seed=seed, density=density, **settings
    )
    for message in (*ratio_warnings([ratio]), *sampling.aliasing_warnings(step, span[0])):
        warnings.warn(message, stacklevel=2)
    return plan


def save_plan(
    plan: Plan, path: str | os.PathLike[str], masks: str | os.PathLike[str] | None = None
) -> None:
    """Write a plan as a table, and its masks as images into the folder `masks` if that is given.

    >>> save_plan(make_plan(4, opd_step_nm=81.4, opd_count=16), "plan.csv")
    >>> Path("plan.csv").read_text().splitlines()[1]
    '# side: 4'
    """
    if not isinstance(plan, Plan):
        raise InputError(f"save_plan takes a Plan and then a path, not {type(plan).__name__}")
    plans.check_plan_path(path)
    if masks is not None:
        save_masks(Path(masks), Masks(plan))
    plans.save_plan(path, plan)
