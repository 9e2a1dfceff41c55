"""`cross` and `argmax` in both parsers, and names that people expect to be built in."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import cegis
from cegis.candidate.claims import Claim
from cegis.checker.intervals import exactly
from cegis.checker.system import System
from tests.support import SHRINKING, candidate_for, diamond, shrinking

GRID = np.array([[x, y] for x in (-2, -1, 0, 0.5, 1) for y in (-1, 0, 0.5, 1)])


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        *(
            (
                f"cross([x, y, 2], [y, 3, x])[{k}]",
                lambda x, y, k=k: np.cross([x, y, 2], [y, 3, x])[k],
            )
            for k in range(3)
        ),
        ("cross([x, y], [2, x])", lambda x, y: x * x - 2 * y),
        ("argmax([x, y, 0, -x, 1])", lambda x, y: np.argmax([x, y, 0, -x, 1])),
        ("argmax([x]) + argmax([1, 2, 2])", lambda x, y: 1),
    ],
)
def test_both_parsers_compute_what_numpy_does(text, truth):
    problem, none = shrinking(text), np.zeros((len(GRID), 0))
    wanted, system = [float(truth(*point)) for point in GRID], System(problem.document)
    assert problem.model.next_states(GRID, none, none)[:, 0].tolist() == wanted
    found = [system.step(list(map(exactly, point)))[0] for point in GRID.tolist()]
    assert found == list(map(exactly, wanted))


def test_a_certificate_with_a_new_function_has_the_new_format():
    for text, number in (("cross([x, y], [0, 0.5])", 4), ("x / 2", 1)):
        candidate = candidate_for(problem := shrinking(text), diamond())
        stored = cegis.Certificate(problem, candidate, Claim(0.0, 1.0), "certified", {})
        assert stored.to_dict()["format"] == number


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cross([x, y], [x, y, 1])", "two vectors of 3, or two of 2"),
        ("argmax(x)", "takes a vector"),
        ("x + sin(t)", "no built-in time. Add a clock"),
        ("min(x, np.inf)", "finite limits"),
    ],
)
def test_mistakes_get_their_remedy(text, message):
    with pytest.raises(cegis.InputError, match=message):
        shrinking(text)


@pytest.mark.parametrize("end", ["inf", ".inf", "Infinity", "∞", "+Inf"])
def test_an_infinite_limit(end):
    text = yaml.safe_dump(SHRINKING | {"inputs": {"u": [0, "END"]}}).replace("END", end)
    Path("p.yaml").write_text(text)
    with pytest.raises(cegis.InputError, match=r"p.yaml:\d+: inputs.u.*finite limits"):
        cegis.Problem.from_file("p.yaml")
    with pytest.raises(cegis.InputError, match="finite limits"):
        shrinking(inputs={"u": [-np.inf, 0]})


def test_t_and_inf_can_still_be_declared():
    assert shrinking("t * x / inf", parameters={"t": 1, "inf": 2}).model.dynamics
