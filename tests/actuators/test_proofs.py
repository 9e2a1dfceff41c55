"""Both provers, on each side of a threshold that the actuator sets."""

import pytest

import cegis
from cegis import checker
from cegis.language.compiler import exact_dynamics
from cegis.prover import drift
from cegis.prover.tally import Tally
from tests.structures import DIAMOND, DISC, document, feedback
from tests.support import QUICK, candidate_for, shrinking

SHAPES = {"ellipsoid": DISC, "polytope": DIAMOND}
PAIR = {"u": [-2, 2], "v": [-2, 2]}


def steered(*constraints, inputs=None, gain=((-1.5, 0),), **more):
    """From x = 1, the input must reach -1."""
    inputs = inputs or {"u": [-2, 2]}
    problem = shrinking("2*x + u", inputs=inputs, input_constraints=constraints, **more)
    return problem, feedback(list(map(list, gain)))


def relay(k):
    """The input is -0.5 k, 0 or 0.5 k, whichever is nearest to the command, which is 0.3 x."""
    inputs = {"u": {"values": [-0.5 * k, 0, 0.5 * k]}}
    return shrinking("0.5*x + u", inputs=inputs), feedback([[0.3, 0]])


# Each gives a case whose claims hold just if k <= 1.
THRESHOLDS = {
    "relay": relay,
    "weak relay": lambda k: steered(inputs={"u": {"values": [k - 2, -0.5, 0, 0.5, 1.1]}}),
    "bound": lambda k: steered(f"u >= {k - 1} - x**2", "u <= 1.2 + 0*y"),
    "slanted": lambda k: steered(f"u >= {k - 1.5} - 0.5*x"),
    "circle": lambda k: steered(f"hypot(u, v) <= {2 - k}", inputs=PAIR, gain=[[-1.5, 0], [0, 0]]),
    "power": lambda k: steered(unsafe=f"x**2 + y**2 >= 2.25 or -u*x >= {2 - k}"),
    "no input": lambda k: (
        shrinking(inputs={"u": [-2, 2]}, input_constraints=[f"abs(u) <= 1 - {k}*x"]),
        feedback([[0, 0]]),
    ),
}


@pytest.fixture(autouse=True)
def _short_searches(monkeypatch):
    """Sampling must not hide a fault of the bounds."""
    monkeypatch.setattr("cegis.prover.methods.structured.failures_on_edge", lambda *_: Tally())
    monkeypatch.setattr("cegis.checker.search.MOST_CELLS", 1500)
    monkeypatch.setattr("cegis.checker.search.CELLS_AFTER_GIVING_UP", 0)


def accepted(prover, problem, barrier, controller):
    stored = document(problem, barrier, controller, alpha_bar=1.0)
    if prover != "first":
        return checker.prove(stored, arb_only=prover == "arb").verdict == "certified"
    return cegis.certify(problem, stored, max_cells=4000, alpha_bar=1.0, **QUICK).accepted


@pytest.mark.parametrize("prover", ["first", "second"])
@pytest.mark.parametrize("name", THRESHOLDS)
def test_each_side_of_a_threshold(name, prover):
    for k in (0.8, 1.01):
        problem, controller = THRESHOLDS[name](k)
        assert accepted(prover, problem, DISC, controller) == (k < 1), k


@pytest.mark.parametrize("prover", ["first", "second"])
@pytest.mark.parametrize("shape", SHAPES)
def test_rounding_to_a_value_counts_in_the_short_proofs(shape, prover):
    """At x = 1 the command is -0.2, and the input is 0 if the gap is over 0.4."""
    for gap, holds in ((0.1, True), (0.5, False)):
        problem = shrinking("1.02*x + u", inputs={"u": {"values": [gap * i for i in range(-3, 4)]}})
        assert accepted(prover, problem, SHAPES[shape], feedback([[-0.2, 0]])) == holds


TWO_BOXES = {
    "activation": "relu",
    "layers": [
        {"weight": [[1, 0], [-1, 0], [0, 1], [0, -1]], "bias": [0, 0, 0, 0]},
        {"weight": [[1, 1, 0, 0], [-1, -1, 0, 0], [0, 0, 1, 1]], "bias": [-1, 1, 0]},
        {"weight": [[1, 1, 1]], "bias": [-0.5]},
    ],
}


@pytest.mark.parametrize("prover", ["first", "second", "arb"])
@pytest.mark.parametrize("bad", [None, 0, 1])
def test_each_way_of_a_switch_is_proven_and_nothing_between(bad, prover):
    """S is two diamonds about x = -1 and x = 1. The input lands in one, by the sign of y - 0.01;
    with `bad`, that way lands between them on a sliver that no cell's centre hits."""
    ways = ["-1", "1"]
    if bad is not None:
        ways[bad] = f"({ways[bad]} if abs(y - 0.01) > 1e-7 else 0)"
    problem = shrinking(
        "u", inputs={"u": [-2, 2]}, safe="abs(x - 1) + abs(y) <= 0.2", unsafe="y > 1"
    )
    policy = {"kind": "policy", "action": {"u": f"{ways[0]} if y <= 0.01 else {ways[1]}"}}
    assert accepted(prover, problem, TWO_BOXES, policy) == (bad is None)


def braked(*constraints):
    return cegis.Problem.from_dict(
        {
            "states": {"p": [-9, 9], "v": [-2, 2]},
            "inputs": {"u": [-1, 1]},
            "input_constraints": list(constraints),
            "dynamics": {"dt": 0.1, "derivative": {"p": "v", "v": "u"}},
            "unsafe": "p >= 8",
        }
    )


@pytest.mark.parametrize(
    ("limit", "holds"),
    [
        ("u**2 <= 0.3", True),
        ("u**2 <= 0.2", False),
        ("abs(u) <= 1 - abs(v)/2", True),
        ("abs(u) <= 0.7 - abs(v)/2", False),
        ("abs(u) <= 0.6 - p/20", False),
    ],
)
def test_a_cone_is_proven_only_if_the_actuator_spares_its_gain(limit, holds):
    """In the cone the speed is 0.5 at most, and the gain asks for as much."""
    problem = braked(limit)
    cone = {"kind": "cone", "centre": [0, 0], "matrix": [[0, 2]], "reach": [1, 0.6]}
    stored = document(problem, cone, feedback([[0, -1]]), alpha_bar=1.0) | {"format": 4}
    stored["backup"] = {"horizon": 4, "rounding": [0.0], "rest": {"free": ["p"]}}
    exact = exact_dynamics(problem.document, problem.source)
    assert drift.is_proven(problem.model, exact, candidate_for(problem, stored)) == holds
    assert (checker.prove(stored).verdict == "certified") == holds
