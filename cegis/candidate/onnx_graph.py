"""An ONNX file as constants and chains of nodes. The graph is read as data."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import helper, numpy_helper

from cegis.errors import quoted
from cegis.support import limits
from cegis.support.files import read_bytes
from cegis.support.types import Document

# Above this threshold PyTorch takes z for softplus(z), which is true to 3e-9.
_SOFTPLUS_THRESHOLD = 20
FLOATS = onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE
_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "Neg": np.negative,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
}


class Unreadable(Exception):
    """Why a graph is no multilayer perceptron."""


def attributes(node: onnx.NodeProto) -> Document:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def _is_standard(node: onnx.NodeProto) -> bool:
    return node.domain in ("", "ai.onnx")


class Graph:
    def __init__(self, data: bytes, folder: Path) -> None:
        self.model = onnx.load_model_from_string(data)
        graph = self.model.graph
        if not graph.output:
            raise DecodeError
        if max(len(graph.node), len(graph.initializer)) > limits.ONNX_NODES:
            raise Unreadable(f"the graph is over the limit of {limits.ONNX_NODES} nodes")
        self._folder, self._values = folder, 0.0
        self.outputs = [output.name for output in graph.output]
        self.constants = {tensor.name: self._array(tensor) for tensor in graph.initializer}
        self._makers: Document = {}
        for node in graph.node:
            if node.op_type == "Constant" and _is_standard(node):
                self.constants[node.output[0]] = self._constant(node)
            elif _is_standard(node) and (folded := self._folded(node)) is not None:
                self.constants[node.output[0]] = folded
            else:
                self._makers[node.output[0]] = node
        inputs = [value for value in graph.input if value.name not in self.constants]
        self.width = inputs[0].type.tensor_type.shape.dim[-1].dim_value
        if len(inputs) != 1 or not 0 < self.width <= limits.WIDTH:
            raise Unreadable("it must have one input, whose last axis is the state")
        self.input = inputs[0]

    def chain(self, output: str) -> list[onnx.NodeProto]:
        """The nodes that lead from the input to `output`, in that order."""
        nodes: list[onnx.NodeProto] = []
        while output != self.input.name:
            nodes.append(node := self._as_one(self._makers[output]))
            if not _is_standard(node):
                raise Unreadable(f"the operation {quoted(node.op_type)} is not supported")
            varying = [name for name in node.input if name and name not in self.constants]
            if len(varying) != 1 or len(nodes) > len(self._makers):
                raise Unreadable(f"the graph branches at its {quoted(node.op_type)[1:-1]}")
            output = varying[0]
        return nodes[::-1]

    def _as_one(self, node: onnx.NodeProto) -> onnx.NodeProto:
        """Exporters spell some activations in several nodes, and broadcast needlessly."""
        if node.op_type == "Expand":
            return helper.make_node("Identity", node.input[:1], node.output)
        for z, gate in (node.input, node.input[::-1]) if node.op_type == "Mul" else ():
            maker = self._makers.get(gate)
            if maker and (maker.op_type, list(maker.input)) == ("Sigmoid", [z]):
                return helper.make_node("Swish", [z], node.output)
        return self._without_threshold(node)

    def _constant(self, node: onnx.NodeProto) -> np.ndarray:
        ((name, value),) = attributes(node).items()
        if name == "sparse_value":
            dense = np.zeros(self._counted(value.dims, name))
            places = self._array(value.indices).astype(int)
            flat = (
                places if places.ndim == 1 else np.ravel_multi_index(tuple(places.T), dense.shape)
            )
            dense.flat[flat] = self._array(value.values)
            return dense
        if "string" in name:
            raise Unreadable("a Constant holds text")
        return self._array(value) if name == "value" else np.array(value, float)

    def _folded(self, node: onnx.NodeProto) -> np.ndarray | None:
        if not node.input or not all(name in self.constants for name in node.input):
            return None
        values, options = [self.constants[name] for name in node.input], attributes(node)
        if node.op_type == "Transpose":
            return values[0].transpose(options.get("perm"))
        if node.op_type == "Identity" or (node.op_type == "Cast" and options["to"] in FLOATS):
            return values[0]
        if node.op_type in _ARITHMETIC and max(value.size for value in values) <= limits.WIDTH:
            self._counted(np.broadcast_shapes(*(value.shape for value in values)), node.output[0])
            return np.asarray(_ARITHMETIC[node.op_type](*values))
        return None

    def _counted(self, dims: Sequence[int], name: str) -> Sequence[int]:
        self._values += np.abs(np.prod(dims, dtype=float))
        if self._values > limits.JSON_VALUES or max(dims, default=0) > limits.WIDTH:
            raise Unreadable(f"the tensor {quoted(name)} is over the limit on network size")
        return list(dims)

    def _without_threshold(self, node: onnx.NodeProto) -> onnx.NodeProto:
        """The Softplus within `Where(z > threshold, z, Softplus(z))`; any other node as it is."""
        if node.op_type != "Where":
            return node
        condition, z, otherwise = node.input
        test, smooth = self._makers.get(condition), self._makers.get(otherwise)
        if test is None or smooth is None:
            return node
        fits = (test.op_type, test.input[0], smooth.op_type, smooth.input[0])
        high = np.all(self.constants.get(test.input[-1], 0) >= _SOFTPLUS_THRESHOLD)
        return smooth if fits == ("Greater", z, "Softplus", z) and high else node

    def _array(self, tensor: onnx.TensorProto) -> np.ndarray:
        self._counted(tensor.dims, tensor.name)
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            tensor.raw_data = self._external_bytes(tensor)
            tensor.data_location = onnx.TensorProto.DEFAULT
        values = numpy_helper.to_array(tensor)
        if values.dtype.kind in "cOUS":
            raise Unreadable(f"the tensor {quoted(tensor.name)} does not hold real numbers")
        return values.astype(float)

    def _external_bytes(self, tensor: onnx.TensorProto) -> bytes:
        """Only from a file beside the graph's, or its content could leak into a certificate."""
        place = {entry.key: entry.value for entry in tensor.external_data}
        name = place["location"]
        path = self._folder / name
        if Path(name).name != name or path.is_symlink() or not path.is_file():
            raise Unreadable(f"its weights are in {quoted(name)}, which is no file beside it")
        data = read_bytes(path, limits.NETWORK_BYTES)[int(place.get("offset", 0)) :]
        return data[: int(place.get("length", len(data)))]
