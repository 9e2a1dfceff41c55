"""ONNX's activations in those that a network stores. A piecewise linear one is a sum of ReLUs."""

from collections.abc import Mapping

import numpy as np
from onnx import NodeProto

from cegis.arithmetic.intervals import Interval
from cegis.arithmetic.network import Layer
from cegis.candidate.onnx_affine import row_of
from cegis.candidate.onnx_nodes import Operands, Shape, Unreadable, attributes

ACTIVATIONS = {
    **dict.fromkeys(("Relu", "LeakyRelu", "Clip", "Min", "Max"), "relu"),
    "Tanh": "tanh",
    "Elu": "elu",
    "Swish": "silu",
    "Sigmoid": "sigmoid",
    "Softplus": "softplus",
}
# An end of a Clip is left out if it is proven to be this many times beyond what it could cut.
# Any factor from 1 on is sound. A large one keeps the network whole far outside the box too.
_OUT_OF_REACH = 1000
_LARGEST_PIVOT = 1024  # z - pivot must not round z away
_LEAK = float(np.float32(0.01))
# softplus(z) - z < exp(-z). From here on that is under 1 % of z's last place, in float32 and in
# float64, so the file computes the same number with a threshold as without.
_SINGLE_THRESHOLD, _DOUBLE_THRESHOLD = 18, 38


def leak_of(node: NodeProto) -> float:
    return float(attributes(node).get("alpha", _LEAK))


def around_activation(
    node: NodeProto, operands: Operands, shape: Shape, layer: Layer, z: Interval, is_double: bool
) -> tuple[Layer, Layer]:
    """The layers before and after it. `z` bounds what `layer` gives."""
    (weight, bias), kind = layer, node.op_type
    zero = np.zeros(len(bias))
    # offset + the sum of factor * activation(sign * z + shift). A shift of -inf leaves a unit out.
    offset, terms = zero, [(1.0, 1.0, zero)]
    if kind == "LeakyRelu":
        terms.append((-leak_of(node), -1.0, zero))
    elif kind in ("Elu", "Swish") and attributes(node).get("alpha", 1.0) != 1:
        raise Unreadable(f"its {kind} has an alpha other than 1")
    elif kind == "Softplus" and len(operands) > 1:
        threshold = row_of(operands[1], shape, len(bias))
        least = _DOUBLE_THRESHOLD if is_double else _SINGLE_THRESHOLD
        if not ((threshold >= least) | (z.high[:, 0] <= threshold)).all():
            raise Unreadable(f"its Softplus jumps at a threshold below {least}")
    elif kind in ("Clip", "Min", "Max"):
        low, high = (row_of(end, shape, len(bias)) for end in _clip_ends(node, operands))
        if not (low < high).all():
            raise Unreadable(f"its {kind} does not hold a layer between two limits")
        offset, terms = _clip_terms(low, high, z)
    factors, signs, shifts = (
        np.concatenate([part + zero for part in parts]) for parts in zip(*terms, strict=True)
    )
    kept = shifts > -np.inf
    units, signs = np.tile(np.arange(len(bias)), len(terms))[kept], signs[kept]
    before = signs[:, None] * weight[units], signs * bias[units] + shifts[kept]
    return before, (np.eye(len(bias))[:, units] * factors[kept], offset)


def _clip_ends(node: NodeProto, operands: Operands) -> list[np.ndarray | float]:
    """Operands from opset 11 on, and attributes before that."""
    options = attributes(node)
    ends = [options.get("min", -np.inf), options.get("max", np.inf)]
    if node.op_type != "Clip":
        (ends[node.op_type == "Min"],) = [end for end in operands if end is not None]
        return ends
    if operands[0] is not None:
        raise Unreadable("its Clip does not hold a layer between two limits")
    for index, end in enumerate(operands[1:]):
        ends[index] = ends[index] if end is None else end
    return ends


def _clip_terms(
    low: np.ndarray, high: np.ndarray, z: Interval
) -> tuple[np.ndarray, list[tuple[float, float, np.ndarray]]]:
    """For any pivot p in [low, high], with r for ReLU:

        clip(z) = p + (r(z - p) - r(z - high)) - (r(p - z) - r(low - z)).

    If p is an end, one of the two pairs cancels.
    """
    far = _OUT_OF_REACH * np.maximum(np.abs(z.low), np.abs(z.high))[:, 0]  # NaN keeps both ends
    low, high = np.where(low < -far, -np.inf, low), np.where(high > far, np.inf, high)
    is_near = [np.abs(end) <= _LARGEST_PIVOT for end in (low, high)]
    pivot = np.select(is_near, [low, high], np.clip(0.0, low, high))
    rising, falling = (np.where(end == pivot, -np.inf, 0.0) for end in (high, low))
    return pivot, [
        (1.0, 1.0, rising - pivot),
        (-1.0, 1.0, rising - high),
        (-1.0, -1.0, falling + pivot),
        (1.0, -1.0, falling + low),
    ]


def narrowed(layers: list[Layer], leaks: Mapping[int, float]) -> list[Layer]:
    """The same network, with fewer than two ReLUs for each unit of a LeakyRelu.

    With z = W y + b and the next weight A,  A leaky(z) = (1 - leak) A r(z) + leak A (W y + b).
    The last term is affine in y. So it is enough to carry y, or else that term itself, past the
    activation, as v = r(v) - r(-v).
    """
    layers = list(layers)
    for index, leak in leaks.items():
        (weight, bias), (following, added) = layers[index : index + 2]
        width = len(bias) // 2
        # A unit whose value also skips this layer is not read as A leaky(z).
        if not np.allclose(following[:, width:], -leak * following[:, :width], 1e-12, 0):
            continue
        weight, bias, following = weight[:width], bias[:width], following[:, :width]
        linear = leak * following @ weight
        outputs, inputs = linear.shape
        if 2 * min(inputs, outputs) >= width:
            continue
        carried, used = (np.eye(inputs), linear) if inputs <= outputs else (linear, np.eye(outputs))
        layers[index : index + 2] = [
            (np.vstack([weight, carried, -carried]), np.r_[bias, np.zeros(2 * len(carried))]),
            (np.hstack([(1 - leak) * following, used, -used]), added + leak * following @ bias),
        ]
    return layers
