"""Reads what the inputs may be: the polytope of the constant, linear limits, and all the rest."""

import functools
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import NamedTuple

from cegis.arithmetic.constants import ONE, Constant, ExpressionError
from cegis.arithmetic.program import Value
from cegis.language.document import Place
from cegis.language.scope import Scope
from cegis.language.surroundings import require_no_live
from cegis.system.actuator import Actuator
from cegis.system.actuator_maps import Limits
from cegis.system.inequalities import inequalities
from cegis.system.limit_forms import Forms, Round
from cegis.system.polytope import Polytope, Row
from cegis.system.variables import Box


class Inputs(NamedTuple):
    polytope: Polytope
    actuator: Actuator | None
    unsafe: Value  # its terms without inputs, or else that the limits leave no input
    stuck: Value | None  # the latter alone


def read_values(scope: Scope, name: str) -> tuple[Constant, ...]:
    """Of an input, as they are written; none if it has a range."""
    if not isinstance(given := scope.document["inputs"][name], dict):
        return ()
    place = ("inputs", name, "values")
    values = tuple(scope.constant((*place, index)) for index in range(len(given["values"])))
    rising = sorted(values, key=lambda value: value.low)
    largest = max(abs(float(value)) for value in values)
    for a, b in itertools.pairwise(rising):
        if b.below() - a.above() <= 1e-6 * max(largest, 1e-90):
            raise scope.source.error(
                place, f"{float(a):g} and {float(b):g} are the same, or nearly so. Keep one."
            )
    return values


@contextmanager
def _at(scope: Scope, place: Place) -> Iterator[None]:
    with scope.at(place):
        try:
            yield
        except RecursionError:
            raise ExpressionError("it is too long for a limit on the inputs. Shorten it.") from None


def _faces(scope: Scope, limits: Limits, margin: Value) -> list[tuple[Row, Constant]] | None:
    """None unless the constraint is constant and linear, and names no discrete input."""
    forms, program = limits.forms, scope.builder.program([margin], exact=True)
    if not program.variables() <= forms.inputs - limits.discrete and len(limits.box):
        return None
    scope.is_of_format_1 &= not any(s.operation in ("absolute", "maximum") for s in program.steps)
    try:
        return inequalities(program, len(limits.states), len(limits.box))
    except ExpressionError:
        steps = [(forms.step(term), term) for term in forms.terms(margin, "both")]
        gaps = (step.arguments[0] if step.operation == "strict" else term for step, term in steps)
        if len(limits.box) and any(isinstance(p, Round) for gap in gaps for p in forms.pieces(gap)):
            return None
        raise


def _polytope(scope: Scope, limits: Limits) -> Polytope:
    count, faces = len(limits.box), []
    for index, (low, high) in enumerate(limits.box.ends):
        for sign, limit in ((1, high), (-1, -low)):
            faces.append((tuple(Fraction(sign * (i == index)) for i in range(count)), limit))
    for index in range(len(scope.document["input_constraints"])):
        place = ("input_constraints", index)
        margin = scope.condition(place)
        with _at(scope, place):
            if (found := _faces(scope, limits, margin)) is None:
                limits.add(margin)
            faces.extend(found or ())
    polytope = Polytope(tuple(f[0] for f in faces), tuple(f[1] for f in faces), count)
    with scope.at(("input_constraints",)):
        if not polytope.is_box and not polytope.is_certainly_nonempty():
            raise ExpressionError(
                "the input set is empty: no input within its limits meets all constraints. "
                "Check their signs."
            )
    return polytope


def _without_inputs(scope: Scope, limits: Limits, flowing: set[int]) -> list[Value]:
    """The terms of `unsafe` that name no input. Each other one becomes a limit."""
    forms, place, kept = limits.forms, ("unsafe",), []
    whole = scope.condition(place)
    if max(forms.variables(whole), default=0) < len(limits.states):
        return [whole]
    for term in forms.terms(whole, "either"):
        if max(named := forms.variables(term), default=0) < len(limits.states):
            kept.append(term)
            continue
        require_no_live(scope, place, scope.builder.program([term]))
        with _at(scope, place):
            if named & flowing and named & forms.inputs:
                raise ExpressionError(
                    "it ties an input to a state that moves while the input is held, which is not "
                    "proven between samples. Put the limit under `input_constraints`, where it "
                    "holds at each sample."
                )
            limits.add(forms.negated(term), is_in_unsafe=True)
    return kept


def read_inputs(
    scope: Scope,
    states: Box,
    inputs: Box,
    errors: dict[int, Constant],
    periodic: tuple[int, ...],
    flowing: set[int],
) -> Inputs:
    """`flowing` has the states that `unsafe` speaks of between samples too."""
    forms = Forms(scope.builder, range(len(states), len(states) + len(inputs)))
    values = tuple(read_values(scope, name) for name in inputs.names)
    limits = Limits(forms, states, inputs, values, errors, periodic)
    polytope, unsafe = _polytope(scope, limits), _without_inputs(scope, limits, flowing)
    with _at(scope, ("input_constraints" if scope.document["input_constraints"] else "unsafe",)):
        actuator, stuck = limits.actuator(polytope)

    def any_of(terms: list[Value]) -> Value:
        either = functools.partial(scope.builder.step, "either")
        return functools.reduce(either, terms) if terms else ONE

    return Inputs(polytope, actuator, any_of(unsafe + stuck), any_of(stuck) if stuck else None)
