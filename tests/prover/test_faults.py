"""Planted faults of every kind, under every method."""

import json
import re

import pytest

import cegis
from cegis import checker
from tests.support import DATA, QUICK, SHRINKING, diamond, shrinking

METHODS = ["grid", "probabilistic", "adaptive"]
SAFE, UNSAFE = SHRINKING["safe"], SHRINKING["unsafe"]


def spike(width, height=1.5):
    return f"0.5*x + {height}*exp(-((x - 0.3137)**2 + (y + 0.271)**2) / {width}**2)"


FAULTS = {
    "a spike": ({"x": spike(1e-4)}, "decay"),
    "a spike 1e-9 wide": ({"x": spike(1e-9)}, "decay"),
    "a tiny obstacle": (
        {"unsafe": f"{UNSAFE} or (x - 0.7137)**2 + (y - 0.11)**2 <= 1e-18"},
        "unsafe",
    ),
    "a tiny far-off safe piece": (
        {"safe": f"{SAFE} or (x - 1.2137)**2 + (y - 0.11)**2 <= 1e-18"},
        "safe",
    ),
    "a set that leaves the box": ({"states": {"x": [0.01, 2], "y": [-2, 2]}}, "box"),
    "dynamics undefined on part of S": ({"x": "0.5*x + 0*log(x + 0.999)"}, "box"),
    "dynamics undefined on a subnormal sliver": (
        {"x": "0.1 + 0.1*sqrt(x)", "states": {"x": ["-1e-310", 2], "y": [-2, 2]}},
        None,
    ),
    "a pole": ({"x": "0.5*x + 1e-9/(x - 0.3137)"}, None),
    "overflow": ({"x": "0.5*x + 1/exp(exp(7*x))"}, None),
    "an unsafe state on the edge of S": ({"unsafe": f"{UNSAFE} or x >= 1"}, "unsafe"),
    "a disturbance": ({"x": "0.5*x + w", "disturbances": {"w": [-0.1, 0.501]}}, "decay"),
    "decay that is too slow": ({"x": "0.85 - 0.5*abs(y)"}, "decay"),
    "a spike that stays in S": ({"x": spike(1e-4, 0.68)}, "decay"),
}


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_without_a_fault_every_method_accepts(method):
    result = cegis.certify(shrinking(), diamond(), method=method, **QUICK)
    assert result.verdict == ("probable" if method == "probabilistic" else "certified")
    assert result.invariant_level == (None if method == "probabilistic" else pytest.approx(-0.05))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fault", FAULTS)
def test_no_fault_is_accepted(fault, method):
    changes, claim = FAULTS[fault]
    problem = shrinking(**changes)
    result = cegis.certify(problem, diamond(), method=method, max_cells=300_000, **QUICK)
    assert not result.accepted and result.certificate is None
    if claim and method == "adaptive":
        assert claim in [example["claim"] for example in result.counterexamples]
    assert (result.verdict == "refuted") == bool(result.counterexamples)
    document = {"problem": problem.document, "claim": {"level": 0.0, "alpha_bar": 0.8}} | diamond()
    for example in result.counterexamples:
        printed = re.search(f"`{example['claim']}` fails at (.*?):", result.reason)[1]
        assert [float(x) for x in re.findall("= ([^,]+)", printed)][:2] == example["state"]
        assert example["claim"] in checker.broken_claims(
            document, example["state"], example.get("disturbance", ())
        )


def test_a_strict_inequality_on_the_edge_is_not_refuted():
    result = cegis.certify(
        shrinking(unsafe=f"{UNSAFE} or x > 1"), diamond(), method="adaptive", **QUICK
    )
    assert result.verdict == "inconclusive" and "cannot be decided near x = 1" in result.reason


@pytest.mark.parametrize("method", METHODS)
def test_a_negative_level_must_be_kept_too(method):
    # From (0.6, 0), h goes from -0.4 to -0.38: a decay within the claim, but above the level.
    problem = shrinking("0.5*x + 0.32", safe="x**2 + y**2 <= 0.01")
    options = QUICK | {"method": method, "alpha": 0.8}
    assert not cegis.certify(problem, diamond(), level=-0.4, **options).accepted
    assert cegis.certify(problem, diamond(), level=-0.3, **options).accepted


@pytest.mark.parametrize("method", METHODS)
def test_a_small_disturbance_is_covered_and_a_large_one_is_named(method):
    def verdict(size):
        problem = shrinking("0.5*x + w", disturbances={"w": [-0.1, size]})
        return cegis.certify(problem, diamond(), method=method, delta=0.1, **QUICK)

    assert verdict(0.05).accepted
    (example,) = verdict(0.7).counterexamples
    assert example["claim"] == "decay" and 0.4 < example["disturbance"][0] <= 0.7


@pytest.mark.parametrize("method", ["adaptive", "auto"])
def test_the_needle_is_refuted_on_its_spike(method):
    result = cegis.certify(DATA / "needle.yaml", DATA / "vanderpol.json", method=method, **QUICK)
    assert result.verdict == "refuted"
    assert result.counterexamples[0]["state"] == pytest.approx([1.7, 0.3], abs=1e-3)


def test_sampled_constants_miss_the_needle_and_say_so():
    options = QUICK | {"method": "grid"}
    result = cegis.certify(shrinking(spike(1e-9)), diamond(), lipschitz="sampled", **options)
    assert (
        result.verdict == "conditional"
        and "if the sampled Lipschitz constants are true" in result.reason
    )
    with open(result.certificate) as file:
        assert json.load(file)["verdict"] == "conditional"
    assert cegis.check(result.certificate, quiet=True).verdict == "refuted"


def test_what_arb_cannot_read_is_not_refuted(monkeypatch):
    def refuse(*_):
        raise ValueError

    monkeypatch.setattr(checker, "broken_claims", refuse)
    result = cegis.certify(shrinking("3*x"), diamond(), method="adaptive", **QUICK)
    assert result.verdict == "inconclusive" and not result.counterexamples
