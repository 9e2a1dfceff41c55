"""A network's exact weights, evaluated at a point or over a cell."""

import re
from collections.abc import Callable, Sequence
from math import isfinite
from typing import NamedTuple

from flint import arb, arb_mat

from .budget import check_time
from .document import Document
from .fits import ZERO, fit, value_of
from .models import Model
from .taylor import M, Shares


def column(entries: Sequence[arb | float]) -> arb_mat:
    return arb_mat(len(entries), 1, entries)


class Neuron(NamedTuple):
    row: list[arb]
    reach: arb
    slope: arb
    curve: arb
    bend: arb
    error: arb


Angles = Sequence[tuple[int, arb, arb]]  # as in `System.angles`
ACTIVATIONS = (
    *("tanh", "relu", "sigmoid", "softplus", "elu", "silu"),
    *("identity", "square", "normaliser", "sin", "cos"),
)
Runs = list[tuple[str, slice]]  # an activation, and the neighbouring neurons that have it


def _runs(text: object, width: int) -> Runs:
    """In `identity:2 tanh`, the first two neurons pass their input on and the rest have tanh."""
    if not re.fullmatch(r"([a-z]+:[1-9][0-9]* )*[a-z]+", str(text)):
        raise ValueError(f"unknown activation {text!r}")
    runs, start = [], 0
    for name, _, count in (part.partition(":") for part in str(text).split()):
        if name not in ACTIVATIONS or start >= width:
            raise ValueError(f"unknown activation {text!r}")
        runs.append((name, slice(start, start + int(count) if count else width)))
        start = runs[-1][1].stop
    return runs


def _each(runs: Runs) -> list[str]:
    return [name for name, neurons in runs for _ in range(neurons.start, neurons.stop)]


class Network:
    """One that is wider than the state takes each angle as its cosine and then its sine."""

    def __init__(
        self, description: Document, inputs: int, outputs: int, angles: Angles = ()
    ) -> None:
        names, hidden = description["activation"], len(description["layers"]) - 1
        if isinstance(names, str):
            _runs(names, 2**31)  # even if there is no hidden layer
        names = [names] * hidden if isinstance(names, str) else list(names)
        if len(names) != hidden:
            raise ValueError(f"unknown activation {names!r}")
        widths = (len(layer["weight"]) for layer in description["layers"])
        self.activations = list(map(_runs, names, widths))
        self.layers = []
        for layer in description["layers"]:
            check_time()
            weight = [[float(entry) for entry in row] for row in layer["weight"]]
            sizes = [[abs(entry) for entry in row] for row in weight]
            bias = [float(entry) for entry in layer["bias"]]
            if not all(isfinite(entry) for row in (*weight, bias) for entry in row):
                raise ValueError("a weight is not a finite number")
            self.layers.append((arb_mat(weight), column(bias), arb_mat(sizes)))
        self.angles = () if self.layers[0][0].ncols() == inputs else angles
        width = inputs + len(self.angles)
        if (self.layers[0][0].ncols(), self.layers[-1][0].nrows()) != (width, outputs):
            raise ValueError(f"a network should have {inputs} inputs and {outputs} outputs")

    @staticmethod
    def affine(weight: Sequence[Sequence[float]], bias: Sequence[float], inputs: int) -> "Network":
        if len(bias) != len(weight):
            raise ValueError("a matrix and its offsets differ in length")
        layers = [{"weight": weight, "bias": bias}]
        return Network({"activation": "relu", "layers": layers}, inputs, len(bias))

    def at(self, point: Sequence[arb]) -> list[arb]:
        values = list(point)
        for axis, middle, frequency in reversed(self.angles):
            angle = (values[axis] - middle) * frequency
            values[axis : axis + 1] = [angle.cos(), angle.sin()]
        for depth, (weight, bias, _) in enumerate(self.layers):
            if depth:
                values = list(map(value_of, _each(self.activations[depth - 1]), values))
            values = (weight * column(values) + bias).entries()
        return values

    def over(self, inputs: Sequence[M]) -> tuple[list[M], Shares]:
        """Models of the outputs, and their remainders shared out among the axes."""
        inputs = list(inputs)
        for axis, middle, frequency in reversed(self.angles):
            angle = inputs[axis].shift(-middle).scale(frequency)
            inputs[axis : axis + 1] = [angle.wave("cos"), angle.wave("sin")]
        bound: Callable = getattr(inputs[0], "of_network", Network._in_arb)  # A batch has its own.
        return bound(self, inputs)

    def _in_arb(self, inputs: Sequence[Model]) -> tuple[list[Model], arb_mat]:
        """A forward pass and a backward pass.

        Forward, a neuron's input is `centre + row t`, give or take `tail`. If it is `centre + d`,
        its output is exactly `value + slope d + curve (row t)^2`, give or take `error`. That is
        linear in d, so one backward pass gives the weight of each square and each error.
        """
        centres = column([model.constant.mid() for model in inputs])
        rows = arb_mat([model.linear.entries() for model in inputs])
        tails = column([model.tail for model in inputs])
        tape = []
        for runs, (weight, bias, sizes) in zip(self.activations, self.layers[:-1], strict=True):
            check_time()
            rows = weight * rows
            entering = (weight * centres + bias).entries(), rows.tolist(), (sizes * tails).entries()
            neurons, next_centres, next_tails = [], [], []
            for name, centre, row, tail in zip(_each(runs), *entering, strict=True):
                reach = sum(map(abs, row), ZERO)
                value, slope, curve, error = fit(name, centre, reach + tail)
                error += abs(curve) * tail * (reach + reach + tail)
                # The square lies between 0 and twice this; moving the centre halves the tail.
                bend = curve * reach * reach / 2
                neurons.append(Neuron(row, reach, slope, curve, bend, error))
                next_centres.append(value + bend)
                next_tails.append(abs(slope) * tail + abs(bend) + error)
            tape.append((weight, rows.transpose(), neurons))
            centres, tails = column(next_centres), column(next_tails)
            rows = arb_mat([[neuron.slope * x for x in neuron.row] for neuron in neurons])

        weight, bias, _ = self.layers[-1]
        size = rows.ncols()
        models, shares = [], arb_mat(1, size)
        leaving = (weight * centres + bias).entries(), weight.tolist()
        for centre, adjoints in zip(*leaving, strict=True):
            quadratic = arb_mat(size, size)
            for earlier_weight, transposed_rows, neurons in reversed(tape):
                squares, costs, slopes = [], [], []
                for adjoint, neuron in zip(adjoints, neurons, strict=True):
                    curve, cost = adjoint * neuron.curve, abs(adjoint) * neuron.error
                    centre += arb(-adjoint * neuron.bend, cost)
                    squares.append([curve * x for x in neuron.row])
                    costs.append(cost / neuron.reach if neuron.reach > ZERO else ZERO)
                    slopes.append(adjoint * neuron.slope)
                quadratic += transposed_rows * arb_mat(squares)
                shares += arb_mat([costs]) * arb_mat([list(map(abs, n.row)) for n in neurons])
                adjoints = (arb_mat([slopes]) * earlier_weight).entries()
            model = Model(centre, arb_mat(1, size), quadratic)
            for adjoint, source in zip(adjoints, inputs, strict=True):
                model += source.shift(-source.constant.mid()).scale(adjoint)
            models.append(model)
        return models, shares
