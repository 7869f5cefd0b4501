"""`spfti compare`."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..core.errors import InputError
from ..core.geometry import reference_opd_step
from ..display.progress import Count
from ..methods.table import USUAL_METHODS
from ..sampling.densities import ratio_warnings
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
        Option(help="Repeatable, as bpdn or bpdn:weighting=density,wavelet=db4."),
    ] = None,
    checkpoint: Annotated[
        list[Path] | None,
        Option(help="A network to add. Repeatable.", rich_help_panel="Your own networks"),
    ] = None,
    network: Annotated[
        str | None,
        Option(
            help="FILE.py:Class, for checkpoints of your own module.",
            rich_help_panel="Your own networks",
        ),
    ] = None,
    ratio: Annotated[
        list[str] | None, Option(help="Default 0.02,0.05,0.1,0.2, or 0.001,0.005 for each frame.")
    ] = None,
    snr: Annotated[
        list[str] | None, Option(help="In dB (default 20, or inf with --photons or --dose).")
    ] = None,
    density: Annotated[
        list[str] | None,
        Option(help="Default paper, or designed for frames. Try designed,two-pass,full."),
    ] = None,
    trials: Annotated[int | None, Option(help="Acquisitions at each point (default 3).")] = None,
    seed: Annotated[int, Option(help="Trial t has this seed plus t.")] = 0,
    interferogram: Annotated[str, Option(help="real | complex")] = "real",
    target: Annotated[
        list[str] | None,
        Option(help="RSNRs to give the light for (default 15,20).", rich_help_panel="Light"),
    ] = None,
    fixed_exposure: Annotated[
        str | None,
        Option(
            help="The same light for every scan, with detector | shot noise.",
            rich_help_panel="Light",
        ),
    ] = None,
    dose: Annotated[
        float | None,
        Option(
            help="The photons on the sample in every scan. Adds a full scan.",
            rich_help_panel="Light",
        ),
    ] = None,
    frames: Annotated[
        int | None,
        Option(
            help="This many frames, pooled after a key scan and alone.",
            rich_help_panel=options.MOVIE,
        ),
    ] = None,
    key_ratio: Annotated[
        float | None, Option(help="The key scan's light (0.02).", rich_help_panel=options.MOVIE)
    ] = None,
    stops: options.Stops = None,
    crawl: options.Crawl = None,
    flashes: options.Flashes = None,
    bleaching: options.Bleaching = None,
    patterns: options.RawPatterns = None,
    detector: options.RawDetector = None,
    photons: options.Photons = None,
    defects: options.Defects = None,
    calibrate: options.Calibrate = None,
    paper: Annotated[
        bool, Option("--paper", help="Redo the paper's experiment.", rich_help_panel="The paper")
    ] = False,
    quick: Annotated[
        bool,
        Option("--quick", help="With --paper: 4 ratios, 1 trial.", rich_help_panel="The paper"),
    ] = False,
    generated: Annotated[int | None, Option(min=1, help="Add this many generated cubes.")] = None,
    bands: Annotated[
        int | None, Option(help="Default: a cube's own, or 256.", rich_help_panel=options.CUBE)
    ] = None,
    side: Annotated[
        int | None, Option(help="Default: a cube's own, or 64.", rich_help_panel=options.CUBE)
    ] = None,
    opd_step_nm: Annotated[
        float | None, Option(help="Sets the band grid.", rich_help_panel=options.CUBE)
    ] = None,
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
    from ..comparison.filming import Filming
    from ..comparison.summary import summarise
    from ..comparison.sweep import TARGETS, run_experiment
    from ..comparison.tables import measures_table
    from ..dyes.spectra import dye_spectra, entries_of
    from ..formats.cubes.resampled import Loaded, load_cube
    from ..simulation.bench import as_light
    from ..simulation.cubes import example_cube, example_layers
    from ..simulation.instrument import Bench
    from ..workflows.simulating import movie_file

    if quick and not paper:
        raise InputError("--quick applies to --paper only")
    life = {"crawl": crawl, "flashes": flashes, "bleaching": bleaching}
    filming = Filming.of(frames, key_ratio=key_ratio, stops=stops, **life)
    counted = photons is not None or dose is not None
    grid = published.paper_grid(quick) if paper else {}
    grid |= {"ratios": (0.001, 0.005), "densities": ["designed"]} if filming else {}
    grid |= {"ratios": _listed("ratio", ratio)} if ratio else {}
    grid |= {"snrs": _listed("snr", snr)} if snr else {}
    grid |= {"snrs": [math.inf]} if counted and not snr else {}
    grid |= {"densities": _listed("density", density, str)} if density else {}
    grid |= {} if trials is None else {"trials": trials}
    if paper and (filming or dose is not None or "full" in grid.get("densities", ())):
        raise InputError("--paper does not go with --frames, --dose or the density full")
    warn(ratio_warnings([*grid.get("ratios", ()), key_ratio]))
    targets = _listed("target", target) if target else TARGETS
    names = [n for text in method or () for n in ([text] if ":" in text else text.split(","))]
    methods: Any = names or list(USUAL_METHODS)
    if paper:
        methods = published.PAPER_METHODS | {name: name for name in methods}

    truths: dict[str, Any] = {}
    views: dict[str, Any] = {}
    known: dict[str, Any] = {}
    steps: dict[str, float | None] = {}
    layers: dict[str, Any] = {}
    for path in cubes or ():
        if (movie := movie_file(path) if filming else None) is not None:
            resized = bands not in (None, movie.shape[1]) or side not in (None, movie.shape[2])
            if resized or axes or variable or wavelengths:
                raise InputError(
                    f"{path} is a movie, which is taken as it is: (1 + frames, bands, side, side) "
                    f"= {movie.shape}. Drop --bands, --side, --axes, --variable and --wavelengths"
                )
        loaded = (
            Loaded(movie, opd_step_nm, [])
            if movie is not None
            else load_cube(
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
        )
        if counted:
            lit, notes = as_light(loaded.cube)
            loaded = loaded._replace(cube=lit, notes=loaded.notes + notes)
        say(*(f"{path}: {note}" for note in loaded.notes))
        truths[name := str(path) if path.stem in truths else path.stem] = loaded.cube
        steps[name] = loaded.opd_step_nm
        if filming or {"designed", "two-pass"} & {*grid.get("densities", ())}:
            known[name] = {"opd_step_nm": loaded.opd_step_nm, "wavelengths_nm": wavelengths}
    for index in range(generated or (0 if cubes else 1)):
        name = f"generated cells {index + 1}"
        size = (256 if bands is None else bands, 64 if side is None else side)
        truths[name] = example_cube(*size, index)
        layers |= {name: example_layers(*size, index)} if filming else {}
        steps[name] = reference_opd_step(interferogram)
        views |= {name: published.paper_view(truths[name])} if paper else {}

    if dyes:
        if not filming and "designed" not in grid.get("densities", ()):
            raise InputError("--dyes applies to --density designed")
        # Dask workers have their own working directory, so paths must be absolute.
        listed = tuple(
            str(Path(d).absolute()) if Path(d).is_file() else d for d in entries_of(dyes)
        )
        for name, cube in truths.items():
            dye_spectra(listed, cube.shape[-3], interferogram, steps[name])
            known[name] = known.get(name, {}) | {"dyes": listed}

    experiment = Experiment(
        cubes=truths,
        methods=name_contenders(methods, checkpoint or (), calibrate or "auto", network),
        bench=Bench.of(patterns, detector, photons, ",".join(defects or ())),
        seed=seed,
        interferogram=interferogram,
        fixed_exposure=fixed_exposure,
        dose=dose,
        filming=filming,
        calibrate=calibrate or "auto",
        layers=layers,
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
