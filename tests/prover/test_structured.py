"""Both provers on ellipsoids and polytopes: each side of a known threshold, and planted faults."""

import copy

import numpy as np
import pytest
from flint import arb_mat

import cegis
from cegis import checker
from cegis.checker import polytope
from cegis.checker.certificate import Certificate
from cegis.prover.tally import Tally
from cegis.system.hulls import Polytope
from tests.prover.test_faults import FAULTS
from tests.structures import BARRIERS, DIAMOND, DISC, document, feedback
from tests.support import QUICK, diamond, shrinking

SHAPES = {"ellipsoid": DISC, "polytope": DIAMOND}
U, W = {"inputs": {"u": [-2, 2]}}, "disturbances"


def accepted(prover, problem, barrier, controller=None, **claim):
    stored = document(problem, barrier, controller, **claim)
    if prover != "first":
        return checker.prove(stored, arb_only=prover == "arb").verdict == "certified"
    return cegis.certify(problem, stored, max_cells=4000, **claim, **QUICK).accepted


@pytest.fixture(autouse=True)
def _short_searches(monkeypatch, request):
    if "prover" in request.fixturenames:  # sampling must not hide a fault of the bounds
        monkeypatch.setattr("cegis.prover.methods.structured.failures_on_edge", lambda *_: Tally())
    monkeypatch.setattr("cegis.checker.search.MOST_CELLS", 1500)


@pytest.mark.parametrize("prover", ["first", "second"])
@pytest.mark.parametrize("kind", BARRIERS)
def test_every_kind_is_proven_and_refuted(kind, prover):
    assert accepted(prover, shrinking(), BARRIERS[kind])
    assert not accepted(prover, shrinking("1.01*x"), BARRIERS[kind])


@pytest.mark.parametrize("kind", BARRIERS)
def test_algorithm_1_takes_every_kind(kind):
    result = cegis.certify(shrinking(), {"barrier": BARRIERS[kind]}, method="grid", **QUICK)
    assert (result.verdict, result.method, result.barrier) == ("certified", "grid", kind)


# Each gives a case whose claims hold just if k <= 1.
THRESHOLDS = {
    "gain": lambda k: (shrinking(f"{k}*x"), None, {}),
    "push": lambda k: (shrinking("0.5*x + w", **{W: {"w": [0, 0.5 * k]}}), None, {}),
    "pull": lambda k: (shrinking(f"0.5*x + 0.25*w - {0.25 * k}", **{W: {"w": [-1, 0]}}), None, {}),
    "square": lambda k: (shrinking(f"0.5*x + {0.5 * k}*x**2"), None, {}),
    "cube": lambda k: (shrinking(f"0.5*x + {0.5 * k}*x**3"), None, {}),
    "product": lambda k: (shrinking(f"{k}*x*w", **{W: {"w": [0.2, 1]}}), None, {}),
    "feedback": lambda k: (shrinking("2*x + u", **U), feedback([[k - 2, 0]]), {}),
    "saturation": lambda k: (
        shrinking("2*x + u", inputs={"u": [k - 2, 2]}),
        feedback([[-1.5, 0]]),
        {},
    ),
    "constraint": lambda k: (
        shrinking("2*x + u", **U, input_constraints=[f"u >= {k - 2}"]),
        feedback([[-1.5, 0]]),
        {},
    ),
    "wall": lambda k: (shrinking(unsafe=f"x >= {1 / k}"), None, {}),
}


def case(name, shape, k):
    problem, controller, claim = THRESHOLDS.get(name, THRESHOLDS["gain"])(k)
    if name == "rate":  # at the origin h = -1, and h(f) must be at most alpha_bar - 1
        claim = {"alpha_bar": 0.25 if shape == "ellipsoid" else 0.5}
        problem = shrinking(dynamics={"next": {"x": f"{k}*0.5", "y": "0"}})
    if name == "round safe set":
        radius = 0.6 * k * (1 if shape == "ellipsoid" else 0.5**0.5)
        problem = shrinking(safe=f"(x - 0.4)**2 + y**2 <= {radius}**2")
    if name == "box":
        states, step = {"x": [-2, 0.5], "y": [-2, 2]}, {"x": f"{k}*0.5", "y": "0"}
        problem = shrinking(states=states, dynamics={"next": step})
    return problem, SHAPES[shape], controller, claim


@pytest.mark.parametrize("prover", ["first", "second"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", [*THRESHOLDS, "rate", "round safe set", "box"])
def test_each_side_of_a_threshold(name, shape, prover):
    for k in (0.9, 1.001):
        *parts, claim = case(name, shape, k)
        assert accepted(prover, *parts, **claim) == (k < 1), k


@pytest.mark.parametrize("prover", ["first", "second"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_negative_level_is_kept(shape, prover):
    radius = 0.5**0.5 if shape == "ellipsoid" else 0.5
    for k in (0.9, 1.001):
        problem = shrinking(f"0.5*x + {0.5 * k * radius}", safe="x**2 + y**2 <= 0.01")
        assert accepted(prover, problem, SHAPES[shape], level=-0.5, alpha_bar=1.0) == (k < 1)


@pytest.mark.parametrize("prover", ["first", "second"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "fault", sorted(set(FAULTS) - {"decay that is too slow", "a spike that stays in S", "overflow"})
)
def test_no_fault_is_accepted(fault, shape, prover):
    assert not accepted(prover, shrinking(**FAULTS[fault][0]), SHAPES[shape])


def test_a_false_claim_in_many_dimensions_is_refuted():
    names = [f"x{i}" for i in range(12)]
    mean = f"({' + '.join(names)}) / 12"
    problem = cegis.Problem.from_dict(
        {
            "states": {name: [-2, 2] for name in names},
            "dynamics": {"next": {name: f"0.9*{name} + 0.3*{mean}" for name in names}},
            "safe": " and ".join(f"abs({name}) <= 0.1" for name in names),
            "unsafe": "x0 >= 1.5",
        }
    )
    matrix = [[float(i == j) for j in range(12)] for i in range(12)]
    result = cegis.certify(
        problem, {"barrier": DISC | {"centre": [0] * 12, "matrix": matrix}}, **QUICK
    )
    assert result.verdict == "refuted" and result.counterexamples[0]["claim"] == "decay"


@pytest.mark.parametrize("prover", ["first", "second", "arb"])
def test_below_level_0_the_rate_counts_from_0(prover):
    for x, holds in ((0.6, True), (0.64, False)):
        problem = shrinking(dynamics={"next": {"x": x, "y": "0"}}, safe="x**2 + y**2 <= 0.01")
        assert accepted(prover, problem, DISC, level=-0.6, alpha_bar=0.5) == holds
    assert not accepted(prover, problem, DISC, level=-0.55, alpha_bar=0.4)


def test_an_input_that_is_constant_on_many_planes():
    turns = np.linspace(0, 2 * np.pi, 80, endpoint=False)
    normals = np.column_stack([np.cos(turns), np.sin(turns)]).tolist()
    stored = document(
        shrinking("0.5*x + u", **U),
        DIAMOND | {"normals": normals, "offsets": [1] * 80},
        feedback([[0, 0]]),
    )
    assert checker.prove(stored).verdict == "certified"
    assert "time ran out" in checker.prove(stored, None, 0).reason


@pytest.mark.parametrize(
    ("part", "key", "value"),
    [
        ("barrier", "Offset", 100),
        ("controller", "Network", diamond()["barrier"]),
        ("dynamics", "Integrator", "euler"),
    ],
)
def test_the_checker_passes_over_no_key_that_cegis_would_read(part, key, value):
    stored = copy.deepcopy(document(shrinking("0.5*x + u", **U), DISC, feedback([[0, 0]])))
    (stored | stored["problem"])[part][key] = value
    assert f"{key!r}" in checker.prove(stored).reason


@pytest.mark.parametrize("weight", [0.0, -1.0, float("nan")])
def test_neither_prover_trusts_a_multiplier(weight, monkeypatch):
    def guess(goals, *_):
        return np.zeros(goals.shape, int), np.tile([weight, 0.0], (len(goals), 1))

    for home in ("cegis.checker.simplex", "cegis.system.hulls"):
        monkeypatch.setattr(f"{home}.multipliers", guess)
    certificate = Certificate(document(shrinking(), DIAMOND))
    second = polytope.Polytope(certificate, certificate.barrier)
    first = Polytope(np.array(DIAMOND["normals"]), np.ones(4), 0.0, shrinking().model.states.outer)
    assert first.support(-np.ones((1, 2)))[0] >= 1
    assert second.support(arb_mat([[-1, -1]]))[0][0] >= 1


def test_the_slack_of_a_plane_allows_for_the_rate():
    """Without a search, whose trials would find the failing state."""
    for x, holds in ((0.45, True), (0.51, False)):
        problem = shrinking(dynamics={"next": {"x": x, "y": "0"}})
        certificate = Certificate(document(problem, DIAMOND, alpha_bar=0.5))
        box, claims, judge, *_ = polytope.regions(certificate, certificate.barrier)[-1]
        assert (not judge(certificate, box).open_claims(claims)) == holds
