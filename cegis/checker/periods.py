"""Shows from an expression's structure that it repeats with a periodic state."""

from collections.abc import Sequence

from .graph import Graph

HALF_TURNS = {"sin": 2, "cos": 2, "tan": 1}  # each function's period, as a multiple of pi


def repeats(graph: Graph, outputs: Sequence[int], axis: int, period: int) -> bool:
    """Whether `y(x + period) = y(x)` for each output y and every x. False means "not shown".

    By induction over the nodes: `shifts[y]` is a constant c with `y(x + period) = y(x) + c`, and
    both sides are defined at the same points. Sums and constant multiples have such a c. It is 0
    for any function of arguments that repeat, and for a function that is shifted by a whole number
    of its own periods. Constants are compared exactly, as fractions or fractions of pi.
    """
    zero = graph.number(0)
    shifts = {axis: period}
    for node in graph.needed_by(outputs):
        operation, arguments = graph.operations.get(node, ("", ()))
        moves = [shifts.get(argument, zero) for argument in arguments]
        if all(graph.rational(move) == 0 for move in moves):
            continue
        if operation in ("+", "-"):
            shifts[node] = graph.apply(operation, *moves)
        elif operation == "*" and any(argument in graph.constants for argument in arguments):
            term, factor = sorted(arguments, key=graph.constants.__contains__)
            shifts[node] = graph.apply("*", shifts[term], factor)
        elif not _is_whole_periods(graph, operation, moves[0]):
            return False
    return all(graph.rational(shifts.get(node, zero)) == 0 for node in outputs)


def _is_whole_periods(graph: Graph, function: str, shift: int) -> bool:
    if function not in HALF_TURNS or shift not in graph.turns:
        return False
    return (graph.turns[shift] / HALF_TURNS[function]).q == 1
