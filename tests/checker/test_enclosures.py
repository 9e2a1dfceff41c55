"""Every enclosure, against values at single points that are computed another way."""

import random

import numpy as np
import pytest
from flint import arb, arb_mat, ctx, fmpq

from cegis.checker.controller import read_controller
from cegis.checker.expressions import Parser
from cegis.checker.fits import SMOOTH, fit
from cegis.checker.graph import Graph
from cegis.checker.intervals import Interval, exactly
from cegis.checker.models import Model, evaluate
from cegis.checker.network import Network
from cegis.checker.system import System

from .builders import line, random_network

TRUE = {name: getattr(arb, name) for name in ("sin", "cos", "tan", "tanh", "atan", "exp", "log")}
TRUE |= {
    "sqrt": arb.sqrt,
    "reciprocal": lambda x: 1 / x,
    "relu": lambda x: (x + abs(x)) / 2,
    "sigmoid": lambda x: (1 + (x / 2).tanh()) / 2,
    "softplus": lambda x: (1 + x.exp()).log(),
    "asin": arb.asin,
    "normaliser": lambda x: -1 / (1 + x).sqrt() if x > 0 else x / 2 - 1,
    "identity": lambda x: x,
    "square": lambda x: x**2,
    "elu": lambda x: x if x > 0 else x.exp() - 1,
    "silu": lambda x: x * (1 + (x / 2).tanh()) / 2,
}
FORMULAS = {f"{name}(x * y)": lambda x, y, f=TRUE[name]: f(x * y) for name in list(TRUE)[:8]}
FORMULAS |= {
    "sin(x) * exp(y) - x": lambda x, y: x.sin() * y.exp() - x,
    "abs(x) * abs(y - x)": lambda x, y: abs(x) * abs(y - x),
    "cos(abs(x) + y)": lambda x, y: (abs(x) + y).cos(),
    "x / (y + x * x)": lambda x, y: x / (y + x * x),
    "x**5 + y**-2 + x**0": lambda x, y: x**5 + 1 / (y * y) + 1,
    "x**1.5 + x**y": lambda x, y: x ** arb(1.5) + x**y,
    "max(x, y * y) - min(x, -y)": lambda x, y: x.max(y * y) - x.min(-y),
    "clip(3 * x, -1, y)": lambda x, y: (3 * x).max(arb(-1)).min(y),
    "asin(x / 2) + softplus(y)": lambda x, y: (x / 2).asin() + (1 + y.exp()).log(),
    "x * y if x < y else 2 - x": lambda x, y: x * y if x < y else 2 - x,
    "log(x) if x >= 1 else y": lambda x, y: x.log() if x >= 1 else y,
    "floor(2 * x) + y": lambda x, y: (2 * x).floor() + y,
    "atan2(y, x)": lambda x, y: arb.atan2(y, x),
    "sqrt(x**2 + y**2)": lambda x, y: (x * x + y * y).sqrt(),
}


def points(rng, count=6):
    return [[rng.choice([-1, 0, 1, rng.uniform(-1, 1)]) for _ in range(2)] for _ in range(count)]


def value_at(model, point):
    t = arb_mat([point]).transpose()
    return model.constant + (model.linear * t)[0, 0] + (t.transpose() * model.quadratic * t)[0, 0]


def random_model(rng, scale):
    """Also a function that it encloses, at one edge of the remainder."""
    centre, remainder = rng.gauss(0, 1), scale * rng.choice([0, 0.2])
    linear = arb_mat(1, 2, [rng.gauss(0, scale) for _ in range(2)])
    bend = scale * rng.choice([0, 0.1, 1])
    quadratic = arb_mat(2, 2, [rng.gauss(0, bend) for _ in range(4)])
    edge = Model(arb(centre + rng.choice([-0.999, 0.999]) * remainder), linear, quadratic)
    return Model(arb(centre, remainder), linear, quadratic), edge


@pytest.mark.parametrize("name", [*SMOOTH, "relu", "identity", "square"])
def test_fits_hold_and_are_not_finite_outside_the_domain(name):
    rng, finite = random.Random(0), 0
    for _ in range(400):
        centre = arb(rng.choice([0, 1e-200, 1, 1, 3, 3, 700]) * rng.gauss(0, 1))
        radius = arb(rng.choice([0, 1e-9, 0.01, 0.3, 1, 5]) * rng.random())
        a, b, c, error = fit(name, centre, radius)
        if not error.is_finite():
            continue
        finite += 1
        for share in (-1, -0.5, 0, 0.5, 1):
            with ctx.workprec(200):
                t = share * radius
                truth = TRUE[name](centre + t)
                assert truth.is_finite()
                assert not abs(truth - a - b * t - c * t * t) > error
    assert finite > 80


@pytest.mark.parametrize("text", FORMULAS)
def test_intervals_and_models_enclose_expressions(text):
    rng, graph, checked = random.Random(1), Graph(2), 0
    node = Parser(graph, {"x": 0, "y": 1}, text).expression()
    nodes = graph.needed_by([node])
    for _ in range(150):
        centres = [fmpq(rng.randint(-40, 40), 16) for _ in range(2)]
        radii = [fmpq(rng.choice([0, 1, 30, 200, 2000]), 1024) for _ in range(2)]
        sides = [Interval(c - r, c + r) for c, r in zip(centres, radii, strict=True)]
        ranges = graph.ranges(nodes, sides)
        variables = [Model.along(axis, side, 2) for axis, side in enumerate(sides)]
        models = evaluate(graph, nodes, [node], variables, ranges.copy)
        for point in points(rng):
            with ctx.workprec(200):
                truth = FORMULAS[text](*(value_at(variable, point) for variable in variables))
                if isinstance(ranges[node], Interval):
                    assert truth.is_finite() and ranges[node].ball().overlaps(truth)
                if node in models:
                    assert truth.is_finite() and value_at(models[node], point).overlaps(truth)
                    checked += 1
    assert checked > 100


def test_products_and_functions_carry_their_arguments_remainders():
    rng = random.Random(2)
    for _ in range(300):
        (a, true_a), (b, true_b) = (random_model(rng, rng.choice([0.01, 0.3])) for _ in range(2))
        for point in points(rng):
            x, y = value_at(true_a, point), value_at(true_b, point)
            assert value_at(a * b, point).overlaps(x * y)
            assert value_at(a.through("exp"), point).overlaps(x.exp())
            assert value_at(a.maximum(b), point).overlaps(x.max(y))


def test_upper_bounds_hold_where_the_constraint_does():
    rng = random.Random(3)
    for _ in range(400):
        (goal, true_goal), (constraint, true_constraint) = (random_model(rng, 1) for _ in range(2))
        everywhere, constrained = goal.upper(), goal.upper_where(constraint)
        for point in points(rng, 15):
            assert not value_at(true_goal, point) > everywhere
            if value_at(true_constraint, point) <= 0:
                assert not value_at(true_goal, point) > constrained


@pytest.mark.parametrize("activation", ["tanh", "relu", "sigmoid", "softplus", "square"])
@pytest.mark.parametrize("widths", [(2, 2), (2, 1, 1), (2, 1, 1, 1), (2, 5, 4, 3, 2)])
def test_network_models_enclose_the_network(activation, widths):
    rng = random.Random(4)
    for _ in range(60):
        description = random_network(rng, activation, widths)
        network, scale = Network(description, 2, widths[-1]), rng.choice([1e-3, 0.05, 0.3, 2])
        inputs, truths = zip(*(random_model(rng, scale) for _ in range(2)), strict=True)
        models, _ = network.over(inputs)
        for point in points(rng):
            state = values = [value_at(truth, point) for truth in truths]
            for depth, layer in enumerate(description["layers"]):
                values = [TRUE[activation](x) for x in values] if depth else values
                values = [
                    sum(w * x for w, x in zip(row, values, strict=True)) + bias
                    for row, bias in zip(layer["weight"], layer["bias"], strict=True)
                ]
            for model, direct, value in zip(models, network.at(state), values, strict=True):
                assert value_at(model, point).overlaps(value) and direct.overlaps(value)


@pytest.mark.parametrize("q", [[[1.0, 0.0], [0.0, 3.0]], [[2.0, 1.5], [0.5, 1.0]]])
@pytest.mark.parametrize(
    ("constraints", "corners"),
    [
        ([], [(-1, -1), (1, -1), (1, 1), (-1, 1)]),
        (["-1 <= a + b <= 1", "1 >= a - b >= -1"], [(1, 0), (0, 1), (-1, 0), (0, -1)]),
        (["a <= b", "2 * b / 3 <= a / 1.5"], [(-1, -1), (1, 1)]),
        (["a + 1 <= pi / 2"], [(-1, -1), (np.pi / 2 - 1, -1), (np.pi / 2 - 1, 1), (-1, 1)]),
    ],
)
def test_controller_encloses_the_minimiser(q, constraints, corners):
    problem = line(inputs={"a": [-1, 1], "b": [-1, 1]}, input_constraints=constraints)["problem"]
    controller, rng = read_controller(System(problem), q), random.Random(5)
    matrix, corners = (np.array(q) + np.array(q).T) / 2, np.array(corners, float)

    def minimiser(cost):
        """The best of each edge's best point, unless the free minimiser is inside."""
        free, options, inside = np.linalg.solve(matrix, -cost), [], len(corners) > 2
        for start, edge in zip(corners, np.roll(corners, -1, 0) - corners, strict=True):
            share = edge @ matrix @ (free - start) / (edge @ matrix @ edge)
            options.append(start + np.clip(share, 0, 1) * edge)
            inside &= edge[0] * (free - start)[1] >= edge[1] * (free - start)[0]
        return free if inside else min(options, key=lambda u: u @ matrix @ u / 2 + cost @ u)

    for _ in range(40):
        cost, truths = zip(*(random_model(rng, 0.3) for _ in range(2)), strict=True)
        models, ranges = controller.models(cost), controller.ranges([c.ball() for c in cost])
        for point in points(rng, 4):
            exact = [value_at(truth, point) for truth in truths]
            tight = controller.ranges(exact)
            for axis, u in enumerate(minimiser(np.array([float(c) for c in exact]))):
                assert value_at(models[axis], point).overlaps(arb(u, 1e-7))
                assert ranges[axis].ball().overlaps(arb(u, 1e-7))
                assert arb(u, 1e-7).contains(tight[axis].ball())


def test_long_fractions_are_rounded_outward():
    graph = Graph(1)
    node = Parser(graph, {"x": 0}, "(x / 3)**7 * x").expression()
    low, high = graph.ranges(graph.needed_by([node]), [exactly(1e-100)])[node]
    assert low < exactly(1e-100).low ** 8 / 3**7 < high


def test_models_are_dropped_after_their_last_use():
    graph = Graph(1)
    node = Parser(graph, {"x": 0}, "sin(" * 30 + "x" + ")" * 30).expression()
    nodes, side = graph.needed_by([node]), Interval(fmpq(0), fmpq(1, 8))
    ranges = graph.ranges(nodes, [side])
    assert list(evaluate(graph, nodes, [node], [Model.along(0, side, 1)], ranges.copy)) == [node]
