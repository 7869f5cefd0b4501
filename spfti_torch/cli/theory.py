"""`spfti theory`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..core.errors import InputError, check_choice
from ..display.progress import Count
from .console import say

# Each study's default (bands, side). The simulations are small, as they run BPDN hundreds of times.
_SIZES = {"coherence": (256, 64), "error-bound": (32, 16), "recovery": (32, 16)}


def command(
    study: Annotated[str, Argument(help=" | ".join(_SIZES))],
    output: Annotated[Path, Option("--output", "-o", help="The folder to write.")],
    bands: Annotated[int | None, Option(help="Default 256 for coherence, else 32.")] = None,
    side: Annotated[int | None, Option(help="Default 64 for coherence, else 16.")] = None,
    interferogram: Annotated[str, Option(help="real | complex")] = "real",
    wavelet: Annotated[
        list[str] | None, Option(help="coherence: repeatable (default haar, db2, db4, db8).")
    ] = None,
    trials: Annotated[int, Option(help="Simulations at each point.")] = 10,
    seed: Annotated[int, Option(help="Trial t has this seed plus t.")] = 0,
) -> None:
    """Compute the paper's local coherence, or check its error bound or sample complexity."""
    check_choice("study", study, _SIZES)
    if wavelet and study != "coherence":
        raise InputError(f"--wavelet does not apply to {study}; it is for coherence")
    from ..theory.studies import STUDIES, WAVELETS, Setup, save_study

    setup = Setup(
        bands=_SIZES[study][0] if bands is None else bands,
        side=_SIZES[study][1] if side is None else side,
        interferogram=interferogram,
        wavelets=wavelet or WAVELETS,
        trials=trials,
        seed=seed,
        progress=Count("simulations"),
    )
    output.mkdir(parents=True, exist_ok=True)
    findings = STUDIES[study](setup)
    save_study(findings, output / study)
    print(findings.table.markdown())
    say(f"wrote {output / study}.csv, .pdf, .svg and .png")
