"""Limits and switches at the very point where they change."""

import numpy as np
import pytest

import cegis
from cegis import checker
from tests.structures import document
from tests.support import QUICK

LINE = {"states": {"x": [-2, 2]}, "safe": "abs(x) <= 0.5", "unsafe": "abs(x) >= 1.5"}
BAND = {"kind": "quadratic", "centre": [0], "matrix": [[1]]}
IDLE = {"kind": "policy", "action": {"u": "0*x"}}


def line(step, inputs, **changes):
    dynamics = {"dynamics": {"next": {"x": step}}, "inputs": {"u": inputs}}
    return cegis.Problem.from_dict(LINE | dynamics | changes)


@pytest.mark.parametrize("arb_only", [False, True])
@pytest.mark.parametrize(("push", "holds"), [(1.6, False), (0.1, True)])
def test_the_checker_keeps_a_tie_between_two_comparisons(arb_only, push, holds):
    """The input is 1 only at x = 0.3."""
    policy = {"kind": "policy", "action": {"u": "1 - abs(sign(x - 0.3))"}}
    given = document(line(f"0.5*x + {push}*u", [-1, 1]), BAND, policy, alpha_bar=1.0)
    assert (checker.prove(given, arb_only=arb_only, time_limit=5).verdict == "certified") == holds


def test_the_first_prover_keeps_a_value_that_is_allowed_only_at_a_tie():
    unsafe = "abs(x) >= 1.5 or (u < 0.5 and x >= 0.3) or (u > 0.5 and u < 1.5 and x > 0.3)"
    problem = line("0.5*x + 1.6*u*(2 - u)", {"values": [0, 1, 2]}, unsafe=unsafe)
    result = cegis.certify(problem, {"barrier": BAND, "controller": IDLE}, max_cells=2000, **QUICK)
    assert result.verdict != "certified"


def test_a_limit_with_no_input_in_it_leaves_none_where_it_fails():
    limited = line("0.5*x", [-1, 1], input_constraints=["abs(u) <= 0.5 and x <= 1.2"])
    assert (limited.model.margin("unsafe", np.array([[0], [1.3]])) <= 0).tolist() == [False, True]
    with pytest.raises(cegis.InputError, match="leave no input"):
        line("0.5*x", [-1, 1], input_constraints=["abs(u) <= 0.5 and x >= 1.2"])


def test_the_checker_refuses_a_live_value_in_a_limit_however_it_is_written():
    given = document(line("0.5*x", [-1, 1]), BAND, IDLE)
    given["problem"] = given["problem"] | {
        "live": {"k": [1, 2]},
        "unsafe": "abs(x) >= 1.5 or u >= 2*k",
    }
    assert "depends on a live parameter" in checker.prove(given).reason
