"""Parses expressions into one graph of shared operations, and conditions into trees over it."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

from flint import arb, fmpq

from . import intervals
from .intervals import Interval, Range

TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\*\*|<=|>=|[^\s!-/:-@^]+|\S")
COMPARISONS = ("<", "<=", ">", ">=")
BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "**": 8, "^": 8}
BINDING |= dict.fromkeys(COMPARISONS, 4)
NOT_BINDING, SIGN_BINDING = 3, 7
UNARY_FUNCTIONS = ("sin", "cos", "tan", "tanh", "atan", "exp", "log", "sqrt", "abs")


class Condition(NamedTuple):
    """`and`, `or` or `not` of conditions; or `<` or `<=`, comparing one node with zero."""

    operation: str
    parts: tuple[Any, ...]

    def nodes(self) -> list[int]:
        if self.operation in COMPARISONS:
            return list(self.parts)
        return [node for part in self.parts for node in part.nodes()]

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


def compare_with_zero(operation: str, value: Range) -> bool | None:
    if not isinstance(value, Interval):
        return None
    if value.high < 0 or (operation == "<=" and value.high == 0):
        return True
    if value.low > 0 or (operation == "<" and value.low == 0):
        return False
    return None


class Graph:
    """Nodes are numbered so that arguments come first. Nodes 0, 1, ... are the variables."""

    def __init__(self, variables: int) -> None:
        self.size = variables
        self.constants: dict[int, Range] = {}
        self.operations: dict[int, tuple[str, tuple[int, ...]]] = {}
        self._known: dict[object, int] = {}

    def _node(self, key: object) -> int:
        if key not in self._known:
            self._known[key] = self.size
            self.size += 1
        return self._known[key]

    def number(self, value: fmpq | int) -> int:
        node = self._node(str(value))
        self.constants[node] = Interval(fmpq(value), fmpq(value))
        return node

    def pi(self) -> int:
        node = self._node("pi")
        self.constants[node] = intervals.enclose(arb.pi())
        return node

    def apply(self, operation: str, *arguments: int) -> int:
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
        else:
            self.operations[node] = (operation, arguments)
        return node

    def needed_by(self, outputs: Iterable[int]) -> list[int]:
        """The outputs and all that they are computed from, in order of evaluation."""
        needed = set(outputs)
        for node in range(self.size - 1, -1, -1):
            if node in needed and node in self.operations:
                needed.update(self.operations[node][1])
        return sorted(needed)

    def substitute(self, outputs: Sequence[int], replacements: Mapping[int, int]) -> list[int]:
        copies = dict(replacements)
        for node in self.needed_by(outputs):
            if node in self.operations:
                operation, arguments = self.operations[node]
                copies[node] = self.apply(operation, *(copies.get(a, a) for a in arguments))
        return [copies.get(node, node) for node in outputs]

    def ranges(self, nodes: Sequence[int], variables: Sequence[Range]) -> dict[int, Range]:
        values: dict[int, Range] = {}
        for node in nodes:
            if node in self.operations:
                operation, arguments = self.operations[node]
                values[node] = intervals.apply(operation, *[values[a] for a in arguments])
            else:
                values[node] = self.constants[node] if node in self.constants else variables[node]
        return values


class Parser:
    """Precedence climbing over one text. Anything unexpected raises ValueError."""

    def __init__(self, graph: Graph, names: Mapping[str, int], source: str | float) -> None:
        self.graph, self.names = graph, names
        self.text = source if isinstance(source, str) else repr(source)
        self.tokens = ["", *reversed(TOKEN.findall(self.text))]

    def expression(self) -> int:
        return self._require(int, self._until(""))

    def condition(self) -> Condition:
        return self._require(Condition, self._until(""))

    def _error(self, what: str) -> ValueError:
        return ValueError(f"{what} in {self.text[:80]!r}")

    def _require(self, kind: type, value: Any) -> Any:
        if not isinstance(value, kind):
            raise self._error("a number and a condition are mixed up")
        return value

    def _apply(self, operation: str, *arguments: Any) -> int:
        return self.graph.apply(operation, *(self._require(int, value) for value in arguments))

    def _accept(self, token: str) -> bool:
        return self.tokens[-1] == token and self.tokens.pop() == token

    def _until(self, closing: str) -> Any:
        value = self._climb(0)
        if not self._accept(closing):
            raise self._error(f"unexpected {self.tokens[-1] or 'end'!r}")
        return value

    def _climb(self, floor: int) -> Any:
        left = self._operand()
        while (binding := BINDING.get(self.tokens[-1], 0)) > floor:
            if self.tokens[-1] in COMPARISONS:
                left = self._chain(left, binding)
                continue
            symbol = self.tokens.pop()
            if symbol in ("and", "or"):
                parts = [left, self._climb(binding)]
                while self._accept(symbol):
                    parts.append(self._climb(binding))
                left = Condition(symbol, tuple(self._require(Condition, part) for part in parts))
            elif symbol in ("**", "^"):
                left = self._apply("power", left, self._climb(SIGN_BINDING))
            else:
                left = self._apply(symbol, left, self._climb(binding))
        return left

    def _chain(self, left: Any, binding: int) -> Condition:
        links = []
        while self.tokens[-1] in COMPARISONS:
            symbol, right = self.tokens.pop(), self._climb(binding)
            smaller, larger = (left, right) if "<" in symbol else (right, left)
            links.append(Condition(symbol.replace(">", "<"), (self._apply("-", smaller, larger),)))
            left = right
        return links[0] if len(links) == 1 else Condition("and", tuple(links))

    def _operand(self) -> Any:
        token = self.tokens.pop()
        if token == "(":
            return self._until(")")
        if token == "not":
            return Condition("not", (self._require(Condition, self._climb(NOT_BINDING)),))
        if token in ("+", "-"):
            return self._apply(token, self.graph.number(0), self._climb(SIGN_BINDING))
        if re.match(r"\.?[0-9]", token):
            return self._decimal(token)
        if token and self._accept("("):
            arguments = [self._climb(0)]
            while self._accept(","):
                arguments.append(self._climb(0))
            if not self._accept(")"):
                raise self._error("a missing ')'")
            return self._call(token, [self._require(int, value) for value in arguments])
        if token in self.names:
            return self.names[token]
        if token == "pi":
            return self.graph.pi()
        raise self._error(f"unexpected {token or 'end'!r}")

    def _decimal(self, token: str) -> int:
        digits, _, exponent = token.lower().partition("e")
        whole, _, fraction = digits.partition(".")
        number = self.graph.number
        scale = self._apply("power", number(10), number(int(exponent or 0) - len(fraction)))
        return self._apply("*", number(int(whole + fraction)), scale)

    def _call(self, name: str, arguments: list[int]) -> int:
        if name in UNARY_FUNCTIONS and len(arguments) == 1:
            return self._apply(name, *arguments)
        if name in ("min", "max"):
            return reduce(lambda a, b: self._apply(name, a, b), arguments)
        if name == "clip" and len(arguments) == 3:
            return self._apply("min", self._apply("max", *arguments[:2]), arguments[2])
        raise self._error(f"no function {name!r} of {len(arguments)} arguments")
