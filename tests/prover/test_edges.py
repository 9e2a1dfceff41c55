"""Jumps, seams, assumptions and faces with no margin: both provers, on each side of the truth."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import cegis
from cegis import checker
from cegis.language.document import Source
from cegis.language.problem import parse_problem
from cegis.support import terminal
from tests.checker.builders import line, network, plane
from tests.runtime.test_export import assert_c_agrees
from tests.support import QUICK, ROOT, states_in

HEADING = {"states": {"x": ["-pi", "pi"]}, "periodic": ["x"]}
AT_THE_SEAM = HEADING | {"safe": "abs(x) >= 3", "unsafe": "abs(x) <= 1"}
STRIP = {"states": {"x": [-2, 2], "y": [0, "pi/3"]}, "safe": "abs(x) <= 0.5"}


def around_the_seam(step, **changes):
    """h = cos(x) + 0.5."""
    return line(step, **AT_THE_SEAM | changes) | {"barrier": network("tanh", ([[1.0, 0.0]], [0.5]))}


def strip(y, x="x / 2", **changes):
    """h = |x| - 1, so S reaches both ends of y."""
    folds = ([[1.0, 0.0], [-1.0, 0.0]], [0.0, 0.0]), ([[1.0, 1.0]], [-1.0])
    return plane(x, y, **STRIP | {"unsafe": "abs(x) >= 1.5"} | changes) | {
        "barrier": network("relu", *folds)
    }


def ball(**changes):
    return plane(**changes) | {
        "barrier": {"kind": "quadratic", "centre": [0.0, 0.0], "matrix": [[1.0, 0.0], [0.0, 1.0]]}
    }


GUST = {"disturbances": {"w": [-0.1, 0.1]}}
TRUE = {
    "a jump": line("x / 2 + 0.25 * sign(x)"),
    "a branch that is undefined where it is not taken": line("log(x) / 4 if x > 0.5 else 0"),
    "a set across the seam": around_the_seam("x + 0.5 * sin(x) + w", **GUST),
    "a whole turn": line("x / 2 + 2 * pi", **HEADING),
    "a constant state": strip("y"),
    "a clipped state": strip("clip(y + x, 0, pi/3)"),
    "a state that decays to its limit": strip("y - y / 10 * (1 + x**2 / 8)"),
    "a delayed disturbance": strip("w", disturbances={"w": [0, "pi/3"]}),
    "a state that leaves by its assumption": strip("y + w", assume="0 <= y <= pi/3", **GUST),
    "an escape that breaks the assumption": line("x + 3", assume="x <= 1"),
    "unsafe states that are not assumed": line("x / 2", assume="x <= 0.6", unsafe="x >= 0.7"),
    "an assumption that is written as in safe": line(
        safe="-0.5 <= x <= sin(0.3)", assume="x <= sin(0.3)"
    ),
    "an assumption that ends where safe does": line("x / 2", assume="x >= -0.5"),
}
FALSE = {
    "a thin branch": line("1.75 if 0.3137 < x < 0.3137 + 1e-9 else x / 2"),
    "a branch of one point": line("1.75 if 0.3125 <= x <= 0.3125 else x / 2"),
    "a thin step of floor": line("x / 2 + floor(x + 1e-9 + 0*x) * (2 if x > 0 else 0)"),
    "a singular matrix": line("x / 2 + solve([[x - 0.3125, 0], [0, 1]], [0, 0])[1]"),
    "a fault behind the seam": around_the_seam("0 if x < -3.14159 else x + 0.5 * sin(x)"),
    "a wrap onto the far side": line("x / 2 - 0.35", states={"x": [-0.6, 3]}, periodic=["x"]),
    "a wrap from the upper face": line("0.75", states={"x": [-2, 0.75]}, periodic=["x"]),
    "a state that creeps up": strip("y + 1e-12"),
    "a state that creeps down": strip("y - 1e-12 * x**2"),
    "a clip that is too wide": strip("clip(y + x, 0, 1.0471975512)"),
    "a face that a jump crosses": strip("y + (1e-9 if 1.04719 < y < 1.047197551196 else 0)"),
    "an assumption beyond the box": strip("y + w", assume="0 <= y <= 1.05", **GUST),
    "a step that is undefined": line("sqrt(x + 0.9) + 5", assume="x <= 1"),
    "a fault that keeps the assumption": line("x + 0.01", assume="x <= 1.005"),
    "a safe state that is not assumed": line("x / 2", assume="abs(x - 0.3137) >= 1e-9"),
    "an assumption that is too narrow by 1e-80": line(
        safe="-0.5 <= x <= sin(0.3)", assume="x <= sin(0.3 - 1e-80)"
    ),
    "the same in an ellipsoid": ball(assume="abs(x - 0.3137) >= 1e-9"),
}


def flowing(rate, dt, **changes):
    return {"dynamics": {"dt": dt, "integrator": "exact", "derivative": {"x": rate}}} | changes


def interval(radius):
    return {"barrier": {"kind": "quadratic", "centre": [0.0], "matrix": [[1 / radius]]}}


GAP = {"assume": "x <= 0.3 or x >= 0.9", "unsafe": "0.59 <= x <= 0.61 or x >= 1.5"}
GAP["safe"] = "0.95 <= x <= 1"
TRUE["a flow across the seam"] = around_the_seam("x") | {
    "problem": around_the_seam("x")["problem"] | flowing("sin(x)", 0.1)
}
TRUE["a flow that does not repeat, far from the seam"] = line(**flowing("-x", 0.1, **HEADING))
FALSE["a flow through unsafe states that are not assumed"] = line(**flowing("-x", 1.5, **GAP))
FALSE["the same in an interval"] = line(**flowing("-x", 1.5, **GAP)) | interval(1.1)
# This one may well be safe, but an enclosure that flows on past pi would be of another plant.
FALSE["a flow that does not repeat, across the seam"] = around_the_seam("x") | {
    "problem": around_the_seam("x")["problem"] | flowing("sin(x) + 0.01 * x^2 + 0.001 * x", 0.1)
}


def verdicts(document):
    problem = parse_problem(document["problem"], Source("test"))
    first = cegis.certify(problem, document, alpha_bar=1.0, max_cells=20_000, **QUICK)
    return first.verdict, checker.prove(
        document | {"problem": problem.document}, time_limit=20
    ).verdict


@pytest.mark.parametrize("name", TRUE)
def test_what_is_true_is_proven(name):
    assert verdicts(TRUE[name]) == ("certified", "certified")


@pytest.mark.parametrize("name", FALSE)
def test_what_is_false_is_not(name):
    assert "certified" not in verdicts(FALSE[name])


def test_algorithm_1_says_why_it_cannot_follow_a_jump():
    document = TRUE["a jump"]
    result = cegis.certify(
        cegis.Problem.from_dict(document["problem"]), document, method="grid", **QUICK
    )
    assert result.verdict == "inconclusive" and "the dynamics jump" in result.reason


def test_no_state_is_doomed_by_a_path_that_ends_the_assumption():
    problem = line("x + 0.5", assume="x <= 1")["problem"]
    assert not checker.is_doomed(problem, [0.25], [], 9)
    assert checker.is_doomed(problem | {"assume": "x <= 2"}, [0.25], [], 9)


def test_any_angle_is_taken_in_python_and_in_c():
    document = around_the_seam("x + 0.5 * sin(x) + u", inputs={"u": [-1, 1]})
    document["controller"] = network("tanh", ([[0.0, 0.0]], [0.0])) | {"Q": [[1.0]]}
    Path("c.json").write_text(json.dumps(document | {"format": 3, "verdict": "certified"}))
    certificate, rng = cegis.Certificate.load("c.json"), np.random.default_rng(0)
    x, wanted = states_in(certificate, 100), rng.uniform(-1, 1, (100, 1))
    turned = x + math.tau * rng.integers(-50, 50, x.shape)
    assert certificate.contains(turned).all() and not certificate.contains([20 * math.pi])
    assert certificate.filter(turned, wanted) == pytest.approx(
        certificate.filter(x, wanted), abs=1e-6
    )
    assert assert_c_agrees(certificate, turned, wanted) == {0, 1}


@pytest.mark.parametrize("name", ["cruise", pytest.param("dry_friction", marks=pytest.mark.slow)])
def test_a_model_goes_through_the_whole_product(name):
    result = cegis.run(
        ROOT / f"benchmarks/models/{name}.yaml", backup=False, **QUICK | {"report": True}
    )
    certificate, rng = cegis.Certificate.load(result.certificate), np.random.default_rng(0)
    assert result.verdict == cegis.check(certificate, quiet=True).verdict == "certified"
    assert certificate.to_dict()["format"] == 3
    model, x = certificate.problem.model, states_in(certificate, 300)
    wanted = model.inputs.sample(rng, len(x))
    assert assert_c_agrees(certificate, x, wanted) >= {0, 1}
    image = model.next_states(
        x, certificate.filter(x, wanted), model.disturbances.sample(rng, len(x))
    )
    assert (certificate.contains(image) | (model.margin("assume", image) > 0)).all()
    assumes = "Assumed, not proven" in Path(result.folder, "report.html").read_text()
    assert assumes == ("ASSUMING" in result.reason) == (name == "cruise")


@pytest.mark.parametrize(
    ("rate", "repeats"),
    [("sin(2 * x + 1) + tan(x) / 9", True), ("cos(x - 3 * x)", True), ("sin(x / 2)", False)],
)
def test_a_derivative_repeats_only_by_its_form(rate, repeats):
    problem = parse_problem(line(**flowing(rate, 0.1, **HEADING))["problem"], Source("test"))
    assert repeats == (not any("not seen to repeat" in text for text in problem.warnings))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"step": "1.8", "assume": "x <= 1.25"}, "would promise nothing"),
        ({"step": "x / 2", "assume": "abs(x) <= 1.25"}, "rule out every unsafe state"),
    ],
)
def test_a_certificate_that_says_nothing_says_so(changes, words):
    document = line(**changes)
    result = cegis.certify(
        cegis.Problem.from_dict(document["problem"]), document, alpha_bar=1.0, **QUICK
    )
    assert result.verdict == "certified" and words in " ".join(result.warnings)
    assert words in terminal.summary(result)


def test_an_empty_safe_set_is_refused_however_long_its_condition():
    document = line(safe=" and ".join(f"x >= {3 + k / 100}" for k in range(200)))
    with pytest.raises(cegis.InputError, match="the safe set is empty"):
        cegis.certify(cegis.Problem.from_dict(document["problem"]), document, **QUICK)


def test_a_safe_set_that_goes_round_an_angle_is_named_as_the_cause():
    keys = {"states": {"x": [-2, 2], "a": ["-pi", "pi"]}, "periodic": ["a"]}
    keys |= {"dynamics": {"next": {"x": "x / 2", "a": "a + 1"}}}
    problem = cegis.Problem.from_dict(line(**keys)["problem"])
    reason = cegis.run(problem, barrier="quadratic", backup=False, **QUICK).reason
    assert "goes round the periodic state a" in reason and "hrink" not in reason
