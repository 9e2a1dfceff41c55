"""The families of barriers, through the whole product."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import cegis
from cegis.prover import estimates
from cegis.settings import resolve_settings
from tests.loop.test_coordinator import records
from tests.structures import BARRIERS, DISC, feedback
from tests.support import EASY, QUICK, candidate_for, shrinking


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("double_integrator", "planes"),
        ("shared_supply", "quadratic"),
        ("cartpole", "quadratic"),
        ("platoon_arch9", "planes"),
        ("quad10d", "planes"),
    ],
)
def test_default_settings_find_a_structure_that_the_checker_confirms(name, kind):
    result = cegis.run(name, **QUICK)
    assert (result.verdict, result.barrier) == ("certified", kind)
    assert [record["family"] for record in records(result)][:2] == [kind, "backup"]
    assert cegis.check(result.certificate, quiet=True).verdict == "certified"
    stored = json.loads(Path(result.certificate).read_text())
    assert stored["format"] == 4 and cegis.Certificate.load(result.folder).to_dict() == stored


@pytest.mark.parametrize(
    ("given", "family"),
    [
        ({}, "auto"),
        ({"width": 8}, "network"),
        ({"activation": "tanh"}, "network"),
        ({"method": "grid"}, "network"),
        ({"method": "grid", "barrier": "Planes"}, "planes"),
    ],
)
def test_settings_that_pin_a_family(given, family):
    assert resolve_settings(shrinking(), given).family == family


def test_a_plant_without_an_equilibrium_falls_through(capsys):
    problem = shrinking(dynamics={"next": {"x": "x + 0.1*cos(y)", "y": "0.5*y"}})
    result = cegis.run(problem, max_iterations=1, tracking="off", report=False)
    assert "Leaving the family quadratic: no equilibrium" in capsys.readouterr().err
    assert result.verdict == "refuted"


@pytest.mark.slow
def test_a_ring_is_left_to_the_network():
    (record,) = records(cegis.run("vanderpol", max_iterations=1, backup=False, **QUICK))
    assert record["family"] == "network" and "no convex set will do" in record["left"][0]


def test_a_kink_at_the_equilibrium_is_no_error():
    assert cegis.run(shrinking("0.3*x + 0.3*abs(x)"), **QUICK).verdict == "certified"


@pytest.mark.parametrize("family", ["quadratic", "planes"])
def test_an_inconclusive_run_offers_a_smaller_safe_set(family):
    # The input can hold x only within [-0.5, 0.5].
    problem = shrinking("1.2*x + u", inputs={"u": [-0.1, 0.1]}, safe="max(abs(x), abs(y)) <= 0.7")
    result = cegis.run(problem, barrier=family, **QUICK)
    assert result.verdict == "inconclusive" and result.certificate is None
    assert "near x = " in result.reason and f"cut to {result.offer['factor']}" in result.reason
    offered = cegis.Certificate.load(result.offer["certificate"])
    assert (
        0.5 <= result.offer["factor"] <= 0.7
        and offered.problem.document["safe"] == result.offer["safe"]
    )
    assert cegis.check(offered, quiet=True).verdict == "certified"


def test_a_failing_structure_is_trained_further():
    problem = shrinking("1.2*x + u", inputs={"u": [-1, 1]})
    start = {"barrier": DISC | {"offset": 0.1}, "controller": feedback([[-0.5, 0]])}
    result = cegis.run(problem, start_from=start, **QUICK)
    assert [(r["family"], r["outcome"]) for r in records(result)] == [
        ("quadratic", "refuted"),
        ("quadratic", "certified"),
        ("backup", "certified"),
    ]


@pytest.mark.slow
def test_a_network_is_trained_on_top_of_a_structure():
    problem = shrinking("1.2*x + u", inputs={"u": [-1, 1]})
    small = {"kind": "maximum", "parts": [DISC | {"offset": 0.2}]}
    start = {"barrier": small, "controller": feedback([[-0.5, 0]])}
    result = cegis.run(problem, start_from=start, **QUICK)
    stored = json.loads(Path(result.certificate).read_text())
    assert result.barrier == "sum" and stored["barrier"]["parts"][0]["kind"] == "maximum"
    assert stored["controller"]["gain"] == [[-0.5, 0]] and "network" in stored["controller"]
    assert cegis.check(result.certificate, quiet=True).verdict == "certified"


@pytest.mark.slow
def test_growth_crosses_families_and_resumes():
    options = QUICK | {"grow": True}
    whole = cegis.run(EASY, max_iterations=4, **options)
    stopped = cegis.run(EASY, max_iterations=1, **options)
    shutil.copytree(stopped.folder, "moved")
    resumed = cegis.resume("moved", max_iterations=4, quiet=True)
    assert [r["family"] for r in records(whole)][1:] == ["network"] * 3
    assert stopped.barrier != "network" and whole.volume >= stopped.volume
    assert [r["barrier"] for r in records(resumed)] == [r["barrier"] for r in records(whole)]


def test_the_volume_of_a_ball_in_twenty_dimensions():
    names = [f"x{i}" for i in range(20)]
    problem = cegis.Problem.from_dict(
        {
            "states": {name: [-2, 2] for name in names},
            "dynamics": {"next": dict.fromkeys(names, "0")},
            "safe": " and ".join(f"0.3 <= {name} <= 0.31" for name in names),
            "unsafe": "x0 >= 1.5",
        }
    )
    ball = candidate_for(
        problem, {"barrier": DISC | {"centre": [0] * 20, "matrix": np.eye(20).tolist()}}
    )
    ratio = estimates.volume(problem.model, ball, 0.0) / (math.pi**10 / math.factorial(10))
    assert 0.5 < ratio < 2


@pytest.mark.parametrize(
    ("barrier", "message"),
    [
        (DISC | {"kind": "quadratc"}, "barrier.kind: .* Did you mean 'quadratic'"),
        (DISC | {"centre": [0]}, "barrier.centre: it has 1 entries, and needs 2"),
        (DISC | {"matrix": [[1, 0], [1]]}, "barrier.matrix: it must be 2 x 2"),
        (BARRIERS["planes"] | {"offsets": [1]}, "barrier.offsets"),
        (
            {"kind": "sum", "parts": [DISC, {"kind": "planes"}]},
            r"barrier.parts\[1\].normals: this key is missing",
        ),
    ],
)
def test_a_bad_structure_is_refused_at_its_place(barrier, message):
    with pytest.raises(cegis.InputError, match=message):
        cegis.certify(shrinking(), {"barrier": barrier}, **QUICK)
