"""The torch networks, to and from safetensors."""

import os
from collections.abc import Mapping
from importlib import import_module

import numpy as np
import safetensors.numpy
import safetensors.torch
import torch

from ..arrays import Array
from ..devices import find_device
from ..errors import InputError
from ..formats.atomic import write_bytes
from .base import Network
from .runtime import Run
from .store import METADATA_KEY, CheckpointInfo, metadata, weights_digest

_CLASSES = {"ista": "UnrolledIsta", "lowrank": "UnrolledPrior"}


def new_network(method: str, architecture: Mapping[str, int]) -> Network:
    kind: type[Network] = getattr(import_module(f".{method}", __package__), _CLASSES[method])
    if set(architecture) != set(kind.limits):
        raise InputError(f"the network of {method} is set by exactly: {', '.join(kind.limits)}")
    return kind(**architecture)


def build_network(info: CheckpointInfo) -> Network:
    # Initial weights are drawn only to be replaced, which must not disturb the caller's draws.
    with torch.random.fork_rng(devices=[]):
        network = new_network(info.method, info.architecture).float()
    try:
        network.load_state_dict(safetensors.torch.load(info.content))
    except RuntimeError:
        raise InputError("the checkpoint's weights do not fit the network it names") from None
    return network.eval()


def save_network(network: Network, path: str | os.PathLike[str]) -> None:
    tensors = {
        name: tensor.detach().float().cpu().contiguous().numpy()
        for name, tensor in network.state_dict().items()
    }
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise InputError("the weights hold NaN or infinite values, and were not saved")
    about = metadata(network.method, network.architecture, weights_digest(tensors))
    write_bytes(path, safetensors.numpy.save(tensors, {METADATA_KEY: about}))


def torch_function(network: Network, device: str = "cpu") -> Run:
    place = find_device(device)
    network = network.to(place)

    @torch.inference_mode()
    def run(**inputs: Array) -> Array:
        feed = {n: torch.tensor(a, dtype=torch.float32, device=place) for n, a in inputs.items()}
        return np.asarray(network(**feed).cpu().numpy())

    return run
