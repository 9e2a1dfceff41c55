"""A certificate as one C99 file: its numbers and dynamics, followed by the filter's fixed code."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cegis.candidate.candidate import Candidate, Controller
from cegis.candidate.claims import Claim
from cegis.candidate.network import Network
from cegis.candidate.qp import Clip, Law
from cegis.errors import InputError, quoted
from cegis.problem.algebra import Algebra
from cegis.problem.constants import Coefficient
from cegis.problem.model import Model
from cegis.problem.problem import Problem
from cegis.runtime import tuning


class _Statements(Algebra):
    """Writes each operation as one C statement, on doubles or on the duals of `duals.c`."""

    def __init__(self, dual: bool) -> None:
        self.dual = dual
        self.lines: list[str] = []

    def _let(self, plain: str, name: str, *arguments: Any) -> str:
        value = (
            f"P_dual_{name}({', '.join(map(str, arguments))})"
            if self.dual
            else plain.format(*arguments)
        )
        self.lines.append(
            f"    const {'P_dual' if self.dual else 'double'} v{len(self.lines)} = {value};"
        )
        return f"v{len(self.lines) - 1}"

    def constant(self, like: str, number: Coefficient) -> str:
        return self._let("{}", "constant", repr(float(number.value)))

    def negate(self, a: str) -> str:
        return self._let("-{}", "negate", a)

    def add(self, a: str, b: str) -> str:
        return self._let("{} + {}", "add", a, b)

    def multiply(self, a: str, b: str) -> str:
        return self._let("{} * {}", "multiply", a, b)

    def maximum(self, a: str, b: str) -> str:
        return self._let("P_max({}, {})", "maximum", a, b)

    def absolute(self, a: str) -> str:
        return self._let("fabs({})", "absolute", a)

    def power(self, a: str, exponent: int) -> str:
        return self._let("{0} * {0}" if exponent == 2 else "pow({}, {})", "power", a, exponent)

    def root(self, a: str, exponent: float) -> str:
        return self._let("pow({}, {})", "root", a, repr(exponent))

    def function(self, a: str, name: str) -> str:
        special = {"reciprocal": "1.0 / P_nonzero({})", "log": "log(P_nonzero({}))"}
        return self._let(special.get(name, name + "({})"), name, a)


def _step(model: Model, dual: bool) -> str:
    statements, kind = _Statements(dual), "P_dual" if dual else "double"
    boxes = {"x": model.states, "u": model.inputs, "w": model.disturbances}
    x, u, w = ([f"{letter}[{i}]" for i in range(len(box))] for letter, box in boxes.items())
    image = model.step(statements, x, u, w)
    lines: list[str] = []
    needed = set(image)
    for index, line in reversed(list(enumerate(statements.lines))):
        if f"v{index}" in needed:  # compilers warn of the rest
            needed.update(re.findall(r"\bv\d+", line))
            lines.insert(0, line)
    parameters = ", ".join(f"const {kind} *{letter}" for letter in boxes)
    return "\n".join(
        [
            f"static void P_{'dual_' * dual}step({parameters}, {kind} *next) {{",
            *lines,
            *(f"    next[{i}] = {value};" for i, value in enumerate(image)),
            "    (void)x, (void)u, (void)w;",
            "}",
        ]
    )


def _table(name: str, values: Any) -> str:
    numbers = [repr(float(value)) for value in np.ravel(values)]
    rows = (", ".join(numbers[i : i + 4]) for i in range(0, len(numbers), 4))
    return f"static const double P_{name}[] = {{\n    " + ",\n    ".join(rows) + "\n};"


def _network(name: str, network: Network) -> str:
    sizes = [network.layers[0][0].shape[1], *(len(bias) for _, bias in network.layers)]
    numbers = np.concatenate(
        [np.column_stack([bias, weight]).ravel() for weight, bias in network.layers]
    )
    return (
        f"{_table(name + '_numbers', numbers)}\n"
        f"static const P_network P_{name}_network = {{\n    P_{network.activation.upper()}, "
        f"{len(network.layers)}, {{{', '.join(map(str, sizes))}}}, P_{name}_numbers\n}};"
    )


def _comment(text: str) -> str:
    """Users' text, unable to end the comment, form a trigraph, or pass for one of our names."""
    return re.sub(r"[^\w .,:+=()-]|(?<=P)_", lambda m: f"\\u{ord(m[0]):04x}", text, flags=re.ASCII)


def _names(names: Sequence[str]) -> str:
    return _comment(", ".join(names)) or "none"


def _law(name: str, law: Law) -> list[str]:
    if isinstance(law, Clip):
        return [f"#define P_{name.upper()}PIECES (0)", _table(name + "gain", law.gain)]
    return [f"#define P_{name.upper()}PIECES ({len(law.solution.matrix)})"] + [
        _table(name + part, np.concatenate([maps.offset[..., None], maps.matrix], axis=2))
        for part, maps in law._asdict().items()
    ]


def _filter_parts(model: Model, candidate: Candidate, controller: Controller) -> list[str]:
    """What `filter.c` needs beyond the barrier."""
    scales, cells = tuning.scales(model, candidate), tuning.disturbance_pieces(model)
    rows, limits = tuning.input_faces(model)
    numbers = {
        "CELLS": cells.shape[2],
        "FACES": len(limits),
        "BISECTIONS": tuning.BISECTIONS,
        "NUDGE": tuning.NUDGE,
        "GUARD": tuning.guard(np.dtype(float)),
        "HEIGHT_SCALE": scales.height,
    }
    parts = [
        "\n".join(_defined(numbers)),
        _table("landing_box", model.states.inner),
        _table("state_scales", scales.states),
        _table("input_box", tuning.input_box(model)),
        *_law("", controller.law),
        _network("controller", controller.network),
        _step(model, dual=False),
    ]
    if len(limits):
        weights, law = tuning.projection(model)
        parts += [_table("faces", np.column_stack([-limits, rows]))]
        parts += [_table("near_weights", weights), *_law("near_", law)]
    if len(model.disturbances):
        parts += [_table("cells", cells.transpose(2, 0, 1)), _template("duals.c")]
        parts += [_step(model, dual=True)]
    return parts


def _defined(numbers: dict[str, Any]) -> list[str]:
    return [f"#define P_{name} ({value!r})" for name, value in numbers.items()]


def _template(name: str) -> str:
    return (Path(__file__).parent / name).read_text("utf-8")


def c_source(
    problem: Problem, candidate: Candidate, claim: Claim, verdict: str, prefix: str
) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,30}", prefix):
        raise InputError(f"--prefix: {quoted(prefix)} is not a C name. Use letters, digits and _.")
    model, controller = problem.model, candidate.controller
    networks = [candidate.barrier, *([controller.network] if controller else [])]
    numbers = {
        "STATES": len(model.states),
        "INPUTS": len(model.inputs),
        "DISTURBANCES": len(model.disturbances),
        "LEVEL": claim.level,
        "ALPHA_BAR": claim.alpha_bar,
        "WIDEST": max(max(weight.shape) for network in networks for weight, _ in network.layers),
    }
    parts = [
        _template("networks.c"),
        _table("state_box", model.states.outer),
        _network("barrier", candidate.barrier),
        *(_filter_parts(model, candidate, controller) if controller else []),
        _template("filter.c"),
    ]
    header = [
        f"/* Generated by cegis from the certificate for: {_comment(problem.name[:200])}",
        f" * Verdict: {verdict}",
        f" * States: {_names(model.states.names)}",
        f" * Inputs: {_names(model.inputs.names)}",
        " * Link with -lm. Do not compile with -ffast-math: the checks rely on NaN. */",
        *_defined(numbers),
    ]
    source = "\n\n".join(["\n".join(header), *parts])
    source = re.sub(r"\bP_(?=[A-Z])", prefix.upper() + "_", source)
    return re.sub(r"\bP_(?=[a-z])", prefix + "_", source)
