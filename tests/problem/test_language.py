"""Jumps, tables and matrices mean to both provers what they mean to NumPy."""

import numpy as np
import pytest

import cegis
from cegis.checker.intervals import Gap, exactly
from cegis.checker.system import System
from tests.support import SHRINKING, shrinking

A = np.array([[1, 2], [3, 5]])
ARROW = np.eye(8) * 3 + np.eye(8, k=1)
MEANINGS = {
    "1 if x > y else 2 if x > 0 else 3": lambda x, y: 1 if x > y else 2 if x > 0 else 3,
    "where(x <= 0 or not y < 0.5, x, 7)": lambda x, y: x if x <= 0 or not y < 0.5 else 7,
    "1 if x > 0 and log(x) < 0 else 2": lambda x, y: 1 if 0 < x < 1 else 2,
    "sign(x) + floor(y) + x % 0.75 + y % -0.75": (
        lambda x, y: np.sign(x) + np.floor(y) + x % 0.75 + y % -0.75
    ),
    "asin(x/2) + 2*acos(y/2) + sinh(x) + 2*cosh(y)": (
        lambda x, y: np.asin(x / 2) + 2 * np.acos(y / 2) + np.sinh(x) + 2 * np.cosh(y)
    ),
    "atan2(y, x + 0.25) + atan2(1, x) + atan2(y, -1)": (
        lambda x, y: np.atan2(y, x + 0.25) + np.atan2(1, x) + np.atan2(y, -1)
    ),
    "sigmoid(x) + softplus(y)": lambda x, y: 1 / (1 + np.exp(-x)) + np.logaddexp(y, 0),
    "hypot(x, y) + norm([x, y, 1])": lambda x, y: np.hypot(x, y) + np.linalg.norm([x, y, 1]),
    "interp(x, [-1, 0, 0.5], [y, 3, 2])": lambda x, y: np.interp(x, [-1, 0, 0.5], [y, 3, 2]),
    "[1, x] @ A @ (2 * [x, y] - 1)": lambda x, y: [1, x] @ A @ (2 * np.array([x, y]) - 1),
    "A[0, 1] + A[1][0] * sin([x, y])[-1] + max([x, y, 0])": lambda x, y: (
        2 + 3 * np.sin(y) + max(x, y, 0)
    ),
    "solve(A, [x, y])[1]": lambda x, y: np.linalg.solve(A, [x, y])[1],
    "solve([[x, 5, 1], [1, 0, y], [0, 1, 9]], [[1, x], [y, 2], [0, 1]])[0, 1]": (
        lambda x, y: np.linalg.solve([[x, 5, 1], [1, 0, y], [0, 1, 9]], [x, 2, 1])[0]
    ),
    "solve(B + x/4 * C, [1, 2, 3, 4, 5, 6, 7, y])[2]": (
        lambda x, y: np.linalg.solve(ARROW + x / 4 * np.eye(8, k=-7), [1, 2, 3, 4, 5, 6, 7, y])[2]
    ),
}


def step(text, **changes):
    parameters = {"A": A, "B": ARROW, "C": np.eye(8, k=-7)}
    return shrinking(text, **{"parameters": parameters} | changes)


def both_values(problem, x, y):
    none = np.zeros((1, 0))
    exact = System(problem.document).step([exactly(x), exactly(y)])[0]
    first = problem.model.next_states(np.array([[x, y]]), none, none)[0, 0]
    return first, np.nan if isinstance(exact, Gap) else float(exact.low)


@pytest.mark.parametrize("text", MEANINGS)
def test_both_provers_read_it_as_numpy_does(text):
    problem = step(text)
    edges = [[0.0, 0.0], [0.0, 0.5], [1.0, 1.0], [-1.5, 0.0], [0.75, -2.0]]
    for x, y in edges + np.random.default_rng(0).uniform(-2, 2, (20, 2)).tolist():
        assert both_values(problem, x, y) == pytest.approx([MEANINGS[text](x, y)] * 2, abs=1e-12)


@pytest.mark.parametrize(
    "text",
    ["solve([[x, 0], [0, 1]], [0, y])[1]", "atan2(x, x)", "1 if log(x - 1) > 0 else 1", "y % x"],
)
def test_both_provers_find_it_undefined(text):
    assert not np.isfinite(both_values(step(text), 0.0, 1.0)).any()


@pytest.mark.parametrize("name", ["sign", "floor", "norm", "where", "solve", "if", "else", "sinh"])
def test_a_name_that_has_since_been_built_in_keeps_its_meaning(name):
    problem = shrinking(f"{name} * x + {name}", parameters={name: 0.25})
    assert both_values(problem, 1.0, 0.0) == (0.5, 0.5) and problem.is_of_format_1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A @ [x, y, 1]", "a 2 x 2 matrix on its left and a vector of 3"),
        ("([x, y] + [1, 2, 3])[0]", "a vector of 2 and a vector of 3"),
        ("A @ [x, y]", "a vector of 2 stands where a number is needed"),
        ("(A * A)[0, 0]", "two ways"),
        ("A[2, 0]", "out of range"),
        ("solve([[1, 2], [2, 4]], [x, y])[0]", "singular"),
        ("interp(x, [1, 0], [2, 3])", "constants that rise"),
        ("x if y > 0", "has no `else`"),
        ("asinh(x)", r"Write log\(x \+ sqrt"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        (f"interp(x, {list(range(65))}, {list(range(65))})", "the limit is 64"),
    ],
)
def test_mistakes_are_named_in_the_users_terms(text, message):
    with pytest.raises(cegis.InputError, match=f"dynamics.next.x: .*{message}"):
        step(text)


def test_a_few_tokens_cannot_ask_for_endless_work():
    ones = {"M": np.ones((64, 64))}
    with pytest.raises(cegis.InputError, match="operations in all"):
        shrinking("(M*x @ M @ M @ M @ M)[0, 0]", parameters=ones)


def test_an_absolute_value_limits_the_inputs_in_both_provers():
    problem = shrinking(
        "x/2 + a",
        inputs={"a": [-1, 1], "b": [-1, 1]},
        input_constraints=["abs(a) + 2*abs(b) <= 0.75"],
    )
    polytope, rows = problem.model.input_set, {(a, b) for a in (-1, 1) for b in (-2, 2)}
    assert set(polytope.rows[4:]) == rows and {float(x) for x in polytope.limits[4:]} == {0.75}
    second = System(problem.document).input_constraints
    assert {(tuple(map(int, row)), float(bound.low)) for row, bound in second} == {
        (r, 0.75) for r in rows
    }


def test_a_safe_set_that_no_sample_hits_is_found():
    names = [f"x{i}" for i in range(24)]
    problem = cegis.Problem.from_dict(
        {
            "states": dict.fromkeys(names, (-3, 3)),
            "dynamics": {"next": {name: name for name in names}},
            "safe": " and ".join(f"0.9 <= {name} <= 1.1" for name in names),
            "unsafe": "x0 <= -1",
        }
    )
    assert problem.model.margin("safe", np.ones((1, 24))) < 0


def test_safe_must_imply_the_assumption():
    with pytest.raises(cegis.InputError, match="assume: `safe` must imply it"):
        cegis.Problem.from_dict(SHRINKING | {"assume": "x <= 0.25"})


def test_an_assumption_that_the_inputs_can_break_is_warned_of():
    changes = {"inputs": {"u": [-1, 1]}}
    assert not shrinking("x/2 + u", assume="y <= 1", **changes).warnings
    assert "the inputs move x" in shrinking("x/2 + u", assume="x <= 1", **changes).warnings[0]
