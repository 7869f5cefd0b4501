"""`spfti reconstruct`."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..core.errors import InputError
from ..formats.atomic import check_output
from ..formats.cube_output import CUBE_FORMATS, format_of
from ..methods.options import Options
from ..methods.table import DEFAULT_METHOD, METHODS, check_options
from ..readings.raw import Setup
from ..tasks.conversions import Conversion, cubes_in_folder
from ..tasks.parallel import run_tasks
from . import options
from .console import SolveProgress, say, warn


def command(
    sources: Annotated[
        list[Path], Argument(metavar="ACQ...", help="Acquisitions, or tables of readings.")
    ],
    output: Annotated[
        Path,
        Option("--output", "-o", help="The cube (.npy .ome.tif .hdr .h5 .mat .png), or a folder."),
    ],
    method: Annotated[str, Option(help=" | ".join(METHODS))] = DEFAULT_METHOD,
    sigma: options.Sigma = None,
    calibrate: options.Calibrate = None,
    calibration: options.Calibration = None,
    as_json: Annotated[bool, Option("--json", help="Print the diagnostics as JSON.")] = False,
    weighting: Annotated[str | None, Option(help="bpdn: noise (default) | density")] = None,
    epsilon: Annotated[float | None, Option(help="bpdn: bound on the residual.")] = None,
    tolerance: Annotated[float | None, Option(help="bpdn: relative gap (default 1e-3).")] = None,
    max_iterations: Annotated[int | None, Option(help="bpdn: stop after this many.")] = None,
    max_seconds: Annotated[float | None, Option(help="Stop a BPDN solve after this.")] = None,
    nonnegative: Annotated[bool, Option("--nonnegative", help="bpdn: no voxel below 0.")] = False,
    wavelet: Annotated[str | None, Option(help="bpdn: haar (default), db2, sym4, ...")] = None,
    backend: Annotated[str | None, Option(help="Networks: onnx (default) | torch")] = None,
    checkpoint: Annotated[Path | None, Option(help="Networks: .onnx or .safetensors.")] = None,
    dyes: Annotated[
        list[str] | None, Option(help="lowrank: a known dye's name or file. Repeatable.")
    ] = None,
    device: Annotated[str | None, Option(help="Torch device (default cpu).")] = None,
    plan: options.PlanFile = None,
    bands: options.Bands = None,
    side: options.Side = None,
    interferogram: options.Interferogram = None,
    patterns: options.Patterns = None,
    detector: options.Detector = None,
    opd_step_nm: options.OpdStep = None,
    dark: options.Dark = None,
    zpd: options.Zpd = None,
    order: options.Order = None,
    wavelength_table: options.WavelengthTable = None,
    wedge_step_mm: options.WedgeStep = None,
    index_base: options.IndexBase = None,
    decimal: options.Decimal = None,
    cube_format: Annotated[
        str | None, Option("--format", help=f"Into a folder: {' | '.join(CUBE_FORMATS)}")
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Turn measurements into cubes."""
    given = locals() | {"nonnegative": nonnegative or None, "dyes": dyes or None, "progress": None}
    chosen = {field.name: given[field.name] for field in fields(Options) if field.name != "sigma"}
    check_options(method, chosen)
    setup, into_folder = Setup.among(given), len(sources) > 1 or cube_format is not None
    if scheduler is None:
        chosen["progress"] = SolveProgress()
    else:  # A worker runs in a folder of its own.
        sources, output = [source.absolute() for source in sources], output.absolute()
        plan, wavelength_table = (path and path.absolute() for path in (plan, wavelength_table))
        chosen["checkpoint"] = checkpoint and checkpoint.absolute()
        chosen["calibration"] = calibration and calibration.absolute()
        chosen["dyes"] = dyes and [Path(d).absolute() if Path(d).is_file() else d for d in dyes]
    outputs = cubes_in_folder(sources, output, cube_format or "npy") if into_folder else [output]
    for path in outputs:
        format_of(check_output(path, *sources, plan, wavelength_table, calibration))

    refused, conversion = 0, Conversion(method, chosen, setup, plan, wavelength_table)
    for (source, _), report in run_tasks(conversion, zip(sources, outputs, strict=True), scheduler):
        label = f"{source}: " if into_folder else ""
        if report.error is not None:
            if not into_folder:
                raise InputError(report.error)
            refused += 1
            say(f"error: {label}{report.error}")
            continue
        warn(label + message for message in report.summary["warnings"])
        say(*report.notes)
        if as_json:
            print(json.dumps(report.summary | ({"source": str(source)} if into_folder else {})))
    if refused:
        raise InputError(f"{refused} of {len(sources)} files were refused")
