"""`spfti plan`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..core.errors import InputError, check_positive
from . import options
from .console import say, warn


def command(
    output: Annotated[Path, Option("--output", "-o", help="The schedule to write, as .csv.")],
    side: Annotated[int, Option(help="Pixels along each edge of the image.")],
    opd_step_nm: Annotated[float | None, Option(help="Path difference between samples.")] = None,
    opd_count: Annotated[int | None, Option(help="Mirror positions of a full scan.")] = None,
    wavelengths: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="The light's range, in nm.")
    ] = None,
    resolution_nm: Annotated[
        float | None, Option(help="With --wavelengths, in place of --opd-count.")
    ] = None,
    ratio: Annotated[float, Option(help="Drawn readings as a share of a full scan.")] = 0.1,
    seed: Annotated[int, Option(help="Fixes the draw.")] = 0,
    density: Annotated[
        str, Option(help="paper | coherence | printed | uniform | per-opd")
    ] = "paper",
    patterns: Annotated[str, Option(help="hadamard | binary | split")] = "hadamard",
    detector: Annotated[str, Option(help="balanced | single-port")] = "balanced",
    order: options.Order = None,
    repeats: Annotated[bool, Option(help="Whether a slot may be drawn twice.")] = True,
    masks: Annotated[Path | None, Option(help="Their folder (default: OUTPUT-masks).")] = None,
    no_masks: Annotated[bool, Option("--no-masks", help="Write the schedule alone.")] = False,
    mask_scale: Annotated[int, Option(help="Mirrors along each edge of a pixel.")] = 1,
) -> None:
    """Write the schedule of an acquisition, and its masks."""
    from ..formats.plans import check_plan_path, save_masks, save_plan
    from ..sampling.plans import VISIBLE_NM, aliasing_warnings, make_plan, scan_for

    check_plan_path(output)
    for end in wavelengths or ():
        check_positive("wavelengths", end)
    span = (min(wavelengths), max(wavelengths)) if wavelengths else VISIBLE_NM
    if wavelengths and resolution_nm is not None and opd_count is None:
        opd_step_nm, opd_count = scan_for(span, resolution_nm, opd_step_nm)
    elif opd_step_nm is None or opd_count is None or resolution_nm is not None:
        raise InputError("give --opd-step-nm and --opd-count, or --wavelengths and --resolution-nm")
    plan = make_plan(
        side,
        opd_count,
        opd_step_nm=opd_step_nm,
        ratio=ratio,
        seed=seed,
        density=density,
        patterns=patterns,
        detector=detector,
        repeats=repeats,
        order=order or "paley",
    )
    if not no_masks:
        masks = masks or output.with_name(f"{output.stem}-masks")
        say(f"wrote {save_masks(masks, plan, mask_scale):,} masks into {masks}")
    save_plan(output, plan)
    say(f"wrote {output}")
    references = int(plan.reference.sum())
    print(f"{opd_count} OPD samples, {opd_step_nm:g} nm apart, for {plan.bands} bands")
    print(f"{len(plan.opd) - references:,} drawn readings and {references:,} references")
    print(f"light exposure: {plan.exposure:.2%} of a full scan")
    warn(aliasing_warnings(opd_step_nm, span[0]))
