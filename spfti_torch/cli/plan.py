"""`spfti plan`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..core.errors import InputError
from . import options
from .console import say, warn

# Flags rejected with --after, since they come from the acquisition or do not apply.
_FIRST_PASS_ONLY = (
    *("side", "opd_step_nm", "opd_count", "bands", "wavelengths", "resolution_nm"),
    *("density", "dyes", "patterns", "detector", "snr", "dose"),
)


def command(
    output: Annotated[
        Path | None, Option("--output", "-o", help="The schedule to write, as .csv.")
    ] = None,
    side: Annotated[int | None, Option(help="Pixels along each edge of the image.")] = None,
    opd_step_nm: Annotated[
        float | None,
        Option(
            help="Path difference between samples.",
            rich_help_panel="The grid, in place of --resolution-nm",
        ),
    ] = None,
    opd_count: Annotated[
        int | None,
        Option(
            help="Mirror positions of a full scan.",
            rich_help_panel="The grid, in place of --resolution-nm",
        ),
    ] = None,
    bands: Annotated[
        int | None,
        Option(
            help="In place of --opd-count. 1 is a plain image, with no OPD.",
            rich_help_panel="The grid, in place of --resolution-nm",
        ),
    ] = None,
    wavelengths: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="The light's range, in nm.")
    ] = None,
    resolution_nm: Annotated[
        float | None, Option(help="With --wavelengths, in place of --opd-count.")
    ] = None,
    ratio: Annotated[
        float | None, Option(help="Share of a full scan (default 0.1, or 1 for an image).")
    ] = None,
    seed: Annotated[int, Option(help="Fixes the draw.")] = 0,
    density: Annotated[
        str | None,
        Option(help="paper (default) | designed | coherence | printed | uniform | per-opd"),
    ] = None,
    dyes: Annotated[
        list[str] | None, Option(help="designed: a known dye's name or file. Repeatable.")
    ] = None,
    after: Annotated[
        Path | None,
        Option(
            metavar="ACQ",
            help="Plan a further pass or frames from this scan.",
            rich_help_panel="Further passes and advice",
        ),
    ] = None,
    frames: Annotated[
        int | None,
        Option(
            help="With --after: plan this many frames of a movie, each of --ratio.",
            rich_help_panel=options.MOVIE,
        ),
    ] = None,
    stops: options.Stops = None,
    target_rsnr: Annotated[
        float | None,
        Option(
            help="Say how much light this takes, in place of --ratio.",
            rich_help_panel="Further passes and advice",
        ),
    ] = None,
    dose: Annotated[
        float | None,
        Option(
            help="Say which ratio best spends this many photons on the sample.",
            rich_help_panel="Further passes and advice",
        ),
    ] = None,
    snr: Annotated[
        float | None,
        Option(
            help="For that advice, in dB (default 20, or inf with --dose).",
            rich_help_panel="Further passes and advice",
        ),
    ] = None,
    patterns: Annotated[
        str | None,
        Option(
            help="hadamard (default) | binary | alternate | split",
            rich_help_panel="Masks and the stage",
        ),
    ] = None,
    detector: Annotated[
        str | None,
        Option(help="balanced (default) | single-port", rich_help_panel="Masks and the stage"),
    ] = None,
    order: options.Order = None,
    repeats: Annotated[bool, Option(help="Whether a slot may be drawn twice.")] = True,
    masks: Annotated[
        Path | None,
        Option(help="Their folder (default: OUTPUT-masks).", rich_help_panel="Masks and the stage"),
    ] = None,
    no_masks: Annotated[
        bool,
        Option(
            "--no-masks", help="Write no folder of masks.", rich_help_panel="Masks and the stage"
        ),
    ] = False,
    mask_scale: Annotated[
        int,
        Option(help="Mirrors along each edge of a pixel.", rich_help_panel="Masks and the stage"),
    ] = 1,
    canvas: Annotated[
        tuple[int, int] | None,
        Option(
            metavar="WIDTH HEIGHT",
            help="The DMD's size, in mirrors.",
            rich_help_panel="Masks and the stage",
        ),
    ] = None,
    offset: Annotated[
        tuple[int, int] | None,
        Option(
            metavar="LEFT TOP",
            help="On it (default: centred).",
            rich_help_panel="Masks and the stage",
        ),
    ] = None,
    packed: Annotated[
        Path | None,
        Option(help="Also write the masks as one .npy.", rich_help_panel="Masks and the stage"),
    ] = None,
    row_bytes: Annotated[
        int | None,
        Option(
            help="Pad each packed row to this many bytes (256 for a 1920 ViALUX).",
            rich_help_panel="Masks and the stage",
        ),
    ] = None,
    moves: Annotated[
        Path | None,
        Option(
            help="Also write each row's stage position and mask number (.csv).",
            rich_help_panel="Masks and the stage",
        ),
    ] = None,
    stage_zpd_um: Annotated[
        float,
        Option(help="The stage's position at OPD index 0.", rich_help_panel="Masks and the stage"),
    ] = 0.0,
    pattern_rate_hz: Annotated[
        float | None,
        Option(help="To estimate the duration.", rich_help_panel="Masks and the stage"),
    ] = None,
    settle_ms: Annotated[
        float,
        Option(help="The time of each move of the stage.", rich_help_panel="Masks and the stage"),
    ] = 0.0,
) -> None:
    """Write the schedule of an acquisition, and its masks."""
    given = locals()
    from ..core.atomic import check_output
    from ..dyes.spectra import spectra_of
    from ..formats.own.acquisitions import load_acquisition
    from ..formats.own.masks import (
        Masks,
        check_folder,
        check_packed,
        save_masks,
        save_moves,
        save_packed,
    )
    from ..formats.own.plans import check_plan_path, save_plan
    from ..planning.advice import more_light, ratio_for_dose, ratio_for_target
    from ..planning.dose import all_on_exposures
    from ..planning.frames import plan_frames
    from ..planning.next_pass import plan_after
    from ..sampling.densities import ratio_warnings
    from ..sampling.plans import aliasing_warnings, bands_for, grid_for, make_plan, usual_draw

    advises = target_rsnr is not None or dose is not None
    if output is None and not advises:
        raise InputError("give --output, or --target-rsnr or --dose for advice alone")
    for table in filter(None, (output, moves)):
        check_plan_path(check_output(table, after))
    if moves and output and moves.resolve() == output.resolve():
        raise InputError(f"--moves and --output both name {output}")
    if packed and check_output(packed, after).suffix != ".npy":
        raise InputError(f"cannot write {packed}: packed masks end in .npy")
    if row_bytes is not None and not packed:
        raise InputError("--row-bytes applies to --packed only")
    if snr is not None and not advises:
        raise InputError("--snr applies to --target-rsnr and --dose only")
    if frames is not None and (after is None or ratio is None or target_rsnr is not None):
        raise InputError("--frames needs --after KEY and --ratio, and takes no --target-rsnr")
    if stops is not None and frames is None:
        raise InputError("--stops applies to --frames only")
    warn(ratio_warnings([ratio]))
    if after is not None:
        for name in (name for name in _FIRST_PASS_ONLY if given[name] not in (None, [], ())):
            raise InputError(f"--{name.replace('_', '-')} does not go with --after")
        if not repeats or (ratio is None and target_rsnr is None):
            raise InputError("--after needs --ratio or --target-rsnr, and repeats")
        scan = load_acquisition(after)
        advice, calibrated = (None, None) if target_rsnr is None else more_light(scan, target_rsnr)
    else:
        if side is None:
            raise InputError("give --side, or --after")
        if dyes and density != "designed":
            raise InputError(f"--dyes applies to --density designed, not {density or 'paper'}")
        opd_step_nm, opd_count, span = grid_for(
            opd_step_nm, opd_count, wavelengths, resolution_nm, bands
        )
        bands, advice = bands_for(opd_count), None
        first: dict[str, Any] = {"opd_step_nm": opd_step_nm, "density": density or "paper"}
        first |= {"patterns": patterns or "hadamard", "detector": detector or "balanced"}
        first |= {"wavelengths_nm": span} if density == "designed" else {}
        first["spectra"] = spectra_of(dyes or None, bands, "real", opd_step_nm)
        if dose is not None:
            snr = math.inf if snr is None else snr
            advice = ratio_for_dose(opd_count, side, dose, target_rsnr, snr, dyes, span, **first)
        elif target_rsnr is not None:
            snr = 20.0 if snr is None else snr
            advice = ratio_for_target(opd_count, side, target_rsnr, snr, dyes, span, **first)
    if advice is not None:
        print(advice.text)
        ratio = advice.ratio if ratio is None else ratio
    if output is None or (advice and ratio is None):
        return

    if after is not None:
        assert ratio is not None
        if frames is None:
            plan = plan_after(scan, ratio, seed, order, calibrated)
        else:
            plan = plan_frames(scan, frames, ratio, stops=stops, seed=seed, order=order)
    else:
        assert side is not None
        assert opd_count is not None
        assert bands is not None
        ratio, may_repeat = usual_draw(opd_count, ratio, first["density"])
        plan = make_plan(
            side,
            opd_count,
            ratio=ratio,
            seed=seed,
            repeats=repeats and may_repeat,
            order=order or "paley",
            **first,
        )
        warn(aliasing_warnings(first["opd_step_nm"], span[0]))
        if density != "designed" and bands > 1:
            say("for a sample of a few dyes, --density designed gives a better cube for the light")
    seconds = None if pattern_rate_hz is None else plan.seconds(pattern_rate_hz, settle_ms)
    if frames and seconds:
        plan = replace(plan, interval_s=float(f"{seconds / frames:.6g}"))
    masks = None if no_masks else masks or output.with_name(f"{output.stem}-masks")
    if packed or masks:  # All is checked before anything is written.
        mirrors = Masks(plan, mask_scale, canvas, offset, row_bytes)
    if packed:
        check_packed(packed, mirrors)
    if masks:
        check_folder(masks, mirrors)
    if moves:
        save_moves(moves, plan, stage_zpd_um)
    if packed:
        save_packed(packed, mirrors)
    if masks:
        save_masks(masks, mirrors)
        say(f"wrote {len(mirrors):,} masks into {masks}")
    save_plan(output, plan)
    say(*(f"wrote {path}" for path in (output, moves, packed) if path))
    references = int(plan.reference.sum())
    apart = f", {plan.opd_step_nm:g} nm apart," if plan.opd_step_nm else ""
    grid = f"{plan.opd_count} OPD samples{apart} for {plan.bands} bands"
    print(grid if plan.bands > 1 else f"a plain image of {plan.side} x {plan.side} pixels")
    print(f"{len(plan.opd) - references:,} drawn readings and {references:,} references")
    print(f"light exposure: {plan.exposure:.2%} of a full scan")
    if dose is not None:
        photons = dose / all_on_exposures(plan)
        print(f"for the dose, set the light so that all-on counts {photons:.3g} photons at ZPD")
    if frames:
        visited = len(set(plan.opd[plan.frame == 1]))
        each = f"{len(plan.opd) / frames:,.0f} readings at {visited} stops"
        print(f"{frames:,} frames, each of {each}: {plan.exposure / frames:.3%} of a full scan")
        if seconds is None:
            say("--pattern-rate-hz and --settle-ms would give the time of a frame")
        else:
            print(f"time of a frame: {plan.interval_s:.3g} s")
    if seconds is not None:
        print(f"duration: about {seconds:,.1f} s")
