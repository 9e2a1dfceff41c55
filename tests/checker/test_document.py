"""What the checker does not know, it refuses."""

import copy
import json
from pathlib import Path

import pytest

import cegis
from cegis.checker import broken_claims, prove
from cegis.checker.__main__ import main

from .builders import ROOT, line, network

ZERO = network("tanh", ([[0.0]], [0.0]))
CONTROLLERS = [
    ZERO | {"Q": [[1.0]]},
    {"kind": "linear", "gain": [[0.0]], "offset": [0.0], "network": ZERO, "Q": [[1.0]]},
    {"kind": "policy", "network": ZERO, "action": ["output[0]"]},
]
PARTS = [
    line()["barrier"],
    {"kind": "quadratic", "centre": [0.0], "matrix": [[1.0]]},
    {"kind": "planes", "normals": [[1.0], [-1.0]], "offsets": [1.0, 1.0]},
]


def whole(controller=CONTROLLERS[0]):
    document = line("x / 2 + u", inputs={"u": [-1, 1]}, controller=controller, format=1)
    return copy.deepcopy(document | {"format": 3, "barrier": {"kind": "maximum", "parts": PARTS}})


def mappings(value):
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from mappings(inner)


def status(document):
    Path("c.json").write_text(json.dumps(document))
    return main("c.json")


@pytest.mark.parametrize("controller", CONTROLLERS, ids=["network", "linear", "policy"])
def test_a_key_is_refused_at_any_depth(controller):
    document = whole(controller)
    assert status(document) == 0
    places = list(mappings(document))
    assert len(places) >= 15
    for place in places:
        place["reach"] = {"steps": 3}
        assert status(document) == 2 and "unknown key" in prove(document).reason
        with pytest.raises(ValueError, match="unknown key"):
            broken_claims(document, [0.0])
        del place["reach"]


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        (["format"], 5, "certificate has the unknown format 5"),
        (["format"], True, "unknown format True"),
        (["problem", "format"], 2, "certificate.problem has the unknown format 2"),
        (["claim", "goal"], "x < 0", "certificate.claim has the unknown key 'goal'"),
        (["claim", "level"], None, "certificate.claim lacks the key 'level'"),
        (["barrier", "parts", 1, "kind"], "tube", "barrier.parts[1] has the unknown kind 'tube'"),
        (["controller", "kind"], "table", "controller has the unknown kind 'table'"),
        (["problem", "dynamics", "integrator"], "rk45", "unknown integrator 'rk45'"),
    ],
)
def test_a_refusal_names_the_file_and_the_place(path, value, words, capsys):
    place = document = whole()
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    finding = prove(document)
    assert finding.verdict == "inconclusive" and words in finding.reason
    assert status(document) == 2
    printed = capsys.readouterr()
    assert not printed.out and printed.err.startswith("error: c.json: ") and words in printed.err


def test_a_controller_without_inputs_is_not_passed_over():
    assert "only then" in prove(line(controller=CONTROLLERS[0])).reason


def test_notes_are_allowed():
    notes = {"policy_output": "action", "warnings": ["w"], "proof": {"any": {"thing": 1}}}
    assert status(whole() | notes) == 0


@pytest.mark.parametrize(("arb", "method"), [(True, "arb"), (False, "batches")])
def test_a_check_names_the_method_that_ran(arb, method):
    path = ROOT / "tests/data/certificates/double_integrator.json"
    result = cegis.check(path, arb=arb, workers=1, quiet=True)
    assert (result.verdict, result.method) == ("certified", method)
