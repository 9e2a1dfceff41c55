"""Folds a node that is affine into the layer before it.

In row-major order, each tensor holds one state's numbers after another's. So a node
that only reshapes changes nothing, and every other one must treat each state's numbers alike.
"""

import math

import numpy as np
from onnx import NodeProto

from cegis.arithmetic.network import Layer
from cegis.candidate.onnx_graph import FLOATS
from cegis.candidate.onnx_nodes import Operands, Shape, Unreadable, attributes
from cegis.candidate.onnx_shapes import RESHAPING

_UNCHANGING = ("Identity", "Cast", *RESHAPING)
_PRODUCTS = ("Gemm", "MatMul", "Conv")
AFFINE = (*_UNCHANGING, *_PRODUCTS, "Add", "Sub", "Mul", "Div", "Neg", "BatchNormalization")
EPSILON = float(np.float32(1e-5))


def row_of(constant: np.ndarray | float | None, shape: Shape, width: int) -> np.ndarray:
    """What each of a state's numbers meets when a constant is broadcast to this shape."""
    rows = np.broadcast_to(np.asarray(constant, float), shape).reshape(-1, width)
    if not (rows == rows[0]).all():
        raise Unreadable("a constant holds NaN, or differs between the states of a batch")
    return rows[0]


def require_same_size(node: NodeProto, before: Shape, after: Shape) -> None:
    if node.op_type not in _PRODUCTS and math.prod(before) != math.prod(after):
        raise Unreadable(f"its {node.op_type} repeats a layer")


def folded(node: NodeProto, operands: Operands, before: Shape, after: Shape, layer: Layer) -> Layer:
    kind, options, (weight, bias) = node.op_type, attributes(node), layer
    first = operands[0] is None
    if kind in _UNCHANGING:
        if not first or (kind == "Cast" and options["to"] not in FLOATS):
            raise Unreadable(f"its {kind} rearranges or rounds a layer")
        return layer
    if kind == "Neg":
        return -weight, -bias
    if kind in _PRODUCTS:
        matrix, added = _product(node, operands, before, after, len(bias))
        return matrix @ weight, matrix @ bias + added
    if kind == "BatchNormalization":
        if not first or options.get("training_mode"):
            raise Unreadable("its BatchNormalization is still in training")
        gain, shift, mean, variance = (
            row_of(np.asarray(operand).reshape(-1, *[1] * (len(after) - 2)), after, len(bias))
            for operand in operands[1:]
        )
        factor = gain / np.sqrt(variance + options.get("epsilon", EPSILON))
        return factor[:, None] * weight, factor * (bias - mean) + shift
    constant = np.asarray(operands[1 if first else 0])
    if "axis" in options and constant.size > 1 and options["axis"] + constant.ndim != len(after):
        raise Unreadable(f"its {kind} broadcasts along an inner axis")
    row = row_of(constant, after, len(bias))
    if kind == "Add":
        return weight, bias + row
    if kind == "Sub":
        return (weight, bias - row) if first else (-weight, row - bias)
    factor = row if kind == "Mul" else 1 / row
    return factor[:, None] * weight, factor * bias


def _product(node: NodeProto, operands: Operands, before: Shape, after: Shape, width: int) -> Layer:
    kind, options = node.op_type, attributes(node)
    varying, constant, added = (*operands, None)[:3]
    if varying is not None or constant is None:
        raise Unreadable(f"its {kind} does not take the state as a row")
    if kind == "Conv":
        plain = options.get("group", 1) == 1 and not any(options.get("pads", ()))
        spans = constant.shape[1:] == before[1:] and constant[0].size == width
        # Automatic padding would make room for a dilated kernel.
        gaps = zip(constant.shape[2:], options.get("dilations", ()), strict=False)
        plain = plain and all(1 in gap for gap in gaps)
        if not (plain and spans and set(after[2:]) == {1}):
            raise Unreadable("its Conv is no dense layer: the kernel must span its whole input")
        matrix = constant.reshape(len(constant), -1)
        return matrix, np.zeros(len(matrix)) if added is None else added.reshape(len(matrix))
    if options.get("transA") or constant.ndim > 2 or before[-1] != width:
        raise Unreadable(f"its {kind} does not take the state as a row")
    matrix = np.atleast_2d(constant if options.get("transB") else constant.T)
    row = row_of(0.0 if added is None else added, after, len(matrix))
    return options.get("alpha", 1.0) * matrix, options.get("beta", 1.0) * row
