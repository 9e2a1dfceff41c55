"""A certificate as one C99 file: its numbers and dynamics, followed by the filter's fixed code."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.c_code import Code, table
from cegis.arithmetic.intervals import DOUBLE, Span, Spans
from cegis.candidate.candidate import Candidate
from cegis.candidate.claims import Claim
from cegis.candidate.protocols import Controller
from cegis.errors import InputError, quoted
from cegis.language.problem import Problem
from cegis.runtime import tuning
from cegis.runtime.flat import flat_structure
from cegis.runtime.step_check import StepCheck
from cegis.system.qp import Clip, Law


def _comment(text: str) -> str:
    """Users' text, unable to end the comment, form a trigraph, or pass for one of our names."""
    return re.sub(
        r"[^\w .,:+=<>()-]|(?<=P)_", lambda m: f"\\u{ord(m[0]):04x}", text, flags=re.ASCII
    )


def _names(names: Sequence[str]) -> str:
    return _comment(", ".join(names)) or "none"


def _law(name: str, law: Law) -> list[str]:
    if isinstance(law, Clip):
        return [f"#define P_{name.upper()}PIECES (0)", table(name + "gain", law.gain)]
    return [f"#define P_{name.upper()}PIECES ({len(law.solution.matrix)})"] + [
        table(name + part, np.concatenate([maps.offset[..., None], maps.matrix], axis=2))
        for part, maps in law._asdict().items()
    ]


def _filter_parts(code: Code, check: StepCheck, controller: Controller) -> list[str]:
    """What `filter.c` needs beyond the barrier."""
    model = check.model
    cells, (rows, limits) = tuning.noise_cells(model), tuning.input_faces(model)
    numbers = {"CELLS": cells.shape[2], "FACES": len(limits), "NOISES": len(model.noise)}
    flat = flat_structure(model, check.candidate)
    numbers |= (
        {"LIMITS": len(flat.limits), "PASSES": flat.passes} if flat else {"LIMITS": 0, "PASSES": 1}
    )
    x, u = code.vector("x", len(model.states)), code.vector("u", len(model.inputs))
    sides = code.vector("cell", 2 * len(model.noise))
    cost = controller.linear_term(Floats(code), model.wrapped_floats(code, x))
    ceiling, beyond = check.situation(x)
    given = Span(code.given("ceiling[0]"), code.given("ceiling[1]"))
    bound, failure = check.excess(x, u, given, sides[: cells.shape[1]], sides[cells.shape[1] :])
    trial = (
        "(const double *x, const double *u, const double *ceiling, const double *cell, double *out)"
    )
    parts = [
        "\n".join(_defined(numbers | tuning.NUMBERS)),
        table("input_box", tuning.input_box(model)),
        table("cells", np.append(cells.transpose(2, 0, 1), 0.0)),  # C has no empty arrays
        *_law("", controller.law),
        code.function(
            "static void P_cost(const double *x, double *c)",
            {f"c[{index}]": cost[index] for index in range(len(u))},
        ),
        code.function(
            "static void P_situation(const double *x, double *ceiling, double *beyond)",
            {"ceiling[0]": ceiling.low, "ceiling[1]": ceiling.high, "*beyond": beyond},
        ),
        code.function(
            f"static void P_plain{trial}",
            {"*out": check.guess(x, u, given.low, sides[: cells.shape[1]])},
        ),
        code.function(f"static void P_bound{trial}", {"*out": bound}),
        code.function(f"static void P_failure{trial}", {"*out": failure}),
    ]
    if flat:
        image = check.course(x, u, sides[: cells.shape[1]])[0]
        head = (
            "static void P_image(const double *x, const double *u, const double *cell, double *y)"
        )
        parts += [table("limits", flat.limits)]
        parts += [code.function(head, {f"y[{i}]": value for i, value in enumerate(image)})]
    if len(limits):
        weights, law = tuning.projection(model)
        parts += [table("faces", np.column_stack([-limits, rows]))]
        parts += [table("scaled_faces", tuning.scaled_faces(model))]
        parts += [table("near_weights", weights), *_law("near_", law)]
    return parts


def _defined(numbers: Mapping[str, float]) -> list[str]:
    return [f"#define P_{name} ({value!r})" for name, value in numbers.items()]


def _template(name: str) -> str:
    return (Path(__file__).parent / name).read_text("utf-8")


def c_source(
    problem: Problem, candidate: Candidate, claim: Claim, verdict: str, prefix: str
) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,30}", prefix):
        raise InputError(f"--prefix: {quoted(prefix)} is not a C name. Use letters, digits and _.")
    model, controller = problem.model, candidate.controller
    code = Code()
    check = StepCheck(model, candidate, claim, Spans(code, DOUBLE))
    x = model.wrapped_floats(code, code.vector("x", len(model.states)))
    height, placed = candidate.height(code, x), {f"y[{i}]": value for i, value in enumerate(x)}
    numbers = {
        "STATES": len(model.states),
        "INPUTS": len(model.inputs),
        "DISTURBANCES": len(model.disturbances),
        "LEVEL": claim.level,
        "ALPHA_BAR": claim.alpha_bar,
    }
    parts = [
        _template("prelude.c"),
        table("state_box", model.states.outer),
        code.function("static void P_height(const double *x, double *h)", {"*h": height}),
        code.function(
            "static void P_place(const double *x, double *y, double *assumed)",
            placed | {"*assumed": model.assumed(code, x)},
        ),
        *(_filter_parts(code, check, controller) if controller else []),
        _template("filter.c"),
    ]
    header = [
        f"/* Generated by cegis from the certificate for: {_comment(problem.name[:200])}",
        f" * Verdict: {verdict}",
        f" * States: {_names(model.states.names)}",
        f" * Inputs: {_names(model.inputs.names)}",
        *[f" * Angles, of any value: {_names([model.states.names[i] for i in model.periodic])}"]
        * bool(model.periodic),
        *[f" * Assumed, not proven: {_comment(problem.document.get('assume', '')[:400])}"]
        * bool(model.assume),
        " * Link with -lm. Do not compile with -ffast-math: the checks rely on NaN. */",
        *_defined(numbers),
    ]
    source = "\n\n".join(["\n".join(header), *parts])
    source = re.sub(r"\bP_(?=[A-Z])", prefix.upper() + "_", source)
    return re.sub(r"\bP_(?=[a-z])", prefix + "_", source)
