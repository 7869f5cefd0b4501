"""Writing an ONNX graph node by node."""

from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ..core.arrays import Array, Indices


class Builder:
    """An ONNX graph builder.

    `builder.Add(a, b)` adds a node and returns its output's name. Arrays become constants.
    """

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, onnx.TensorProto] = {}

    def name_of(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        name = f"constant_{len(self.constants)}"
        self.constants[name] = numpy_helper.from_array(np.asarray(value), name)
        return name

    def __getattr__(self, operator: str) -> Any:
        def add(*inputs: Any, output: str | None = None, **attributes: Any) -> str:
            output = output or f"{operator}_{len(self.nodes)}"
            names = [self.name_of(value) for value in inputs]
            # ONNX Runtime 1.19 and 1.21 refuse the graph if its nodes have no names.
            self.nodes.append(helper.make_node(operator, names, [output], output, **attributes))
            return output

        return add

    def single(self, value: Array | str) -> str:
        """Return the name of `value` cast to float32."""
        if isinstance(value, str):
            return str(self.Cast(value, to=onnx.TensorProto.FLOAT))
        return self.name_of(value.astype(np.float32))

    def mean(self, value: str, *axes: int, keep: bool = False) -> str:
        return str(self.ReduceMean(value, np.array(axes), keepdims=int(keep)))

    def sums(self, values: str, groups: Indices, count: int) -> str:
        """Add nodes that sum `values` by group in float64, like `np.bincount`."""
        zero = numpy_helper.from_array(np.zeros(1))
        zeros = self.ConstantOfShape(np.array([count]), value=zero)
        return str(self.ScatterElements(zeros, groups.astype(np.int32), values, reduction="add"))

    def unless_zero(self, value: str) -> str:
        """Add nodes that replace 0 by 1, for a divisor that is never negative."""
        return str(self.Where(self.Greater(value, 0.0), value, 1.0))

    def inline(self, graph: onnx.GraphProto, **inputs: str) -> str:
        """Insert a copy of `graph` and return its one output's name. Copies share weights."""
        shared = {tensor.name: f"network_{tensor.name}" for tensor in graph.initializer}
        for tensor in graph.initializer:
            name = shared[tensor.name]
            self.constants[name] = numpy_helper.from_array(numpy_helper.to_array(tensor), name)
        known, prefix = shared | inputs | {"": ""}, f"copy_{len(self.nodes)}_"
        for node in graph.node:
            takes, gives = (
                [known.get(n, prefix + n) for n in e] for e in (node.input, node.output)
            )
            if node.op_type == "Transpose" and takes[0] in self.constants:
                known[node.output[0]] = self._transposed(takes[0], node)
                continue
            self.nodes.append(helper.make_node(node.op_type, takes, gives, gives[0]))
            self.nodes[-1].attribute.extend(node.attribute)
        return prefix + str(graph.output[0].name)

    def _transposed(self, constant: str, node: onnx.NodeProto) -> str:
        """Store the result of a `Transpose` node on a constant, and return its name.

        Given products with both a square constant and its `Transpose`, OpenVINO uses one for both.
        """
        values = numpy_helper.to_array(self.constants[constant])
        axes = [*node.attribute[0].ints] if node.attribute else [*range(values.ndim)][::-1]
        name = "_".join([constant, "axes", *map(str, axes)])
        self.constants[name] = numpy_helper.from_array(values.transpose(axes), name)
        return name
