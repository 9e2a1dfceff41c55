"""`solve` and `interp`, written out in the graph's operations."""

from functools import cache, partial
from itertools import pairwise

from flint import fmpq

from .calls import Array, clip, dot, each, entries, negated, product, shape
from .graph import Graph
from .intervals import Interval

MOST_VARYING_ROWS = 6


def solve(graph: Graph, matrix: Array, right: Array) -> Array:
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
        pivot = [dot(graph, [inverse], [x]) for x in others.pop(i)]
        factors = ([one, negated(graph, x)] for x in column)
        reduced = [
            [dot(graph, factor, pair) for pair in zip(row, pivot, strict=True)]
            for factor, row in zip(factors, others, strict=True)
        ]
        rest = _solved(graph, reduced) if reduced else []
        weights = [one, *(negated(graph, x) for x in pivot[: count - 1])]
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
        signed = [negated(graph, x) if k % 2 else x for k, x in enumerate(minors)]
        return dot(graph, signed, [rows[count - len(columns)][j] for j in columns])

    square, sides = tuple(range(count)), range(count, len(rows[0]))
    swapped = [[determinant((*square[:j], k, *square[j + 1 :])) for k in sides] for j in square]
    return each(partial(graph.apply, "/"), swapped, determinant(square))


def interp(graph: Graph, x: Array, places: Array, values: Array) -> Array:
    if len(shape(places)) != 1 or shape(places) != shape(values):
        raise ValueError("the shapes of interp do not fit")
    apply = graph.apply

    def at(point: int) -> int:
        total = values[0]
        for (p, q), (a, b) in zip(pairwise(places), pairwise(values), strict=True):
            width = graph.constants.get(step := apply("-", q, p))
            if not isinstance(width, Interval) or width.low <= 0:
                raise ValueError("the points of interp must be constants that rise")
            way = apply("-", clip(graph, point, p, q), p)
            total = apply("+", total, apply("*", apply("/", apply("-", b, a), step), way))
        return total

    return each(at, x)
