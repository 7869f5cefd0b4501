"""`spfti export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .console import say


def command(
    checkpoint: Annotated[Path, Argument(help="A .safetensors file from spfti train.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The .onnx file (default: beside it).")
    ] = None,
) -> None:
    """Write a network as an ONNX graph, checked against torch."""
    from ..networks.export import export

    output = output or checkpoint.with_suffix(".onnx")
    agreement = export(checkpoint, output)
    say(f"wrote {output}: it agrees with torch to {agreement:.0f} dB or better")
