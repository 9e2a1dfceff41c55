"""The functions, vectors and matrices of a problem, written out in the graph's operations."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from flint import fmpq

from .extensions import extension
from .graph import Graph

Array = Any  # a node, a list of nodes, or a list of such lists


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


def dot(graph: Graph, left: Sequence[int], right: Sequence[int]) -> int:
    """A term with a factor of exactly 0 is left out."""
    pairs = [p for p in zip(left, right, strict=True) if all(graph.rational(x) != 0 for x in p)]
    return reduce(partial(graph.apply, "+"), (graph.apply("*", *p) for p in pairs), graph.number(0))


def product(graph: Graph, left: Array, right: Array) -> Array:
    if not shape(left) or not shape(right):
        raise ValueError("@ needs vectors or matrices")
    if len(shape(left)) > 1:
        return [product(graph, row, right) for row in left]
    if len(shape(right)) > 1:
        return [dot(graph, left, column) for column in zip(*right, strict=True)]
    return dot(graph, left, right)


def negated(graph: Graph, x: int) -> int:
    return graph.apply("-", graph.number(0), x)


def _norm(graph: Graph, *parts: int) -> int:
    squares = (graph.apply("power", x, graph.number(2)) for x in parts)
    return graph.apply("sqrt", reduce(partial(graph.apply, "+"), squares))


def clip(graph: Graph, x: int, low: int, high: int) -> int:
    return graph.apply("min", graph.apply("max", x, low), high)


def _sign(graph: Graph, x: int) -> int:
    up = graph.apply("if<=", x, graph.number(0), graph.number(1))
    return graph.apply("if<", x, graph.number(-1), up)


def _hyperbolic(sign: str, graph: Graph, x: int) -> int:
    both = graph.apply(sign, graph.apply("exp", x), graph.apply("exp", negated(graph, x)))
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


def _cross(graph: Graph, a: list[int], b: list[int]) -> Array:
    def area(i: int, j: int) -> int:
        return graph.apply("-", dot(graph, [a[i]], [b[j]]), dot(graph, [a[j]], [b[i]]))

    return area(0, 1) if len(a) == 2 else [area((k + 1) % 3, (k + 2) % 3) for k in range(3)]


def _argmax(graph: Graph, scores: list[int]) -> int:
    """A later score takes the lead only if it is strictly higher."""
    index, best = graph.number(0), scores[0]
    for place, score in enumerate(scores[1:], 1):
        index = graph.apply("if<", graph.apply("-", best, score), graph.number(place), index)
        best = graph.apply("max", best, score)
    return index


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
    ("clip", 3): clip,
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
    if key == ("argmax", 1) and len(shape(arguments[0])) == 1:
        return _argmax(graph, arguments[0])
    if key == ("cross", 2) and set(map(shape, arguments)) in ({(2,)}, {(3,)}):
        return _cross(graph, *arguments)
    if key in (("solve", 2), ("interp", 3)):
        return extension(f"matrices:{name}")(graph, *arguments)
    raise ValueError(f"no function {name!r} of {len(arguments)} arguments")
