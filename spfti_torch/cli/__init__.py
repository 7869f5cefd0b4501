"""The `spfti` command. Each subcommand is one thin file, with a function named `command`."""

import io
import keyword
import signal
import sys
from collections.abc import Iterable
from importlib import import_module
from typing import Annotated

import typer

from ..core.errors import InputError
from ..core.threads import fit_threads_to_cores
from ..core.version import VERSION
from .console import guarded_terminal
from .help import GroupedHelp

# Each command, with the examples that end its help.
EXAMPLES = {
    "demo": ["demo -o spfti-demo"],
    "plan": [
        "plan -o plan.csv --side 32 --wavelengths 450 700 --resolution-nm 10 --density designed"
    ],
    "simulate": [
        "simulate -o scan.npz --density designed --ratio 0.02",
        "simulate --plan plan.csv -o readings.csv",
    ],
    "import": ["import readings.csv --plan plan.csv -o scan.npz"],
    "check": ["check scan.npz -o check.png --save bench.json"],
    "reconstruct": [
        "reconstruct scan.npz -o cube.h5 --dyes auto --figure result.png",
        "reconstruct scan.npz -o cube.npy --method bpdn --json",
    ],
    "measure": ["measure cube.h5 --regions cells.tif --ratio EGFP mCherry"],
    "watch": ["watch readings.csv --plan plan.csv --dyes auto"],
    "info": ["info scan.npz"],
    "dyes": ["dyes alexa"],
    "compare": ["compare -o report --method lowrank --method tv --ratio 0.01,0.05"],
    "theory": ["theory coherence -o theory"],
    "serve": ["serve --port 8000"],
    "train": ["train lowrank --from shipped --scans my-scans -o runs/adapted"],
    "export": ["export --plan plan.csv -o ista-for-plan.onnx"],
}


def make_app(names: Iterable[str] = EXAMPLES) -> typer.Typer:
    """Build the Typer app with only these commands, since each takes time to import."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    for name in names:
        module = import_module(f".{name}{'_' * keyword.iskeyword(name)}", __name__)
        # Click does not rewrap a paragraph that starts with a backspace.
        epilog = "\n".join(["\b", "For example:", *(f"  spfti {line}" for line in EXAMPLES[name])])
        app.command(name, cls=GroupedHelp, epilog=epilog)(module.command)
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"spfti {VERSION}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Hyperspectral cubes from single-pixel Fourier transform interferometry."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input prints one message on standard error and exits with status 1."""
    fit_threads_to_cores()
    for stream in (sys.stdout, sys.stderr):
        # Redirected output has the system's code page on Windows, which lacks many symbols.
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")
    # Unwind on SIGTERM as on Ctrl-C, so that partial files are removed.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with guarded_terminal():
            first = (sys.argv[1:] if arguments is None else arguments)[:1]
            make_app({*first} & EXAMPLES.keys() or EXAMPLES)(arguments, prog_name="spfti")
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
    except ModuleNotFoundError as error:
        print(
            f"error: this needs the package {error.name}, which is not installed", file=sys.stderr
        )
        sys.exit(1)
    except MemoryError:
        print("error: this machine has too little memory for a cube of this size", file=sys.stderr)
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
