"""`spfti compare`."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..core.errors import InputError
from ..core.geometry import reference_opd_step
from ..methods.table import METHODS
from ..sampling.densities import ratio_warnings
from ..tasks.counting import Count
from . import options
from .console import say, warn


def _listed(name: str, texts: list[str], kind: type = float) -> list[Any]:
    try:
        return [kind(part.strip()) for text in texts for part in text.split(",")]
    except ValueError:
        raise InputError(f"--{name} must be numbers, not {' '.join(texts)!r:.60}") from None


def command(
    output: Annotated[Path, Option("--output", "-o", help="The folder. A run in it is resumed.")],
    cubes: Annotated[list[Path] | None, Argument(help="True cubes (default: generated).")] = None,
    method: Annotated[
        list[str] | None,
        Option(help="Repeatable, as bpdn or bpdn:weighting=density,wavelet=db4 (default: all)."),
    ] = None,
    checkpoint: Annotated[list[Path] | None, Option(help="A network to add. Repeatable.")] = None,
    network: Annotated[
        str | None, Option(help="FILE.py:Class, for checkpoints of your own module.")
    ] = None,
    ratio: Annotated[list[str] | None, Option(help="Default 0.02,0.05,0.1,0.2.")] = None,
    snr: Annotated[
        list[str] | None, Option(help="In dB (default 20, or inf with --photons).")
    ] = None,
    density: Annotated[
        list[str] | None, Option(help="Default paper. Try designed,two-pass.")
    ] = None,
    trials: Annotated[int | None, Option(help="Acquisitions at each point (default 3).")] = None,
    seed: Annotated[int, Option(help="Trial t has this seed plus t.")] = 0,
    interferogram: Annotated[str, Option(help="real | complex")] = "real",
    target: Annotated[
        list[str] | None, Option(help="RSNRs to give the light for (default 15,20).")
    ] = None,
    fixed_exposure: Annotated[
        str | None, Option(help="The same light for every scan, with detector | shot noise.")
    ] = None,
    patterns: options.RawPatterns = None,
    detector: options.RawDetector = None,
    photons: options.Photons = None,
    defects: options.Defects = None,
    calibrate: options.Calibrate = None,
    paper: Annotated[bool, Option("--paper", help="Redo the paper's experiment.")] = False,
    quick: Annotated[bool, Option("--quick", help="With --paper: 4 ratios, 1 trial.")] = False,
    generated: Annotated[int | None, Option(min=1, help="Add this many generated cubes.")] = None,
    bands: Annotated[int | None, Option(help="Default: a cube's own, or 256.")] = None,
    side: Annotated[int | None, Option(help="Default: a cube's own, or 64.")] = None,
    opd_step_nm: Annotated[float | None, Option(help="Cube file: sets the band grid.")] = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    wavelengths: options.Wavelengths = None,
    dyes: Annotated[
        list[str] | None, Option(help="For density designed: a dye's name or file. Repeatable.")
    ] = None,
    fit: options.Fit = "bin",
    scheduler: options.Scheduler = None,
) -> None:
    """Score methods on the same simulated acquisitions, and write a report."""
    from ..comparison import paper as published
    from ..comparison.contenders import name_contenders
    from ..comparison.experiment import Experiment
    from ..comparison.summary import summarise
    from ..comparison.sweep import TARGETS, run_experiment
    from ..comparison.tables import measures_table
    from ..dyes.spectra import dye_spectra, entries_of
    from ..formats.cube_input import load_cube
    from ..simulation.bench import as_light
    from ..simulation.cubes import example_cube
    from ..simulation.instrument import Bench

    if quick and not paper:
        raise InputError("--quick applies to --paper only")
    grid = published.paper_grid(quick) if paper else {}
    grid |= {"ratios": _listed("ratio", ratio)} if ratio else {}
    grid |= {"snrs": _listed("snr", snr)} if snr else {}
    grid |= {"snrs": [math.inf]} if photons is not None and not snr else {}
    grid |= {"densities": _listed("density", density, str)} if density else {}
    grid |= {} if trials is None else {"trials": trials}
    warn(ratio_warnings(grid.get("ratios", ())))
    targets = _listed("target", target) if target else TARGETS
    names = [n for text in method or () for n in ([text] if ":" in text else text.split(","))]
    methods: Any = names or list(METHODS)
    if paper:
        methods = published.PAPER_METHODS | {name: name for name in methods}

    truths: dict[str, Any] = {}
    views: dict[str, Any] = {}
    known: dict[str, Any] = {}
    steps: dict[str, float | None] = {}
    for path in cubes or ():
        loaded = load_cube(
            path,
            bands=bands,
            side=side,
            interferogram=interferogram,
            opd_step_nm=opd_step_nm,
            axes=axes,
            variable=variable,
            wavelengths_nm=wavelengths,
            fit=fit,
        )
        if photons is not None:
            lit, notes = as_light(loaded.cube)
            loaded = loaded._replace(cube=lit, notes=loaded.notes + notes)
        say(*(f"{path}: {note}" for note in loaded.notes))
        truths[name := str(path) if path.stem in truths else path.stem] = loaded.cube
        steps[name] = loaded.opd_step_nm
        if {"designed", "two-pass"} & {*grid.get("densities", ())}:
            known[name] = {"opd_step_nm": loaded.opd_step_nm, "wavelengths_nm": wavelengths}
    for index in range(generated or (0 if cubes else 1)):
        name = f"generated cells {index + 1}"
        truths[name] = example_cube(
            256 if bands is None else bands, 64 if side is None else side, index
        )
        steps[name] = reference_opd_step(interferogram)
        views |= {name: published.paper_view(truths[name])} if paper else {}

    if dyes:
        if "designed" not in grid.get("densities", ()):
            raise InputError("--dyes applies to --density designed")
        # A worker runs in a folder of its own.
        listed = tuple(
            str(Path(d).absolute()) if Path(d).is_file() else d for d in entries_of(dyes)
        )
        for name, cube in truths.items():
            dye_spectra(listed, len(cube), interferogram, steps[name])
            known[name] = known.get(name, {}) | {"dyes": listed}

    experiment = Experiment(
        cubes=truths,
        methods=name_contenders(methods, checkpoint or (), calibrate or "auto", network),
        bench=Bench.of(patterns, detector, photons, ",".join(defects or ())),
        seed=seed,
        interferogram=interferogram,
        fixed_exposure=fixed_exposure,
        views=views,
        known=known,
        steps_nm=steps,
        **grid,
    )
    outcomes = run_experiment(experiment, output, targets, scheduler, Count("cases"), paper)
    curves = summarise(outcomes)
    print(
        (published.paper_table if paper and len(truths) == 1 else measures_table)(curves).markdown()
    )
    say(f"wrote {output / 'report.html'}, with results.csv, summary.csv and figures beside it")
    if all(outcome.status == "failed" for outcome in outcomes):
        raise InputError(f"every case failed; the first because {outcomes[0].message}")
