"""What a worker does for an inference request of the Open Inference Protocol."""

import json
import math
from contextlib import ExitStack
from dataclasses import fields
from typing import IO, Any, NamedTuple

import numpy as np

from spfti_torch.core.errors import InputError, LimitError, check_choice
from spfti_torch.core.geometry import check_shape
from spfti_torch.instrument.acquisition import Acquisition
from spfti_torch.methods.table import METHODS, prepare

from . import tensors
from .jobs import Job, Reply, log_of, options_of
from .limits import Limits
from .settings import Settings
from .tensors import Tensor, expect
from .uploads import Form
from .worker import Check

OUTPUT, VERSION = "cube", "1"
REQUIRED = ("shape", "opd", "row", "col", "value")
_FIELDS = [field.name for field in fields(Acquisition)]
_ABOUT_THE_BENCH = ("opd_step_nm", "opd_origin", "patterns", "detector", "order")
_SINGLE = ("interferogram", "level_removed", *_ABOUT_THE_BENCH)
_OF_THE_SCAN = ("sigma", "interferogram", "opd_step_nm")
PARAMETERS = (*_OF_THE_SCAN, "calibrate", "max_seconds", *METHODS["bpdn"].options)
# Clients add these for servers that schedule or decode by them.
_IGNORED = ("priority", "timeout", "content_type", "headers")
# A reading has at most this many numbers, and a request this many more.
_PER_READING, _BESIDES = 11, 4096
_LONGEST_ID = 1000


class Call(NamedTuple):
    """`model` is the setting that `name` stands for. The others are from the request's headers."""

    name: str
    model: tuple[str, str]
    header_length: str | None
    encoding: str


def infer(call: Call, job: Job, check: Check) -> Reply:
    with ExitStack() as closing:
        body: IO[bytes] = closing.enter_context(job.upload.body.open("rb"))
        if call.encoding != "identity":
            packed, body = (
                body,
                closing.enter_context(job.upload.body.with_name("plain").open("w+b")),
            )
            tensors.inflate(packed, call.encoding, body, job.limits.max_body_bytes)
        most = _PER_READING * job.limits.max_readings + _BESIDES
        request = tensors.read_header(body, call.header_length, most)
        parameters = expect(dict, request.get("parameters") or {}, "parameters")
        binary, about = _wants_binary(request, parameters), _about(call, request)
        settings = _settings(call, job.upload.query, parameters)
        method, options = options_of(job, settings, Form([]), check)
        inputs = tensors.declared_inputs(request, body)
        scan = _acquisition(inputs, body, settings, job.limits, binary)
    del request, inputs
    check()
    result = prepare(method, **options)(scan)
    about["parameters"] = _flat(result.summary())
    return Reply(*tensors.write_reply(about, OUTPUT, result.cube, binary), log_of(result))


def _about(call: Call, request: dict[str, Any]) -> dict[str, Any]:
    about = {"model_name": call.name, "model_version": VERSION}
    if request.get("id") is None:
        return about
    if len(expect(str, request["id"], "id")) > _LONGEST_ID:
        raise LimitError(f"id is past the limit of {_LONGEST_ID} characters")
    return about | {"id": request["id"]}


def _wants_binary(request: dict[str, Any], parameters: dict[str, Any]) -> bool:
    binary = parameters.pop("binary_data_output", False)
    for output in expect(list, request.get("outputs") or [], "outputs"):
        check_choice("an output's name", expect(dict, output, "an output").get("name"), [OUTPUT])
        own = expect(dict, output.get("parameters") or {}, "an output's parameters")
        if own.get("classification") or "shared_memory_region" in own:
            raise InputError("this service has no classification, and no shared memory")
        binary = own.get("binary_data", binary)
    return bool(expect(bool, binary, "the choice of binary output"))


def _settings(call: Call, query: list[tuple[str, str]], parameters: dict[str, Any]) -> Settings:
    pairs = [call.model]
    for name, value in (*query, *parameters.items()):
        if name not in _IGNORED and value is not None:
            check_choice("a parameter", name.replace("-", "_"), PARAMETERS)
            pairs.append((name, value if isinstance(value, str) else json.dumps(value)[:100]))
    return Settings.parse(pairs)


def _acquisition(
    inputs: dict[str, Tensor], body: IO[bytes], settings: Settings, limits: Limits, binary: bool
) -> Acquisition:
    for name, tensor in inputs.items():
        check_choice("an input's name", name, _FIELDS)
        # Complex readings have two columns.
        readings = tensor.size // (
            2 if name in ("value", "pairs") and tensor.shape[-1:] == (2,) else 1
        )
        if max([readings, *tensor.shape]) > (most := limits.max_readings):
            raise LimitError(
                f"{name} has shape {[*tensor.shape]}, past the limit of {most:,} readings"
            )
    if missing := [name for name in REQUIRED if name not in inputs]:
        raise InputError(
            f"the input {missing[0]} is missing; a request needs {', '.join(REQUIRED)}"
        )
    shape = check_shape(tensors.read_tensor(inputs.pop("shape"), body).ravel())
    if math.prod(shape) > limits.max_voxels:
        raise LimitError(f"shape {shape} is past the limit of {limits.max_voxels:,} voxels")
    if not binary and math.prod(shape) > (most := tensors.MOST_JSON_VALUES):
        raise LimitError(f"a cube in JSON has a limit of {most:,} voxels; ask for binary output")
    content: dict[str, Any] = {name: tensors.read_tensor(t, body) for name, t in inputs.items()}
    for name in content.keys() & _SINGLE:
        if content[name].size != 1:
            raise InputError(f"{name} must be one value, not {content[name].size:,}")
        content[name] = content[name].item()
    content |= settings.model_dump(include={*_OF_THE_SCAN}, exclude_none=True)
    content["value"] = _readings(content["value"], content.get("interferogram") == "complex")
    for name, array in content.items():
        if np.ndim(array) == 2 and len(array) == 1:  # A batch of one.
            content[name] = array[0]
    return Acquisition(shape=shape, **content)


def _readings(value: Any, is_complex: bool) -> Any:
    paired = value.ndim > 1 and value.shape[-1] == 2 and value.dtype.kind in "iuf"
    if is_complex and not paired:
        raise InputError("complex readings need value as (readings, 2): real and imaginary parts")
    if paired and not is_complex and value.shape != (1, 2):
        raise InputError("value has two columns; for complex readings set interferogram to complex")
    return (
        np.ascontiguousarray(value, np.float64).view(np.complex128)[..., 0] if is_complex else value
    )


def _flat(summary: dict[str, Any]) -> dict[str, Any]:
    """A parameter is a string, a number or a boolean. So lists and objects become JSON text."""
    return {
        name: json.dumps(value) if isinstance(value, dict | list) else value
        for name, value in summary.items()
        if value is not None and (not isinstance(value, float) or math.isfinite(value))
    }
