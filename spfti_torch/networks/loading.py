"""Loading a network: ours, or a user's own module with its weights."""

import os
import pkgutil
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.noise import find_noise
from ..formats.own.checkpoints import CUSTOM, NETWORKS, WEIGHTS, describe, shipped
from ..graphs.weights import build_graph, with_weights
from ..instrument.acquisition import Acquisition
from ..operators import Sensing
from .ista import Ista
from .lowrank import LowRank

_MODULES: dict[str, Any] = {"ista": Ista, "lowrank": LowRank}


def load(weights: str | os.PathLike[str], module: type[nn.Module] | str | None = None) -> nn.Module:
    """Load a network, to be called as `cube = network(sensing, readings, sigma)`.

    `sensing` is an `operators.Sensing`, and `readings` is `(..., M)`. `sigma` is one number, one
    for each batch member, or one for each reading. The cube is `(..., bands, side, side)`. It
    equals that of `reconstruct` with `calibrate="off"`, and is differentiable in the readings and
    the weights.

    Args:
        weights: `"ista"` or `"lowrank"` for the shipped ones, or a `.safetensors` file.
        module: For the weights of your own module: its class, or `"FILE.py:Class"`. A file of
            weights never names code to run.

    >>> from spfti_torch import simulate, synthetic_cube
    >>> scan = simulate(synthetic_cube(32, 8))
    >>> load("ista")(Sensing(scan), torch.tensor(scan.value), scan.sigma).shape
    torch.Size([32, 8, 8])
    """
    path = shipped(str(weights), WEIGHTS) if weights in NETWORKS else Path(weights)
    if path.suffix != WEIGHTS:
        raise InputError(f"a network is ista, lowrank or a {WEIGHTS} file, not {path}")
    info = describe(path)
    if (info.method == CUSTOM) != (module is not None):
        whose = "your own module: name its class too" if module is None else f"{info.method} alone"
        raise InputError(f"the checkpoint {path} is for {whose}")
    if module is None:
        network: nn.Module = _MODULES[info.method](build_graph(info)).eval()
        return network
    return with_weights(lambda: new_module(module, info.architecture), info)


def new_module(module: type[nn.Module] | str, arguments: Mapping[str, Any]) -> nn.Module:
    """A user's module, from its class, `"FILE.py:Class"` or `"package.module:Class"`."""
    try:
        kind: Any = module
        if isinstance(module, str):
            place, _, name = module.rpartition(":")
            is_file = place.endswith(".py")
            kind = runpy.run_path(place)[name] if is_file else pkgutil.resolve_name(module)
        network = kind(**arguments)
    except Exception as error:
        raise InputError(f"cannot make the network {module}: {error!r:.200}") from error
    if not isinstance(network, nn.Module):
        raise InputError(f"the network {module} is no torch.nn.Module")
    return network


def as_tensors(acquisition: Acquisition) -> tuple[Sensing, torch.Tensor, torch.Tensor]:
    """Return a network's `(sensing, readings, sigma)` in single precision, as a batch of one."""
    readings = torch.tensor(acquisition.value)[None]
    sigma = torch.tensor(find_noise(acquisition).sigma, dtype=torch.float32).expand(readings.shape)
    return (
        Sensing(acquisition),
        readings.to(torch.complex64 if readings.is_complex() else torch.float32),
        sigma,
    )


@torch.no_grad()
def run(network: nn.Module, acquisition: Acquisition) -> Array:
    device = next((weights.device for weights in network.parameters()), "cpu")
    return network(*(part.to(device) for part in as_tensors(acquisition)))[0].cpu().numpy()  # type: ignore[no-any-return]
