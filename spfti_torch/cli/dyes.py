"""`spfti dyes`."""

from typing import Annotated

from typer import Argument

from .console import say


def command(
    name: Annotated[str | None, Argument(help="List only the dyes with a name like this.")] = None,
) -> None:
    """List the dyes that --dyes knows by name."""
    from ..dyes.catalogue import CREDIT, catalogue, named_dye, near_names, peak_and_halves

    names = near_names(name) if name else None
    dyes = [named_dye(n) for n in names or [name]] if name else [*catalogue().values()]
    print(f"{'name':<24}{'peak (nm)':>10}{'half height (nm)':>19}  spectrum")
    for dye in sorted(dyes, key=lambda dye: (peak_and_halves(dye)[0], dye.name.casefold())):
        peak, low, high = peak_and_halves(dye)
        kind = "approximate" if dye.approximate else "measured"
        print(f"{dye.name:<24}{peak:>10.0f}{f'{low:.0f} to {high:.0f}':>19}  {kind}")
    say(CREDIT)
