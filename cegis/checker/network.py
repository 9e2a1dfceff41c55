"""A network's exact weights, evaluated at a point or over a cell."""

from collections.abc import Mapping, Sequence
from operator import mul
from typing import Any

from flint import arb, arb_mat

from .fits import ZERO, fit, value_of
from .models import Model


def column(entries: Sequence[arb | float]) -> arb_mat:
    return arb_mat(len(entries), 1, entries)


class Network:
    def __init__(self, description: Mapping[str, Any], inputs: int, outputs: int) -> None:
        self.activation = description["activation"]
        if self.activation not in ("tanh", "relu", "sigmoid", "softplus"):
            raise ValueError(f"unknown activation {self.activation!r}")
        self.layers = []
        for layer in description["layers"]:
            weight = [[float(entry) for entry in row] for row in layer["weight"]]
            sizes = [[abs(entry) for entry in row] for row in weight]
            bias = column([float(entry) for entry in layer["bias"]])
            self.layers.append((arb_mat(weight), bias, arb_mat(sizes)))
        if (self.layers[0][0].ncols(), self.layers[-1][0].nrows()) != (inputs, outputs):
            raise ValueError(f"a network should have {inputs} inputs and {outputs} outputs")

    def at(self, point: Sequence[arb]) -> list[arb]:
        values = list(point)
        for depth, (weight, bias, _) in enumerate(self.layers):
            if depth:
                values = [value_of(self.activation, value) for value in values]
            values = (weight * column(values) + bias).entries()
        return values

    def over(self, inputs: Sequence[Model]) -> tuple[list[Model], arb_mat]:
        """Models of the outputs, and a row that shares out their remainders among the axes.

        Forward, a neuron's input is `centre + row t`, give or take `tail`. If it is `centre + d`,
        its output is exactly `value + slope d + curve (row t)^2`, give or take `error`. That is
        linear in d, so one backward pass gives the weight of each square and each error.
        """
        centres = column([model.constant.mid() for model in inputs])
        rows = arb_mat([model.linear.entries() for model in inputs])
        tails = column([model.tail for model in inputs])
        tape = []
        for weight, bias, sizes in self.layers[:-1]:
            rows = weight * rows
            neurons, outputs, output_rows, output_tails, shares = [], [], [], [], []
            for centre, row, tail in zip(
                (weight * centres + bias).entries(),
                rows.tolist(),
                (sizes * tails).entries(),
                strict=True,
            ):
                shares.append(list(map(abs, row)))
                reach = sum(shares[-1], ZERO)
                value, slope, curve, error = fit(self.activation, centre, reach + tail)
                error += abs(curve) * tail * (reach + reach + tail)
                # The square lies between 0 and twice this; moving the centre halves the tail.
                bend = curve * reach * reach / 2
                neurons.append((slope, curve, bend, error, reach))
                outputs.append(value + bend)
                output_rows.append([slope * entry for entry in row])
                output_tails.append(abs(slope) * tail + abs(bend) + error)
            tape.append((weight, rows, arb_mat(shares), *zip(*neurons, strict=True)))
            centres, rows, tails = column(outputs), arb_mat(output_rows), column(output_tails)

        weight, bias, _ = self.layers[-1]
        size = rows.ncols()
        models, blame = [], arb_mat(1, size)
        for centre, adjoints in zip(
            (weight * centres + bias).entries(), weight.tolist(), strict=True
        ):
            model = Model.flat(centre, size)
            for earlier, rows, share, slopes, curves, bends, errors, reaches in reversed(tape):
                factors = map(mul, adjoints, curves)
                scaled = [
                    [k * x for x in row] for k, row in zip(factors, rows.tolist(), strict=True)
                ]
                costs = list(map(mul, map(abs, adjoints), errors))
                constant = arb(model.constant - sum(map(mul, adjoints, bends)), sum(costs))
                quadratic = model.quadratic + rows.transpose() * arb_mat(scaled)
                model = Model(constant, model.linear, quadratic)
                blame += (
                    arb_mat([[c / (r + 1e-30) for c, r in zip(costs, reaches, strict=True)]])
                    * share
                )
                adjoints = (arb_mat([list(map(mul, adjoints, slopes))]) * earlier).entries()
            for adjoint, source in zip(adjoints, inputs, strict=True):
                model += source.shift(-source.constant.mid()).scale(adjoint)
            models.append(model)
        return models, blame
