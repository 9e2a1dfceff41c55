from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.constants import Constant, ExpressionError
from cegis.arithmetic.program import Builder
from cegis.language.parser import Parser
from cegis.language.tokens import spelled, tokenise

X = np.array([-1.5, -0.5, 0.0, 0.5, 2.0])


def evaluate(text, condition=False):
    builder = Builder()
    parser = Parser(builder, {"x": builder.step("variable", parameter=0)}, tokenise(text, "x"))
    program = builder.program([parser.condition() if condition else parser.number()])
    with np.errstate(all="ignore"):
        return program.run(Floats(np), [X])[0]


def constant(text):
    return Parser(Builder(), {}, tokenise(text, ())).number()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2", -(X**2)),
        ("2**-x", 2.0**-X),
        ("2^3^2 + x", 512 + X),
        ("1 - x - 2", -1 - X),
        ("8 / 2 / 2 * x", 2 * X),
        ("x * -+2", -2 * X),
        ("min(x, 1, 0.25) + max(x,0)", np.minimum(X, 0.25) + np.maximum(X, 0)),
        ("clip(x, -1, 1)", X.clip(-1, 1)),
        ("abs(x)**1.5", np.abs(X) ** 1.5),
        ("(x + 2)⁻²", (X + 2) ** -2),
        ("x**(6/2)", X**3),
    ],
)
def test_precedence_is_pythons(text, expected):
    assert evaluate(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-1 < x <= 0.5", [0, 1, 1, 1, 0]),
        ("not x < 0.5 and x < 1 or x < -1", [1, 0, 0, 1, 0]),
        ("not (x <= 0 or x > 0.5)", [0, 0, 0, 1, 0]),
        ("x <= 0 or log(x) > 0", [1, 1, 1, 0, 1]),
    ],
)
def test_conditions(text, expected):
    assert list(evaluate(text, condition=True) <= 0) == expected


def test_constants_are_exact_or_enclosed():
    assert constant("0.1 + 0.2 - 0.3") == Constant.of(0)
    assert constant("1e-3").exact == Fraction(1, 1000)
    assert constant("sin(pi)").low < 0 < constant("sin(pi)").high
    value, error = constant("0.1").coefficient()
    assert value - error < Fraction(1, 10) < value + error


PIECES = [
    "x",
    "pi",
    "0",
    "1",
    "2.5",
    "1e308",
    "1e-320",
    "64",
    "0.5",
    " ",
    *"+-*/^(),<>!&|²−.e",
    "**",
    "<=",
]
PIECES += [
    " and ",
    " or ",
    " not ",
    "sin(",
    "tan(",
    "exp(",
    "log(",
    "sqrt(",
    "abs(",
    "clip(",
    "min(",
    "np.",
]


@given(
    st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=12),
    st.booleans(),
)
def test_any_text_is_refused_or_keeps_its_meaning_when_stored(text, condition):
    try:
        value = evaluate(text, condition)
    except ExpressionError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert np.array_equal(
            value, evaluate(spelled(tokenise(text, "x")), condition), equal_nan=True
        )
