"""One graph of shared operations, and conditions as trees over it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from flint import arb, fmpq

from . import intervals
from .budget import check_time
from .intervals import Interval, Range, compare_with_zero

COMPARISONS = ("<", "<=", ">", ">=")


class Condition(NamedTuple):
    """`and`, `or` or `not` of conditions; or `<` or `<=`, comparing one node with zero."""

    operation: str
    parts: tuple[Any, ...]

    def nodes(self) -> list[int]:
        if self.operation in COMPARISONS:
            return list(self.parts)
        return [node for part in self.parts for node in part.nodes()]

    def substituted(self, graph: "Graph", replacements: Mapping[int, int]) -> "Condition":
        if self.operation in COMPARISONS:
            return Condition(self.operation, tuple(graph.substitute(self.parts, replacements)))
        return Condition(
            self.operation, tuple(p.substituted(graph, replacements) for p in self.parts)
        )

    def truth(self, compare: Callable[[str, int], bool | None]) -> bool | None:
        """Three-valued logic, in which None is unknown."""
        if self.operation in COMPARISONS:
            return compare(self.operation, self.parts[0])
        answers = [part.truth(compare) for part in self.parts]
        if self.operation == "not":
            return None if answers[0] is None else not answers[0]
        decisive = self.operation == "or"
        if decisive in answers:
            return decisive
        return None if None in answers else not decisive


def all_of(*parts: Condition) -> Condition:
    return Condition("and", parts)


def any_of(*parts: Condition) -> Condition:
    return Condition("or", parts)


class Graph:
    """Nodes are numbered so that arguments come first. Nodes 0, 1, ... are the variables."""

    def __init__(self, variables: int) -> None:
        self.size = variables
        self.constants: dict[int, Range] = {}
        self.operations: dict[int, tuple[str, tuple[int, ...]]] = {}
        self._known: dict[object, int] = {}
        self.live: set[int] = set()  # constants that depend on a live parameter
        self.turns: dict[int, fmpq] = {}  # multiples of pi, so that equal ones are one node

    def _node(self, key: object) -> int:
        if key not in self._known:
            self._known[key] = self.size
            self.size += 1
        return self._known[key]

    def number(self, value: fmpq | int) -> int:
        node = self._node(str(value))
        self.constants[node] = Interval(fmpq(value), fmpq(value))
        return node

    def pi(self, turns: fmpq | int = 1) -> int:
        if not turns:
            return self.number(0)
        node = self._node(("pi", str(turns)))
        self.constants[node], self.turns[node] = intervals.enclose(arb.pi() * turns), fmpq(turns)
        return node

    def anything(self, low: fmpq, high: fmpq) -> int:
        """A number of its own, which may differ from point to point."""
        node = self._node(object())
        self.constants[node] = Interval(low, high)
        return node

    def rational(self, node: int) -> fmpq | None:
        value = self.constants.get(node)
        return value.low if isinstance(value, Interval) and value.low == value.high else None

    def choose(self, condition: Condition, a: int, b: int) -> int:
        """`a if condition else b`. As in Python, a settled `and` or `or` looks no further."""
        operation, parts = condition
        if operation in COMPARISONS:
            return self.apply("if" + operation, parts[0], a, b)
        if operation == "not":
            return self.choose(parts[0], b, a)
        for part in reversed(parts):
            a, b = (
                (self.choose(part, a, b), b) if operation == "and" else (a, self.choose(part, a, b))
            )
        return a if operation == "and" else b

    def _simplified(self, operation: str, a: int, b: int, *rest: int) -> int | None:
        if rest:
            known = compare_with_zero(operation[2:], self.constants.get(a, intervals.Gap.UNKNOWN))
            return None if known is None else b if known else rest[0]
        p, q = self.rational(a), self.rational(b)
        if operation in ("+", "-") and q == 0:
            return a
        if operation == "+" and p == 0:
            return b
        s, t, turns = self.turns.get(a, fmpq(0) if p == 0 else None), self.turns.get(b), None
        if operation in ("+", "-") and s is not None and t is not None:
            turns = s + t if operation == "+" else s - t
        elif operation == "*" and ((s and q) or (t and p)):
            turns = s * q if s and q else t * p  # type: ignore[operator]
        return None if turns is None or turns.height_bits() > 256 else self.pi(turns)

    def apply(self, operation: str, *arguments: int) -> int:
        check_time()
        if len(arguments) > 1 and (same := self._simplified(operation, *arguments)) is not None:
            return same
        if operation == "/":
            return self.apply("*", arguments[0], self.apply("reciprocal", arguments[1]))
        if operation == "*" and arguments[0] == arguments[1]:
            return self.apply("power", arguments[0], self.number(2))
        if operation == "power" and arguments[1] not in self.constants:
            return self.apply("exp", self.apply("*", arguments[1], self.apply("log", arguments[0])))
        node = self._node((operation, arguments))
        if all(argument in self.constants for argument in arguments):
            values = [self.constants[argument] for argument in arguments]
            self.constants[node] = intervals.apply(operation, *values)
            self.live.update([node] * (not self.live.isdisjoint(arguments)))
        else:
            self.operations[node] = (operation, arguments)
        return node

    def needed_by(self, outputs: Iterable[int]) -> list[int]:
        """The outputs and all that they are computed from, in order of evaluation."""
        check_time()
        needed = set(outputs)
        for node in range(self.size - 1, -1, -1):
            if node in needed and node in self.operations:
                needed.update(self.operations[node][1])
        return sorted(needed)

    def variables_in(self, outputs: Iterable[int]) -> set[int]:
        return set(self.needed_by(outputs)) - self.operations.keys() - self.constants.keys()

    def substitute(self, outputs: Sequence[int], replacements: Mapping[int, int]) -> list[int]:
        copies = dict(replacements)
        for node in self.needed_by(outputs):
            if node in self.operations:
                operation, arguments = self.operations[node]
                copies[node] = self.apply(operation, *(copies.get(a, a) for a in arguments))
        return [copies.get(node, node) for node in outputs]

    def ranges(self, nodes: Sequence[int], variables: Sequence[Range]) -> dict[int, Range]:
        check_time()
        values: dict[int, Range] = {}
        for node in nodes:
            if node in self.operations:
                operation, arguments = self.operations[node]
                values[node] = intervals.apply(operation, *[values[a] for a in arguments])
            else:
                values[node] = self.constants[node] if node in self.constants else variables[node]
        return values
