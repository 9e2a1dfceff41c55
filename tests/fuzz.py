"""Feeds damaged input to a reader, which must accept it or raise InputError. Slow cases are listed.

python -m tests.fuzz expression|problem|certificate|onnx [SECONDS] [FIRST_SEED]

A case depends on its seed alone, so a find is repeated with 0 seconds and that seed.
"""

import contextlib
import json
import random
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import numpy as np
from onnx import helper, numpy_helper

import cegis
from cegis import checker
from cegis.candidate.loading import load_candidate
from cegis.checker.intervals import Interval, exactly
from cegis.checker.system import System
from cegis.language.document import Source
from cegis.language.problem import parse_problem
from tests.support import DATA

SLOW_SECONDS = 2
ATOMS = "x y x y k θ pi 0 1 2 3 64 0.5 .25 7. 1e-3 1e300 1e-300 1e-320 x² y⁻¹ π".split()  # noqa: SIM905
OPERATORS = "+ - * / ** ^ + - * − × ÷".split()  # noqa: SIM905
UNARY = "sin cos tan tanh atan exp log sqrt abs - + Sin np.cos ln arctan asin sinh softplus".split()  # noqa: SIM905
NOISE = [
    *"@%()[]{},.:'\"\\#&|!<=>*-e0 \t\n\0\u200b\u202e\ud800µ①٣",
    " and ",
    "not ",
    " if ",
    "*a",
    "&a ",
    "nan",
]
VALUES = [
    None,
    True,
    0,
    -1,
    2,
    1e308,
    -1e308,
    5e-324,
    float("nan"),
    10**400,
    "",
    "x",
    "1/0",
    "\ud800",
]
VALUES += [[], {}, [[]], [0, 0], [[1.0]], {"x": 1}, "relu", "sigmoid", "euler"]


def formula(rng, depth):
    kind = rng.random()
    if depth == 0 or kind < 0.15:
        return rng.choice(ATOMS)
    a, b, c = (formula(rng, depth - 1) for _ in range(3))
    if kind < 0.6:
        return a + rng.choice(["{}", " {} ", "{}-"]).format(rng.choice(OPERATORS)) + b
    if kind < 0.8:
        return f"{rng.choice([*UNARY, '', '', ''])}({a})"
    forms = ["min({0}, {1})", "max({0}, {1}, {2})", "clip({0}, {1}, {2})", "hypot({0}, {1})"]
    forms += ["({0} if x < y else {1})", "where(x > 0 and {0} < y, {1}, {2})", "atan2({0}, x)"]
    forms += ["floor(x) * {0}", "sign(y) * {0}", "(x % 0.7 + {0})", "norm([{0}, {1}])"]
    forms += ["([{0}, {1}] @ [{2}, 0])", "solve([[2, {0}], [x, 1]], [{1}, {2}])[1]"]
    return rng.choice([*forms, "interp({0}, [-1, 0, 2], [1, {1}, 3])"]).format(a, b, c)


def damaged(rng, data, noise):
    """Text or bytes, with pieces dropped, replaced, repeated or copied from elsewhere."""
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        start, other = (rng.randrange(len(data) + 1) for _ in range(2))
        end = start + rng.choice([0, 1, 1, 2, 9])
        pieces = [data[:0], rng.choice(noise), rng.choice(noise), data[other : other + 20]]
        pieces.append(data[start:end] * rng.choice([2, 70, 3000]))
        data = data[:start] + rng.choice(pieces) + data[end:]
    return data


def reshaped(rng, value):
    """JSON with one part changed."""
    if isinstance(value, dict | list) and value and rng.random() < 0.9:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value = value.copy()
        if rng.random() < 0.07:
            del value[key]
        else:
            value[key] = reshaped(rng, value[key])
        return value
    if isinstance(value, str) and rng.random() < 0.6:
        return damaged(rng, value, NOISE + ATOMS + OPERATORS)
    return rng.choice(VALUES)


def expression(rng):
    """What the first prover's parser accepts, the second's reads too, to the same value."""
    text = formula(rng, rng.randint(1, 4))
    text = damaged(rng, text, NOISE + OPERATORS) if rng.random() < 0.4 else text
    document = {
        "states": {"x": [-3, 3], "y": [-3, 3]},
        "parameters": {"k": "1/3", "θ": "-2"},
        "dynamics": {"next": {"x": text, "y": "y"}},
        "safe": "x < -1",
        "unsafe": "x > 1",
    }
    parsed = parse_problem(document, Source("fuzz"))
    state, none = np.array([[rng.uniform(-3, 3), rng.uniform(-3, 3)]]), np.zeros((1, 0))
    exact = System(parsed.document).step([exactly(x) for x in state[0]])[0]
    value = parsed.model.next_states(state, none, none)[0, 0]
    # Floats cannot follow a formula through values so far from 1.
    tame = not any(part in text for part in ("1e3", "1e-3", "64", "exp")) and len(text) < 60
    if tame and isinstance(exact, Interval) and np.isfinite(value) and abs(value) < 1e6:
        room = 1e-6 * (1 + abs(value))
        assert exact.low <= exactly(value + room).low, text
        assert exact.high >= exactly(value - room).low, text


def problem(rng):
    text = rng.choice(list(cegis.example_files().values())).read_text()
    text = damaged(rng, text, NOISE + ATOMS + OPERATORS)
    encoding = rng.choice(["utf-8", "utf-8", "utf-16"])
    Path("p.yaml").write_bytes(text.encode(encoding, "surrogatepass"))
    cegis.Problem.from_file("p.yaml")


def certificate(rng):
    document = json.loads(rng.choice(sorted((DATA / "certificates").iterdir())).read_text())
    for _ in range(rng.choice([1, 1, 2])):
        document = reshaped(rng, document)
    text = json.dumps(document)
    text = damaged(rng, text, NOISE) if rng.random() < 0.15 else text
    Path("c.json").write_bytes(text.encode("utf-8", "surrogatepass"))
    document = cegis.Certificate.load("c.json").to_dict()
    checker.describe(document).encode()
    checker.prove(document, time_limit=1e-3)


def onnx(rng):
    shapes = {"a": (3, 2), "b": (3,), "c": (3, 1), "d": (1,)}
    nodes = [
        helper.make_node("Gemm", ["x", "a", "b"], ["p"], transB=1, alpha=2.0),
        helper.make_node(rng.choice(["Tanh", "LeakyRelu", "Clip", "Softplus"]), ["p"], ["q"]),
        helper.make_node("MatMul", ["q", "c"], ["r"]),
        helper.make_node(rng.choice(["Add", "Div", "Reshape"]), ["r", "d"], ["h"]),
    ]
    ends = [[helper.make_tensor_value_info(name, 1, [1, n])] for name, n in (("x", 2), ("h", 1))]
    weights = [numpy_helper.from_array(np.ones(s, np.float32), name) for name, s in shapes.items()]
    data = helper.make_model(helper.make_graph(nodes, "g", *ends, weights)).SerializeToString()
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 3])):  # in place, since lengths are stored
        data[rng.randrange(len(data))] = rng.choice([rng.randrange(256), rng.randrange(26), 113])
    Path("n.onnx").write_bytes(data)
    document = {"states": {"x": [-1, 1], "y": [-1, 1]}, "dynamics": {"next": {"x": 0, "y": 0}}}
    model = parse_problem(document | {"safe": "x < 0", "unsafe": "x > 1"}, Source("fuzz")).model
    load_candidate("n.onnx", model, None, False)


READERS = {reader.__name__: reader for reader in (expression, problem, certificate, onnx)}


def outcome(reader, seed):
    try:
        READERS[reader](random.Random(seed))
    except cegis.InputError:
        return "refused"
    return "accepted"


def main(reader, seconds=60, first_seed=0):
    tally, seed, end = Counter(), int(first_seed), time.monotonic() + float(seconds)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        while not tally or time.monotonic() < end:
            started = time.monotonic()
            try:
                result = outcome(reader, seed)
            except Exception:
                result = "failed"
                print(f"seed {seed}: {traceback.format_exc(limit=-2)!a}", flush=True)
            if time.monotonic() - started > SLOW_SECONDS:
                result = "slow"
                print(f"seed {seed}: took {time.monotonic() - started:.1f} s", flush=True)
            tally[result] += 1
            seed += 1
    print(dict(tally))
    return int(tally["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
