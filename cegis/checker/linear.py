"""Reads conditions as linear inequalities, exactly."""

from collections.abc import Sequence
from contextlib import suppress
from typing import cast

from flint import fmpq

from .graph import COMPARISONS, Condition, Graph
from .intervals import Interval
from .scope import Scope

MOST_PARTS = 256
Inequality = tuple[list[fmpq], int]  # row . variables + the constant at this node <= 0


def conjuncts(condition: Condition, negated: bool = False) -> list[Condition]:
    """They all hold just where the condition does, or if `negated` does not."""
    operation, parts = condition
    if operation == "not":
        return conjuncts(parts[0], not negated)
    if operation == ("or" if negated else "and"):
        return [term for part in parts for term in conjuncts(part, negated)]
    return [Condition("not", (condition,)) if negated else condition]


def is_strict(term: Condition) -> bool:
    return term.parts[0].operation == "<=" if term.operation == "not" else term.operation == "<"


def inequalities(graph: Graph, term: Condition, variables: Sequence[int]) -> list[Inequality]:
    """Those that a conjunct implies. Unless it is strict, they imply it too."""
    sign, (operation, parts) = (-1, term.parts[0]) if term.operation == "not" else (1, term)
    if operation not in COMPARISONS:
        raise ValueError("a constraint must be an inequality")
    return [_affine(graph, node, variables) for node in _parts(graph, parts[0], sign)]


def implied(graph: Graph, term: Condition, variables: Sequence[int]) -> list[Inequality]:
    with suppress(ValueError, RecursionError):
        return inequalities(graph, term, variables)
    return []


def input_constraints(scope: Scope, sources: Sequence[str]) -> list[tuple[list[fmpq], Interval]]:
    """Each as `row . input <= bound`, with the row exact."""
    graph, inputs, found = scope.graph, [scope.names[name] for name in scope.boxes[2]], []
    for term in (term for text in sources for term in conjuncts(scope.parse(text).condition())):
        rows = inequalities(graph, term, inputs)
        if is_strict(term):
            raise ValueError("an input constraint must not be strict: the minimiser may not exist")
        for row, offset in rows:
            low, high = cast(Interval, graph.constants[offset])  # as `_affine` has made sure
            found.append((row, Interval(-high, -low)))
    if not inputs and any(bound.low < 0 for _, bound in found):
        raise ValueError("there are no inputs, and an input constraint may be false")
    return found


def _parts(graph: Graph, node: int, sign: int) -> list[int]:
    """Nodes whose maximum is `sign * node`."""
    operation, arguments = graph.operations.get(node, ("", ()))
    found = [graph.apply("*", graph.number(sign), node)]
    kinks = (
        graph.operations.get(n, ("",))[0] in ("abs", "min", "max") for n in graph.needed_by([node])
    )
    if not any(kinks):
        return found
    if operation in ("+", "-"):
        left = _parts(graph, arguments[0], sign)
        right = _parts(graph, arguments[1], sign if operation == "+" else -sign)
        found = [graph.apply("+", a, b) for a in left for b in right]
    elif operation == ("max" if sign > 0 else "min"):
        found = [part for argument in arguments for part in _parts(graph, argument, sign)]
    elif operation == "abs" and sign > 0:
        found = _parts(graph, arguments[0], 1) + _parts(graph, arguments[0], -1)
    elif operation == "*":
        term, factor = sorted(arguments, key=graph.constants.__contains__)
        if (
            isinstance(value := graph.constants.get(factor), Interval)
            and value.low * value.high >= 0
        ):
            parts = _parts(graph, term, sign if value.low >= 0 else -sign)
            found = [graph.apply("*", graph.apply("abs", factor), part) for part in parts]
    if len(found) > MOST_PARTS:
        raise ValueError("a constraint has too many faces")
    return found


def _affine(graph: Graph, output: int, variables: Sequence[int]) -> Inequality:
    zero = graph.number(0)
    rows = {node: [graph.number(int(node == other)) for other in variables] for node in variables}
    for node in graph.needed_by([output]):
        operation, arguments = graph.operations.get(node, ("", ()))
        if node in graph.constants:
            rows[node] = [zero] * len(variables)
        elif operation in ("+", "-"):
            pairs = zip(rows[arguments[0]], rows[arguments[1]], strict=True)
            rows[node] = [graph.apply(operation, *pair) for pair in pairs]
        elif operation == "*" and any(a in graph.constants for a in arguments):
            term, factor = sorted(arguments, key=graph.constants.__contains__)
            rows[node] = [graph.apply("*", factor, entry) for entry in rows[term]]
        elif operation == "power" and graph.constants[arguments[1]] in ((0, 0), (1, 1)):
            rows[node] = [graph.apply("*", arguments[1], x) for x in rows[arguments[0]]]
        elif node not in variables:
            raise ValueError("an input constraint is not linear in the inputs")
    (offset,) = graph.substitute([output], dict.fromkeys(variables, zero))
    row = [x for x in map(graph.rational, rows[output]) if x is not None]
    if len(row) < len(variables) or not isinstance(graph.constants[offset], Interval):
        raise ValueError("an input constraint needs rational coefficients and a defined bound")
    return row, offset
