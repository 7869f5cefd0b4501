"""Exporting a checkpoint's weights as an ONNX graph that takes any cube size."""

import logging
import os
import warnings
from pathlib import Path

import numpy as np
import onnx
import torch

from ..core.activity import doing
from ..core.arrays import Array
from ..core.atomic import check_output, write_bytes
from ..core.errors import InputError
from ..core.quality import rsnr
from ..formats.own.checkpoints import (
    BLANK_SEAL,
    CUSTOM,
    GRAPH,
    METADATA_KEY,
    WEIGHTS,
    describe,
    metadata,
    seal,
)
from ..graphs.base import Graph
from ..graphs.weights import build_graph, torch_function
from ..methods.runtime import onnx_function

AGREEMENT_DB = 80.0


@doing("exporting the network")
def export(checkpoint: str | os.PathLike[str], output: str | os.PathLike[str]) -> float:
    """Write the graph if it passes ONNX's checker and agrees with torch at several sizes.

    Returns the worst agreement in dB.
    """
    if Path(checkpoint).suffix != WEIGHTS:
        raise InputError(f"the checkpoint {checkpoint} must be a {WEIGHTS} file")
    if check_output(output).suffix != GRAPH:
        raise InputError(f"the output {output} must be an {GRAPH} file")
    info = describe(checkpoint)
    if info.method == CUSTOM:
        raise InputError(f"{checkpoint} holds your own module, and only ista and lowrank export")
    network = build_graph(info)
    examples = network.examples(np.random.default_rng(0))
    model = _trace(network, examples[0])
    about = metadata(info.method, info.architecture, info.weights_sha256)
    onnx.helper.set_model_props(model, {METADATA_KEY: f"{BLANK_SEAL.decode()}{about}:end"})
    onnx.checker.check_model(model, full_check=True)
    graph = seal(model.SerializeToString())

    by_onnx, by_torch = onnx_function(graph), torch_function(network)
    worst = float(np.min([rsnr(by_torch(**inputs), by_onnx(**inputs)) for inputs in examples]))
    if not worst >= AGREEMENT_DB:
        raise InputError(
            f"the graph agrees with torch to {worst:.0f} dB only, short of {AGREEMENT_DB:.0f}; "
            "nothing was written"
        )
    write_bytes(output, graph)
    # The service shows the card that lies beside a graph.
    card, copy = (Path(path).with_suffix(".md") for path in (checkpoint, output))
    if card.is_file() and not copy.exists():
        write_bytes(copy, card.read_bytes())
    return worst


def _trace(network: Graph, example: dict[str, Array]) -> onnx.ModelProto:
    free = {
        name: {n: torch.export.Dim.DYNAMIC for n, axis in enumerate(axes) if isinstance(axis, str)}
        for name, axes in network.inputs.items()
    }
    # Silence the exporter's messages about optional packages and its own internals.
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        program = torch.onnx.export(
            network,
            tuple(torch.tensor(example[name]) for name in network.inputs),
            input_names=list(network.inputs),
            output_names=["output"],
            dynamic_shapes=free,
            dynamo=True,
            opset_version=18,
            verbose=False,
        )
    assert program is not None
    model: onnx.ModelProto = program.model_proto
    graph = model.graph
    # The exporter's notes hold source paths, and are most of the file.
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del part.metadata_props[:]
    del graph.value_info[:]
    for value in graph.input:
        for size, axis in zip(
            value.type.tensor_type.shape.dim, network.inputs[value.name], strict=True
        ):
            if isinstance(axis, str):
                size.dim_param = axis
    return model
