"""The tensors of a graph that do not depend on its input, each in its own type."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from cegis.candidate.onnx_nodes import Unreadable, attributes, kind_of
from cegis.candidate.onnx_shapes import inferred_shapes
from cegis.errors import quoted
from cegis.support import limits
from cegis.support.files import read_bytes

# Those that draw no random numbers, hold no graphs, and whose size is known beforehand.
_FOLDED = {
    *("Add", "Sub", "Mul", "Div", "Neg", "Abs", "Sign", "Reciprocal", "Pow", "Sqrt", "Exp", "Log"),
    *("Min", "Max", "Sum", "Clip", "Floor", "Ceil", "Round", "Mod", "MatMul", "Gemm"),
    *("Relu", "Tanh", "Sigmoid", "Softplus", "Sin", "Cos"),
    *("ReduceSum", "ReduceProd", "ReduceMean", "ReduceMax", "ReduceMin", "ReduceL2"),
    *("Equal", "Less", "Greater", "LessOrEqual", "GreaterOrEqual", "Not", "And", "Or", "Where"),
    *("Identity", "Cast", "CastLike", "Transpose", "Reshape", "Flatten", "Squeeze", "Unsqueeze"),
    *("Expand", "Tile", "Concat", "Split", "Slice", "Gather", "ConstantOfShape", "Range", "Size"),
}
_COPIES = 8  # of each weight, that exporters may make on its way to its layer


class Constants(dict[str, np.ndarray]):
    def __init__(self, folder: Path, opset: int) -> None:
        self._folder, self._opset = folder, opset
        self._stored = self._computed = 0

    def stored(self, tensor: TensorProto) -> np.ndarray:
        self._count(tensor.dims, tensor.name)
        if tensor.data_location == TensorProto.EXTERNAL:
            tensor.raw_data = self._external_bytes(tensor)
            tensor.data_location = TensorProto.DEFAULT
        values = numpy_helper.to_array(tensor)
        if values.dtype.kind in "cOUS":
            raise Unreadable(f"the tensor {quoted(tensor.name)} does not hold real numbers")
        return values

    def written(self, node: NodeProto) -> np.ndarray:
        """The value of a Constant."""
        ((name, value),) = attributes(node).items()
        if name == "sparse_value":
            self._count(value.dims, name)
            places, values = self.stored(value.indices), self.stored(value.values)
            dense = np.zeros(list(value.dims), values.dtype)
            flat = (
                places if places.ndim == 1 else np.ravel_multi_index(tuple(places.T), dense.shape)
            )
            dense.flat[flat] = values
            return dense
        if "string" in name:
            raise Unreadable("a Constant holds text")
        if name == "value":
            return self.stored(value)
        return np.array(value, np.int64 if "int" in name else np.float32)

    def fold(self, node: NodeProto) -> None:
        """Adds the results of a node whose operands are all here, if they can be computed."""
        if kind_of(node) not in _FOLDED:
            return
        operands = {name: self[name] for name in node.input if name}
        shapes = inferred_shapes(node, self._opset, {}, operands)
        if len(shapes) != len(node.output):
            return
        self._computed += sum(map(math.prod, shapes.values()))
        if self._computed > _COPIES * limits.JSON_VALUES:
            raise _too_large(node.output[0])
        results = evaluated(node, self._opset, operands)
        if [result.shape for result in results] == list(shapes.values()):
            self.update(zip(node.output, results, strict=True))

    def _count(self, dims: Sequence[int], name: str) -> None:
        self._stored += abs(math.prod(dims))
        if self._stored > limits.JSON_VALUES:
            raise _too_large(name)

    def _external_bytes(self, tensor: TensorProto) -> bytes:
        """Only from within the graph's folder, or a file could leak into a certificate."""
        place = {entry.key: entry.value for entry in tensor.external_data}
        name = place["location"]
        path = (self._folder / name).resolve()
        inside = path.is_relative_to(self._folder.resolve()) and not Path(name).is_absolute()
        if not (inside and path.is_file()):
            raise Unreadable(f"its weights are in {quoted(name)}, which is no file beside it")
        data, start = read_bytes(path, limits.NETWORK_BYTES), int(place.get("offset", 0))
        end = start + int(place["length"]) if "length" in place else len(data)
        if not 0 <= start <= end <= len(data):
            raise Unreadable(f"{quoted(name)} is too short for the tensor {quoted(tensor.name)}")
        return data[start:end]


def _too_large(name: str) -> Unreadable:
    return Unreadable(f"the tensor {quoted(name)} is over the limit on network size")


def evaluated(node: NodeProto, opset: int, operands: dict[str, np.ndarray]) -> list[np.ndarray]:
    first, *others = (operands[name] for name in node.input if name)
    if node.op_type == "Div" and first.dtype.kind in "iu":
        if not others[0].all():
            raise Unreadable("its Div divides an integer by zero")
        # ONNX rounds toward zero, and some releases of its evaluator round down.
        return [np.asarray((first - np.fmod(first, others[0])) // others[0])]
    if node.op_type == "Softplus":  # the evaluator's own overflows
        return [np.asarray(np.logaddexp(first, 0), first.dtype)]
    given, wanted = (
        [helper.make_empty_tensor_value_info(name) for name in names]
        for names in (operands, node.output)
    )
    graph = helper.make_graph([node], "constant", given, wanted)
    return list(map(np.asarray, ReferenceEvaluator(graph, opsets={"": opset}).run(None, operands)))
