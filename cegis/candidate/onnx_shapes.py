"""The shapes of the tensors that vary with a graph's input. What a file declares is not used."""

import math
from collections.abc import Mapping

import numpy as np
from onnx import NodeProto, TensorProto, checker, defs, helper, numpy_helper, shape_inference

from cegis.candidate.onnx_nodes import Operands, Shape, attributes, kind_of

RESHAPING = ("Flatten", "Reshape", "Squeeze", "Unsqueeze")
MOVING = ("Concat", "Split", "Slice", "Gather", "GatherElements", "Transpose", "Tile", "Expand")
_SAME = (
    *("Identity", "Cast", "CastLike", "Neg", "Clip", "BatchNormalization"),
    *("Tanh", "Relu", "LeakyRelu", "Elu", "Swish", "Sigmoid", "Softplus"),
    *("LayerNormalization", "RMSNormalization", "Softmax", "LogSoftmax", "Dropout", "Not"),
)
_BROADCASTING = (
    *("Add", "Sub", "Mul", "Div", "Min", "Max", "Sum", "Pow", "Where", "And", "Or"),
    *("Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Equal"),
)


def result_shapes(
    node: NodeProto, opset: int, varying: Mapping[str, Shape], constants: Mapping[str, np.ndarray]
) -> dict[str, Shape]:
    """Of those results whose shape follows. It raises ValueError if the operands do not fit."""
    kind, names = kind_of(node), [name for name in node.input if name]
    if not all(name in varying or name in constants for name in names):
        return {}
    shapes = [varying[name] if name in varying else constants[name].shape for name in names]
    operands = [constants.get(name) for name in names]
    if kind in _SAME:
        return {node.output[0]: shapes[0]}
    if kind in _BROADCASTING:
        return {node.output[0]: np.broadcast_shapes(*shapes)}
    if kind in (*RESHAPING, "Expand") and all(operand is not None for operand in operands[1:]):
        return {node.output[0]: _reshaped(node, shapes[0], operands)}
    if kind == "Gather":
        axis = range(len(shapes[0]))[attributes(node).get("axis", 0)]
        return {node.output[0]: (*shapes[0][:axis], *shapes[1], *shapes[0][axis + 1 :])}
    if kind in ("Gemm", "MatMul") and len(shapes[1]) == 2 and not attributes(node).get("transA"):
        rows, columns = shapes[1][:: -1 if attributes(node).get("transB") else 1]
        if shapes[0][-1:] != (rows,):
            raise ValueError
        return {node.output[0]: (*shapes[0][:-1], columns)}
    return inferred_shapes(node, opset, varying, constants)


def _reshaped(node: NodeProto, shape: Shape, operands: Operands) -> Shape:
    kind, options = node.op_type, attributes(node)
    given = operands[1] if len(operands) > 1 else options.get("axes", options.get("shape"))
    numbers = None if given is None else tuple(map(int, np.ravel(given)))
    if kind == "Flatten":
        axis = options.get("axis", 1)
        return math.prod(shape[:axis]), math.prod(shape[axis:])
    blank = np.broadcast_to(False, shape)
    if kind == "Squeeze":
        return blank.squeeze(numbers).shape
    if numbers is None:
        raise ValueError
    if kind == "Unsqueeze":
        return np.expand_dims(blank, numbers).shape
    if kind == "Expand":
        return np.broadcast_shapes(shape, numbers)
    if not options.get("allowzero"):  # a 0 keeps that axis as it is
        numbers = tuple(size or shape[axis] for axis, size in enumerate(numbers))
    return blank.reshape(numbers).shape


def inferred_shapes(
    node: NodeProto, opset: int, varying: Mapping[str, Shape], constants: Mapping[str, np.ndarray]
) -> dict[str, Shape]:
    """By ONNX's own rules. Beside tensors that vary, all floats count as doubles."""
    types, data = {}, {}
    for name in filter(None, node.input):
        element, shape = TensorProto.DOUBLE, varying.get(name)
        if shape is None:
            value, shape = constants[name], constants[name].shape
            if not (varying and (value.dtype.kind == "f" or node.op_type == "Concat")):
                element = helper.np_dtype_to_tensor_dtype(value.dtype)
                data[name] = numpy_helper.from_array(value, name)
        types[name] = helper.make_tensor_type_proto(element, shape)
    try:
        schema = defs.get_schema(kind_of(node), opset)
        found = shape_inference.infer_node_outputs(schema, node, types, data)
    except (defs.SchemaError, checker.ValidationError, shape_inference.InferenceError):
        return {}
    tensors = {name: found[name].tensor_type for name in node.output if name in found}
    return {
        name: tuple(axis.dim_value for axis in tensor.shape.dim)
        for name, tensor in tensors.items()
        if tensor.HasField("shape")
        and all(axis.HasField("dim_value") and axis.dim_value >= 0 for axis in tensor.shape.dim)
    }
