"""Checkpoint files, checked without torch: `.safetensors` weights and `.onnx` graphs.

Both hold the same metadata. Each carries a checksum, so that a damaged file is refused.
"""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

from ...core.arrays import Array
from ...core.errors import InputError, LimitError, check_choice

FORMAT_VERSIONS = (1, 2, 3)
_FIRST_VERSION = {("ista", "rounds"): 2, ("lowrank", "doubt"): 2, ("lowrank", "filters"): 3}
NETWORKS = ("ista", "lowrank")
# The method name for a user's own module. The file holds its arguments, and never names its code.
CUSTOM = "custom"
WEIGHTS, GRAPH = ".safetensors", ".onnx"
MAX_BYTES = 2**28
METADATA_KEY = "spfti"
# A standalone graph, exported for one plan, has this key instead and is not a checkpoint.
STANDALONE_KEY = "spfti_standalone"
# A graph's checksum is computed over its file with these zeros in the checksum's place.
BLANK_SEAL = b"spfti-seal:" + b"0" * 64
_SEAL = re.compile(rb"spfti-seal:([0-9a-f]{64})(\{[ -~]*?\}):end")


@dataclass(frozen=True)
class CheckpointInfo:
    """A checkpoint's metadata and bytes. Weights and their graphs share `weights_sha256`."""

    method: str
    format_version: int
    architecture: dict[str, Any] = field(hash=False)
    weights_sha256: str
    file_sha256: str
    content: bytes = field(repr=False, compare=False)


def shipped(method: str, suffix: str) -> Path:
    """The path of a checkpoint that is installed with the package."""
    return Path(str(files("spfti_torch.checkpoints") / f"{method}{suffix}"))


def weights_digest(tensors: Mapping[str, Array]) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype.str}{tensor.shape}".encode() + tensor.tobytes())
    return digest.hexdigest()


def version_of(method: str, architecture: Mapping[str, Any]) -> int:
    """The format version of a network, which fixes its graph's inputs and output.

    Each version after 1 is recognised by an architecture argument that it introduced.
    """
    return max([1, *(_FIRST_VERSION.get((method, name), 1) for name in architecture)])


def metadata(method: str, architecture: Mapping[str, Any], weights_sha256: str) -> str:
    return json.dumps(
        {
            "format_version": version_of(method, architecture),
            "method": method,
            "architecture": dict(architecture),
            "weights_sha256": weights_sha256,
        }
    )


def seal(graph: bytes) -> bytes:
    """Fill in the checksum of a serialised graph that holds `BLANK_SEAL`."""
    checksum = hashlib.sha256(graph).hexdigest().encode()
    return graph.replace(BLANK_SEAL, BLANK_SEAL[:-64] + checksum)


def describe(path: str | os.PathLike[str]) -> CheckpointInfo:
    """Read and verify a checkpoint file, of weights or of a graph."""
    path = Path(path)
    if path.suffix not in (WEIGHTS, GRAPH):
        raise InputError(f"the checkpoint {path} must be a {WEIGHTS} or an {GRAPH} file")
    try:
        with path.open("rb") as stream:
            if os.fstat(stream.fileno()).st_size > MAX_BYTES:
                raise LimitError(f"the checkpoint {path} is past the limit of {MAX_BYTES:,} bytes")
            content = stream.read(MAX_BYTES)
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    try:
        about = (_about_weights if path.suffix == WEIGHTS else _about_graph)(content)
        version = about["format_version"]
        if version not in FORMAT_VERSIONS:
            raise InputError(f"its format_version {version!r:.40} is unknown to this release")
        check_choice("its method", about["method"], (*NETWORKS, CUSTOM))
        fields = about["method"], version, dict(about["architecture"]), about["weights_sha256"]
        if version != version_of(fields[0], fields[2]):
            raise InputError(f"its network does not belong to format_version {version}")
    except InputError as error:
        raise InputError(f"cannot use the checkpoint {path}: {error}") from None
    except (KeyError, TypeError, ValueError, RecursionError):
        raise InputError(
            f"the checkpoint {path} is cut off, damaged or not written by spfti"
        ) from None
    return CheckpointInfo(*fields, hashlib.sha256(content).hexdigest(), content)


def _about_graph(content: bytes) -> Any:
    found = _SEAL.search(content)
    if found is None and STANDALONE_KEY.encode() in content:
        raise InputError("it stands alone for one plan, and is for other programs to run")
    if found is None:
        raise ValueError
    blank = content[: found.start()] + BLANK_SEAL + content[found.end(1) :]
    if hashlib.sha256(blank).hexdigest().encode() != found[1]:
        raise InputError("it is damaged or was edited: its checksum does not match")
    return json.loads(found[2])


def _about_weights(content: bytes) -> Any:
    from safetensors import SafetensorError
    from safetensors.numpy import load

    try:
        tensors = load(content)
    except SafetensorError:
        raise ValueError from None
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    about = json.loads(header["__metadata__"][METADATA_KEY])
    if about["format_version"] in FORMAT_VERSIONS and (
        weights_digest(tensors) != about["weights_sha256"]
    ):
        raise InputError("it is damaged or was edited: its checksum does not match")
    return about
