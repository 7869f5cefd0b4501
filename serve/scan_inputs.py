"""An acquisition's fields as the inputs of the Open Inference Protocol."""

import math
from dataclasses import Field, fields
from typing import IO, Any, NamedTuple

import numpy as np

from spfti_torch.core.arrays import Indices
from spfti_torch.core.errors import InputError, LimitError, check_choice, check_version
from spfti_torch.core.geometry import check_shape
from spfti_torch.formats.own.acquisitions import FORMAT_VERSION, SINCE_VERSION_2, STORED_NAMES
from spfti_torch.instrument.acquisition import Acquisition
from spfti_torch.instrument.masks import MASKS

from .limits import Limits
from .tensors import MOST_JSON_VALUES, Tensor, read_tensor

_VERSION = "format_version"
_REQUIRED = ("shape", "opd", "row", "col", "value")
# Maps an input's name to its field. Both the Python name and the name in a file are accepted.
_FIELD_OF = {name: field for field, stored in STORED_NAMES.items() for name in (field, stored)}
_FIELD_OF[_VERSION] = _VERSION


def _declaration(field: Field[Any]) -> tuple[str, list[int]]:
    """Return a field's tensor datatype and shape, where −1 is any length."""
    if field.name in ("shape", "pairs"):
        return ("INT64", [3]) if field.name == "shape" else ("FP64", [-1, 2])
    if field.type in (str, bool, float, float | None):
        return "BYTES" if field.type is str else "BOOL" if field.type is bool else "FP64", [1]
    return "INT64" if field.type in (Indices, Indices | None) else "FP64", [-1]


_DECLARED = {field.name: _declaration(field) for field in fields(Acquisition)}
_DECLARED[_VERSION] = "INT64", [1]
# The inputs as a model's metadata lists them.
INPUTS = [
    {"name": name, "datatype": _DECLARED[field][0], "shape": _DECLARED[field][1]}
    | ({} if field in _REQUIRED else {"optional": True})
    for name, field in _FIELD_OF.items()
]


class Received(NamedTuple):
    """An acquisition from a request.

    Attributes:
        left_out: The missing fields that could have changed the cube.
        warnings: Inputs that were ignored or are missing, so the scan may differ from the client's.
    """

    scan: Acquisition
    left_out: list[str]
    warnings: list[str]


def receive(
    inputs: dict[str, Tensor], body: IO[bytes], stated: dict[str, Any], limits: Limits, binary: bool
) -> Received:
    """Build an acquisition from the input tensors and the `stated` parameters, within `limits`."""
    _check_sizes(inputs, limits)
    shape = check_shape(read_tensor(inputs.pop("shape"), body).ravel(), limits.max_voxels)
    if not binary and math.prod(shape) > (most := MOST_JSON_VALUES):
        raise LimitError(f"a cube in JSON has a limit of {most:,} voxels; ask for binary output")
    content: dict[str, Any] = {}
    for name, tensor in inputs.items():
        field, found = _FIELD_OF[name], _field(tensor, body)
        if field in content and not np.array_equal(content[field], found):
            raise InputError(f"{field} and {STORED_NAMES[field]} are one input, and they differ")
        content[field] = found
    content |= stated
    warnings = _apply_version(content)
    content["value"] = _readings(content["value"], content.get("interferogram") == "complex")
    for name, array in content.items():
        if np.ndim(array) == len(_DECLARED[name][1]) + 1 and len(array) == 1:  # A batch of one.
            content[name] = array[0]
    scan = Acquisition(shape=shape, **content)
    warnings += [
        f"the input {name} is passed over: it needs {need}."
        for name, need in (
            ("pairs", "patterns split, and the shape (readings, 2)"),
            ("sign", "patterns alternate"),
        )
        if name in content and getattr(scan, name) is None
    ]
    left_out = [name for name in _fields_affecting_cube(scan) if name not in content]
    # These fields cannot be inferred from the readings: leaky split masks look like ideal patterns.
    # A request with a format version is taken as a whole file, which omits only its defaults.
    if _VERSION not in inputs and {"patterns", "detector", "pairs"} & {*left_out}:
        warnings.append(
            f"the request leaves out {', '.join(left_out)}. If the acquisition has any of these, "
            f"the cube may be far off. Send every field of its file, with {_VERSION}; or state "
            "patterns and detector, with pairs for split masks."
        )
    return Received(scan, left_out, warnings)


def _fields_affecting_cube(scan: Acquisition) -> list[str]:
    """Return the names of the optional fields that can affect the cube."""
    if scan.interferogram == "complex":  # Its instrument is taken as ideal.
        return ["sigma"]
    pairs = ["pairs"] * (MASKS[scan.patterns].count == 2)
    return ["sigma", "patterns", "detector", "level_removed", "position", "time", *pairs]


def _check_sizes(inputs: dict[str, Tensor], limits: Limits) -> None:
    for name, tensor in inputs.items():
        check_choice("an input's name", name, _FIELD_OF)
        # Complex readings have two columns.
        paired = _FIELD_OF[name] in ("value", "pairs") and tensor.shape[-1:] == (2,)
        if max([tensor.size // (1 + paired), *tensor.shape]) > (most := limits.max_readings):
            raise LimitError(
                f"{name} has shape {[*tensor.shape]}, past the limit of {most:,} readings"
            )
    if missing := [name for name in _REQUIRED if name not in inputs]:
        raise InputError(
            f"the input {missing[0]} is missing; a request needs {', '.join(_REQUIRED)}"
        )


def _field(tensor: Tensor, body: IO[bytes]) -> Any:
    array = read_tensor(tensor, body)
    if _DECLARED[_FIELD_OF[tensor.name]][1] != [1]:
        return array
    if array.size != 1:
        raise InputError(f"{tensor.name} must be one value, not {array.size:,}")
    return array.item()


def _apply_version(content: dict[str, Any]) -> list[str]:
    """Drop the fields that the given format version lacks, and return a warning for each."""
    if (version := content.pop(_VERSION, None)) is None:
        return []
    check_version(version, FORMAT_VERSION)
    if version != 1 and "level_removed" not in content:
        raise InputError(f"{_VERSION} {version} needs the input level_removed, which is missing")
    return [
        f"the input {name} is passed over: it needs {_VERSION} 2."
        for name in SINCE_VERSION_2
        if version == 1 and content.pop(name, None) is not None
    ]


def _readings(value: Any, is_complex: bool) -> Any:
    paired = value.ndim > 1 and value.shape[-1] == 2 and value.dtype.kind in "iuf"
    if is_complex and not paired:
        raise InputError("complex readings need value as (readings, 2): real and imaginary parts")
    if paired and not is_complex and value.shape != (1, 2):
        raise InputError("value has two columns; for complex readings set interferogram to complex")
    return (
        np.ascontiguousarray(value, np.float64).view(np.complex128)[..., 0] if is_complex else value
    )
