"""What holds at the box's faces with no margin, and so must be shown by exact algebra."""

from collections.abc import Sequence
from functools import reduce

from flint import fmpq

from . import linear
from .graph import Condition, Graph
from .intervals import Interval, Range, compare_with_zero

Ends = Sequence[tuple[int, int]]  # for each variable, the nodes of its low and its high end
HALVINGS = 4


def _at_most(graph: Graph, a: int, b: int, flipped: bool = False) -> bool:
    gap = graph.apply("-", *((b, a) if flipped else (a, b)))
    return a == b or bool(compare_with_zero("<=", graph.constants[gap]))


def limits(graph: Graph, condition: Condition, states: int) -> list[tuple[int, int, int]]:
    """The side, the state and the node of each limit that a condition puts on a single state."""
    found = []
    for term in linear.conjuncts(condition):
        for row, offset in linear.implied(graph, term, range(states)):
            if len(axes := [axis for axis, slope in enumerate(row) if slope]) == 1:
                limit = graph.apply("*", offset, graph.number(-1 / row[axes[0]]))
                found.append((int(row[axes[0]] > 0), axes[0], limit))
    return found


def unassumed_faces(graph: Graph, assume: Condition, box: Ends) -> set[tuple[int, int]]:
    """Those beyond which the assumption is false."""
    found = limits(graph, assume, len(box))
    return {(s, axis) for s, axis, limit in found if _at_most(graph, limit, box[axis][s], not s)}


def not_implied(graph: Graph, assume: Condition, safe: Condition, box: Ends) -> list[Condition]:
    """The conjuncts of the assumption that do not plainly hold at every safe state of the box."""
    hull = [list(ends) for ends in box]
    for side, axis, limit in limits(graph, safe, len(box)):
        if _at_most(graph, limit, hull[axis][side], not side):
            hull[axis][side] = limit

    def holds(row: list[fmpq], offset: int) -> bool:
        pairs = zip(row, hull, strict=True)
        terms = (graph.apply("*", graph.number(x), ends[x > 0]) for x, ends in pairs if x)
        return _at_most(graph, reduce(lambda a, b: graph.apply("+", a, b), terms, offset), zero)

    zero, stated, rest = graph.number(0), linear.conjuncts(safe), []
    for term in linear.conjuncts(assume):
        rows = [] if linear.is_strict(term) else linear.implied(graph, term, range(len(box)))
        if term not in stated and not (rows and all(holds(*row) for row in rows)):
            rest.append(term)
    return rest


def is_kept(graph: Graph, node: int, side: int, axis: int, box: Ends) -> bool:
    """Whether the node, where it is defined on the box, is never beyond that end of that state."""
    return _stays(graph, node, side, box[axis][side], box, axis, HALVINGS)


def _range(graph: Graph, node: int, box: Ends) -> Range:
    ends = [[graph.constants[end] for end in pair] for pair in box]
    sides = [Interval(low.low, high.high) for low, high in ends]  # type: ignore[union-attr]
    return graph.ranges(graph.needed_by([node]), sides)[node]


def _stays(
    graph: Graph, node: int, side: int, end: int, box: Ends, axis: int, halvings: int
) -> bool:
    """Whether the node is at most that end (side 1) or at least it (side 0) on the whole box.

    Where its slope in a variable has one sign, the mean value theorem puts its extreme at an end
    of that variable. Putting that end in leaves constants, which are compared exactly.
    """
    if node in graph.constants:
        return _at_most(graph, node, end, not side)
    if compare_with_zero(
        "<=", _range(graph, graph.apply("-", *((node, end) if side else (end, node))), box)
    ):
        return True
    operation, arguments = graph.operations.get(node, ("", ()))
    if operation in ("min", "max", "if<", "if<="):
        parts = (_stays(graph, part, side, end, box, axis, halvings) for part in arguments[-2:])
        if any(parts) if operation == ("min" if side else "max") else all(parts):
            return True
    worst = {}
    if isinstance(_range(graph, node, box), Interval):  # else a slope may not reach across a gap
        for variable in graph.variables_in([node]):
            slope = _range(graph, slope_of(graph, node, variable), box)
            if isinstance(slope, Interval) and slope.low * slope.high >= 0:
                worst[variable] = box[variable][side == (slope.low + slope.high > 0)]
    if worst:
        return _stays(graph, graph.substitute([node], worst)[0], side, end, box, axis, halvings)
    low, high = box[axis]
    middle = graph.apply("/", graph.apply("+", low, high), graph.number(2))
    return (
        halvings > 0
        and axis in graph.variables_in([node])
        and all(
            _stays(
                graph, node, side, end, [*box[:axis], half, *box[axis + 1 :]], axis, halvings - 1
            )
            for half in ((low, middle), (middle, high))
        )
    )


def slope_of(graph: Graph, output: int, variable: int) -> int:
    """A node whose range holds the slope of every chord. It has none if the output may jump."""
    apply, zero, one = graph.apply, graph.number(0), graph.number(1)
    slopes, unknown = {variable: one}, apply("reciprocal", zero)

    def times(a: int, b: int) -> int:
        return zero if zero in (a, b) else apply("*", a, b)

    for node in graph.needed_by([output]):
        operation, arguments = graph.operations.get(node, ("", ()))
        if not any(argument in slopes for argument in arguments):
            continue
        x, y, *_ = (*arguments, zero)
        dx, dy, *more = (slopes.get(argument, zero) for argument in (*arguments, zero))
        if operation in ("+", "-"):
            slope = apply(operation, dx, dy)
        elif operation == "*":
            slope = apply("+", times(dx, y), times(x, dy))
        elif operation in ("min", "max"):
            slope = apply("if<=", apply("-", x, y), *((dx, dy) if operation == "min" else (dy, dx)))
        elif operation == "abs":
            slope = apply("if<=", x, apply("-", zero, dx), dx)
        elif operation.startswith("if"):
            slope = unknown if x in slopes else apply(operation, x, dy, more[0])
        elif operation == "power":
            slope = times(dx, apply("*", y, apply("power", x, apply("-", y, one))))
        else:
            slope = times(dx, _derivative(graph, operation, x, node) or unknown)
        slopes[node] = slope
    return slopes.get(output, zero)


def _derivative(graph: Graph, operation: str, x: int, y: int) -> int | None:
    """Of y = operation(x). None of these is node 0, which is a variable."""
    apply, zero, one = graph.apply, graph.number(0), graph.number(1)
    square = apply("*", y, y)
    return {
        "sin": lambda: apply("cos", x),
        "cos": lambda: apply("-", zero, apply("sin", x)),
        "tan": lambda: apply("+", one, square),
        "tanh": lambda: apply("-", one, square),
        "atan": lambda: apply("reciprocal", apply("+", one, apply("*", x, x))),
        "exp": lambda: y,
        "log": lambda: apply("reciprocal", x),
        "sqrt": lambda: apply("reciprocal", apply("+", y, y)),
        "reciprocal": lambda: apply("-", zero, square),
    }.get(operation, lambda: None)()
