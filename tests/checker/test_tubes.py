"""A tube's arithmetic holds the values that Arb gives at points."""

import random
from itertools import product

import numpy as np
import pytest
from flint import arb

from cegis.checker import zonotopes
from cegis.checker.batch import merging
from cegis.checker.batch import zonotopes as batched
from cegis.checker.batch.first_order import Form
from cegis.checker.budget import precision
from cegis.checker.certificate import load, serialise
from cegis.checker.intervals import Interval, exactly
from cegis.checker.network import ACTIVATIONS, Network
from cegis.checker.points import held
from cegis.checker.scope import Scope

from .builders import plane, random_network

CELLS, AXES = 24, 2


def samples(rng, count):
    """Forms, and exact values of them at corners, in the middle and at random."""
    scale = 10.0 ** rng.choice([-17, -3, -1, -0.5, 0], CELLS)
    terms = rng.uniform(-1, 1, (count, 1 + AXES, CELLS))
    terms[:, 1:] *= scale
    errors = rng.uniform(0, 0.5, (count, CELLS)) * scale
    points = []
    for t in [*product((-1, 1), repeat=AXES), (0, 0), *rng.uniform(-1, 1, (3, AXES))]:
        t, strays = [1.0, *map(float, t)], errors * rng.choice([-1, 1], errors.shape)
        for cell in range(CELLS):
            x = [dot(terms[i, :, cell], t) + float(strays[i, cell]) for i in range(count)]
            points.append((cell, t, x))
    return list(map(Form.of, terms, errors)), points


def dot(terms, t):
    return sum((arb(float(a)) * b for a, b in zip(terms, t, strict=True)), arb(0))


def assert_holds(form, cell, t, value):
    low, high = (float(end[cell]) for end in form.ends)
    assert not abs(value - dot(form.terms[:, cell], t)) > float(form.error[cell])
    assert not (value < low or value > high)


FORMULAS = [
    *"x+y x-y x*y x/(y+3) 0.1*x+pi x**2 x**3 x**4 (x+3)**-2 (x+4)**0.3 1/x".split(),  # noqa: SIM905
    *(f"{name}(x)" for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "asin", "abs")),
    "floor(2 * x)",
    "max(x, y) * min(x, y)",
    "hypot(x, y)",
    "sqrt(max(x, 0))",
    "sqrt(abs(x) - 0.1)",
    "abs(x) - y**2",
    "-2 * abs(x) + y",
    "abs(x) if y < 0 else x * y - 1",
    "x if log(y) < 0 else y",
    "0 * sqrt(x)",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_forms_enclose_each_operation(text):
    scope = Scope({"states": {"x": [], "y": []}})
    graph, node = scope.graph, scope.parse(text).expression()
    nodes = graph.needed_by([node])
    with precision(256), np.errstate(all="ignore"):
        forms, points = samples(np.random.default_rng(1), 2)
        (form,) = forms[0].of_graph(graph, nodes, [node], forms)
        known = np.isfinite(form.error)
        assert known.all() if text.startswith(("hypot", "sqrt(max")) else known.sum() >= 3
        for cell, t, x in points:
            if known[cell]:
                value = graph.ranges(nodes, [Interval(*[a.mid().fmpq()] * 2) for a in x])[node]
                assert isinstance(value, Interval)
                assert_holds(form, cell, t, value.ball())


def test_a_form_carries_a_wide_factor():
    with precision(256):
        (form,), points = samples(np.random.default_rng(2), 1)
        scaled = form.scale(arb(1, 0.5))
        for (cell, t, (x,)), factor in product(points, (0.5, 1.5)):
            assert_holds(scaled, cell, t, x * factor)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_forms_enclose_networks(activation):
    network = Network(random_network(random.Random(0), activation, [2, 3, 2, 2]), 2, 2)
    with precision(256), np.errstate(all="ignore"):
        forms, points = samples(np.random.default_rng(3), 2)
        outputs = network.over(forms)[0]
        assert all(np.isfinite(form.error).all() for form in outputs)
        for cell, t, x in points:
            for form, value in zip(outputs, network.at(x), strict=True):
                assert_holds(form, cell, t, value)


def support(generators, direction):
    return sum((abs(sum(map(arb.__mul__, g, direction))) for g in generators), arb(0))


@pytest.mark.parametrize("in_arb", [True, False])
@pytest.mark.parametrize("spread", [0.0, 0.1, 1.0])
def test_fewer_generators_hold_the_same_zonotope(in_arb, spread):
    rng = np.random.default_rng(4)
    with precision(256):
        for _ in range(8):
            given = (rng.normal(size=3) + spread * rng.normal(size=(9, 3))) * rng.normal(
                size=(9, 1)
            )
            balls = [list(map(arb, row)) for row in given.tolist()]
            if in_arb:
                kept, box = zonotopes.merged(balls, [arb(0)] * 3, 4, 1, [1.0, 2.0, 0.5])
            else:
                (kept,), (box,) = merging.merged(given[None], np.zeros((1, 3)), 4, 1, np.ones(3))
                kept, box = [list(map(arb, g)) for g in kept.tolist()], list(map(arb, box.tolist()))
            assert len(kept) == 4
            for direction in rng.normal(size=(20, 3)).tolist():
                after = support(kept, direction) + dot(np.abs(direction), box)
                assert not after < support(balls, direction)


def steered(**changes):
    rng = random.Random(5)
    problem = {
        "inputs": {"u": [-0.4, 0.3], "v": [-1, 1]},
        "disturbances": {"w": [0.9, 1.1]},
        "measurement_error": {"y": 0.03},
    }
    document = plane(
        "0.9 * x + 0.2 * sin(y) + 0.1 * v", "0.8 * y + w * u - 0.1 * x**2", **problem | changes
    )
    gain = {
        "kind": "linear",
        "gain": [[-0.2, -0.5], [-0.5, 0]],
        "offset": [0, 0],
        "Q": [[2, 0], [0, 1]],
    }
    backup = {
        "horizon": 9,
        "rounding": [0.01, 0.02],
        "gate": {"start": 0.1, "slope": 1.5},
        "network": random_network(rng, "tanh", [2, 3, 2]),
    }
    for layer in backup["network"]["layers"]:
        layer["weight"] = [[0.4 * x for x in row] for row in layer["weight"]]
    speck = {
        "kind": "quadratic",
        "centre": [0.7, -0.7],
        "matrix": [[0.6, 0], [0, 0.6]],
        "offset": 1e-3,
    }
    return document | {"controller": gain, "backup": backup, "barrier": speck}


LOOPS = {
    "clip": steered(),
    "polytope": steered(input_constraints=["u + v <= -0.1"]),
    "rounding alone": steered(measurement_error={}, dynamics={"next": {"x": "x / 2", "y": "u"}}),
    "jump": steered(dynamics={"next": {"x": "0.9 * x if y > 0.1 else 0.8 * x", "y": "w * y / 2"}}),
}


def recorded(kind, certificate, box):
    """The centre and the generators after each step."""
    path = []

    class Recording(kind):
        def absorb(self, image):
            super().absorb(image)
            rows = [self.centre, *self.generators] if kind is zonotopes.Zonotope else self.terms[0]
            path.append(np.array([list(map(float, row)) for row in rows]))

    with precision(64), np.errstate(all="ignore"):
        Recording(certificate, box if kind is zonotopes.Zonotope else [box]).follow()
    return path


@pytest.mark.parametrize("kind", [zonotopes.Zonotope, batched.Zonotopes], ids=["arb", "batches"])
@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.parametrize("width", [0.0, 0.15])
def test_a_tube_holds_the_trajectories_of_arb(kind, name, width, monkeypatch):
    for module in (zonotopes, batched):
        monkeypatch.setattr(module, "ORDER", 4)
        monkeypatch.setattr(module, "LEAST_GENERATORS", 0)
    certificate, rng = load(serialise(LOOPS[name])), random.Random(6)
    system, backup = certificate.system, certificate.backup
    box = [Interval(exactly(x - width).low, exactly(x + width).low) for x in (-0.3, 0.8)]
    path = recorded(kind, certificate, box)
    assert len(path) >= 4
    directions = np.array([[np.cos(a), np.sin(a)] for a in np.arange(16) * np.pi / 16])

    def corner(sides):
        return [Interval(*[rng.choice(side)] * 2) for side in sides]

    with precision(128):
        for _ in range(12):
            x = corner(box)
            for rows in path:
                *rest, u, v = held(certificate, x, corner(system.noise.inner), backup.at)
                applied = [
                    exactly(np.clip(float(a.low) + rng.choice((-1, 1)) * float(r), *map(float, b)))
                    for a, r, b in zip((u, v), backup.rounding, system.inputs.inner, strict=True)
                ]
                x = system.step([*rest, *applied])
                offset = np.array([float(a.low) for a in x]) - rows[0]
                reach = np.abs(rows[1:] @ directions.T).sum(0)
                assert (np.abs(directions @ offset) <= reach + 1e-14).all()


@pytest.mark.parametrize("kind", [zonotopes.Zonotope, batched.Zonotopes], ids=["arb", "batches"])
def test_a_step_is_bounded_within_known_limits(kind):
    """The zonotope reaches beyond the limits, so its centre is not the middle of the step's box."""
    document = plane("x * y", "y + x**2") | {"backup": {"horizon": 1, "rounding": []}}
    certificate = load(serialise(document))
    box = [Interval(exactly(1.0).low, exactly(3.0).low)] * 2
    with precision(64):
        tube = kind(certificate, box if kind is zonotopes.Zonotope else [box])
        image = tube.through_step(state := tube.models(0)[0], certificate.system.states.outer)
        radius = float(state[0].terms[1, 0] if kind is batched.Zonotopes else state[0].linear[0, 0])
        for t in product((-0.875, -0.5, 0.0), repeat=2):
            values = certificate.system.step([exactly(2 + radius * x) for x in t])
            for model, value in zip(image, values, strict=True):
                if isinstance(model, Form):
                    assert model.error < 0.26
                    assert_holds(model, 0, [1.0, *t], value.ball())
                else:
                    assert model.tail < 0.26
                    assert model.constant.overlaps(value.ball() - dot(model.linear.entries(), t))
