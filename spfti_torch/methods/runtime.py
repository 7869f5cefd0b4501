"""A checkpoint as a function on NumPy arrays, run by ONNX Runtime or by torch."""

import math
import os
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.threads import thread_count
from ..formats.own.checkpoints import GRAPH, WEIGHTS, CheckpointInfo, describe, shipped
from .installed import LACKS_TORCH, has_torch
from .options import Options

Run = Callable[..., Array]
# If its first input has more elements than this, a graph then frees its working memory, which is
# 100 MB or more.
_LARGE_INPUT = {"ista": 2**21, "lowrank": 2**17}


class Runtime(NamedTuple):
    """A loaded network. `version` is the checkpoint's format, which fixes inputs and output."""

    run: Run
    version: int
    settings: dict[str, Any]


def load_runtime(method: str, options: Options) -> Runtime:
    given = None if options.checkpoint is None else Path(options.checkpoint)
    only_torch = given.suffix == WEIGHTS if given else options.device != "cpu"
    backend = options.backend or ("torch" if only_torch else "onnx")
    if backend == "torch" and not has_torch():
        raise InputError(f"backend torch {LACKS_TORCH}")
    suffix = GRAPH if backend == "onnx" else WEIGHTS
    path = given or shipped(method, suffix)
    info = describe(path)
    if info.method != method:
        raise InputError(f"the checkpoint {path} is for method {info.method}, not {method}")
    if path.suffix != suffix:
        remedy = "run spfti export on it" if backend == "onnx" else f"give its {WEIGHTS} file"
        raise InputError(f"backend {backend} cannot run the checkpoint {path}: {remedy}")
    if backend == "onnx" and options.device != "cpu":
        raise InputError(f"backend onnx runs on the CPU; device {options.device} needs torch")
    run = _load(info, backend, options.device)
    return Runtime(
        run, info.format_version, {"backend": backend, "weights_sha256": info.weights_sha256}
    )


@lru_cache(maxsize=8)
def _load(info: CheckpointInfo, backend: str, device: str) -> Run:
    """Load and cache a network. `info` has the file's digest, so a rewritten file is reloaded."""
    if backend == "onnx":
        return onnx_function(info.content, _LARGE_INPUT[info.method])
    from ..graphs.weights import build_graph, torch_function
    from ..operators.devices import find_device

    return torch_function(build_graph(info).to(find_device(device)))


def onnx_session(graph: bytes) -> Any:
    import onnxruntime

    if os.environ.get("ORT_DISABLE_TELEMETRY") == "1":  # One backend on Windows ignores that.
        onnxruntime.disable_telemetry_events()
    settings = onnxruntime.SessionOptions()
    settings.log_severity_level = 3
    # Memory patterns are kept for every size ever seen, without bound.
    settings.enable_mem_pattern = False
    settings.intra_op_num_threads = thread_count()
    # NumPy works between the calls, and needs the cores that idle threads would spin on.
    settings.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(graph, settings, providers=["CPUExecutionProvider"])


def onnx_function(graph: bytes, release_past: float = math.inf) -> Run:
    """Wrap an ONNX graph as a function. It frees memory after inputs larger than `release_past`."""
    import onnxruntime

    session, release = onnx_session(graph), onnxruntime.RunOptions()
    release.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")

    def run(**inputs: Array) -> Array:
        feed = {name: np.ascontiguousarray(array, np.float32) for name, array in inputs.items()}
        large = next(iter(feed.values())).size > release_past
        return np.asarray(session.run(None, feed, release if large else None)[0])

    return run
