"""An ONNX file as constants and chains of nodes. The graph is read as data."""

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


class Unreadable(Exception):
    """Why a graph is no multilayer perceptron."""


def attributes(node: onnx.NodeProto) -> Document:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


class Graph:
    def __init__(self, data: bytes, folder: Path) -> None:
        self.model = onnx.load_model_from_string(data)
        graph = self.model.graph
        if not graph.output:
            raise DecodeError
        if len(graph.output) > 2:
            raise Unreadable("it has more outputs than a barrier and an input")
        if max(len(graph.node), len(graph.initializer)) > limits.ONNX_NODES:
            raise Unreadable(f"the graph is over the limit of {limits.ONNX_NODES} nodes")
        self._folder, self._values = folder, 0.0
        self.outputs = [output.name for output in graph.output]
        self.constants = {tensor.name: self._array(tensor) for tensor in graph.initializer}
        self._makers: Document = {}
        for node in graph.node:
            if node.domain not in ("", "ai.onnx"):
                raise Unreadable(f"the operation {quoted(node.op_type)} is not supported")
            if node.op_type == "Constant":
                self.constants[node.output[0]] = self._array(node.attribute[0].t)
            elif node.op_type in ("Identity", "Transpose") and node.input[0] in self.constants:
                value, order = self.constants[node.input[0]], attributes(node).get("perm")
                turned = node.op_type == "Transpose"
                self.constants[node.output[0]] = value.transpose(order) if turned else value
            else:
                self._makers[node.output[0]] = node
        inputs = [value for value in graph.input if value.name not in self.constants]
        self.width = inputs[0].type.tensor_type.shape.dim[-1].dim_value
        if len(inputs) != 1 or not 0 < self.width <= limits.STATES:
            raise Unreadable("it must have one input, whose last axis is the state")
        self.input = inputs[0]

    def chain(self, output: str) -> list[onnx.NodeProto]:
        """The nodes that lead from the input to `output`, in that order."""
        nodes: list[onnx.NodeProto] = []
        while output != self.input.name:
            nodes.append(node := self._without_threshold(self._makers[output]))
            varying = [name for name in node.input if name and name not in self.constants]
            if len(varying) != 1 or len(nodes) > len(self._makers):
                raise Unreadable(f"the graph branches at its {quoted(node.op_type)[1:-1]}")
            output = varying[0]
        return nodes[::-1]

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
        self._values += np.abs(np.prod(tensor.dims, dtype=float))
        if self._values > limits.JSON_VALUES or max(tensor.dims, default=0) > limits.WIDTH:
            raise Unreadable(f"the tensor {quoted(tensor.name)} is over the limit on network size")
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
