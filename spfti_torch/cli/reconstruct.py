"""`spfti reconstruct`."""

import json
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from ..formats.acquisitions import load_acquisition
from ..formats.atomic import atomic_path, check_output
from ..methods import DEFAULT_METHOD, METHODS, prepare
from .console import SolveProgress, say, warn


def command(
    source: Annotated[Path, Argument(metavar="ACQ", help="An acquisition.")],
    output: Annotated[Path, Option("--output", "-o", help="The cube to write.")],
    method: Annotated[str, Option(help=" | ".join(METHODS))] = DEFAULT_METHOD,
    sigma: Annotated[float | None, Option(help="Noise level, in place of the file's.")] = None,
    weighting: Annotated[str | None, Option(help="bpdn: noise (default) | density")] = None,
    epsilon: Annotated[float | None, Option(help="bpdn: bound on the residual.")] = None,
    tolerance: Annotated[float | None, Option(help="bpdn: relative gap (default 1e-3).")] = None,
    max_iterations: Annotated[int | None, Option(help="bpdn: stop after this many.")] = None,
    max_seconds: Annotated[float | None, Option(help="Stop a BPDN solve after this.")] = None,
    nonnegative: Annotated[bool, Option("--nonnegative", help="bpdn: no voxel below 0.")] = False,
    wavelet: Annotated[str | None, Option(help="bpdn: haar (default), db2, sym4, ...")] = None,
    backend: Annotated[str | None, Option(help="Networks: onnx (default) | torch")] = None,
    checkpoint: Annotated[Path | None, Option(help="Networks: .onnx or .safetensors.")] = None,
    dyes: Annotated[list[str] | None, Option(help="lowrank: a known dye. Repeatable.")] = None,
    device: Annotated[str | None, Option(help="Torch device (default cpu).")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the diagnostics as JSON.")] = False,
) -> None:
    """Turn an acquisition into a cube."""
    check_output(output)
    acquisition = load_acquisition(source)
    result = prepare(
        method,
        sigma=sigma,
        weighting=weighting,
        epsilon=epsilon,
        tolerance=tolerance,
        max_iterations=max_iterations,
        max_seconds=max_seconds,
        nonnegative=nonnegative or None,
        wavelet=wavelet,
        backend=backend,
        checkpoint=checkpoint,
        dyes=dyes or None,
        device=device,
        progress=SolveProgress(),
    )(acquisition)
    with atomic_path(output) as partial, partial.open("wb") as stream:
        np.save(stream, result.cube)
    warn(result.warnings)
    say(f"wrote {output}: {method} in {result.seconds:.2f} s")
    if as_json:
        print(json.dumps(result.summary()))
