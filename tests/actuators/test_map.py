"""The map from commands to inputs: it meets the limits, and both provers have the same one."""

import re
from pathlib import Path

import numpy as np
import pytest
from flint import arb

import cegis
from cegis.arithmetic.affine import AffineForms
from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.intervals import DOUBLE, Intervals
from cegis.checker.intervals import Interval, exactly
from cegis.checker.models import Model
from cegis.checker.system import System
from tests.actuators.kinds import BLURRED, KINDS, RELAYS, WALL, limited, of_kind, problem
from tests.test_docs import blocks


def samples(model, count):
    """Rows of true states, their measurements, and commands in the polytope."""
    rng = np.random.default_rng(0)
    x = model.states.sample(rng, count)
    seen = x + model.error_sizes * rng.uniform(-3, 3, x.shape).clip(-1, 1)
    free = 1.5 * model.inputs.sample(rng, count)
    return x, seen, model.input_set.projection(np.eye(2)).solve(np, model.inputs, -free.T).T


def mapped(model, seen, command):
    with np.errstate(all="ignore"):
        return model.actuator.inputs(Floats(np), list(seen.T), list(command.T)).T


@pytest.mark.parametrize("name", KINDS)
def test_every_command_becomes_an_input_that_the_actuator_has(name):
    model, allows = of_kind(name).model, KINDS[name][1]
    x, seen, command = samples(model, 20_000)
    u, kept = mapped(model, seen, command), model.margin("unsafe", x) > 0
    assert kept.mean() > 0.55
    assert not allows(*x.T, *command.T)[kept].all()
    for state in (x, seen - model.error_sizes, seen + model.error_sizes):
        assert allows(*state.T, *u.T)[kept].all()
    if not (model.errors or model.actuator.levels):
        is_roomy = kept.copy()
        for nudge in 1e-3 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]):
            is_roomy &= allows(*x.T, *(command + nudge).T)
        assert is_roomy.any()
        assert u[is_roomy] == pytest.approx(command[is_roomy], abs=1e-12)


@pytest.mark.parametrize("name", KINDS)
def test_arb_has_the_same_map_and_the_same_unsafe_states(name):
    given = of_kind(name)
    model, system = given.model, System(given.document)
    x, seen, command = samples(model, 150)
    rows = zip(
        x, seen, command, mapped(model, seen, command), model.margin("unsafe", x), strict=True
    )
    for state, y, v, u, margin in rows:
        assert system.is_in("unsafe", list(map(exactly, state.tolist()))) == (margin <= 0)
        if margin > 0:
            found = system.actuator.ranges(*(list(map(exactly, p.tolist())) for p in (y, v)))
            assert [float(side.low) for side in found] == pytest.approx(u, abs=1e-12)


@pytest.mark.parametrize("radius", [0.01, 0.3])
@pytest.mark.parametrize("name", KINDS)
def test_the_tubes_of_both_provers_hold_the_map(name, radius):
    given, rng = of_kind(name), np.random.default_rng(1)
    model, system = given.model, System(given.document)
    _, seen, command = samples(model, 12)
    centres = np.hstack([0.3 * seen, model.inputs.middle + 0.4 * (command - model.inputs.middle)])
    forms = AffineForms(Intervals(np, DOUBLE), np.full((4, len(centres)), radius))
    z = [forms.variable(row, index) for index, row in enumerate(centres.T)]
    with np.errstate(all="ignore"):
        first = forms.joined(model.actuator.inputs(forms, z[:2], z[2:]))
    assert np.isfinite(first.rest).mean() > 0.8
    for index, centre in enumerate(centres):
        t = rng.uniform(-2, 2, (40, 4)).clip(-1, 1)
        u = mapped(model, *np.hsplit(centre + radius * t, 2))
        line = first.centre[:, index] + radius * t @ first.slopes[..., index].T
        assert not (abs(u - line) > first.rest[:, index] + 1e-12).any()
        sides = [
            Interval(exactly(c - radius).low, exactly(c + radius).low) for c in centre.tolist()
        ]
        axes = [Model.along(*place, 4) for place in enumerate(sides)]
        for column, second in zip(
            u.T, system.actuator.with_feedback(axes[:2], axes[2:]), strict=True
        ):
            linear = np.array([float(a) for a in second.linear.entries()])
            square = np.array([float(a) for a in second.quadratic.entries()]).reshape(4, 4)
            gaps = column - t @ linear - ((t @ square) * t).sum(1)
            assert all((second.constant + arb(0, 1e-12)).contains(gap) for gap in gaps.tolist())


def test_a_tie_goes_to_the_lower_value():
    given = problem(inputs=RELAYS)
    assert mapped(given.model, np.zeros((1, 2)), np.array([[0.5, 0.5001]])).tolist() == [[0, 1]]
    half = [exactly(0.5)] * 2
    assert System(given.document).actuator.ranges(half, half) == [exactly(0.0)] * 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inputs": {"a": {"values": [1]}}}, "inputs.a: `values` must list from 2 to 64"),
        ({"inputs": {"a": {"values": [[0, 1], [2, 3]]}}}, "inputs.a: `values` must list"),
        ({"inputs": {"a": {"value": [0, 1]}}}, "inputs.a: a range is expected"),
        ({"inputs": {"a": {"values": [0, 1, "2/2"]}}}, "inputs.a.values: 1 and 1 are the same"),
        (limited("hypot(a, b) >= 1"), "input_constraints[0]: it is neither linear"),
        (limited("a*b <= 1"), "nor the inside of a circle"),
        (limited("hypot(a - x, b) <= 1"), "the centre of a round limit must be constant"),
        (limited("abs(a)*y <= 1"), "it is neither linear"),
        (limited("a <= x or a >= 1"), "one of two ranges"),
        (limited("hypot(a, b) <= 0"), "the limits leave no input"),
        (limited("abs(a) <= x"), "safe: at the safe state"),
        (limited("a <= w", disturbances={"w": [1, 2]}), "it depends on a disturbance"),
        (limited("a <= 1 + y**2", **BLURRED), "y is measured with an error"),
        (limited("a <= 1 + sin(y)", **BLURRED), "y is measured with an error"),
        (limited("a <= 1 + y", "hypot(a, b) <= 2", **BLURRED), "Keep one of the two"),
        (limited("b <= a", inputs=RELAYS | {"b": [0, 1]}), "it ties an input with `values`"),
        (limited("a + b >= 3", inputs=RELAYS), "the limits leave no input"),
        ({"unsafe": "a >= top", "live": {"top": [1, 2]}}, "it depends on a live parameter"),
        (
            {
                "unsafe": f"{WALL} or a*y >= 1",
                "dynamics": {"dt": 0.1, "integrator": "exact", "derivative": {"x": "a", "y": "b"}},
            },
            "unsafe: it ties an input to a state that moves",
        ),
    ],
)
def test_what_cannot_be_proven_is_refused_by_both_provers(keys, message):
    with pytest.raises(cegis.InputError, match=re.escape(message)):
        problem(**keys)
    if not re.search("leave no input|safe state", message):  # there, every such state is unsafe
        with pytest.raises(ValueError):
            System(problem().document | keys)


def test_a_comma_in_a_call_does_not_end_an_equation_in_braces():
    Path("p.yaml").write_text(
        "states: {x: [-1, 1], y: [-1, 1]}\nunsafe: x >= 0.9\n"
        "dynamics: {next: {x: clip(x, -0.5, max(y, 0.25)), y: y}}\n"
    )
    equations = cegis.Problem.from_file("p.yaml").document["dynamics"]["next"]
    assert equations == {"x": "clip(x, -0.5, max(y, 0.25))", "y": "y"}


def test_the_recipes_are_valid():
    recipes = [code for language, code in blocks("actuators.md") if language == "yaml"]
    assert len(recipes) == 2
    for recipe in recipes:
        Path("p.yaml").write_text(recipe)
        assert cegis.Problem.from_file("p.yaml").model.actuator


def test_functions_take_values_and_limits():
    traced = cegis.Problem.from_functions(
        states={"x": [-1, 1]},
        inputs={"on": {"values": np.array([0, 0.5, 1])}, "u": [-1, 1]},
        input_constraints=["abs(u) <= 1 - x/2"],
        next=lambda x, u: x / 2 + u[0] * u[1],
        unsafe=lambda x: x[0] > 0.9,
    )
    assert mapped(traced.model, np.array([[0.8]]), np.array([[0.6, 1]]))[0] == pytest.approx(
        [0.5, 0.6], abs=1e-5
    )
