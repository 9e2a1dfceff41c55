"""The checker's arithmetic in doubles, against Arb's values at single points."""

import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flint import arb, ctx

from cegis.checker.batch import controller as batch_controller
from cegis.checker.batch.cells import along_axes
from cegis.checker.batch.models import Batch, Space
from cegis.checker.batch.tables import parabolas
from cegis.checker.controller import read_controller
from cegis.checker.expressions import Parser
from cegis.checker.fits import SMOOTH
from cegis.checker.graph import Graph
from cegis.checker.network import Network
from cegis.checker.system import System

from .builders import line, random_network
from .test_enclosures import FORMULAS, TRUE, points

CELLS, PLANE = 60, Space(2)
CANCELLING = {"(x + 2**40) * 3 - 3 * 2**40 + y": lambda x, y: 3 * x + y}


@pytest.fixture(autouse=True)
def _precise_and_quiet():
    with ctx.workprec(200), np.errstate(all="ignore"):
        yield


def polynomial(model, cell, point):
    t = [arb(value) for value in point]
    powers = [1, *t, *(a * b for a in t for b in t)]
    return sum(arb(c) * p for c, p in zip(model.terms[:, cell].tolist(), powers, strict=True))


def holds(model, cell, point, truth):
    error = float(model.error[cell])
    return not np.isfinite(error) or abs(truth - polynomial(model, cell, point)) <= error


def random_batch(rng, scale):
    """Also the function at one edge of its remainder."""
    centre, error = rng.normal(size=CELLS), scale * rng.choice([0, 0.2], CELLS)
    quadratic = rng.normal(0, scale, (2, 2, CELLS)) * rng.choice([0, 0.1, 1], CELLS)
    model = Batch.of(centre, rng.normal(0, scale, (2, CELLS)), quadratic, error, PLANE)
    edge = error * rng.choice([-1, 1], CELLS)
    return model, lambda cell, point: polynomial(model, cell, point) + float(edge[cell])


def places():
    rng = random.Random(0)
    return [(cell, point) for cell in range(CELLS) for point in points(rng, 4)]


@pytest.mark.parametrize("name", SMOOTH)
def test_parabolas_hold_and_are_not_finite_outside_the_domain(name):
    rng = np.random.default_rng(0)
    centre = rng.choice([0, 1e-200, 0.3, 1, 3, 700], 400) * rng.normal(size=400)
    radius = rng.choice([0, 1e-9, 0.01, 0.3, 1, 5], 400) * rng.random(400)
    rows = np.array([centre, radius, *parabolas(name, centre, radius)]).T
    finite = rows[np.isfinite(rows).all(1)].tolist()
    assert len(finite) > 60
    for x, r, a, b, c, error in finite:
        for t in (arb(r) * share for share in (-1, -0.5, 0, 0.5, 1)):
            truth = TRUE[name](x + t)
            assert truth.is_finite() and not abs(truth - a - b * t - c * t * t) > error


def test_threads_do_not_read_each_others_unfinished_rows():
    def worst(_):
        found = 0.0
        for x in np.arange(-10, 10, 0.02).reshape(-1, 4):
            a, _, _, error = parabolas("exp", x, 0 * x)
            found = max(found, (np.abs(a - np.exp(x)) / error).max())
        return found

    with ThreadPoolExecutor(3) as threads:
        assert max(threads.map(worst, range(3))) <= 1


@pytest.mark.parametrize("text", FORMULAS | CANCELLING)
def test_models_enclose_expressions(text):
    rng, graph = np.random.default_rng(1), Graph(2)
    node = Parser(graph, {"x": 0, "y": 1}, text).expression()
    radii = rng.choice([0, 1e-3, 0.03, 0.2, 2], (2, CELLS))
    variables = along_axes(rng.uniform(-2.5, 2.5, (2, CELLS)), radii, PLANE)
    (model,) = variables[0].of_graph(graph, graph.needed_by([node]), [node], variables)
    assert np.isfinite(model.error).sum() >= 8
    for cell, point in places():
        truth = (FORMULAS | CANCELLING)[text](*(polynomial(x, cell, point) for x in variables))
        assert holds(model, cell, point, truth)


@pytest.mark.parametrize("scale", [0.01, 0.3, 1])
def test_operations_carry_their_arguments_remainders(scale):
    rng = np.random.default_rng(2)
    (a, true_a), (b, true_b) = random_batch(rng, scale), random_batch(rng, scale)
    product, grown, larger, wide = a * b, a.through("exp"), a.maximum(b), a.times(2.0, 0.5)
    everywhere, constrained = a.upper(), a.upper_where(b)
    for cell, point in places():
        x, y = true_a(cell, point), true_b(cell, point)
        for model, truth in (product, x * y), (grown, x.exp()), (larger, x.max(y)), (wide, 2.5 * x):
            assert holds(model, cell, point, truth)
        assert x <= float(everywhere[cell]) and (y > 0 or x <= float(constrained[cell]))


@pytest.mark.parametrize("activation", ["tanh", "relu", "sigmoid", "softplus", "elu", "silu"])
@pytest.mark.parametrize("widths", [(2, 2), (2, 1, 1), (2, 1, 1, 1), (2, 5, 4, 2)])
def test_models_enclose_networks(activation, widths):
    for seed, scale in enumerate([0, 0.05, 0.3, 2]):
        rng = np.random.default_rng(seed)
        description = random_network(random.Random(seed), activation, widths)
        inputs, truths = zip(random_batch(rng, scale), random_batch(rng, scale), strict=True)
        models, _ = inputs[0].of_network(Network(description, 2, widths[-1]), inputs)
        assert all(np.isfinite(model.error).all() for model in models)
        for cell, point in places():
            values = [truth(cell, point) for truth in truths]
            for depth, layer in enumerate(description["layers"]):
                values = [TRUE[activation](x) for x in values] if depth else values
                values = [
                    sum(w * x for w, x in zip(row, values, strict=True)) + bias
                    for row, bias in zip(layer["weight"], layer["bias"], strict=True)
                ]
            assert all(holds(m, cell, point, v) for m, v in zip(models, values, strict=True))


@pytest.mark.parametrize("q", [[[1.0, 0.0], [0.0, 3.0]], [[2.0, 1.0], [1.0, 1.0]]])
@pytest.mark.parametrize("constraints", [[], ["-1 <= a + b <= 1"]])
def test_models_enclose_the_controller(q, constraints):
    problem = line(inputs={"a": [-1, 1], "b": [-1, 1]}, input_constraints=constraints)["problem"]
    controller, rng = read_controller(System(problem), q), np.random.default_rng(5)
    cost, truths = zip(random_batch(rng, 0.3), random_batch(rng, 0.3), strict=True)
    models = batch_controller.projection(controller)(cost)
    assert all(np.isfinite(model.error).all() for model in models)
    for cell, point in places():
        exact = controller.ranges([truth(cell, point) for truth in truths])
        assert all(holds(m, cell, point, u.ball()) for m, u in zip(models, exact, strict=True))
