"""An ONNX file as constants, shapes and chains of nodes. The graph is read as data."""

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
_LARGEST_BATCH = 4096
_OLDEST_OPSET = 6  # that ONNX's evaluator implements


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
        self.input, shape = self._only_input(graph)
        self.batch, self.width = math.prod(shape[:-1]), shape[-1]
        self.is_double = any(
            value.type.tensor_type.elem_type == TensorProto.DOUBLE for value in graph.input
        ) or any(attributes(node).get("to") == TensorProto.DOUBLE for node in graph.node)
        self.shapes = {self.input: shape}
        self.makers: dict[str, NodeProto] = {}  # of all that is no constant
        self._varying = {self.input}
        made = [tensor.name for tensor in graph.initializer] + [self.input]
        made += [name for node in graph.node for name in node.output if name]
        if len(set(made)) < len(made):
            raise Unreadable("two of its tensors have one name")
        for node in graph.node:
            self._add(node)

    def _only_input(self, graph: onnx.GraphProto) -> tuple[str, Shape]:
        inputs = [value for value in graph.input if value.name not in self.constants]
        tensor = inputs[0].type.tensor_type
        *batch, width = (axis.dim_value for axis in tensor.shape.dim)
        if len(inputs) != 1 or not 0 < width <= limits.WIDTH:
            raise Unreadable("it must have one input, whose last axis is the state")
        if tensor.elem_type not in (*FLOATS, TensorProto.FLOAT16, TensorProto.BFLOAT16):
            raise Unreadable("its input holds integers, which round, and a state is a real number")
        batch = [max(size, 1) for size in batch]
        return inputs[0].name, (
            *([1] * len(batch) if math.prod(batch) > _LARGEST_BATCH else batch),
            width,
        )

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

    def chain(self, output: str) -> list[NodeProto]:
        """The nodes that lead from the input to `output`, in that order."""
        if output in self.constants:
            raise Unreadable(f"its output {quoted(output)} does not depend on its input")
        nodes: list[NodeProto] = []
        while output != self.input:
            nodes.append(node := self._as_one(self.makers[output]))
            unknown = [name for name in node.input if name and name not in self.constants]
            stuck = [name for name in unknown if name not in self._varying]
            if stuck or not unknown:
                raise self._not_computed(stuck[0] if stuck else output)
            if len(unknown) > 1 or len(nodes) > len(self.makers):
                raise Unreadable(f"the graph branches at its {quoted(kind_of(node))[1:-1]}")
            if any(node.output[1:]):
                raise Unreadable(f"its {quoted(kind_of(node))[1:-1]} has several results")
            output = unknown[0]
        return nodes[::-1]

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
