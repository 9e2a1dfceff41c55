"""Reads a limit on continuous inputs as pieces: linear ones, and the insides of ellipsoids."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

from flint import fmpq, fmpq_mat

from .graph import Graph
from .intervals import Interval

MOST_PARTS = 256
Terms = dict[tuple[int, ...], int]  # for each product of inputs, the node of its factor


class Piece(NamedTuple):
    """The terms, taken at the inputs less the centre, add up to at most the limit."""

    terms: Terms  # all linear, or else a positive definite form
    centre: dict[int, int]  # empty for a linear piece
    limit: int

    @property
    def inputs(self) -> set[int]:
        return {node for term in self.terms for node in term}

    def at(self, graph: Graph, u: Mapping[int, int]) -> int:
        zero = total = graph.number(0)
        for term, factor in self.terms.items():
            moved = [graph.apply("-", u[i], self.centre.get(i, zero)) for i in term]
            if zero not in moved:
                value = reduce(lambda a, b: graph.apply("*", a, b), moved)
                total = graph.apply("+", total, times(graph, factor, value))
        return total


def times(graph: Graph, a: int, b: int) -> int:
    return b if graph.rational(a) == 1 else a if graph.rational(b) == 1 else graph.apply("*", a, b)


def _sign(graph: Graph, node: int) -> int:
    """1 if its form shows that it is never negative, -1 if never positive, and else 0."""
    if isinstance(value := graph.constants.get(node), Interval):
        return 1 if value.low >= 0 else -1 if value.high <= 0 else 0
    return int(graph.operations.get(node, ("",))[0] in ("abs", "sqrt") or _is_even(graph, node))


def _is_even(graph: Graph, node: int) -> bool:
    operation, arguments = graph.operations.get(node, ("", ()))
    exponent = graph.rational(arguments[1]) if operation == "power" else None
    return exponent is not None and exponent > 0 and (exponent / 2).q == 1


def is_convex(graph: Graph, node: int, state: int, sign: int = 1) -> bool:
    """Whether the form of `sign * node` shows that it is convex in this one variable."""
    if node == state or state not in graph.variables_in([node]):
        return True
    operation, (first, *rest) = graph.operations[node]

    def is_affine(part: int) -> bool:
        return is_convex(graph, part, state, 1) and is_convex(graph, part, state, -1)

    if operation in ("+", "-", "max" if sign > 0 else "min"):
        last = -sign if operation == "-" else sign
        return is_convex(graph, first, state, sign) and is_convex(graph, rest[0], state, last)
    if operation == "*":
        factor, other = sorted((first, *rest), key=lambda a: state in graph.variables_in([a]))
        if state in graph.variables_in([factor]):
            return False
        side = _sign(graph, factor)
        return is_convex(graph, other, state, sign * side) if side else is_affine(other)
    if operation == "abs" or _is_even(graph, node):
        return sign > 0 and is_affine(first)
    is_root = operation == "sqrt" or (
        operation == "power" and graph.rational(rest[0]) == fmpq(1, 2)
    )
    return is_root and sign < 0 and is_convex(graph, first, state, -1)


class Reader:
    def __init__(self, graph: Graph, inputs: Sequence[int]) -> None:
        self.graph, self.inputs = graph, set(inputs)

    def _is_free(self, node: int) -> bool:
        return not self.graph.variables_in([node]) & self.inputs

    def pieces(self, node: int, sign: int) -> list[Piece]:
        """If all hold strictly, then `sign * node < 0`."""
        return [self._piece(part) for part in self._parts(node, sign)]

    def _parts(self, node: int, sign: int) -> list[int]:
        """Nodes whose maximum is `sign * node`."""
        graph = self.graph
        found = [times(graph, graph.number(sign), node)]
        operation, arguments = graph.operations.get(node, ("", ()))
        if self._is_free(node):
            return found
        if operation in ("+", "-"):
            right = self._parts(arguments[1], sign if operation == "+" else -sign)
            found = [graph.apply("+", a, b) for a in self._parts(arguments[0], sign) for b in right]
        elif operation == ("max" if sign > 0 else "min"):
            found = [part for argument in arguments for part in self._parts(argument, sign)]
        elif operation == "abs" and sign > 0:
            found = self._parts(arguments[0], 1) + self._parts(arguments[0], -1)
        elif operation == "*":
            other, factor = sorted(arguments, key=self._is_free)
            if self._is_free(factor) and (side := _sign(graph, factor)):
                size = times(graph, graph.number(side), factor)
                found = [times(graph, size, part) for part in self._parts(other, sign * side)]
        if len(found) > MOST_PARTS:
            raise ValueError("a limit on the inputs has too many faces")
        return found

    def _terms(self, node: int) -> Terms:
        """A square root of inputs counts as one more input."""
        graph = self.graph
        if self._is_free(node):
            return {(): node}
        operation, arguments = graph.operations.get(node, ("", ()))
        exponent = graph.rational(arguments[1]) if operation == "power" else None
        if node in self.inputs or operation == "sqrt" or exponent == fmpq(1, 2):
            return {(node,): graph.number(1)}
        if exponent in (1, 2):
            operation, arguments = (
                "*",
                (arguments[0], arguments[0] if exponent == 2 else arguments[1]),
            )
        if operation not in ("+", "-", "*"):
            raise ValueError("an input constraint is not linear in the inputs, and not round")
        left, right = map(self._terms, arguments)
        if operation == "*":
            pairs = product(left.items(), right.items())
            added = [(tuple(sorted(p + q)), times(graph, a, b)) for (p, a), (q, b) in pairs]
        else:
            side = graph.number(1 if operation == "+" else -1)
            added = [*left.items(), *((term, times(graph, side, x)) for term, x in right.items())]
        found: Terms = {}
        for term, factor in added:
            if len(term) > 2:
                raise ValueError("an input constraint is not linear in the inputs, and not round")
            found[term] = graph.apply("+", found[term], factor) if term in found else factor
        return {term: x for term, x in found.items() if graph.rational(x) != 0}

    def _piece(self, node: int) -> Piece:
        graph, terms, zero = self.graph, self._terms(node), self.graph.number(0)
        limit = graph.apply("-", zero, terms.pop((), zero))
        if all(len(term) == 1 and term[0] in self.inputs for term in terms):
            return Piece(terms, {}, limit)
        if all(set(term) <= self.inputs for term in terms):
            return self._round(terms, limit)[0]
        # For k > 0 and 0 <= q < max(limit / k, 0)^2, the limit is above 0 and k sqrt(q) below it.
        (term, factor), *others = terms.items()
        size = graph.constants.get(factor)
        if others or len(term) > 1 or not (isinstance(size, Interval) and size.low > 0):
            raise ValueError("a root of the inputs must stand alone on the smaller side")
        radius = graph.apply("max", times(graph, limit, graph.apply("reciprocal", factor)), zero)
        terms = self._terms(graph.operations[term[0]][1][0])
        offset = terms.pop((), zero)
        piece, lowest = self._round(
            terms, graph.apply("-", graph.apply("*", radius, radius), offset)
        )
        if not (isinstance(x := graph.constants.get(offset), Interval) and x.low + lowest >= 0):
            raise ValueError("a root of the inputs may be undefined")
        return piece

    def _round(self, terms: Terms, limit: int) -> tuple[Piece, fmpq]:
        """Completes the square. The number is the least value of the terms, -c'Mc."""
        graph, inputs = self.graph, sorted({node for term in terms for node in term})
        matrix, slopes = fmpq_mat(len(inputs), len(inputs)), fmpq_mat(len(inputs), 1)
        for term, node in terms.items():
            if (factor := graph.rational(node)) is None or not set(term) <= self.inputs:
                raise ValueError("a round limit needs constant, rational coefficients")
            i, j = inputs.index(term[0]), inputs.index(term[-1])
            if len(term) == 1:
                slopes[i, 0] = factor
            else:
                matrix[i, j] = matrix[j, i] = factor if i == j else factor / 2
        rows = matrix.tolist()
        minors = [fmpq_mat([r[: k + 1] for r in rows[: k + 1]]).det() for k in range(len(rows))]
        if not (minors and min(minors) > 0):
            raise ValueError(
                "an input constraint is not linear, and not the inside of an ellipsoid"
            )
        centre = matrix.solve(slopes) / -2
        lowest = -(centre.transpose() * matrix * centre)[0, 0]
        return Piece(
            {term: node for term, node in terms.items() if len(term) == 2},
            dict(zip(inputs, map(graph.number, centre.entries()), strict=True)),
            graph.apply("-", limit, graph.number(lowest)),
        ), lowest
