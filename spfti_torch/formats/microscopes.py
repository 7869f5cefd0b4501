"""Lambda stacks as Zeiss, Leica and Nikon microscopes save them, through optional readers."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import fromstring

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from .npz import reading
from .spectral_axis import as_nanometres
from .stack import Stack, check_size, image_number


def _check(path: Path, sizes: Mapping[str, int], bands: str) -> None:
    check_size(path, tuple(sizes.values()))
    if more := [f"{n} of {a}" for a, n in sizes.items() if n > 1 and a not in (bands, "Y", "X")]:
        raise InputError(
            f"{path} has more axes than a lambda stack ({', '.join(more)}); save one plane at one "
            "time from the microscope's software"
        )


def _stack(path: Path, array: Array, nm: Sequence[float | None], notes: list[str]) -> Stack:
    """A channel with no wavelength among others that have one is transmitted light."""
    known = [n for n, value in enumerate(nm) if value]
    if len(nm) != len(array) or 2 * len(known) <= len(nm):
        return Stack(array, "byx", None, {}, notes)
    if lacking := len(nm) - len(known):
        notes = [*notes, f"left out {lacking} channel(s) with no wavelength"]
    centres = as_nanometres(np.array([nm[n] for n in known]), str(path))
    return Stack(array[known], "byx", centres, {}, notes)


def _czi(czi: Any, path: Path, variable: str | None) -> Stack:
    with czi.open_czi(str(path)) as file:
        scenes = [*file.scenes_bounding_rectangle_no_pyramid.values()]
        number, notes = image_number(path, len(scenes) or 1, variable)
        area = scenes[number] if scenes else file.total_bounding_rectangle_no_pyramid
        ranges = file.total_bounding_box
        sizes = {axis: high - low for axis, (low, high) in ranges.items()} | {
            "Y": area.h,
            "X": area.w,
        }
        sizes["colours"] = 3 if any("Bgr" in kind for kind in file.pixel_types.values()) else 1
        _check(path, sizes, "C")
        scene = [*file.scenes_bounding_rectangle_no_pyramid][number] if scenes else None
        planes = [file.read(area, {"C": c}, scene)[..., 0] for c in range(*ranges["C"])]
        channels = fromstring(file.raw_metadata).findall(".//Image/Dimensions/Channels/Channel")

    def centre(channel: Any) -> float | None:
        text = channel.findtext("DetectionWavelength/Ranges") or channel.findtext(
            "EmissionWavelength"
        )
        ends = re.findall(r"\d+(?:\.\d+)?", text or "")
        return float(np.mean([*map(float, ends)])) if ends else None

    return _stack(path, np.stack(planes), [*map(centre, channels)], notes)


def _lif(liffile: Any, path: Path, variable: str | None) -> Stack:
    with path.open("rb") as stream:  # Leica's XML files are read too, and may name any other file.
        if stream.read(4) != b"\x70\0\0\0":
            raise ValueError("it has no LIF header")
    with liffile.LifFile(path) as file:
        images = [image for image in file.images if "λ" in image.sizes] or [*file.images]
        number, notes = image_number(path, len(images), variable)
        image = images[number]
        bands = "λ" if "λ" in image.sizes else "C"
        _check(path, image.sizes, bands)
        order = [[*image.sizes].index(axis) for axis in (bands, "Y", "X") if axis in image.sizes]
        array = image.asarray().transpose(order).reshape(-1, image.sizes["Y"], image.sizes["X"])
        return _stack(path, array, [*image.coords.get("λ", ())], notes)


def _nd2(nd2: Any, path: Path, variable: str | None) -> Stack:
    image_number(path, 1, variable)
    with nd2.ND2File(path) as file:
        _check(path, file.sizes, "C")
        array = np.array(file.asarray()).reshape(-1, file.sizes["Y"], file.sizes["X"])
        channels = [entry.channel for entry in file.metadata.channels or ()]
    named = [re.fullmatch(r"\s*(\d{3}(?:\.\d+)?)\s*nm\s*", channel.name) for channel in channels]
    nm = [
        c.emissionLambdaNm or (name and float(name[1]))
        for c, name in zip(channels, named, strict=True)
    ]
    return _stack(path, array, nm, [])


READERS: dict[str, tuple[str, Callable[[Any, Path, str | None], Stack]]] = {
    ".czi": ("pylibCZIrw.czi", _czi),
    ".lif": ("liffile", _lif),
    ".nd2": ("nd2", _nd2),
}


def read_microscope(path: Path, variable: str | None) -> Stack:
    module, read = READERS[path.suffix.lower()]
    try:
        library = import_module(module)
    except ImportError:
        raise InputError(
            f"reading {path} needs the package {module.partition('.')[0]}. Install it, or all "
            "microscopes' readers with pip install '.[microscopes]' in the project's folder"
        ) from None
    kind = f"a {path.suffix[1:].upper()} file"
    with reading(str(path), kind), warnings.catch_warnings(action="ignore"):
        try:
            return read(library, path, variable)
        except (AttributeError, NameError) as error:  # How these readers meet missing metadata.
            raise ValueError(error) from None
