"""The bodies of the Open Inference Protocol: tensors in JSON, or in binary after a JSON header."""

import json
import math
import zlib
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any, NamedTuple

import numpy as np

from spfti_torch.core.arrays import Array
from spfti_torch.core.errors import InputError, LimitError, check_choice

from .limits import MEBIBYTE

LENGTH_HEADER = "Inference-Header-Content-Length"
_INTEGERS = {
    f"{kind}{8 * n}": f"<{kind[0].lower()}{n}" for kind in ("INT", "UINT") for n in (1, 2, 4, 8)
}
DATATYPES = _INTEGERS | {"FP16": "<f2", "FP32": "<f4", "FP64": "<f8", "BOOL": "?", "BYTES": "U"}
# Parsed JSON takes some 32 bytes for a number, and four times that for a list or an object.
MOST_JSON_VALUES, _PER_CONTAINER = 2**24, 3
_MOST_AXES, _LONGEST_TEXT = 3, 100
_CHUNK = 2**16


class Tensor(NamedTuple):
    """A declared input tensor. `data` is its JSON list, or the slice of the body with its bytes."""

    name: str
    datatype: str
    shape: tuple[int, ...]
    data: list[Any] | slice

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def inflate(source: IO[bytes], encoding: str, target: IO[bytes], most: int) -> None:
    """Decompress a gzip or deflate body into `target`. Raise if it exceeds `most` bytes."""
    check_choice("Content-Encoding", encoding, ("gzip", "deflate"))
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # Auto-detects gzip or zlib headers.
    try:
        while not inflater.eof and (piece := inflater.unconsumed_tail or source.read(MEBIBYTE)):
            target.write(inflater.decompress(piece, MEBIBYTE))
            if target.tell() > most:
                raise LimitError(f"the body unpacks past the limit of {most:,} bytes")
    except zlib.error:
        raise InputError(f"the body is not valid {encoding}") from None
    if not inflater.eof or inflater.unused_data or source.read(1):
        raise InputError(f"the body's {encoding} stream is cut off, or more follows it")


def expect(kind: type, value: Any, what: str) -> Any:
    """Return `value` if it is of the JSON type `kind`. Otherwise raise `InputError`."""
    names = {dict: "an object", list: "a list", str: "a string", bool: "true or false"}
    if not isinstance(value, kind):
        raise InputError(f"{what} must be {names[kind]}, not {value!r:.40}")
    return value


def read_header(body: IO[bytes], declared: str | None, most_values: int) -> dict[str, Any]:
    """Parse the request's JSON. `declared` is its length in bytes, if binary data follow."""
    length = size = body.seek(0, 2)
    if declared is not None:
        if not (declared.isascii() and declared.isdecimal() and len(declared) < 20):
            raise InputError(f"{LENGTH_HEADER} must be a whole number, not {declared!r:.40}")
        if not 0 < (length := int(declared)) <= size:
            raise InputError(f"{LENGTH_HEADER} is {length:,}, but the body has {size:,} bytes")
    body.seek(0)
    values, most = 0, min(most_values, MOST_JSON_VALUES)
    while piece := body.read(min(MEBIBYTE, length - body.tell())):
        values += piece.count(b",") + _PER_CONTAINER * (piece.count(b"[") + piece.count(b"{"))
        if values > most:
            raise LimitError(f"the JSON is past the limit of {most:,} values; send binary tensors")
    body.seek(0)
    try:
        request = json.loads(body.read(length))
    except (ValueError, RecursionError) as error:
        hint = "" if declared else f". Binary tensors need the header {LENGTH_HEADER}"
        raise InputError(f"the request is not valid JSON ({error!s:.100}){hint}") from None
    return dict(expect(dict, request, "the request"))


def declared_inputs(request: dict[str, Any], body: IO[bytes]) -> dict[str, Tensor]:
    """Return the input tensors unread, checking that their binary sizes fill the rest of `body`."""
    tensors: dict[str, Tensor] = {}
    place, end = body.tell(), body.seek(0, 2)
    for entry in expect(list, request.get("inputs"), "inputs"):
        name = expect(str, expect(dict, entry, "an input").get("name"), "an input's name")[:60]
        if name in tensors:
            raise InputError(f"the input {name} is given twice")
        check_choice(f"{name}: datatype", datatype := entry.get("datatype"), DATATYPES)
        shape = expect(list, entry.get("shape"), f"{name}: shape")
        if len(shape) > _MOST_AXES or any(type(n) is not int or not 0 <= n < 2**63 for n in shape):
            raise InputError(f"{name}: shape must be up to three sizes, not {shape!r:.60}")
        parameters = expect(dict, entry.get("parameters") or {}, f"{name}: parameters")
        if "shared_memory_region" in parameters:
            raise InputError(f"{name}: this service has no shared memory")
        data: list[Any] | slice
        if (size := parameters.get("binary_data_size")) is None:
            data = expect(list, entry.get("data"), f"{name}: data")
        elif type(size) is not int or size < 0 or "data" in entry:
            raise InputError(f"{name}: give either data, or binary_data_size in bytes")
        else:
            data = slice(place, place := place + size)
        tensors[name] = Tensor(name, datatype, tuple(shape), data)
    if place != end:
        word = "fewer" if end < place else "more"
        raise InputError(f"the body has {abs(end - place):,} bytes {word} than its inputs declare")
    return tensors


def read_tensor(tensor: Tensor, body: IO[bytes]) -> Array:
    """Read a tensor's data as an array. The caller must first check its size against the limits."""
    name, datatype, shape, data = tensor
    if datatype == "BYTES":
        return np.array(_text(tensor, body))
    dtype = np.dtype(DATATYPES[datatype])
    if isinstance(data, slice):
        if (size := data.stop - data.start) != (wanted := tensor.size * dtype.itemsize):
            raise InputError(f"{name} has {size:,} bytes, but its shape and type take {wanted:,}")
        body.seek(data.start)
        return np.frombuffer(body.read(size), dtype).reshape(shape)
    data = _flattened(data, shape)
    kinds: set[type] = {int, float} if dtype.kind == "f" else {bool if dtype.kind == "b" else int}
    if not set(map(type, data)) <= kinds:
        wrong = next(value for value in data if type(value) not in kinds)
        raise InputError(
            f"{name} is of type {datatype} and shape {[*shape]}, but holds {wrong!r:.40}"
        )
    if len(data) != tensor.size:
        raise InputError(f"{name} has {len(data):,} values, but its shape takes {tensor.size:,}")
    try:
        with np.errstate(over="raise"):
            return np.array(data, dtype).reshape(shape)
    except (OverflowError, FloatingPointError):
        raise InputError(f"{name} holds a value that {datatype} cannot") from None


def _flattened(data: list[Any], shape: tuple[int, ...]) -> list[Any]:
    """Flatten JSON data that are nested like `shape`. Flat data are returned unchanged."""
    for length in shape[1:]:
        if data and all(type(part) is list and len(part) == length for part in data):
            data = [*chain.from_iterable(data)]
    return data


def _text(tensor: Tensor, body: IO[bytes]) -> str:
    if isinstance(data := tensor.data, slice):
        body.seek(data.start)
        raw = body.read(min(data.stop - data.start, _LONGEST_TEXT))
        whole = int.from_bytes(raw[:4], "little") == data.stop - data.start - 4
        data = [raw[4:].decode(errors="replace")] * whole
    data = _flattened(data, tensor.shape)
    if tensor.size != 1 or len(data) != 1 or not isinstance(data[0], str):
        raise InputError(f"{tensor.name} is of type BYTES, which serves for one word only")
    return data[0][:_LONGEST_TEXT]


def _json_pieces(values: Array) -> Iterator[bytes]:
    for first in range(0, len(values), _CHUNK):
        text = json.dumps(values[first : first + _CHUNK].tolist(), separators=(",", ":"))
        yield text[1:-1].encode()


def write_reply(
    about: dict[str, Any], name: str, array: Array, binary: bool
) -> tuple[bytes, str, dict[str, str]]:
    """Encode a reply with one output tensor. Return its body, media type and headers."""
    datatype = f"FP{8 * array.itemsize}"
    output = {"name": name, "datatype": datatype, "shape": array.shape}
    values = np.ascontiguousarray(array, DATATYPES[datatype]).reshape(-1)
    if binary:
        sized = output | {"parameters": {"binary_data_size": values.nbytes}}
        head = json.dumps(about | {"outputs": [sized]}).encode()
        return head + values.data, "application/octet-stream", {LENGTH_HEADER: str(len(head))}
    # The data come last, and go between the brackets that this text ends in.
    text = json.dumps(about | {"outputs": [output | {"data": []}]}).encode()
    return b"".join([text[:-4], b",".join(_json_pieces(values)), text[-4:]]), "application/json", {}
