"""The arrays and metadata to write for one result or a series, whatever the file format."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, check_choice, check_positive
from ...core.result import frame_of
from ...core.settings import setting
from ...display.colours import dye_colours
from ...reconstruction import Reconstruction
from ..spool import Spool, whole
from .provenance import origin

# The heading of the command line's help.
OUTPUT = "What is written"
# Each choice of `content`, with the field of the result that it writes.
CONTENTS = {
    "cube": "cube",
    "errors": "error_map",
    "dyes": "abundances",
    "dye-errors": "abundance_errors",
}
# A cube's shape and wavelengths.
Grid = tuple[tuple[int, ...], Array]
# Outside this range float32 would lose a cube's largest values, or all its digits.
_SINGLE_RANGE = (1e-30, 1e38)
# A TIFF stores its pixels per centimetre as a fraction of two 32-bit numbers.
_PIXEL_RANGE = (1e-5, 1e9)


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """Options for writing results. See `save_cube`."""

    wavelengths_nm: tuple[float, float] | None = None
    pixel_size_um: float | None = setting(
        "A pixel's size in the sample.", OUTPUT, "Pixel size (µm)"
    )
    float32: bool = setting("Write single precision, as plain ImageJ needs.", OUTPUT, default=False)

    def __post_init__(self) -> None:
        if self.pixel_size_um is not None:
            check_positive("pixel_size_um", self.pixel_size_um)
            if not _PIXEL_RANGE[0] <= self.pixel_size_um <= _PIXEL_RANGE[1]:
                raise InputError(
                    f"pixel_size_um is in micrometres, and must be from {_PIXEL_RANGE[0]:g} to "
                    f"{_PIXEL_RANGE[1]:g}, not {self.pixel_size_um:g}"
                )
        if (ends := self.wavelengths_nm) is not None:
            if np.shape(ends) != (2,):
                raise InputError(f"wavelengths must be the two ends of a range, not {ends!s:.60}")
            for end in ends:
                check_positive("wavelengths", end)

    def bands(self, centres: Array | None) -> Array | slice:
        """The index of the bands to write: all, or those in range, by ascending wavelength."""
        if self.wavelengths_nm is None:
            return slice(None)
        if centres is None:
            raise InputError("wavelengths cannot be chosen: with no OPD step the bands have none")
        low, high = sorted(self.wavelengths_nm)
        order = np.argsort(centres)
        if not len(kept := order[(centres[order] >= low) & (centres[order] <= high)]):
            nearest = centres[np.argmin(np.abs(centres - (low + high) / 2))]
            raise InputError(
                f"wavelengths: no band lies from {low:g} to {high:g} nm; the nearest is at "
                f"{nearest:.0f} nm"
            )
        return kept


@dataclass(frozen=True, eq=False)
class Stored:
    """The images and metadata of one output file.

    `images` is `(channels, rows, cols)`, with a leading axis of frames for a series.

    Attributes:
        wavelengths_nm: Each channel's wavelength: a band's centre, or a dye's peak.
        names: The dyes' names.
        colours: Each channel's RGB colour, if the channels are dyes.
        more: Further arrays, for the formats that can hold them.
    """

    images: Array | Spool
    wavelengths_nm: Array | None
    method: str
    about: dict[str, Any]
    pixel_size_um: float | None
    names: list[str] = field(default_factory=list)
    colours: Array | None = None
    more: Mapping[str, Array | Spool] = field(default_factory=dict)

    @property
    def text(self) -> str:
        return json.dumps(self.about)


def store(
    results: Reconstruction | Sequence[Reconstruction],
    shaping: OutputOptions,
    content: str = "cube",
) -> Stored:
    """Gather the arrays and metadata that a file of this `content` holds. Nothing is written."""
    check_choice("content", content, CONTENTS)
    if isinstance(results, Reconstruction) and results.cube.ndim == 4:
        count = len(results.cube)
        each = [frame_arrays(frame_of(results, n), shaping, content) for n in range(count)]
        arrays = {key: np.stack([frame[key] for frame in each]) for key in each[0]}
        return store_frames(frame_of(results, 0), arrays, shaping, content)
    series = not isinstance(results, Reconstruction)
    frames = _checked([results] if isinstance(results, Reconstruction) else results)
    first = frames[0]
    kept = shaping.bands(first.wavelengths_nm)
    each = [_arrays(frame, kept, content) for frame in frames]
    shared = [key for key in each[0] if all(key in arrays for arrays in each)]
    more = {key: np.stack([a[key] for a in each]) if series else each[0][key] for key in shared}
    if content.startswith("dye") and first.diagnostics.get("dyes") == []:  # None was found.
        none = (len(frames), 0) if series else (0,)
        more["spectra"] = np.empty((*none, len(first.cube)), "f4")[..., kept]
        more["abundances"] = more["abundance_errors"] = np.empty(none + first.cube.shape[1:], "f4")
    if shaping.float32 or content.startswith("dye"):
        more = {key: _single(array, shaping.float32) for key, array in more.items()}
    centres = None if first.wavelengths_nm is None else first.wavelengths_nm[kept]
    if CONTENTS[content] not in more:
        option = "error_map" if content == "errors" else "dyes"
        raise InputError(f"this result has no {content} to write; reconstruct it with {option}")

    about: dict[str, Any] = {"frames": [f.summary() for f in frames]} if series else first.summary()
    layout: dict[str, Any] = {} if content == "cube" else {"content": content}
    if not isinstance(kept, slice) and not content.startswith("dye"):
        layout["bands"] = [int(kept[0]), int(kept[-1])]
    about = origin(2 if layout or series else 1) | layout | about
    if shaping.pixel_size_um is not None:
        about["pixel_size_um"] = shaping.pixel_size_um
    images, common = more.pop(CONTENTS[content]), (first.method, about, shaping.pixel_size_um)
    if not content.startswith("dye"):
        return Stored(
            images, centres, *common, [*first.abundances], None, more if content == "cube" else {}
        )
    peaks = [dye["peak_nm"] for dye in first.diagnostics.get("dyes", ())]
    known = np.array(peaks) if len(peaks) == len(first.abundances) and all(peaks) else None
    more = {key: more[key] for key in ("spectra", "abundance_errors") if key in more}
    more |= {} if centres is None else {"wavelengths_nm": centres}
    return Stored(images, known, *common, [*first.abundances], dye_colours(first), more)


def frame_arrays(
    result: Reconstruction, shaping: OutputOptions, content: str = "cube"
) -> dict[str, Array]:
    """The arrays to write for one frame of a movie, by the name of the result's field."""
    arrays = _arrays(result, shaping.bands(result.wavelengths_nm), content)
    return {key: _single(array, shaping.float32) for key, array in arrays.items()}


def store_frames(
    first: Reconstruction, arrays: Mapping[str, Array | Spool], shaping: OutputOptions, content: str
) -> Stored:
    """`store` for a movie, from the stacked `frame_arrays`. All frames get the first's spectra."""
    one = store(first, shaping, content)
    images, more = arrays[CONTENTS[content]], {k: arrays.get(k, x) for k, x in one.more.items()}
    if "spectra" in more:
        spectra = whole(one.more["spectra"])
        more["spectra"] = np.broadcast_to(spectra, (images.shape[0], *spectra.shape))
    return replace(one, images=images, about=one.about | origin(2), more=more)


def grid_of(result: Reconstruction) -> Grid:
    return result.cube.shape, np.nan_to_num(np.asarray(result.wavelengths_nm, float))


def check_same_grid(number: int, grid: Grid, first: Grid) -> None:
    if grid[0] != first[0] or not np.allclose(grid[1], first[1]):
        raise InputError(f"scan {number} of the series has other bands or pixels than the first")


def _checked(results: Any) -> list[Reconstruction]:
    frames = list(results) if isinstance(results, Sequence) else []
    if not frames or not all(isinstance(frame, Reconstruction) for frame in frames):
        raise InputError("give a Reconstruction to write, or a list of them for a time stack")
    first = frames[0]
    for number, frame in enumerate(frames[1:], 2):
        check_same_grid(number, grid_of(frame), grid_of(first))
        if [*frame.abundances] != [*first.abundances]:
            raise InputError(
                f"scan {number} of the series has other dyes than the first; give the first "
                "result's spectra as the dyes of the others"
            )
    return frames


def _arrays(result: Reconstruction, kept: Array | slice, content: str) -> dict[str, Array]:
    """The result's arrays for the `kept` bands, with its dyes stacked. A dye file gets no cubes."""
    cubes = (
        {} if content.startswith("dye") else {"cube": result.cube, "error_map": result.error_map}
    )
    arrays = {key: cube[kept] for key, cube in cubes.items() if cube is not None}
    for key in ("abundances", "abundance_errors", "spectra"):
        if by_name := getattr(result, key):
            stacked = np.stack([*by_name.values()])
            arrays[key] = stacked[:, kept] if key == "spectra" else stacked
    return arrays


def _single(array: Array, must: bool) -> Array:
    if array.dtype == np.float32:
        return array
    size = np.max(np.abs(array), where=np.isfinite(array), initial=0)
    if size == 0 or _SINGLE_RANGE[0] < size < _SINGLE_RANGE[1]:
        return array.astype(np.float32)
    if must:
        raise InputError(f"float32 cannot hold values of {size:.0e}; change the readings' unit")
    return array
