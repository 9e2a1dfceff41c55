import math

import pytest
from flint import fmpq

from cegis.checker.expressions import Parser
from cegis.checker.graph import Graph
from cegis.checker.intervals import Gap, Interval, exactly
from cegis.checker.system import System

from .builders import line


def over(text, x):
    graph = Graph(1)
    node = Parser(graph, {"x": 0}, text).expression()
    return graph.ranges(graph.needed_by([node]), [x])[node]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2", "-9"),
        ("2^3^2 + x", "515"),
        ("2**-2 * x", "3/4"),
        ("1 - x - 1", "-3"),
        ("18 / x / 2", "3"),
        ("2 * -x + +1", "-5"),
        ("0.1 + 0.2", "3/10"),
        ("1.5E+2 + .5 + 2. + 1e-3", "152501/1000"),
        (1e-7, "1/10000000"),
        ("(-x)**(6/2)", "-27"),
        ("(-x)**-2", "1/9"),
        ("(x - 3)**0", "1"),
        ("(x - 3)**0.5", "0"),
        ("clip(x, 5, 4)", "4"),
        ("min(5, x, 4) + max(1, 2, x, 0)", "6"),
    ],
)
def test_grammar_and_exact_decimals(text, expected):
    low, high = over(text, exactly(3.0))
    assert low == high == fmpq(expected)


def test_pi_is_not_its_double():
    assert over("pi - x", exactly(math.pi)).high > 0
    assert over("pi - x", exactly(math.nextafter(math.pi, 4))).low < 0


@pytest.mark.parametrize(
    "text",
    [
        "1/x",
        "x**-1",
        "x**-0.5",
        "log(x)",
        "sqrt(x-1)",
        "(x-1)**0.5",
        "x**x",
        "0*log(x)",
        "(1/x)**0",
    ],
)
def test_undefined_at_a_point_and_unknown_around_it(text):
    assert over(text, exactly(0.0)) is Gap.UNDEFINED
    assert over(text, Interval(fmpq(-1), fmpq(2))) is Gap.UNKNOWN


@pytest.mark.parametrize("text", ["9**9**9**9", "1e999999999", "tan(pi/2)", "(-1)**(pi/pi)"])
def test_what_cannot_be_told_is_not_called_undefined(text):
    assert over(text, exactly(0.0)) is Gap.UNKNOWN


@pytest.mark.parametrize(
    "text", ["", "2x", "x +", "(x", "x)", "y", "x.real", "sin(x, x)", "sin(x", "x < 1", "0,5"]
)
def test_malformed_text_is_refused(text):
    with pytest.raises(ValueError, match=" in "):
        over(text, exactly(0.0))


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("x <= 1", True),
        ("x < 1", False),
        ("x >= 1", True),
        ("x > 1", False),
        ("0 < x < 0.5", False),
        ("2 > x >= 1", True),
        ("not x > 0 and x > 2", False),
        ("x > 0 or x > 2 and x > 3", True),
        ("log(-x) < 0", None),
        ("not log(-x) < 0", None),
        ("log(-x) < 0 or x > 0", True),
        ("log(-x) < 0 or x < 0", None),
        ("log(-x) < 0 and x < 0", False),
    ],
)
def test_three_valued_conditions(condition, expected):
    assert System(line(safe=condition)["problem"]).is_in("safe", [exactly(1.0)]) is expected


@pytest.mark.parametrize(
    ("integrator", "expected"), [({}, "211/128"), ({"integrator": "euler"}, "3/2")]
)
def test_integrators_evaluate_definitions_at_every_stage(integrator, expected):
    dynamics = {"dt": 0.5, "derivative": {"x": "rate"}, **integrator}
    system = System(line(dynamics=dynamics, definitions={"rate": "x"})["problem"])
    assert system.step([exactly(1.0)]) == [(fmpq(expected), fmpq(expected))]


def test_long_deep_and_shared_expressions():
    definitions = {"d0": "x", "unused": "log(-1)"}
    definitions |= {f"d{i + 1}": f"(d{i} + d{i}) / 2" for i in range(3000)}
    step = "0 + 1 * abs(" * 100 + "d3000" + ")" * 100 + " + x" * 900
    system = System(line(step, definitions=definitions)["problem"])
    assert system.step([exactly(1.0)]) == [(901, 901)]
