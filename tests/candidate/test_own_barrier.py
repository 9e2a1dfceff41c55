"""A barrier as a formula or a function, with or without a controller."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import cegis
from cegis import checker, cli
from cegis.candidate.loading import load_candidate
from tests.checker.builders import line
from tests.runtime.builders import hostile
from tests.runtime.test_export import assert_c_agrees
from tests.support import QUICK, shrinking, states_in

CAR = {
    "states": {"x": [-2, 2], "v": [-3, 3]},
    "inputs": {"u": [-1, 1]},
    "parameters": {"wall": 1.25},
    "dynamics": {"dt": 0.1, "derivative": {"x": "v", "v": "u"}},
    "safe": "abs(x) <= 0.2 and abs(v) <= 0.2",
    "unsafe": "abs(x) >= wall",
}
GAIN, ELLIPSE = {"u": "-x - 1.5 * v"}, "x^2 + x*v + v^2 - 0.5"


def car(**changes):
    return cegis.Problem.from_dict(CAR | changes)


def braking(a):
    return f"max(x + max(v, 0)^2 / (2*{a}), -x + min(v, 0)^2 / (2*{a})) - (wall - 0.05)"


def formula(h, step="x / 2", **problem):
    return line(step, **problem) | {"barrier": {"kind": "formula", "h": h}}


def test_a_braking_distance_gets_a_controller_a_second_proof_and_a_filter():
    result = cegis.certify(car(), barrier=braking(0.95), check=True, **QUICK)
    assert result.verdict == "certified" and result.second_prover["agreed"]
    certificate = cegis.Certificate.load(result.certificate)
    assert certificate.to_dict()["format"] == 4
    x, rng = states_in(certificate, 100), np.random.default_rng(0)
    for _ in range(60):
        u = certificate.filter(x, np.sign(x[:, 1:]))[:, 0]
        x = np.stack([x[:, 0] + 0.1 * x[:, 1] + 0.005 * u, x[:, 1] + 0.1 * u], axis=1)
        assert np.abs(u).max() <= 1 and np.abs(x[:, 0]).max() <= 1.2 + 1e-12
    if shutil.which("cc"):
        x = states_in(certificate, 100)
        assert_c_agrees(certificate, x, hostile(certificate.problem.model, rng, len(x)))


def test_too_short_a_distance_is_refuted_with_a_state_that_every_input_loses():
    Path("car.json").write_text(json.dumps(CAR))
    arguments = ["certify", "car.json", "--barrier", braking(1.1), "--json", "--out", "run"]
    run = CliRunner().invoke(cli.app, arguments)
    result = json.loads(run.stdout)
    assert run.exit_code == 1 and "whatever the input" in result["reason"]
    assert "No input keeps the claim" in Path("run/report.html").read_text()

    def h(x, v):
        return np.maximum(x + np.maximum(v, 0) ** 2 / 2.2, -x + np.minimum(v, 0) ** 2 / 2.2) - 1.2

    (x, v), u = result["counterexamples"][0]["state"], np.linspace(-1, 1, 2001)
    assert h(x, v) <= 0 < h(x + 0.1 * v + 0.005 * u, v + 0.1 * u).min()


def test_no_margin_is_named():
    result = cegis.certify(car(), barrier=braking(1), **QUICK)
    assert result.verdict == "inconclusive" and "no margin" in result.reason


def test_a_failure_of_our_own_controller_refutes_nothing(monkeypatch):
    monkeypatch.setattr("cegis.loop.own_barrier._search", lambda job, given: given)
    result = cegis.certify(car(), barrier=braking(0.95), **QUICK)
    assert result.verdict == "inconclusive" and not result.counterexamples
    assert "No controller was found" in result.reason


def test_a_set_with_unsafe_states_is_refuted_for_that():
    result = cegis.certify(car(unsafe="abs(x) >= 1"), barrier=braking(0.95), **QUICK)
    assert [example["claim"] for example in result.counterexamples] == ["unsafe"]


def test_a_run_starts_from_a_barrier_alone():
    root = np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T.tolist()
    ellipse = {"kind": "quadratic", "centre": [0, 0], "matrix": root, "offset": 0.5}
    result = cegis.run(car(), start_from={"barrier": ellipse}, backup=False, **QUICK)
    assert result.verdict == "certified" and result.iterations == 1


def test_text_and_functions_in_either_sign_are_one_barrier():
    def h(s):
        return s @ jnp.array([[1, 0.5], [0.5, 1]]) @ s - 0.5

    model, x = shrinking().model, np.random.default_rng(0).normal(size=(2, 20))
    text = "x² + x*y + y^2 - 0.5"
    forms = [({"barrier": text}, False), ({"barrier": f"0 - ({text})"}, True), (h, False)]
    for given, positive_safe in [*forms, ({"barrier": lambda s: -h(s)}, True)]:
        found = load_candidate(given, model, None, positive_safe).height(np, x)
        assert found == pytest.approx(x[0] ** 2 + x[0] * x[1] + x[1] ** 2 - 0.5)


def test_a_given_controller_is_kept_and_can_be_refuted():
    assert cegis.certify(car(), barrier=ELLIPSE, controller=GAIN, **QUICK).verdict == "certified"
    result = cegis.certify(car(), barrier=ELLIPSE, controller={"u": "0 * x"}, **QUICK)
    assert result.verdict == "refuted"


@pytest.mark.parametrize(
    ("barrier", "message"),
    [
        ("x^2 + w", "barrier.h: the name 'w' is unknown"),
        ("x + u", "'u' is unknown"),
        ("x^2 <= 1", "a comparison stands where a number is needed"),
        ("wall - 3", "depends on no state"),
        ("v - sqrt(2 * (1 - x))", "has no value at x = 1"),
        (lambda s: s, "must return one number"),
        (lambda s: s[0] < 1, "returns a condition"),
        (None, "either a candidate"),
    ],
)
def test_what_is_no_barrier_is_refused(barrier, message):
    with pytest.raises(cegis.InputError, match=message):
        cegis.certify(car(), barrier=barrier, **QUICK)


def test_neither_prover_passes_over_a_hole():
    h = "x^2 - 1 + 0.01 * sqrt(abs(x - 0.7) - 1e-9)"
    document = formula(h)
    problem = cegis.Problem.from_dict(document["problem"])
    assert cegis.certify(problem, barrier=h, max_cells=3000, **QUICK).verdict == "inconclusive"
    for arb_only in (False, True):
        assert checker.prove(document, time_limit=1, arb_only=arb_only).verdict == "inconclusive"
        whole = formula(h.replace("- 1e-9", "+ 1e-9"))
        assert checker.prove(whole, arb_only=arb_only).verdict == "certified"


@pytest.mark.parametrize(
    ("h", "verdict"), [("cos(x) + 0.5", "certified"), ("cos(x) + 0.5 + 0.2 * x", "refuted")]
)
def test_a_set_across_the_seam_of_an_angle(h, verdict):
    angle = {"states": {"x": ["-pi", "pi"]}, "periodic": ["x"], "unsafe": "cos(x) >= 0.9"}
    document = formula(h, "x + 0.1 * sin(x) - 0.08", safe="-3 <= x <= -2.9", **angle)
    problem = cegis.Problem.from_dict(document["problem"])
    assert cegis.certify(problem, barrier=h, alpha_bar=1, **QUICK).verdict == verdict
    assert checker.prove(document).verdict == verdict


def test_a_barrier_that_jumps_has_no_lipschitz_constant():
    h = "x^2 + y^2 - (1 if x > 0 else 1.1)"
    result = cegis.certify(shrinking(), barrier=h, method="grid", lipschitz="sampled", **QUICK)
    assert result.verdict == "inconclusive" and "may jump" in result.reason


@pytest.mark.parametrize(
    ("step", "changes", "gusts", "lost"),
    [
        ("x + 1.01 + u", {}, [[]], ["decay"]),
        ("x + 1 + u", {}, [[]], []),
        ("x + 1e-3 - max(0, 0.01 - 1e3 * abs(u - 0.3))", {}, [[]], []),
        ("x + 0.6 + u", {"input_constraints": ["u >= -0.5"]}, [[]], ["decay"]),
        ("x + 0.6 + u", {"input_constraints": ["u**2 <= x / 4"]}, [[]], ["decay"]),
        ("x + 0.5 + u", {"input_constraints": ["u**2 <= x / 4"]}, [[]], []),
        ("x + 0.6 + u", {"unsafe": "u * x < -0.5 or x > 1.5"}, [[]], ["decay"]),
        ("1.5 * u", {"inputs": {"u": {"values": [-1, 1]}}}, [[]], ["decay"]),
        ("1.5 * u", {"inputs": {"u": {"values": [-1, 0.5, 1]}}}, [[]], []),
        ("x + 1.01 + u", {"assume": "x <= 1.5"}, [[]], []),
        ("u + w", {"disturbances": {"w": [-1.1, 1.1]}}, [[-1.05], [1.05]], ["decay"]),
        ("u + w", {"disturbances": {"w": [-1.1, 1.1]}}, [[1.05]], []),
        ("u + w", {"disturbances": {"w": [-0.5, 0.5]}}, [[-1.05], [1.05]], []),
    ],
)
def test_a_state_is_lost_only_if_every_input_loses_it(step, changes, gusts, lost):
    document = formula("x^2 - 1", step, **{"inputs": {"u": [-1, 1]}} | changes)
    assert checker.lost_claims(document, [1.0], gusts) == lost
    assert checker.lost_claims(document, [1.001], gusts) == []
