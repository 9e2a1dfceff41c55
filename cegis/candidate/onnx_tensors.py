"""Follows an ONNX graph node by node, and writes each tensor as an affine map of units.

In row-major order, a tensor holds one state's numbers after another's. Only the first state's are
kept, so every node must treat all states alike and keep them apart.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
from onnx import NodeProto, TensorProto

from cegis.arithmetic.network import Layer
from cegis.candidate import onnx_choices as choices
from cegis.candidate.onnx_activations import ACTIVATIONS, around_activation, leak_of
from cegis.candidate.onnx_affine import AFFINE, EPSILON, folded, require_same_size, row_of
from cegis.candidate.onnx_constants import evaluated
from cegis.candidate.onnx_graph import Graph
from cegis.candidate.onnx_nodes import MISFIT, Shape, Unreadable, attributes, kind_of
from cegis.candidate.onnx_shapes import MOVING, RESHAPING
from cegis.candidate.onnx_units import Units, rows, scaled
from cegis.errors import quoted
from cegis.support import limits

# A truth is 1 or 0.
_TRUTHS = {
    "Greater": "1 if {0} > {1} else 0",
    "GreaterOrEqual": "1 if {0} >= {1} else 0",
    "Less": "1 if {0} < {1} else 0",
    "LessOrEqual": "1 if {0} <= {1} else 0",
    "Equal": "1 if {0} <= {1} <= {0} else 0",
    "Not": "1 - {0}",
    "And": "min({0}, {1})",
    "Or": "max({0}, {1})",
}
_FORMS = _TRUTHS | {
    kind: kind.lower() + "({0})" for kind in ("Exp", "Log", "Sign", "Floor", "Atan")
}
_FORMS["Where"] = "{1} if {0} > 0.5 else {2}"
# On integers these compute what they do on real numbers.
_EXACT = (
    *(*MOVING, *RESHAPING, *_TRUTHS, "Identity", "Cast", "Where", "ArgMax", "ArgMin"),
    *("Add", "Sub", "Mul", "Neg", "Clip", "Min", "Max", "Abs"),
)


class Tensors:
    def __init__(self, graph: Graph, units: Units, inputs: dict[str, Layer]) -> None:
        self.graph, self.units, self.layers = graph, units, dict(inputs)
        self.choices: dict[str, int] = {}  # for the results of ArgMax, among how many it chose
        self._numbered: set[str] = set()  # those, and all that follows but for a table's entries
        self._integers: set[str] = set()  # tensors of an integer or a boolean type
        self._scores: dict[str, tuple[int, Layer]] = {}  # of a Softmax: its axis and its operand
        self._radicands: dict[str, Layer] = {}  # of a root of squares plus a positive constant

    def add(self, node: NodeProto) -> None:
        kind, graph, result = kind_of(node), self.graph, node.output[0]
        varying = [name for name in node.input if name in self.layers]
        is_simple = len(varying) == 1 and kind in (*ACTIVATIONS, *AFFINE) and kind not in _RULES
        if not (is_simple or kind in _RULES):
            branches = kind in (*ACTIVATIONS, *AFFINE)
            cause = "takes two tensors that vary" if branches else "is not supported"
            raise Unreadable(f"the operation {quoted(kind)} {cause}")
        wanted = [name for name in node.output if name] if kind == "Split" else [result]
        if not all(name in graph.shapes for name in wanted):
            raise Unreadable(f"at its {kind}, {MISFIT}")
        if any((graph.size(name) or 0) > limits.WIDTH for name in wanted):
            raise Unreadable(f"its {kind} is over the limit of {limits.WIDTH:,} units in a layer")
        if set(varying) & self._integers and kind not in _EXACT:
            raise Unreadable(f"its {kind} rounds, as it computes with integers")
        layer = self._simple(node) if is_simple else _RULES[kind](self, node)
        self.layers[result] = layer
        if self._gives_integers(node):
            self._integers.update(wanted)
        # Entries that are only moved about are still choices, if all are among equally many.
        counts = {
            self.choices.get(name, 0)
            for name in (node.input if kind == "Concat" else node.input[:1])
        }
        if (
            kind in ("Identity", "Cast", *RESHAPING, *MOVING)
            and len(counts) == 1
            and 0 not in counts
        ):
            self.choices |= dict.fromkeys(wanted, min(counts))
        elif set(varying) & self._numbered and (kind != "Gather" or node.input[0] in self.layers):
            self._numbered.update(wanted)
        self._numbered.update(self.choices)

    def is_unclear_choice(self, name: str) -> bool:
        """Whether it is made of the numbers of choices, and is not just some of those."""
        return name in self._numbered and name not in self.choices

    def _gives_integers(self, node: NodeProto) -> bool:
        if node.op_type == "Cast":
            return attributes(node)["to"] in (TensorProto.INT32, TensorProto.INT64)
        if node.op_type in (*_TRUTHS, "ArgMax", "ArgMin"):
            return True
        name, constants = node.input[node.op_type == "Where"], self.graph.constants
        return constants[name].dtype.kind in "iub" if name in constants else name in self._integers

    def _shape(self, name: str) -> Shape:
        return self.graph.shape(name) or ()

    def _places(self, name: str) -> np.ndarray:
        return np.arange(math.prod(shape := self._shape(name))).reshape(shape)

    def _entries(self, node: NodeProto, places: np.ndarray, size: int) -> np.ndarray:
        """The first state's part of `places`, which number `size` entries for each state."""
        batch = self.graph.batch
        if places.size and not places.size % batch:
            own = places.reshape(batch, -1) - size * np.arange(batch)[:, None]
            if (own == own[0]).all() and (own >= 0).all() and (own < size).all():
                return own[0]
        raise Unreadable(f"its {node.op_type} mixes the states of a batch, or gives nothing")

    def _spread(self, node: NodeProto, name: str, shape: Shape | None = None) -> Layer:
        """An operand, constant or not, as it is broadcast to the result."""
        shape = self._shape(node.output[0]) if shape is None else shape
        if name in self.layers:
            layer, places = self.layers[name], np.broadcast_to(self._places(name), shape)
            return rows(layer, self._entries(node, places, len(layer[1])))
        values = row_of(self.graph.constants[name], shape, math.prod(shape) // self.graph.batch)
        return np.zeros((len(values), 0)), values

    def _operands(self, node: NodeProto) -> list[Layer]:
        if "axis" in attributes(node):
            raise Unreadable(f"its {node.op_type} broadcasts along an inner axis")
        return [self._spread(node, name) for name in node.input]

    def _simple(self, node: NodeProto) -> Layer:
        """A node with one operand that varies."""
        graph, kind, after = self.graph, node.op_type, self._shape(node.output[0])
        (name,) = (name for name in node.input if name in self.layers)
        before, layer = self._shape(name), self.layers[name]
        if kind in ("Add", "Sub", "Mul", "Div") and before != after:
            before, layer = after, self._spread(node, name)
        require_same_size(node, before, after)
        constants = map(graph.constants.get, node.input)
        operands = [None if value is None else value.astype(float) for value in constants]
        if kind in AFFINE:
            return folded(node, operands, before, after, layer)
        z = self.units.bounds(layer)
        first, (weight, bias) = around_activation(node, operands, after, layer, z, graph.is_double)
        leak = leak_of(node) if kind == "LeakyRelu" else None
        return weight @ self.units.activated(ACTIVATIONS[kind], first, leak)[0], bias

    def _cast(self, node: NodeProto) -> Layer:
        if node.input[0] in self._integers and self._gives_integers(node):
            return self.layers[node.input[0]]
        return self._simple(node)

    def _dropout(self, node: NodeProto) -> Layer:
        return self.layers[node.input[0]]  # one that is still in training has been refused

    def _arithmetic(self, node: NodeProto) -> Layer:
        kind, units = node.op_type, self.units
        varying = [name for name in node.input if name in self.layers]
        if kind == "Div" and node.input[1] in self.layers:
            top, bottom = self._operands(node)
            if node.input[1] not in self._radicands:
                return units.each("{0} / {1}", top, bottom)
            inverse, shape = self._reciprocal(node), self._shape(node.output[0])
            places = np.broadcast_to(self._places(node.input[1]), shape)
            return units.product(top, rows(inverse, self._entries(node, places, len(inverse[1]))))
        if len(varying) == 1 and kind != "Sum" and len(node.input) == 2:
            return self._simple(node)
        operands = self._operands(node)
        if kind in ("Add", "Sum"):
            return reduce(units.added, operands)
        if kind in ("Max", "Min"):  # max(a, b) = b + relu(a - b), and min(a, b) = b - relu(b - a)
            sign = 1.0 if kind == "Max" else -1.0
            return reduce(lambda a, b: self._extreme(a, b, sign), operands)
        a, b = operands
        if kind == "Sub":
            return units.added(a, b, -1)
        return units.activated("square", a) if len(set(varying)) == 1 else units.product(a, b)

    def _extreme(self, a: Layer, b: Layer, sign: float) -> Layer:
        excess = self.units.activated("relu", scaled(self.units.added(a, b, -1), sign))
        return self.units.added(b, excess, sign)

    def _absolute(self, node: NodeProto) -> Layer:
        z = self.layers[node.input[0]]
        return self._extreme(z, scaled(z, -1.0), 1.0)

    def _wave(self, node: NodeProto) -> Layer:
        return self.units.activated(node.op_type.lower(), self.layers[node.input[0]])

    def _power(self, node: NodeProto) -> Layer:
        (base, exponent), units = self._operands(node), self.units
        if node.input[1] in self.layers or set(exponent[1]) not in ({2}, {3}):
            return units.each("{0} ** {1}", base, exponent)
        square = units.activated("square", base)
        return square if exponent[1][0] == 2 else units.product(square, base)

    def _root(self, node: NodeProto) -> Layer:
        if self.units.is_sum_of_squares(z := self.layers[node.input[0]]):
            self._radicands[node.output[0]] = z
        return self.units.each("sqrt({0})", z)

    def _reciprocal(self, node: NodeProto) -> Layer:
        if (name := node.input[-1]) in self._radicands:
            return self.units.inverse_root(self._radicands[name])
        return self.units.each("1 / {0}", self.layers[name])

    def _formula(self, node: NodeProto) -> Layer:
        return self.units.each(_FORMS[node.op_type], *self._operands(node))

    def _moved(self, node: NodeProto) -> Layer:
        """ONNX's evaluator moves the entries' numbers, and the entries are looked up afterwards."""
        graph, kind = self.graph, node.op_type
        data = list(dict.fromkeys(node.input if kind == "Concat" else node.input[:1]))
        if kind == "Gather" and node.input[1] in self.choices and data[0] in graph.constants:
            return self._looked_up(node)
        indices = [name for name in node.input[1:] if name and kind != "Concat"]
        if not all(name in graph.constants for name in indices):
            raise Unreadable(f"its {kind} has an index that varies")
        parts = [self._spread(node, name, self._shape(name)) for name in data]
        whole, operands, start = self.units.stacked(*parts), dict[str, np.ndarray](), 0
        for name, (_, bias) in zip(data, parts, strict=True):
            state, entry = np.divmod(self._places(name), len(bias))
            operands[name], start = state * len(whole[1]) + start + entry, start + len(bias)
        results = evaluated(node, graph.opset, operands | {n: graph.constants[n] for n in indices})
        for name, places in zip(node.output, results, strict=True):
            if places.shape != self._shape(name):
                raise Unreadable(f"at its {kind}, {MISFIT}")
            self.layers[name] = rows(whole, self._entries(node, places, len(whole[1])))
        return self.layers[node.output[0]]

    def _looked_up(self, node: NodeProto) -> Layer:
        table, index = self.graph.constants[node.input[0]], self.layers[node.input[1]]
        if attributes(node).get("axis", 0) % table.ndim or len(table) < self.choices[node.input[1]]:
            raise Unreadable("its Gather has no row for each choice")
        found = (
            choices.looked_up(self.units, table, rows(index, [k])) for k in range(len(index[1]))
        )
        return self.units.stacked(*found)

    def _lines(self, node: NodeProto, axes: list[int]) -> np.ndarray:
        """The first operand's entries, with a row for each line along these axes."""
        name = node.input[0]
        places = self._places(name)
        axes = sorted({range(places.ndim)[axis] for axis in axes})
        turned = np.moveaxis(places, axes, range(-len(axes), 0))
        entries = self._entries(node, turned, len(self.layers[name][1]))
        return entries.reshape(-1, math.prod(places.shape[axis] for axis in axes))

    def _by_line(self, z: Layer, lines: np.ndarray, rule: Callable[[Layer], Layer]) -> Layer:
        """For a rule that gives one entry for each of its own."""
        found = self.units.stacked(*(rule(rows(z, line)) for line in lines))
        return rows(found, np.argsort(lines.ravel()))

    def _reduced(self, node: NodeProto) -> Layer:
        kind, options, z = node.op_type, attributes(node), self.layers[node.input[0]]
        given = (
            self.graph.constants[node.input[1]] if any(node.input[1:]) else options.get("axes", ())
        )
        if not len(axes := np.ravel(given).tolist()) and options.get("noop_with_empty_axes"):
            return z
        lines = self._lines(node, axes or list(range(len(self._shape(node.input[0])))))
        if kind == "ReduceLogSumExp":
            sums = (choices.log_sum_exp(self.units, rows(z, line)) for line in lines)
            return self.units.stacked(*sums)
        if kind in ("ReduceMax", "ReduceMin"):
            while (count := lines.shape[1]) > 1:  # in pairs; an odd one out is in two of them
                half = (count + 1) // 2
                a, b = rows(z, lines[:, :half].ravel()), rows(z, lines[:, -half:].ravel())
                z = self._extreme(a, b, 1.0 if kind == "ReduceMax" else -1.0)
                lines = np.arange(len(z[1])).reshape(-1, half)
            return rows(z, lines.ravel())
        total = z[0][lines].sum(1), z[1][lines].sum(1)
        return scaled(total, 1 / lines.shape[1]) if kind == "ReduceMean" else total

    def _normalised(self, node: NodeProto) -> Layer:
        options, units, rank = attributes(node), self.units, len(self._shape(node.input[0]))
        epsilon, axis = options.get("epsilon", EPSILON), range(rank)[options.get("axis", -1)]
        if epsilon <= 0 or any(name in self.layers for name in node.input[1:]):
            raise Unreadable(f"its {node.op_type} needs a positive epsilon and constant weights")

        def normalised(z: Layer) -> Layer:
            if node.op_type == "LayerNormalization":
                z = z[0] - z[0].mean(0), z[1] - z[1].mean()
            variance = units.activated("square", z)[0].mean(0, keepdims=True), np.array([epsilon])
            return units.product(z, rows(units.inverse_root(variance), [0] * len(z[1])))

        lines = self._lines(node, list(range(axis, rank)))
        gain, *shift = (self._spread(node, name) for name in node.input[1:] if name)
        result = scaled(self._by_line(self.layers[node.input[0]], lines, normalised), gain[1])
        return reduce(units.added, shift, result)

    def _softmax(self, node: NodeProto) -> Layer:
        z, units, rank = self.layers[node.input[0]], self.units, len(self._shape(node.input[0]))
        is_old = self.graph.opset < 13  # then all axes from that one on count as one
        axis = range(rank)[attributes(node).get("axis", 1 if is_old else -1)]
        lines = self._lines(node, list(range(axis, rank if is_old else axis + 1)))
        self._scores[node.output[0]] = axis, z

        def rule(scores: Layer) -> Layer:
            if node.op_type == "Softmax":
                return choices.softmax(units, scores)
            total = rows(choices.log_sum_exp(units, scores), [0] * len(scores[1]))
            return units.added(scores, total, -1)

        return self._by_line(z, lines, rule)

    def _best(self, node: NodeProto) -> Layer:
        options, name = attributes(node), node.input[0]
        axis = range(len(self._shape(name)))[options.get("axis", 0)]
        own, scores = self._scores.get(name, (None, self.layers[name]))
        scores = scores if own == axis else self.layers[name]  # Softmax keeps the order and ties
        scores = scaled(scores, 1.0 if node.op_type == "ArgMax" else -1.0)
        lines, prefers_last = self._lines(node, [axis]), bool(options.get("select_last_index"))
        self.choices[node.output[0]] = lines.shape[1]
        found = (choices.best_index(self.units, rows(scores, line), prefers_last) for line in lines)
        return self.units.stacked(*found)


_REDUCTIONS = ("ReduceSum", "ReduceMean", "ReduceMax", "ReduceMin", "ReduceLogSumExp")
_RULES: dict[str, Callable[[Tensors, NodeProto], Layer]] = {
    **dict.fromkeys(("Add", "Sub", "Mul", "Div", "Sum", "Max", "Min"), Tensors._arithmetic),
    **dict.fromkeys(MOVING, Tensors._moved),
    **dict.fromkeys(_FORMS, Tensors._formula),
    **dict.fromkeys(_REDUCTIONS, Tensors._reduced),
    **dict.fromkeys(("LayerNormalization", "RMSNormalization"), Tensors._normalised),
    **dict.fromkeys(("Softmax", "LogSoftmax"), Tensors._softmax),
    **dict.fromkeys(("ArgMax", "ArgMin"), Tensors._best),
    **dict.fromkeys(("Sin", "Cos"), Tensors._wave),
    "Abs": Tensors._absolute,
    "Cast": Tensors._cast,
    "Dropout": Tensors._dropout,
    "Pow": Tensors._power,
    "Reciprocal": Tensors._reciprocal,
    "Sqrt": Tensors._root,
}
