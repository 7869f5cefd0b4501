"""`spfti simulate`."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..core.atomic import check_output
from ..core.errors import InputError, LimitError, check_choice
from ..core.geometry import INTERFEROGRAMS, check_cube
from ..formats.cubes.image_stack import MAX_VALUES
from ..formats.cubes.resampled import Loaded, load_cube
from ..formats.cubes.writing import format_of
from ..formats.own.instruments import load_instrument
from ..formats.own.plans import load_plan
from ..formats.tables.writing import TABLE_SUFFIXES
from ..readings.raw import Setup
from ..sampling.densities import ratio_warnings
from ..simulation.defects import Defects
from ..simulation.movies import LIFE
from . import options
from .console import say, warn


def command(
    output: Annotated[
        Path, Option("--output", "-o", help="An acquisition (.npz), or a table of raw readings.")
    ],
    cube: Annotated[Path | None, Argument(help="By default a synthetic cube is drawn.")] = None,
    ratio: Annotated[float | None, Option(help="Share of a full scan (default 0.1).")] = None,
    snr: Annotated[float | None, Option(help="In dB (default 20, or inf with --photons).")] = None,
    seed: Annotated[int, Option(help="Fixes the cells, the slots and the noise.")] = 0,
    density: Annotated[
        str | None,
        Option(help="paper (default) | designed | coherence | printed | uniform | per-opd"),
    ] = None,
    interferogram: Annotated[str, Option(help="real | complex")] = "real",
    bands: Annotated[
        int | None, Option(help="Default: the cube's own, or 256.", rich_help_panel="The scene")
    ] = None,
    side: Annotated[
        int | None, Option(help="Default: the cube's own, or 64.", rich_help_panel="The scene")
    ] = None,
    opd_step_nm: Annotated[
        float | None, Option(help="Sets the band grid (default 81.4).", rich_help_panel="The scene")
    ] = None,
    dyes: Annotated[
        list[str] | None,
        Option(
            help="A dye's name or file, repeatable; or how many to draw.",
            rich_help_panel="The scene",
        ),
    ] = None,
    channel: Annotated[
        list[Path] | None,
        Option(help="One image for each dye, as CUBE.", rich_help_panel="The scene"),
    ] = None,
    truth: Annotated[
        Path | None,
        Option(
            help="Save the true cube here (default: OUTPUT-truth.npy, if new).",
            rich_help_panel="The scene",
        ),
    ] = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    wavelengths: options.Wavelengths = None,
    fit: options.Fit = "bin",
    plan: Annotated[
        Path | None, Option(help="Run this plan.", rich_help_panel=options.BENCH)
    ] = None,
    patterns: options.RawPatterns = None,
    detector: options.RawDetector = None,
    photons: options.Photons = None,
    defects: options.Defects = None,
    instrument: Annotated[
        Path | None,
        Option(
            help="Measure on this bench, from spfti check --save.", rich_help_panel=options.BENCH
        ),
    ] = None,
    order: options.Order = None,
    dark: Annotated[
        float, Option(help="Added to every reading.", rich_help_panel=options.BENCH)
    ] = 0.0,
    zpd: Annotated[
        float, Option(help="The index of zero path difference.", rich_help_panel=options.BENCH)
    ] = 0.0,
    bare: Annotated[
        bool, Option("--bare", help="The readings alone.", rich_help_panel=options.BENCH)
    ] = False,
    frames: Annotated[
        int | None,
        Option(
            help="This many frames after a key scan of --ratio (0.02).",
            rich_help_panel=options.MOVIE,
        ),
    ] = None,
    frame_ratio: options.FrameRatio = None,
    stops: options.Stops = None,
    crawl: options.Crawl = None,
    flashes: options.Flashes = None,
    bleaching: options.Bleaching = None,
) -> None:
    """Measure a cube, or a movie of living cells, with a simulated instrument."""
    life = {key: x for key, x in locals().items() if key in LIFE and x is not None}
    from ..simulation.bench import as_light
    from ..simulation.instrument import Bench
    from ..workflows.simulating import (
        Simulation,
        footage_of,
        made_cube,
        movie_file,
        save_true_movie,
        save_truth,
    )

    as_table = check_output(output, cube, plan, instrument).suffix.lower() in TABLE_SUFFIXES
    if not as_table and output.suffix.lower() != ".npz":
        raise InputError(f"cannot write {output}: it must end in .npz, {', '.join(TABLE_SUFFIXES)}")
    if truth is not None:
        format_of(check_output(truth, cube, output))
    warn(ratio_warnings([ratio]))
    check_choice("interferogram", interferogram, INTERFEROGRAMS)
    setup = Setup(
        bands=bands,
        side=side,
        patterns=patterns,
        detector=detector,
        opd_step_nm=opd_step_nm,
        order=order,
    )
    schedule = load_plan(plan) if plan else None
    if schedule is not None:
        if (ratio, density) != (None, None):
            raise InputError("--ratio and --density are fixed by the plan")
        setup = setup.following(schedule)
    fitted = load_instrument(instrument) if instrument else None
    if fitted is not None:
        setup = setup.following(fitted)
    if not abs(zpd) < 2**30:
        raise InputError(f"zpd must be an OPD index, not {zpd}")
    flaws = Defects.of(",".join(defects or ()))
    flaws = Defects.of(flaws.given() | {"zpd": flaws["zpd"] + zpd - round(zpd)})
    bench, index = Bench.of(setup.patterns, setup.detector, photons, flaws, fitted), round(zpd)
    is_raw = any([as_table, plan, patterns, detector, dark, zpd, bench.given()])
    if bare and math.isfinite(flaws["before_zpd"]):
        raise InputError("--bare needs a reading for every row of the plan, so no before-zpd")
    if (is_raw and interferogram != "real") or (bare and not (plan and as_table)):
        raise InputError("raw readings need a real interferogram, and --bare a --plan and a table")
    if cube is not None and (channel or dyes):
        raise InputError("give either CUBE, or --dyes with or without --channel")

    filmed = 0 if schedule is None or schedule.frame is None else int(schedule.frame[-1])
    if frames is None and ((life and not filmed) or (frame_ratio, stops) != (None, None)):
        raise InputError("the flags of a movie need --frames, or a --plan of frames")
    if filmed and not as_table:
        raise InputError("a plan of frames gives a table of readings; then import it with --after")
    if frames is not None and any([as_table, plan, instrument, order, zpd, dark, density]):
        raise InputError(
            "--frames writes a movie (.npz) with a designed key scan. For raw readings or another "
            "key scan, use plan --after KEY --frames N and then --plan"
        )
    if (frames or filmed) and (index or interferogram != "real"):
        raise InputError("a movie needs a real interferogram, and takes its ZPD from the key scan")

    recorded = movie_file(cube) if cube and (frames or filmed) else None
    if recorded is not None:
        scene = Loaded(check_cube(recorded[0]), setup.opd_step_nm, [])
    elif cube is None:
        scene = made_cube(channel, dyes, setup, interferogram, seed, fit)
    else:
        scene = load_cube(
            cube,
            bands=setup.bands,
            side=setup.side,
            interferogram=interferogram,
            opd_step_nm=setup.opd_step_nm,
            axes=axes,
            variable=variable,
            wavelengths_nm=wavelengths,
            fit=fit,
        )
    if photons is not None:
        lit, notes = as_light(scene.cube)
        scene = scene._replace(cube=lit, notes=scene.notes + notes)
    snr = (20.0 if photons is None else math.inf) if snr is None else snr
    run = Simulation(scene, bench, schedule, snr, seed, dark, bare, output)
    truth_file = truth or output.with_name(f"{output.stem}-truth.npy")
    if frames is not None or filmed:
        count, drawn = filmed if frames is None else frames, None if cube or channel else dyes or []
        cubes = footage_of(scene, recorded, drawn, count, seed, life)
        fits = (1 + count) * scene.cube.size <= MAX_VALUES
        if truth is not None and not fits:
            raise LimitError(f"the true cubes are past the limit of {MAX_VALUES:,} voxels")
        light = 0.02 if ratio is None else ratio, 0.001 if frame_ratio is None else frame_ratio
        run.write_movie(cubes, light, stops)
        say(*scene.notes, f"wrote {output}: {count:,} frames of shape {scene.cube.shape}")
        if truth is not None or (recorded is None and fits):
            save_true_movie(truth_file, scene, cubes)
            say(f"wrote {truth_file}: the true cubes, the key scan's first")
        return
    draw: dict[str, Any] = {"ratio": 0.1 if ratio is None else ratio, "density": density or "paper"}
    if density == "designed":
        draw["dyes"] = dyes if dyes and not dyes[0].isdecimal() else None
        draw["wavelengths_nm"] = wavelengths
    if is_raw:
        count = run.write_raw(setup.order or "paley", index, draw)
    else:
        count = run.write_ideal(interferogram, draw)
    say(*scene.notes, f"wrote {output}: {count:,} readings of a cube of shape {scene.cube.shape}")
    if cube is None or ((truth or scene.notes) and truth_file.resolve() != cube.resolve()):
        save_truth(truth_file, scene, interferogram)
        say(f"wrote {truth_file}: the true cube")
