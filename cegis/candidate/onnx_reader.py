"""Multilayer perceptrons from the chains of an ONNX graph."""

from pathlib import Path

import numpy as np
from google.protobuf.message import DecodeError
from onnx import NodeProto, TensorProto

from cegis.candidate.onnx_graph import Graph, Unreadable, attributes
from cegis.candidate.onnx_reference import require_same_values
from cegis.errors import InputError, quoted
from cegis.problem.model import Box
from cegis.problem.network import Layer, Network, activate
from cegis.support import limits
from cegis.support.types import Tensor

_ACTIVATIONS = {
    "Tanh": "tanh",
    "Relu": "relu",
    "LeakyRelu": "relu",
    "Clip": "relu",
    "Sigmoid": "sigmoid",
    "Softplus": "softplus",
}
_UNCHANGING = ("Identity", "Cast", "Flatten", "Reshape", "Squeeze", "Unsqueeze")
_AFFINE = ("Gemm", "MatMul", "Add", "Sub", "Mul", "Div", "Neg", "BatchNormalization")
# A Clip becomes `end + relu(z - end)`, where an end that dwarfs z would round it away.
_OUT_OF_REACH = 1000


def read_networks(path: Path, data: bytes, box: Box) -> list[Network]:
    """One network for each output of the graph."""
    try:
        with np.errstate(all="ignore"):
            graph = Graph(data, path.parent)
            if graph.width != len(box):
                raise InputError(
                    f"{path}: the shape does not fit: it takes {graph.width} numbers, but there "
                    f"are {len(box)} states. Export a network of the state."
                )
            networks = [_network(graph, output, box) for output in graph.outputs]
            for output, network in zip(graph.outputs, networks, strict=True):
                require_same_values(graph, output, network, box)
            return networks
    except DecodeError:
        raise InputError(f"{path}: is not an ONNX model. Export it again.") from None
    except InputError:
        raise
    except (Unreadable, ValueError, TypeError, LookupError, OSError, RuntimeError) as error:
        cause = error if isinstance(error, Unreadable) else "its tensors or shapes do not fit"
        raise InputError(
            f"{path}: {cause}. Export a plain multilayer perceptron, with one of Tanh, Relu, "
            "Sigmoid and Softplus between its linear layers, and keep its files together."
        ) from None


def _network(graph: Graph, output: str, box: Box) -> Network:
    entering = np.abs(box.outer).max(0)  # bounds what enters the last layer, over the box
    layers, activations = [(np.eye(graph.width), np.zeros(graph.width))], set()
    for node in graph.chain(output):
        kind, operands = node.op_type, [graph.constants.get(name) for name in node.input]
        if kind in _ACTIVATIONS:
            activations.add(_ACTIVATIONS[kind])
            layers[-1:] = _around_activation(node, operands, *layers[-1], entering)
            reach = np.abs(layers[-2][0]) @ entering + np.abs(layers[-2][1])
            entering = activate(np, _ACTIVATIONS[kind], reach)
            if len(layers) > limits.LAYERS:
                raise Unreadable(f"it is over the limit of {limits.LAYERS} layers")
        elif kind in _AFFINE:
            layers[-1] = _affine(node, operands, *layers[-1])
        elif kind not in _UNCHANGING:
            raise Unreadable(f"the operation {quoted(kind)} is not supported")
        elif not _keeps_values(node, operands, len(layers[-1][1])):
            raise Unreadable(f"its {kind} rearranges or rounds a layer")
        if sum(weight.size for weight, _ in layers[:-1]) > limits.JSON_VALUES:
            raise Unreadable("it is over the limit on network size")
    if len(activations) > 1:
        raise Unreadable(f"it mixes the activations {' and '.join(sorted(activations))}")
    return Network(activations.pop() if activations else "tanh", tuple(layers))


def _around_activation(
    node: NodeProto,
    operands: list[Tensor],
    weight: np.ndarray,
    bias: np.ndarray,
    entering: np.ndarray,
) -> list[Layer]:
    """The layers before and after it. A piecewise linear one is a sum of ReLUs."""
    # offset + the sum of factor * activation(sign * z + shift)
    offset, terms = 0.0, [(1.0, 1.0, 0.0)]
    if node.op_type == "LeakyRelu":
        terms.append((-attributes(node).get("alpha", 0.01), -1.0, 0.0))
    elif node.op_type == "Clip":
        low, high = _clip_ends(node, operands)
        far = _OUT_OF_REACH * (np.abs(weight) @ entering + np.abs(bias)).max()
        if low > -far:
            offset, terms = low, [(1.0, 1.0, -low)] + [(-1.0, 1.0, -high)] * bool(high < far)
        elif high < far:
            offset, terms = high, [(-1.0, -1.0, high)]
        else:
            terms.append((-1.0, -1.0, 0.0))
    before = (
        np.vstack([sign * weight for _, sign, _ in terms]),
        np.concatenate([sign * bias + shift for _, sign, shift in terms]),
    )
    after = np.hstack([factor * np.eye(len(bias)) for factor, _, _ in terms])
    return [before, (after, np.full(len(bias), offset))]


def _clip_ends(node: NodeProto, operands: list[Tensor]) -> tuple[float, float]:
    """Operands from opset 11 on, and attributes before that."""
    options = attributes(node)
    ends = [options.get("min", -np.inf), options.get("max", np.inf)]
    for index, end in enumerate(operands[1:]):
        ends[index] = ends[index] if end is None else end.item()
    if operands[0] is not None or not ends[0] < ends[1]:
        raise Unreadable("its Clip does not hold a layer between two limits")
    return ends[0], ends[1]


def _keeps_values(node: NodeProto, operands: list[Tensor], width: int) -> bool:
    options = attributes(node)
    if node.op_type == "Cast":
        return options["to"] in (TensorProto.FLOAT, TensorProto.DOUBLE)
    if width > 1 and node.op_type == "Reshape":
        return bool(operands[1][-1] in (width, -1))
    if width > 1 and node.op_type == "Unsqueeze":
        return list(options.get("axes") or operands[1]) == [0]
    return True


def _affine(node: NodeProto, operands: list[Tensor], weight: np.ndarray, bias: np.ndarray) -> Layer:
    kind, options, first = node.op_type, attributes(node), operands[0] is None
    if kind == "Neg":
        return -weight, -bias
    if kind == "BatchNormalization":
        if not first or options.get("training_mode"):
            raise Unreadable("its BatchNormalization is still in training")
        gain, shift, mean, variance = (_row(operand, bias) for operand in operands[1:])
        factor = gain / np.sqrt(variance + options.get("epsilon", 1e-5))
        return factor[:, None] * weight, factor * (bias - mean) + shift
    constant = operands[1 if first else 0]
    if kind in ("Gemm", "MatMul"):
        if not first or options.get("transA") or constant.ndim > 2:
            raise Unreadable(f"its {kind} does not take the state as a row")
        matrix = np.atleast_2d(constant if options.get("transB") else constant.T)
        matrix = float(options.get("alpha", 1.0)) * matrix
        weight, bias = matrix @ weight, matrix @ bias
        if len(operands) > 2 and operands[2] is not None:
            bias = bias + float(options.get("beta", 1.0)) * _row(operands[2], bias)
        return weight, bias
    row = _row(constant, bias)
    if kind == "Add":
        return weight, bias + row
    if kind == "Sub":
        return (weight, bias - row) if first else (-weight, row - bias)
    if kind == "Div" and not first:
        raise Unreadable("it divides by a layer")
    factor = row if kind == "Mul" else 1 / row
    return factor[:, None] * weight, factor * bias


def _row(constant: Tensor, like: np.ndarray) -> np.ndarray:
    return np.broadcast_to(np.reshape(constant, np.shape(constant)[-1:]), like.shape)
