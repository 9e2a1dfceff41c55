"""Multilayer perceptrons from the chains of an ONNX graph."""

import re
from pathlib import Path

import numpy as np
from google.protobuf.message import DecodeError
from onnx import NodeProto

from cegis.arithmetic.network import Layer, Network, activate
from cegis.candidate.onnx_graph import FLOATS, Graph, Unreadable, attributes
from cegis.candidate.onnx_reference import require_same_values
from cegis.errors import InputError, quoted
from cegis.support import limits
from cegis.support.types import Tensor
from cegis.system.model import Box

_ACTIVATIONS = {
    "Tanh": "tanh",
    "Relu": "relu",
    "LeakyRelu": "relu",
    "Clip": "relu",
    "Min": "relu",
    "Max": "relu",
    "Elu": "elu",
    "Swish": "silu",
    "Sigmoid": "sigmoid",
    "Softplus": "softplus",
}
_UNCHANGING = ("Identity", "Cast", "Flatten", "Reshape", "Squeeze", "Unsqueeze")
_AFFINE = ("Gemm", "MatMul", "Add", "Sub", "Mul", "Div", "Neg", "Conv", "BatchNormalization")
# A Clip becomes `end + relu(z - end)`, where an end that dwarfs z would round it away.
_OUT_OF_REACH = 1000


_NO_ACTION = re.compile(r"value|critic|log_?(prob|std)|entropy|^[vq]f?$", re.IGNORECASE)


def read_networks(path: Path, data: bytes, box: Box, is_policy: bool = False) -> list[Network]:
    """One network for each output of the graph; of a policy, only for the first action."""
    try:
        with np.errstate(all="ignore"):
            graph = Graph(data, path.parent)
            if graph.width != len(box):
                remedy = "If it sees something else, say what under `policy.observation`."
                raise InputError(
                    f"{path}: the shape does not fit: it takes {graph.width} numbers, but is given "
                    f"{len(box)}. {remedy if is_policy else 'Export a network of the state.'}"
                )
            outputs = graph.outputs
            if is_policy:
                outputs = sorted(outputs, key=lambda name: bool(_NO_ACTION.search(name)))[:1]
            elif len(outputs) > 2:
                raise Unreadable("it has more outputs than a barrier and an input")
            networks = [_network(graph, output, box) for output in outputs]
            for output, network in zip(outputs, networks, strict=True):
                require_same_values(graph, output, network, box)
            return networks
    except DecodeError:
        raise InputError(f"{path}: is not an ONNX model. Export it again.") from None
    except InputError:
        raise
    except (Unreadable, ValueError, TypeError, LookupError, OSError, RuntimeError) as error:
        cause = error if isinstance(error, Unreadable) else "its tensors or shapes do not fit"
        raise InputError(
            f"{path}: {cause}. Export a plain multilayer perceptron, with Tanh, Relu, Elu, SiLU, "
            "Sigmoid or Softplus between its linear layers, and keep its files together."
        ) from None


def _network(graph: Graph, output: str, box: Box) -> Network:
    entering = np.abs(box.outer).max(0)  # bounds what enters the last layer, over the box
    layers, activations = [(np.eye(graph.width), np.zeros(graph.width))], []
    for node in graph.chain(output):
        kind, operands = node.op_type, [graph.constants.get(name) for name in node.input]
        if kind in _ACTIVATIONS:
            activations.append(_ACTIVATIONS[kind])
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
    names = tuple(activations) if len(set(activations)) > 1 else [*activations, "tanh"][0]
    return Network(names, tuple(layers))


def _around_activation(
    node: NodeProto,
    operands: list[Tensor],
    weight: np.ndarray,
    bias: np.ndarray,
    entering: np.ndarray,
) -> list[Layer]:
    """The layers before and after it. A piecewise linear one is a sum of ReLUs."""
    # offset + the sum of factor * activation(sign * z + shift)
    offset: Tensor = 0.0
    terms: list[tuple[float, float, Tensor]] = [(1.0, 1.0, 0.0)]
    if node.op_type == "LeakyRelu":
        terms.append((-attributes(node).get("alpha", 0.01), -1.0, 0.0))
    elif node.op_type in ("Elu", "Swish") and attributes(node).get("alpha", 1.0) != 1:
        raise Unreadable(f"its {node.op_type} has an alpha other than 1")
    elif node.op_type in ("Clip", "Min", "Max"):
        low, high = (_row(end, bias) for end in _clip_ends(node, operands))
        far = _OUT_OF_REACH * (np.abs(weight) @ entering + np.abs(bias)).max()
        if (low > -far).any():
            low, high = np.maximum(low, -far), np.minimum(high, far)
            offset, terms = (
                low,
                [(1.0, 1.0, -low)] + [(-1.0, 1.0, -high)] * bool((high < far).any()),
            )
        elif (high < far).any():
            offset, terms = np.minimum(high, far), [(-1.0, -1.0, np.minimum(high, far))]
        else:
            terms.append((-1.0, -1.0, 0.0))
    before = (
        np.vstack([sign * weight for _, sign, _ in terms]),
        np.concatenate([sign * bias + shift for _, sign, shift in terms]),
    )
    after = np.hstack([factor * np.eye(len(bias)) for factor, _, _ in terms])
    return [before, (after, np.full(len(bias), offset))]


def _clip_ends(node: NodeProto, operands: list[Tensor]) -> list[Tensor]:
    """Operands from opset 11 on, and attributes before that."""
    options = attributes(node)
    ends = [options.get("min", -np.inf), options.get("max", np.inf)]
    if node.op_type != "Clip":
        (ends[node.op_type == "Min"],) = [end for end in operands if end is not None]
        return ends
    for index, end in enumerate(operands[1:]):
        ends[index] = ends[index] if end is None else end
    if operands[0] is not None or not np.all(ends[0] < ends[1]):
        raise Unreadable("its Clip does not hold a layer between two limits")
    return ends


def _keeps_values(node: NodeProto, operands: list[Tensor], width: int) -> bool:
    options = attributes(node)
    if node.op_type == "Cast":
        return options["to"] in FLOATS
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
    if kind == "Conv":
        plain = options.get("group", 1) == 1 and not any(options.get("pads", ()))
        if not (first and plain and constant[0].size == len(bias)):
            raise Unreadable("its Conv is no dense layer: the kernel must span its whole input")
        matrix = constant.reshape(len(constant), -1)
        added = operands[2] if len(operands) > 2 and operands[2] is not None else 0.0
        return matrix @ weight, matrix @ bias + added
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
    return np.broadcast_to(np.ravel(constant), like.shape)
