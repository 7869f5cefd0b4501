"""What a worker does for an inference request of the Open Inference Protocol."""

import json
import math
from contextlib import ExitStack
from typing import IO, Any, NamedTuple

from spfti_torch.core.errors import InputError, LimitError, check_choice
from spfti_torch.methods.table import METHODS, prepare

from . import tensors
from .jobs import Job, Reply, log_of, options_of
from .scan_inputs import receive
from .settings import Settings
from .tensors import expect
from .uploads import Form
from .worker import Check

OUTPUT, VERSION = "cube", "1"
_OF_THE_SCAN = ("sigma", "interferogram", "opd_step_nm")
PARAMETERS = (*_OF_THE_SCAN, "calibrate", "max_seconds", "weight", *METHODS["bpdn"].options)
# Parameters that clients add for other servers' scheduling or decoding.
_IGNORED = ("priority", "timeout", "content_type", "headers")
# The most JSON values allowed for each reading, and for the rest of the request.
_PER_READING, _BESIDES = 11, 4096
_LONGEST_ID = 1000


class Call(NamedTuple):
    """An inference request's model name and headers. `model` is the setting that selects it."""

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
        stated = settings.model_dump(include={*_OF_THE_SCAN}, exclude_none=True)
        received = receive(inputs, body, stated, job.limits, binary)
    del request, inputs
    check()
    result = prepare(method, **options)(received.scan)
    warnings = [*received.warnings, *result.warnings]
    summary = result.summary() | {"warnings": warnings, "left_out": received.left_out}
    about["parameters"] = _flat(summary)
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


def _flat(summary: dict[str, Any]) -> dict[str, Any]:
    """Convert `summary` to the protocol's scalar parameters. Lists and dicts become JSON text."""
    return {
        name: json.dumps(value) if isinstance(value, dict | list) else value
        for name, value in summary.items()
        if value is not None and (not isinstance(value, float) or math.isfinite(value))
    }
