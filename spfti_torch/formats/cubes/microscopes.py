"""Reading Zeiss, Leica and Nikon lambda stacks, through optional packages."""

import re
import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import fromstring

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ..npz import as_input_error
from ..spectral_axis import as_nanometres
from .image_stack import Stack, check_size, image_number

# Names of transmitted-light channels. A file's own flags may call such a channel fluorescence.
_TRANSMITTED = re.compile(
    r"(?<![a-z])(dic|bf|bright[ _-]?field|phase|ph\d?|dia|td|tld?|t[ _-]?pmt|esid|trans(mi[a-z]+)?)"
    r"(?![a-z])",
    re.I,
)
_ND2_TRANSMITTED = {"brightfield", "phaseContrast", "diContrast", "transmitDetector"}
# Over a lambda scan, emission varies at least this many times as much as transmitted light.
_LIVELIER = 5


class _Channel(NamedTuple):
    name: str
    nm: float | None = None
    flagged: bool = False

    @property
    def is_transmitted(self) -> bool:
        return self.flagged or bool(_TRANSMITTED.search(self.name))


def _check(path: Path, sizes: Mapping[str, int], *bands: str) -> None:
    check_size(path, tuple(sizes.values()))
    if more := [f"{n} of {a}" for a, n in sizes.items() if n > 1 and a not in (*bands, "Y", "X")]:
        raise InputError(
            f"{path} has more axes than a lambda stack ({', '.join(more)}); save one plane at one "
            "time from the microscope's software"
        )


def _stack(path: Path, array: Array, channels: list[_Channel], notes: list[str]) -> Stack:
    """Build the stack, less transmitted-light channels and any few that lack a wavelength."""
    if len(channels) != len(array):
        return Stack(array, "byx", None, {}, notes)

    def listed(places: set[int]) -> str:
        return f"{', '.join(channels[n].name or f'channel {n + 1}' for n in sorted(places)):.200}"

    every = {*range(len(array))}
    kept = {n for n in every if not channels[n].is_transmitted} or every
    if kept != every:
        notes.append(f"left out {listed(every - kept)} as transmitted light")
    known = {n for n in kept if channels[n].nm}
    if 2 * len(known) <= len(kept):
        notes += [f"there is no wavelength for {listed(kept - known)}, so none is used"] * bool(
            known
        )
        return Stack(array[sorted(kept)], "byx", None, {}, notes)
    if known != kept:
        notes.append(f"left out {listed(kept - known)}, with no wavelength")
    centres = as_nanometres(np.array([channels[n].nm for n in sorted(known)]), str(path))
    return Stack(array[sorted(known)], "byx", centres, {}, notes)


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

    def described(channel: Any) -> _Channel:
        text = channel.findtext("DetectionWavelength/Ranges") or channel.findtext(
            "EmissionWavelength"
        )
        ends = re.findall(r"\d+(?:\.\d+)?", text or "")
        nm = float(np.mean([*map(float, ends)])) if ends else None
        flagged = channel.findtext("IlluminationType") == "Transmitted"
        return _Channel(channel.get("Name", ""), nm, flagged)

    return _stack(path, np.stack(planes), [*map(described, channels)], notes)


def _lif(liffile: Any, path: Path, variable: str | None) -> Stack:
    with path.open("rb") as stream:  # Leica's XML files are read too, and may name any other file.
        if stream.read(4) != b"\x70\0\0\0":
            raise ValueError("it has no LIF header")
    with liffile.LifFile(path) as file:
        images = [image for image in file.images if "λ" in image.sizes] or [*file.images]
        number, notes = image_number(path, len(images), variable)
        image = images[number]
        _check(path, sizes := image.sizes, "C", "λ")
        order = [[*sizes].index(axis) for axis in "CλYX" if axis in sizes]
        array = image.asarray().transpose(order)
        array = array.reshape(sizes.get("C", 1), -1, sizes["Y"], sizes["X"])
        channels = _lif_channels(image.xml_element.find("Data/Image"), len(array))
        if "λ" not in sizes:
            return _stack(path, array[:, 0], channels, notes)
        starts = as_nanometres(image.coords["λ"], str(path))
        nm = _window_centres(image.xml_element.find("Data/Image"), starts, notes)
        return Stack(array[_scanned(path, array, channels, notes)], "byx", nm, {}, notes)


def _lif_channels(image: Any, count: int) -> list[_Channel]:
    """The channels, named by their own detectors, or else by the active detectors in order."""
    described = image.findall("ImageDescription/Channels/ChannelDescription")
    described.sort(key=lambda channel: int(channel.get("BytesInc")))
    names = [c.findtext("ChannelProperty[Key='DetectorName']/Value") for c in described]
    if all(names):
        return [*map(_Channel, names)]
    steps = image.findall(".//LDM_Block_Sequential_List//DetectorList")
    for lists in (steps, image.findall(".//DetectorList")[:1]):
        active = [d for detectors in lists for d in detectors.findall("Detector[@IsActive='1']")]
        if len(active) == count:
            return [_Channel(d.get("Name", ""), None, d.get("ScanType") == "TLD") for d in active]
    return [_Channel("")] * count


def _scanned(path: Path, array: Array, channels: list[_Channel], notes: list[str]) -> int:
    """The index of the lambda scan's channel, told by how much its mean varies with wavelength."""
    places = [n for n, channel in enumerate(channels) if not channel.is_transmitted]
    places = places or [*range(len(array))]
    if len(places) > 1:
        means = array.mean(axis=(2, 3))
        change = np.ptp(means, axis=1) / (np.abs(means).max(axis=1) + 1e-300)
        places = [n for n in places if _LIVELIER * change[n] >= change[places].max()]
    if len(places) != 1:
        listed = ", ".join(channel.name or "unnamed" for channel in channels)
        raise InputError(
            f"{path}: it is not clear which of its channels ({listed:.200}) is the lambda scan; "
            "save that one alone from the microscope's software"
        )
    note = (
        f"took channel {places[0] + 1} of {len(array)}, and left out the rest as transmitted light"
    )
    notes += [note] * (len(array) > 1)
    return places[0]


def _window_centres(image: Any, starts: Array, notes: list[str]) -> Array:
    """The centres of a lambda scan's detection windows: their starts plus half their width."""
    for scan in image.iterfind(".//*[@LambdaDetectionBandWidth]"):
        half = float(scan.get("LambdaDetectionBandWidth")) / 2
        begin = float(scan.get("LambdaDetectionBegin", starts.min()))
        # Settings that were not in use are stored too.
        if (
            scan.get("ValidLambdaDetectionDefinition") != "0"
            and abs(begin - starts.min()) < half / 2
        ):
            return starts + half
    notes.append("the file gives no width for its detection windows, so each is put at its start")
    return starts


def _nd2(nd2: Any, path: Path, variable: str | None) -> Stack:
    image_number(path, 1, variable)
    with nd2.ND2File(path) as file:
        _check(path, file.sizes, "C")
        array = np.array(file.asarray()).reshape(-1, file.sizes["Y"], file.sizes["X"])
        entries = file.metadata.channels or ()

    def described(entry: Any) -> _Channel:
        named = re.fullmatch(r"\s*(\d{3}(?:\.\d+)?)\s*nm\s*", name := entry.channel.name)
        nm = entry.channel.emissionLambdaNm or (float(named[1]) if named else None)
        return _Channel(name, nm, bool(_ND2_TRANSMITTED & {*entry.microscope.modalityFlags}))

    return _stack(path, array, [*map(described, entries)], [])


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
    with as_input_error(str(path), kind), warnings.catch_warnings(action="ignore"):
        try:
            return read(library, path, variable)
        except (AttributeError, NameError) as error:  # The readers raise these on missing metadata.
            raise ValueError(error) from None
