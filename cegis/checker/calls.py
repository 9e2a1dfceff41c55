"""The functions, vectors and matrices of a problem, written out in the graph's operations."""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from itertools import pairwise
from typing import Any

from flint import fmpq

from .graph import Graph
from .intervals import Interval

Array = Any  # a node, a list of nodes, or a list of such lists
MOST_VARYING_ROWS = 6


def shape(array: Array) -> tuple[int, ...]:
    if isinstance(array, int):
        return ()
    if not isinstance(array, list) or len(set(map(shape, array))) != 1:
        raise ValueError("a number, a vector or a matrix is expected")
    return (len(array), *shape(array[0]))


def entries(array: Array) -> list[int]:
    return [x for part in array for x in entries(part)] if shape(array) else [array]


def each(function: Callable[..., int], *arrays: Array) -> Array:
    """Entry by entry. A number goes with every entry."""
    if len(shapes := set(map(shape, arrays)) - {()}) > 1:
        raise ValueError("the shapes do not fit")
    if not shapes:
        return function(*arrays)
    rows = range(shapes.pop()[0])
    return [each(function, *(a[i] if isinstance(a, list) else a for a in arrays)) for i in rows]


def _dot(graph: Graph, left: Sequence[int], right: Sequence[int]) -> int:
    """A term with a factor of exactly 0 is left out."""
    pairs = [p for p in zip(left, right, strict=True) if all(graph.rational(x) != 0 for x in p)]
    return reduce(partial(graph.apply, "+"), (graph.apply("*", *p) for p in pairs), graph.number(0))


def product(graph: Graph, left: Array, right: Array) -> Array:
    if not shape(left) or not shape(right):
        raise ValueError("@ needs vectors or matrices")
    if len(shape(left)) > 1:
        return [product(graph, row, right) for row in left]
    if len(shape(right)) > 1:
        return [_dot(graph, left, column) for column in zip(*right, strict=True)]
    return _dot(graph, left, right)


def _solve(graph: Graph, matrix: Array, right: Array) -> Array:
    """By constant pivots, and then Cramer's rule: undefined just where it is singular."""
    if not shape(right) or shape(matrix) != shape(right)[:1] * 2:
        raise ValueError("the shapes of solve do not fit")
    rows = _solved(graph, [a + entries(b) for a, b in zip(matrix, right, strict=True)])
    return rows if len(shape(right)) > 1 else [row[0] for row in rows]


def _solved(graph: Graph, rows: list[list[int]]) -> list[list[int]]:
    """Each row holds the matrix's entries, and then those of the right side."""
    count, one = len(rows), graph.number(1)
    for j in range(count):
        values = [graph.constants.get(row[j]) for row in rows]
        sizes = [max(x.low, -x.high) if isinstance(x, Interval) else fmpq(0) for x in values]
        if max(sizes) <= 0 or (None in values and count <= MOST_VARYING_ROWS):
            continue
        others = [row[:j] + row[j + 1 :] for row in rows]
        column, i = [row[j] for row in rows], sizes.index(max(sizes))
        inverse = graph.apply("reciprocal", column.pop(i))
        pivot = [_dot(graph, [inverse], [x]) for x in others.pop(i)]
        factors = ([one, _negated(graph, x)] for x in column)
        reduced = [
            [_dot(graph, factor, pair) for pair in zip(row, pivot, strict=True)]
            for factor, row in zip(factors, others, strict=True)
        ]
        rest = _solved(graph, reduced) if reduced else []
        weights = [one, *(_negated(graph, x) for x in pivot[: count - 1])]
        own = product(graph, weights, [pivot[count - 1 :], *rest])
        if rest:  # undefined where the rest is
            own = [graph.apply("+", x, graph.apply("*", graph.number(0), rest[0][0])) for x in own]
        return [*rest[:j], own, *rest[j:]]
    if count > 2 * MOST_VARYING_ROWS:
        raise ValueError("solve has too many rows that vary")

    @cache
    def determinant(columns: tuple[int, ...]) -> int:
        """Of these columns, in as many of the last rows."""
        if not columns:
            return one
        minors = [determinant(columns[:k] + columns[k + 1 :]) for k in range(len(columns))]
        signed = [_negated(graph, x) if k % 2 else x for k, x in enumerate(minors)]
        return _dot(graph, signed, [rows[count - len(columns)][j] for j in columns])

    square, sides = tuple(range(count)), range(count, len(rows[0]))
    swapped = [[determinant((*square[:j], k, *square[j + 1 :])) for k in sides] for j in square]
    return each(partial(graph.apply, "/"), swapped, determinant(square))


def _negated(graph: Graph, x: int) -> int:
    return graph.apply("-", graph.number(0), x)


def _norm(graph: Graph, *parts: int) -> int:
    squares = (graph.apply("power", x, graph.number(2)) for x in parts)
    return graph.apply("sqrt", reduce(partial(graph.apply, "+"), squares))


def _clip(graph: Graph, x: int, low: int, high: int) -> int:
    return graph.apply("min", graph.apply("max", x, low), high)


def _sign(graph: Graph, x: int) -> int:
    up = graph.apply("if<=", x, graph.number(0), graph.number(1))
    return graph.apply("if<", x, graph.number(-1), up)


def _hyperbolic(sign: str, graph: Graph, x: int) -> int:
    both = graph.apply(sign, graph.apply("exp", x), graph.apply("exp", _negated(graph, x)))
    return graph.apply("/", both, graph.number(2))


def _sigmoid(graph: Graph, x: int) -> int:
    apply, half = graph.apply, graph.number(fmpq(1, 2))
    return apply("+", half, apply("*", half, apply("tanh", apply("*", half, x))))


def _atan2(graph: Graph, y: int, x: int) -> int:
    """By the tangent of half the angle, from the nearer end of the x axis."""
    apply, radius = graph.apply, _norm(graph, x, y)
    right, left = (
        apply("*", graph.number(2), apply("atan", apply("/", y, apply(sign, radius, x))))
        for sign in "+-"
    )
    return apply("if<", x, apply("-", apply("if<", y, graph.pi(-1), graph.pi()), left), right)


def _interp(graph: Graph, x: Array, places: Array, values: Array) -> Array:
    if len(shape(places)) != 1 or shape(places) != shape(values):
        raise ValueError("the shapes of interp do not fit")
    apply = graph.apply

    def at(point: int) -> int:
        total = values[0]
        for (p, q), (a, b) in zip(pairwise(places), pairwise(values), strict=True):
            width = graph.constants.get(step := apply("-", q, p))
            if not isinstance(width, Interval) or width.low <= 0:
                raise ValueError("the points of interp must be constants that rise")
            way = apply("-", _clip(graph, point, p, q), p)
            total = apply("+", total, apply("*", apply("/", apply("-", b, a), step), way))
        return total

    return each(at, x)


def modulo(graph: Graph, x: int, period: int) -> int:
    whole = graph.apply("floor", graph.apply("/", x, period))
    return graph.apply("-", x, graph.apply("*", period, whole))


PLAIN = "sin cos tan tanh asin atan exp log sqrt abs softplus floor".split()  # noqa: SIM905
ENTRYWISE: dict[tuple[str, int], Callable[..., int]] = {
    ("acos", 1): lambda graph, x: graph.apply("-", graph.pi(fmpq(1, 2)), graph.apply("asin", x)),
    ("sinh", 1): partial(_hyperbolic, "-"),
    ("cosh", 1): partial(_hyperbolic, "+"),
    ("sigmoid", 1): _sigmoid,
    ("sign", 1): _sign,
    ("atan2", 2): _atan2,
    ("hypot", 2): _norm,
    ("clip", 3): _clip,
}


def call(graph: Graph, name: str, arguments: list[Array]) -> Array:
    key = name, len(arguments)
    if name in PLAIN and len(arguments) == 1:
        return each(partial(graph.apply, name), *arguments)
    if key in ENTRYWISE:
        return each(partial(ENTRYWISE[key], graph), *arguments)
    if name in ("min", "max"):
        values = entries(arguments[0]) if len(arguments) == 1 else arguments
        return reduce(partial(each, partial(graph.apply, name)), values)
    if key == ("norm", 1) and len(shape(arguments[0])) == 1:
        return _norm(graph, *arguments[0])
    if key in (("solve", 2), ("interp", 3)):
        return _solve(graph, *arguments) if name == "solve" else _interp(graph, *arguments)
    raise ValueError(f"no function {name!r} of {len(arguments)} arguments")
