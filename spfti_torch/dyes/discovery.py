"""The dyes of a cube: separate its components blindly, match the named ones, and count the rest."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy

from ..core.arrays import Array
from .request import MOST_FOUND, Request
from .separation import Separated, degrees, separate, unit

# A found spectrum is taken for a named dye within this many degrees.
_MATCH = 30.0
# A dye whose spectrum shifts across the field gives two components that are alike in both spectrum
# and map. Two are one dye if their spectra are within this angle, and the product of the two
# angles' sines is below this. A higher figure would merge real dyes that are close.
_ALIKE, _LEAST_DISTINCT = 35.0, 0.32
# A component that is this far from any emission line, and fainter than the cube's error, is noise.
_NO_LINE = 20.0
# A real sample has spectral clutter, or grain. Its strongest components reach this share of it.
_ABOVE_GRAIN = 0.5
_MOST_PIXELS = 2**14


@dataclass(frozen=True, eq=False)
class Component:
    """One dye of a cube, with a `spectrum` of unit length.

    Attributes:
        name: The name that it was asked for by, if any.
        source: `given`, `catalogue`, `refined` (from the catalogue's) or `found`.
        line: The emission line that was fitted to it, or else the spectrum.
        rival: The spectrum, moved one standard error towards the other line model's fit.
        seen: Whether the cube has a component of its own for it.
        parts: How many indistinguishable components were merged into it.
    """

    name: str | None
    source: str
    spectrum: Array
    line: Array
    rival: Array
    seen: bool = True
    parts: int = 1


def as_given(request: Request, name: str) -> Component:
    """The component of a named dye with its spectrum as requested, not fitted to the cube."""
    spectrum = unit(request.known[name])
    source = "catalogue" if name in request.approximate else "given"
    return Component(name, source, spectrum, spectrum, spectrum, seen=False)


def discover(
    cube: Array,
    request: Request,
    rank: int,
    error: float,
    grain: float,
    vibration: float | None = None,
) -> tuple[list[Component], int]:
    """Return the cube's dyes, and the number of its components that stand out from its grain.

    The named dyes come first, in their order, and then all others by ascending wavelength.

    Args:
        rank: How many components stand out from the readings' noise.
        error, grain: The cube's squared error, and what the sample holds beyond `rank` components,
            as shares of its energy.
        vibration: How many bands a dye's shoulder lies from its peak, if lines may have one.
    """
    pixels = cube.reshape(len(cube), -1)
    pixels = pixels[:, :: pixels.shape[1] // _MOST_PIXELS | 1].astype(np.float64)
    energy, axes = np.linalg.eigh(pixels @ pixels.T)
    total, energy, axes = float(energy.sum()), energy[::-1], axes.T[::-1]
    while rank > 1 and energy[rank - 1] < _ABOVE_GRAIN * grain * total:
        rank, grain = rank - 1, grain + energy[rank - 1] / total
    found, scores = _matched(
        axes[: min(rank, max(MOST_FOUND, len(request.known)))], pixels, request, vibration
    )
    wanted = sum(dye.name is not None for dye in found) + (request.unknown or 0)
    if wanted > len(found):
        found, scores = _matched(axes[:wanted], pixels, request, vibration)
    found = _counted(found, scores, request.unknown or None, error * total)
    named = {dye.name: dye for dye in found}
    others = sorted((d for d in found if d.name is None), key=lambda d: -np.argmax(d.spectrum))
    return [named.get(name) or as_given(request, name) for name in request.known] + others, rank


def _matched(
    basis: Array, pixels: Array, request: Request, vibration: float | None
) -> tuple[list[Component], Array]:
    """Separate one component for each row of `basis`, match the named dyes, and give the maps."""
    scores, none = basis @ pixels, np.empty((0, len(pixels)))
    names = []
    if request.known:
        blind = separate(basis, scores, none, none).spectra
        angles = degrees(np.array([*request.known.values()]), blind)
        rows, cols = scipy.optimize.linear_sum_assignment(np.minimum(angles, _MATCH))
        names = [[*request.known][row] for row in rows[angles[rows, cols] < _MATCH]]
        names.sort(key=lambda name: name in request.approximate)
    exact = sum(name not in request.approximate for name in names)
    known = np.vstack([none, *(request.known[name] for name in names)])
    result = separate(basis, scores, known[:exact], known[exact:], vibration)
    maps = np.linalg.pinv(basis @ result.spectra.T, 1e-6) @ scores
    return _components(result, names, request), maps


def _components(result: Separated, names: list[str], request: Request) -> list[Component]:
    sources = ["refined" if name in request.approximate else "given" for name in names]
    rest = len(result.spectra) - len(names)
    fields = [*names, *[None] * rest], sources + ["found"] * rest, *result
    return [Component(*each) for each in zip(*fields, strict=True)]


def _counted(
    dyes: list[Component], maps: Array, unknown: int | None, error: float
) -> list[Component]:
    """Drop noise and merge alike components. With `unknown`, stop at that many unnamed ones."""
    while len(dyes) > 1 and (free := [n for n, dye in enumerate(dyes) if dye.name is None]):
        if unknown is not None and len(free) <= unknown:
            break
        light = np.sum(maps**2, axis=1)
        faintest = min(free, key=lambda n: light[n])
        pairs = [pair for pair in combinations(range(len(dyes)), 2) if pair[1] in free]
        distinct, keep, gone = min((_distinction(dyes, maps, *pair), *pair) for pair in pairs)
        off_line = degrees(dyes[faintest].spectrum, dyes[faintest].line) > _NO_LINE
        if distinct < _LEAST_DISTINCT:
            dyes[keep], maps[keep] = _merged(dyes[keep], dyes[gone], maps[[keep, gone]])
        elif unknown is not None or (off_line and light[faintest] < error):
            gone = faintest
        else:
            break
        dyes, maps = dyes[:gone] + dyes[gone + 1 :], np.delete(maps, gone, axis=0)
    return dyes


def _distinction(dyes: list[Component], maps: Array, first: int, second: int) -> float:
    """The product of the sines of the spectra's angle, and of the maps' angle."""
    apart = float(degrees(dyes[first].spectrum, dyes[second].spectrum))
    if apart > _ALIKE:
        return 1.0
    return float(np.sin(np.radians(apart)) * np.sin(np.radians(degrees(maps[first], maps[second]))))


def _merged(first: Component, second: Component, maps: Array) -> tuple[Component, Array]:
    """Merge two components: add the maps, and average the spectra by light unless one is given."""
    first, image = replace(first, parts=first.parts + second.parts), maps.sum(axis=0)
    if first.source == "given":
        return first, image
    shares = maps @ image
    spectrum = unit(np.maximum(shares @ [first.spectrum, second.spectrum], 0))
    line = unit(shares @ [first.line, second.line])
    return replace(first, spectrum=spectrum, line=line, rival=spectrum), image
