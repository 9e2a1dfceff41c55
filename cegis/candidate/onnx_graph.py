"""An ONNX file as constants, shapes and nodes. The graph is read as data."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import NodeProto, TensorProto, helper

from cegis.candidate.onnx_constants import Constants
from cegis.candidate.onnx_nodes import Shape, Unreadable, attributes, kind_of
from cegis.candidate.onnx_shapes import result_shapes
from cegis.errors import quoted
from cegis.support import limits

FLOATS = TensorProto.FLOAT, TensorProto.DOUBLE
_INTEGERS = TensorProto.INT32, TensorProto.INT64
_SAMPLING = (
    "RandomNormal",
    "RandomNormalLike",
    "RandomUniform",
    "RandomUniformLike",
    "Multinomial",
    "Bernoulli",
)
_LARGEST_BATCH = 4096
_OLDEST_OPSET = 6  # that ONNX's evaluator implements


def _input_shape(value: onnx.ValueInfoProto, has_others: bool) -> Shape | Unreadable:
    """An input that cannot be read is an error only if the chosen output needs it."""
    tensor = value.type.tensor_type
    sizes = [axis.dim_value for axis in tensor.shape.dim]
    *batch, width = [1] if has_others and sizes == [0] else sizes or [0]
    if not 0 < width <= limits.WIDTH:
        return Unreadable(f"the last axis of its input {quoted(value.name)} must hold the state")
    if tensor.elem_type not in (*FLOATS, TensorProto.FLOAT16, TensorProto.BFLOAT16):
        return Unreadable("its input holds integers, which round, and a state is a real number")
    batch = [max(size, 1) for size in batch]
    return *([1] * len(batch) if math.prod(batch) > _LARGEST_BATCH else batch), width


class Graph:
    """An axis of the input that has no fixed length has length 1."""

    def __init__(self, data: bytes, folder: Path) -> None:
        model = onnx.load_model_from_string(data)
        graph = model.graph
        if not graph.output:
            raise DecodeError
        if max(len(graph.node), len(graph.initializer)) > limits.ONNX_NODES:
            raise Unreadable(f"the graph is over the limit of {limits.ONNX_NODES} nodes")
        versions = [
            entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")
        ]
        self.opset = max(versions[0], _OLDEST_OPSET)
        self.outputs = list(dict.fromkeys(output.name for output in graph.output))
        self.constants = Constants(folder, self.opset)
        for tensor in graph.initializer:
            self.constants[tensor.name] = self.constants.stored(tensor)
        given = [value for value in graph.input if value.name not in self.constants]
        self.inputs = {value.name: _input_shape(value, len(given) > 1) for value in given}
        self.shapes = {name: s for name, s in self.inputs.items() if isinstance(s, tuple)}
        self.batch = min((math.prod(shape[:-1]) for shape in self.shapes.values()), default=1)
        self.integer_outputs = [
            value.name for value in graph.output if value.type.tensor_type.elem_type in _INTEGERS
        ]
        self.is_double = any(
            value.type.tensor_type.elem_type == TensorProto.DOUBLE for value in graph.input
        ) or any(attributes(node).get("to") == TensorProto.DOUBLE for node in graph.node)
        self.makers: dict[str, NodeProto] = {}  # of all that is no constant
        self._varying = set(self.inputs)
        made = [tensor.name for tensor in graph.initializer] + [value.name for value in given]
        made += [name for node in graph.node for name in node.output if name]
        if len(set(made)) < len(made):
            raise Unreadable("two of its tensors have one name")
        for node in graph.node:
            self._add(node)

    def _add(self, node: NodeProto) -> None:
        """A node that cannot be read is an error only if the chosen output needs it."""
        kind, names = kind_of(node), list(filter(None, node.input))
        if kind == "Constant":
            self.constants[node.output[0]] = self.constants.written(node)
        elif kind == "Shape" and (shape := self.shape(names[0])) is not None:
            options = attributes(node)
            part = shape[options.get("start") : options.get("end")]
            self.constants[node.output[0]] = np.array(part, np.int64)
        elif names and all(name in self.constants for name in names):
            with suppress(ValueError, TypeError, LookupError, RuntimeError):
                self.constants.fold(node)
        else:
            # A node that is its own operand, or comes before it, varies for all that we know.
            if any(name in self._varying or not self._is_made(name) for name in names):
                self._varying.update(node.output)
            with suppress(ValueError, LookupError):
                self.shapes |= result_shapes(node, self.opset, self.shapes, self.constants)
        self.makers |= {name: node for name in node.output if name and name not in self.constants}

    def _is_made(self, name: str) -> bool:
        return name in self.makers or name in self.constants

    def shape(self, name: str) -> Shape | None:
        return self.constants[name].shape if name in self.constants else self.shapes.get(name)

    def size(self, name: str) -> float | None:
        """How many numbers a tensor holds for each state, if that is known."""
        shape = self.shape(name)
        return None if shape is None else math.prod(shape) / self.batch

    def needed_by(self, output: str) -> tuple[list[str], list[NodeProto]]:
        """The inputs that `output` depends on, and the nodes that lead from them, in order."""
        if output in self.constants:
            raise Unreadable(f"its output {quoted(output)} does not depend on its input")
        needed, nodes = {output}, list[NodeProto]()
        for name, maker in reversed(self.makers.items()):
            if name in needed:
                nodes.append(node := self._as_one(maker))
                self._require_no_sampling(node)
                if len(node.output) > 1 and kind_of(node) != "Split" and name != node.output[0]:
                    raise Unreadable(f"its {quoted(kind_of(node))[1:-1]} has several results")
                needed -= set(node.output)
                needed |= {name for name in node.input if name and name not in self.constants}
        if needed - set(self.inputs):
            raise Unreadable("a node comes before one of its operands, or that is never made")
        for node in nodes:
            if node.output[0] not in self._varying:
                raise self._not_computed(node.output[0])
        for name in needed:
            if isinstance(shape := self.inputs[name], Unreadable):
                raise shape
            if math.prod(shape[:-1]) != self.batch:
                raise Unreadable("its inputs differ in the size of their batch")
        return [name for name in self.inputs if name in needed], nodes[::-1]

    def _require_no_sampling(self, node: NodeProto) -> None:
        samples = (kind := kind_of(node)) in _SAMPLING
        if kind == "Dropout":
            is_training = self.constants.get(node.input[2], True) if any(node.input[2:]) else False
            samples = bool(is_training) or (self.opset < 7 and not attributes(node).get("is_test"))
        if samples:
            raise Unreadable(
                f"the policy samples: its {kind} draws random numbers, so the action is no "
                "function of the state",
                "Export it in evaluation mode, with its mean or likeliest action. In "
                "Stable-Baselines3 that is deterministic=True.",
            )

    def _not_computed(self, name: str) -> Unreadable:
        """Names the first node on the way to a tensor that should have been a constant."""
        node = self.makers[name]
        for operand in node.input:
            if operand in self.makers:
                return self._not_computed(operand)
        return Unreadable(f"its {quoted(kind_of(node))[1:-1]} of constants cannot be computed")

    def _as_one(self, node: NodeProto) -> NodeProto:
        """Exporters spell some activations in several nodes."""
        for z, gate in (node.input, node.input[::-1]) if kind_of(node) == "Mul" else ():
            if self._operands(gate, "Sigmoid") == [z]:
                return helper.make_node("Swish", [z], node.output)
        if kind_of(node) == "Where":  # PyTorch's Where(z > threshold, z, Softplus(z))
            condition, z, otherwise = node.input
            test = self._operands(condition, "Greater")
            fits = test[:1] == [z] == self._operands(otherwise, "Softplus")
            if fits and test[1] in self.constants:
                return helper.make_node("Softplus", test, node.output)
        return node

    def _operands(self, name: str, kind: str) -> list[str]:
        """Of the node that makes a tensor, if it is of this kind."""
        maker = self.makers.get(name)
        return list(maker.input) if maker and kind_of(maker) == kind else []
