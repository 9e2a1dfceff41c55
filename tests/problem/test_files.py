import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml

import cegis
from cegis.arithmetic.algebra import Floats

CLEAN = """\
name: tank
states:
  x: [-1, 1]
  v: [-2, 2]
inputs:
  u: [-1, 1]
parameters:
  k: 0.001
dynamics:
  dt: 0.1
  derivative:
    x: v
    v: -k * sin(x) + atan(u) - v**2
safe: abs(x) <= 0.3 and abs(v) <= 0.3
unsafe: abs(x) >= 0.8
"""


def read(content):
    Path("p.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return cegis.Problem.from_file("p.yaml")


def behaviour(problem):
    model, z = problem.model, np.random.default_rng(0).uniform(-1, 1, (3, 50))
    image = model.step(Floats(np), list(z[:2]), [z[2]], [])
    return np.vstack([image, model.margin("safe", z[:2].T), model.margin("unsafe", z[:2].T)])


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "1e-3": CLEAN.replace("0.001", "1e-3"),
    "typographic minus": CLEAN.replace("-", "−"),
    "signs": CLEAN.replace("<=", "≤").replace(">=", "≥").replace(" * ", " · ").replace("**2", "²"),
    "C's and": CLEAN.replace(" and ", "&&"),
    "caret": CLEAN.replace("**", "^"),
    "capitals": CLEAN.replace("sin", "Sin").replace("and", "AND"),
    "numpy": CLEAN.replace("sin", "np.sin")
    .replace("atan", "np.arctan")
    .replace("abs", "math.fabs"),
    "no-break spaces": CLEAN.replace(": ", ":\u00a0"),
    "JSON with tabs": json.dumps(yaml.safe_load(CLEAN), indent="\t"),
    "JSON with an escaped emoji": json.dumps(yaml.safe_load(CLEAN) | {"name": "\U0001f680"}),
    "a format with a point": CLEAN + "format: 1.0\n",
    "the micro sign for mu": CLEAN.replace("k:", "\u03bc:").replace("-k", "-\u00b5"),
    "mu for the micro sign": re.sub(r"\bx\b", "\u03bc", CLEAN.replace("x: [", "\u00b5: [")),
    "empty sections": CLEAN + "disturbances:\ndefinitions:\n",
    "an alias": CLEAN.replace("x: [-1, 1]", "x: &unit [-1, 1]").replace("u: [-1, 1]", "u: *unit"),
    **{name: re.sub(r"\bx\b", name, CLEAN) for name in ("y", "n", "on", "lambda", "θ", "Pi", "ln")},
}


@pytest.mark.parametrize("variant", SAME)
def test_files_as_people_save_them_mean_the_same(variant):
    problem = read(SAME[variant])
    assert np.array_equal(behaviour(problem), behaviour(read(CLEAN)))
    stored = cegis.Problem.from_dict(problem.document)
    assert stored.model == problem.model and stored.document == problem.document


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("unsafe:", "unsaef:", "15: unsaef: this key is unknown. Did you mean 'unsafe'?"),
        ("  dt:", "  step:", "10: dynamics.step: this key is unknown"),
        ("sin(x)", "sin(z)", "13: dynamics.derivative.v: the name 'z' is unknown"),
        ("sin(x)", "erf(x)", "13: dynamics.derivative.v: the function 'erf' is unknown"),
        ("[-2, 2]", "[2, -2]", "4: states.v: the bounds are reversed"),
        ("[-2, 2]", "[2, 2]", "4: states.v: the range has no width"),
        ("[-2, 2]", "[-2,5, 2,5]", "4: states.v: a range has two ends and this has 4"),
        ("[-2, 2]", "[-2, .inf]", "4: states.v[1]: '.inf' is no number"),
        ("abs(x) <= 0.3", "abs(x) <= -0.3", "14: safe: the safe set is empty"),
        (">= 0.8", ">= 0.2", "15: unsafe: the safe and unsafe sets overlap"),
        ("abs(x) <= 0.3", "sqrt(x) <= 0.3", "15: unsafe: the safe and unsafe sets overlap"),
        (">= 0.8", ">= 0.3", "15: unsafe: the safe and unsafe sets overlap"),
        ("  v: [-2", "  x: [-2", "4: states.x: this key is given twice, first on line 3"),
        (
            "x: v\n",
            "x: 2v\n",
            "12: dynamics.derivative.x: an operator is missing between '2' and 'v'",
        ),
        ("x: v\n", "x: 0,5*v\n", "12: dynamics.derivative.x: a comma stands between digits"),
        ("x: v\n", "x: max(v, 0,5)\n", "12: dynamics.derivative.x: a comma stands between digits"),
        ("x: v\n", "x: v²^3\n", "12: dynamics.derivative.x: a power follows a raised digit"),
        ("    x: v\n", "", "11: dynamics.derivative: the state 'x' has no equation"),
        ("k: 0.001", "x: 0.001", "8: parameters.x: this name is also under `states`"),
        ("k: 0.001", "pi: 3", "8: parameters.pi: this name is built in"),
        ("k: 0.001", "k: m\n  m: 1", "8: parameters.k: 'm', from `parameters`, is not known yet"),
        ("k: 0.001", "k: v", "8: parameters.k: 'v', from `states`, is not known yet"),
        ("k: 0.001", "k: 1/0", "8: parameters.k: it divides by zero"),
        ("k: 0.001", "k: log(-1)", "8: parameters.k: log(-1) is undefined"),
        ("dt: 0.1", "dt: x", "10: dynamics.dt: it must be constant"),
        ("dt: 0.1", "dt: -0.1", "10: dynamics.dt: the time step must be positive"),
        ("derivative", "next", "10: dynamics.dt: this goes with `derivative`"),
        (">= 0.8", ">= 0.8 + sin(u)", "15: unsafe: it is neither linear in the inputs"),
        (">= 0.8", "== 0.8", "15: unsafe: '==' is not supported"),
        (" >= 0.8", "", "15: unsafe: a number stands where a condition is needed"),
        ("  x: [-1", "\tx: [-1", "3: is not valid YAML"),
        (
            "name: tank",
            "input_constraints: [u >= 2]",
            "1: input_constraints: the input set is empty",
        ),
        (
            "name: tank",
            "input_constraints: [u*u >= 1]",
            "1: input_constraints[0]: it is neither linear",
        ),
        (
            "name: tank",
            "input_constraints: [exp(u) + x <= 1]",
            "1: input_constraints[0]: it is neither linear",
        ),
        (
            "name: tank",
            "input_constraints: [pi*u <= 1]",
            "1: input_constraints[0]: an input's coefficient",
        ),
        ("name: tank", "format: 2", "1: format: this release reads format 1"),
        (
            "name: tank",
            "name: !!python/object/apply:os.mkdir [hit]",
            "1: name: YAML tags are not read",
        ),
        (
            "x: v\n",
            "x: __import__('os').mkdir('hit')\n",
            '12: dynamics.derivative.x: "\'" cannot stand',
        ),
        ("k: 0.001", "k: 9**9**9", "8: parameters.k: the exponent 3.8742e+08 is beyond the limit"),
        ("k: 0.001", "k: 1e999999999", "8: parameters.k: the number 1e999999999 is too long"),
        ("k: 0.001", "k: ((9**64)**64)**64", "8: parameters.k: a constant is beyond 1e300"),
        ("k: 0.001", "k: exp(exp(99))", "8: parameters.k: "),
    ],
)
def test_a_mistake_is_named_with_its_line(old, new, message):
    with pytest.raises(cegis.InputError, match="^" + re.escape("p.yaml:" + message)):
        read(CLEAN.replace(old, new, 1))
    assert not Path("hit").exists()


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))
OVER_A_LIMIT = {
    "bytes": CLEAN + "#" * 1_000_000,
    "aliases expanded": BOMB,
    "nested over 20": "a: " + "[" * 50 + "]" * 50,
    "not valid YAML|nested over": "a: " + "[" * 100_000,
    "nested over 60": CLEAN.replace("x: v\n", "x: " + "(" * 5000 + "v" + ")" * 5000 + "\n"),
    "characters": CLEAN.replace("x: v\n", "x: " + "v+" * 20_000 + "v\n"),
    "tokens": CLEAN
    + "definitions:\n"
    + "".join(f"  d{i}: " + "v+" * 9000 + "v\n" for i in range(50)),
    "at most 64 entries. Use fewer": CLEAN.replace(
        "states:\n", "states:\n" + "".join(f"  s{i}: [0, 1]\n" for i in range(70))
    ),
    "100 digits": CLEAN.replace("k: 0.001", "k: 0." + "1" * 200),
    "active sets": CLEAN.replace(
        "inputs:\n",
        "input_constraints: [u <= 1]\ninputs:\n" + "".join(f"  s{i}: [0, 1]\n" for i in range(9)),
    ),
}


@pytest.mark.parametrize("limit", OVER_A_LIMIT)
def test_limits_are_named(limit):
    with pytest.raises(cegis.InputError, match=limit):
        read(OVER_A_LIMIT[limit])


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"- 1",
        b"\xff\x00\xfe\x01",
        "# \xb5\n".encode("latin-1"),
        b"a: \x07",
        b"a: 1\n---\na: 2",
    ],
)
def test_what_is_no_problem_file(content):
    with pytest.raises(cegis.InputError, match=r"^p\.yaml"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [(f"```yaml\n{CLEAN}```", ":1: .* lines with ```"), ('{"a": 1\n// b\n"c": 2}', "valid JSON")],
)
def test_pasted_text_gets_its_own_remedy(content, message):
    with pytest.raises(cegis.InputError, match=message):
        read(content)


def test_names_that_look_alike_stay_apart_if_both_are_declared():
    both = CLEAN.replace("k: 0.001", "\u03bc: 7\n  \u00b5: 0.001").replace("-k", "-\u00b5")
    assert np.array_equal(behaviour(read(both)), behaviour(read(CLEAN)))


def test_a_missing_file_suggests_an_example():
    with pytest.raises(cegis.InputError, match="Did you mean 'pendulum'"):
        cegis.Problem.from_file("pendulm")


def test_a_tiny_safe_set_is_not_taken_for_an_empty_one():
    assert read(
        CLEAN.replace("abs(x) <= 0.3 and abs(v) <= 0.3", "(x - 0.31)**2 + (v + 1.7)**2 <= 1e-16")
    )


def test_sets_that_touch_without_a_common_state_are_allowed():
    assert read(CLEAN.replace(">= 0.8", "> 0.3"))


def test_an_irrational_box_is_enclosed_from_both_sides():
    box = cegis.Problem.from_file("pendulum").model.states
    assert (
        box.inner[1, 0] == np.pi / 4 < box.outer[1, 0] and box.inner[1, 1] == box.outer[1, 1] == 4
    )
