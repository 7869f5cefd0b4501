"""Building networks from safetensors checkpoints, and saving them."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
import safetensors.torch
import torch
from torch import nn

from ..core.arrays import Array
from ..core.atomic import write_bytes
from ..core.errors import InputError
from ..formats.own.checkpoints import (
    METADATA_KEY,
    CheckpointInfo,
    metadata,
    version_of,
    weights_digest,
)
from .base import Graph
from .earlier.ista import UnrolledIsta
from .earlier.lowrank import FirstPrior, UnrolledPrior
from .ista import ScaleIsta
from .lowrank import ChannelPrior

# Each method's graphs, from checkpoint version 1 on.
_GRAPHS: dict[str, list[type[Graph]]] = {
    "ista": [UnrolledIsta, ScaleIsta],
    "lowrank": [FirstPrior, UnrolledPrior, ChannelPrior],
}
M = TypeVar("M", bound=nn.Module)


def new_graph(method: str, architecture: Mapping[str, int]) -> Graph:
    """Return an untrained graph for `method`, of the version that `architecture` implies."""
    kind = _GRAPHS[method][version_of(method, architecture) - 1]
    if set(architecture) != set(kind.limits):
        names = ", ".join(_GRAPHS[method][-1].limits)
        raise InputError(f"the network of {method} is set by exactly: {names}")
    return kind(**architecture)


def build_graph(info: CheckpointInfo) -> Graph:
    """Return a checkpoint's graph with its weights loaded."""
    return with_weights(lambda: new_graph(info.method, info.architecture), info)


def with_weights(make: Callable[[], M], info: CheckpointInfo) -> M:
    # Initial weights are drawn only to be replaced, which must not disturb the caller's draws.
    with torch.random.fork_rng(devices=[]):
        network = make().float()
    try:
        network.load_state_dict(safetensors.torch.load(info.content))
    except RuntimeError:
        raise InputError("the checkpoint's weights do not fit the network it names") from None
    return network.eval()


def save_network(
    network: nn.Module, path: str | os.PathLike[str], method: str, architecture: Mapping[str, Any]
) -> None:
    tensors = {
        name: tensor.detach().float().cpu().contiguous().numpy()
        for name, tensor in network.state_dict().items()
    }
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise InputError("the weights hold NaN or infinite values, and were not saved")
    about = metadata(method, architecture, weights_digest(tensors))
    write_bytes(path, safetensors.numpy.save(tensors, {METADATA_KEY: about}))


def torch_function(network: nn.Module) -> Callable[..., Array]:
    """The network as a function on NumPy arrays, in its own precision and on its own device."""

    @torch.inference_mode()
    def run(**inputs: Array) -> Array:
        like = next(network.parameters())
        feed = {name: like.new_tensor(array) for name, array in inputs.items()}
        return np.asarray(network(**feed).cpu().numpy())

    return run
