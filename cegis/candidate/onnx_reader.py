"""Multilayer perceptrons from ONNX. The graph is read as data, and never run."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import helper, numpy_helper

from cegis import limits
from cegis.candidate.network import Layer, Network
from cegis.errors import InputError, quoted
from cegis.files import read_bytes

_ACTIVATIONS = {"Tanh": "tanh", "Relu": "relu", "Sigmoid": "sigmoid", "Softplus": "softplus"}
_UNCHANGING = ("Identity", "Flatten", "Reshape", "Squeeze", "Unsqueeze")
_AFFINE = ("Gemm", "MatMul", "Add", "Sub", "Mul", "Div", "Neg")


class _Unreadable(Exception):
    pass


def read_networks(path: Path) -> list[Network]:
    """One network for each output of the graph."""
    try:
        graph = onnx.load_model_from_string(read_bytes(path, limits.ONNX_BYTES)).graph
        if not graph.output:
            raise DecodeError
        if len(graph.output) > 2:
            raise _Unreadable("it has more outputs than a barrier and an input")
        if max(len(graph.node), len(graph.initializer)) > limits.ONNX_NODES:
            raise _Unreadable(f"the graph is over the limit of {limits.ONNX_NODES} nodes")
        reader = _Reader(graph)
        with np.errstate(all="ignore"):
            return [reader.network(output.name) for output in graph.output]
    except DecodeError:
        raise InputError(f"{path}: is not an ONNX model. Export it again.") from None
    except InputError:
        raise
    except (_Unreadable, ValueError, TypeError, KeyError, IndexError) as error:
        cause = error if isinstance(error, _Unreadable) else "its tensors or shapes do not fit"
        raise InputError(
            f"{path}: {cause}. Export a plain multilayer perceptron: linear layers with one of "
            f"{', '.join(_ACTIVATIONS)} between them, and its weights in the same file."
        ) from None


def _array(tensor: Any) -> np.ndarray:
    if tensor.data_location == onnx.TensorProto.EXTERNAL:
        raise _Unreadable(f"the tensor {quoted(tensor.name)} is stored in another file")
    if (
        np.prod(tensor.dims, dtype=float) > limits.JSON_VALUES
        or max(tensor.dims, default=0) > limits.WIDTH
    ):
        raise _Unreadable(f"the tensor {quoted(tensor.name)} is over the limit on network size")
    return numpy_helper.to_array(tensor).astype(float)


class _Reader:
    def __init__(self, graph: Any) -> None:
        self.constants = {tensor.name: _array(tensor) for tensor in graph.initializer}
        self.makers = {}
        for node in graph.node:
            if node.op_type == "Constant":
                self.constants[node.output[0]] = _array(node.attribute[0].t)
            elif node.op_type in ("Identity", "Transpose") and node.input[0] in self.constants:
                order = _attributes(node).get("perm")
                value = self.constants[node.input[0]]
                self.constants[node.output[0]] = (
                    value.transpose(order) if node.op_type == "Transpose" else value
                )
            else:
                self.makers[node.output[0]] = node
        self.inputs = {
            value.name: value for value in graph.input if value.name not in self.constants
        }

    def network(self, output: str) -> Network:
        chain: list[Any] = []
        while output not in self.inputs:
            chain.append(node := self.makers[output])
            if node.domain not in ("", "ai.onnx") or node.op_type not in (
                *_ACTIVATIONS,
                *_UNCHANGING,
                *_AFFINE,
            ):
                raise _Unreadable(f"the operation {quoted(node.op_type)} is not supported")
            varying = [name for name in node.input if name and name not in self.constants]
            if len(varying) != 1 or len(chain) > len(self.makers):
                raise _Unreadable(f"the graph branches at its {node.op_type}")
            output = varying[0]
        width = self.inputs[output].type.tensor_type.shape.dim[-1].dim_value
        if len(self.inputs) != 1 or not 0 < width <= limits.STATES:
            raise _Unreadable("it must have one input, whose last axis is the state")
        layers, activations = [(np.eye(width), np.zeros(width))], set()
        for node in reversed(chain):
            width = len(layers[-1][1])
            if node.op_type in _ACTIVATIONS:
                activations.add(_ACTIVATIONS[node.op_type])
                layers.append((np.eye(width), np.zeros(width)))
                if len(layers) > limits.LAYERS:
                    raise _Unreadable(f"it is over the limit of {limits.LAYERS} layers")
            elif node.op_type in _AFFINE:
                layers[-1] = self._affine(node, *layers[-1])
            elif width > 1 and not self._keeps_rows(node, width):
                raise _Unreadable(f"its {node.op_type} rearranges a layer")
        if len(activations) > 1:
            raise _Unreadable(f"it mixes the activations {' and '.join(sorted(activations))}")
        return Network(activations.pop() if activations else "tanh", tuple(layers))

    def _keeps_rows(self, node: Any, width: int) -> bool:
        if node.op_type == "Reshape":
            return bool(self.constants[node.input[1]][-1] in (width, -1))
        if node.op_type == "Unsqueeze":
            return list(_attributes(node).get("axes") or self.constants[node.input[1]]) == [0]
        return True

    def _affine(self, node: Any, weight: np.ndarray, bias: np.ndarray) -> Layer:
        kind, options = node.op_type, _attributes(node)
        operands = [self.constants.get(name) for name in node.input if name]
        if kind == "Neg":
            return -weight, -bias
        first = operands[0] is None
        constant: Any = operands[1 if first else 0]
        if kind in ("Gemm", "MatMul"):
            if not first or options.get("transA") or constant.ndim > 2:
                raise _Unreadable(f"its {kind} does not take the state as a row")
            matrix = np.atleast_2d(constant if options.get("transB") else constant.T)
            matrix = options.get("alpha", 1.0) * matrix
            offset = options.get("beta", 1.0) * _row(operands[2]) if len(operands) > 2 else 0.0
            return matrix @ weight, matrix @ bias + offset
        row = np.broadcast_to(_row(constant), bias.shape)
        if kind == "Add":
            return weight, bias + row
        if kind == "Sub":
            return (weight, bias - row) if first else (-weight, row - bias)
        if kind == "Div" and not first:
            raise _Unreadable("it divides by a layer")
        factor = row if kind == "Mul" else 1 / row
        return factor[:, None] * weight, factor * bias


def _attributes(node: Any) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def _row(constant: Any) -> np.ndarray:
    return np.asarray(constant.reshape(constant.shape[-1:]))
