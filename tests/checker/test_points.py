import math

import pytest

from cegis.checker import broken_claims, describe, is_doomed

from .builders import line, read_problem, vanderpol

GUST = {"disturbances": {"w": [-1, 1]}}


@pytest.mark.parametrize(
    ("document", "state", "disturbance", "expected"),
    [
        (line(), 1.0, [], []),
        (line(safe="x <= 1.25"), 1.25, [], ["safe"]),
        (line(safe="x < 1.25"), 1.25, [], []),
        (line(safe="x <= 1.1"), 1.1, [], []),  # The double 1.1 is above the decimal.
        (line(safe="x > 0"), 2.5, [], []),
        (line(unsafe="x >= 1"), 1.0, [], ["unsafe"]),
        (line(unsafe="x > 1"), 1.0, [], []),
        (line(unsafe="log(x) > 0"), -0.5, [], []),
        (line("x"), 1.0, [], []),
        (line("x + 1e-30"), 1.0, [], ["decay"]),
        (line("2 * x"), 1.0, [], ["decay"]),
        (line("3 * x"), 1.0, [], ["box", "decay"]),
        (line("3 * x"), 1.25, [], []),
        (line("0.75", alpha_bar=0.5), 0.0, [], ["decay"]),
        (line("0.75", level=-0.5), 0.0, [], ["decay"]),
        (line("0 / x"), 0.0, [], ["box"]),
        (line("tanh(exp(exp(100 + x)))"), 0.0, [], []),
        (line("x + w", **GUST), 0.5, [1.0], ["decay"]),
        (line("x + w", **GUST), 0.5, [1.25], []),
        (line("x + w", **GUST), 0.5, [], []),
        (line("3"), math.nan, [], []),
    ],
)
def test_broken_claims(document, state, disturbance, expected):
    assert broken_claims(document, [state], disturbance) == expected


def test_only_the_needle_breaks_decay_at_its_tip():
    assert broken_claims(vanderpol("tests/data/needle.yaml"), [1.7, 0.3]) == ["decay"]
    assert broken_claims(vanderpol(), [1.7, 0.3]) == []


@pytest.mark.parametrize(
    ("state", "steps", "expected"),
    [
        ((0.79, 0.89), 2, True),
        ((0.79, 0.89), 1, False),
        ((0.5, 0.85), 40, True),
        ((0.49, 0.85), 40, False),  # Full braking takes 0.405.
        ((0.85, 0.89), 40, False),  # Lost, but not safe.
    ],
)
def test_doomed_when_full_braking_fails(state, steps, expected):
    assert is_doomed(read_problem("tests/data/impossible.yaml"), state, (), steps) is expected


def test_doomed_by_a_disturbance_within_its_limits():
    problem = line("x + 5 * w + u", inputs={"u": [-1, 1]}, unsafe="x > 9", **GUST)["problem"]
    assert is_doomed(problem, [0.0], [1.0], 1)
    assert not is_doomed(problem, [0.0], [0.1], 40)
    assert not is_doomed(problem, [0.0], [2.0], 40)


def test_description_states_the_system_and_the_claims():
    text = describe(vanderpol())
    for fact in ("x1 in [-3, 3]", "dx1/dt = x2 + cos(x1)", "rk4", "2.8**2", "h <= 0.0", "1 - 0.8"):
        assert fact in text
    assert "any disturbance" in describe(line(**GUST)) and "any disturbance" not in text
    assert "0.0 and 0.8 stand for the nearest doubles" in text


def test_description_cannot_be_dressed_up():
    text = describe(line("x / 2\n  safe set: empty", parameters={"\u0445": 1}))
    assert "\n  safe set: empty" not in text and "\u0445 is spelt '\\u0445'" in text
