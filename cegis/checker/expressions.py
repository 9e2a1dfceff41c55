"""Parses a text into nodes of the graph, lists of them, or a condition."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

from . import calls
from .calls import Array, each, shape
from .graph import COMPARISONS, Condition, Graph

Parsed = Any  # an Array or a Condition, which `_require` tells apart
TOKEN = re.compile(
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\*\*|<=|>=|[^\s!-/:-@^\[\]]+|\S"
)
BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "@": 6, "**": 8, "^": 8}
BINDING |= dict.fromkeys(COMPARISONS, 4)
NOT_BINDING, SIGN_BINDING = 3, 7


class Parser:
    """Precedence climbing over one text. Anything unexpected raises ValueError."""

    def __init__(self, graph: Graph, names: Mapping[str, Array], source: str | float) -> None:
        self.graph, self.names = graph, names
        self.text = source if isinstance(source, str) else repr(source)
        self.tokens = ["", *reversed(TOKEN.findall(self.text))]

    def expression(self) -> int:
        return self._require(int, self._until(""))

    def array(self) -> Array:
        shape(value := self._until(""))
        return value

    def condition(self) -> Condition:
        return self._require(Condition, self._until(""))

    def _error(self, what: str) -> ValueError:
        return ValueError(f"{what} in {self.text[:80]!r}")

    def _require(self, kind: type, value: Parsed) -> Parsed:
        if not isinstance(value, kind):
            raise self._error("a number and a condition are mixed up")
        return value

    def _apply(self, operation: str, left: Array, right: Array) -> Array:
        if operation == "@":
            return calls.product(self.graph, left, right)
        axes = len(shape(left)), len(shape(right))
        if axes[0] > 1 and (operation == "power" or (operation in "*/" and axes[1] > 1)):
            raise self._error("an operation on matrices that could be read two ways")
        if operation == "*" and any(axes):  # zeros stay zeros
            return each(lambda a, b: calls.product(self.graph, [a], [b]), left, right)
        if operation == "%":
            return each(partial(calls.modulo, self.graph), left, right)
        return each(partial(self.graph.apply, operation), left, right)

    def _accept(self, token: str) -> bool:
        return self.tokens[-1] == token and self.tokens.pop() == token

    def _until(self, closing: str) -> Parsed:
        value = self._choice()
        if not self._accept(closing):
            raise self._error(f"unexpected {self.tokens[-1] or 'end'!r}")
        return value

    def _choice(self) -> Parsed:
        value = self._climb(0)
        if not self._accept("if"):
            return value
        condition = self._climb(0)
        if not self._accept("else"):
            raise self._error("an `if` without `else`")
        return self._chosen(condition, value, self._choice())

    def _chosen(self, condition: Parsed, a: Array, b: Array) -> Array:
        return each(partial(self.graph.choose, self._require(Condition, condition)), a, b)

    def _items(self, closing: str) -> list[Parsed]:
        items = [self._choice()]
        while self._accept(","):
            items.append(self._choice())
        if not self._accept(closing):
            raise self._error(f"a missing {closing!r}")
        return items

    def _climb(self, floor: int) -> Parsed:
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

    def _chain(self, left: Parsed, binding: int) -> Condition:
        links = []
        while self.tokens[-1] in COMPARISONS:
            symbol, right = self.tokens.pop(), self._climb(binding)
            smaller, larger = (left, right) if "<" in symbol else (right, left)
            gap = self._require(int, self._apply("-", smaller, larger))
            links.append(Condition(symbol.replace(">", "<"), (gap,)))
            left = right
        return links[0] if len(links) == 1 else Condition("and", tuple(links))

    def _operand(self) -> Parsed:
        value = self._atom()
        while self._accept("["):
            for node in self._items("]"):
                index = self.graph.rational(self._require(int, node))
                count = len(self._require(list, value))
                if index is None or index.q != 1 or not -count <= index < count:
                    raise self._error("a bad index")
                value = value[int(index.p)]
        return value

    def _atom(self) -> Parsed:
        token = self.tokens.pop()
        if token == "[":
            return self._items("]")
        if token == "(":
            return self._until(")")
        if token == "not":
            return Condition("not", (self._require(Condition, self._climb(NOT_BINDING)),))
        if token in ("+", "-"):
            return self._apply(token, self.graph.number(0), self._climb(SIGN_BINDING))
        if re.match(r"\.?[0-9]", token):
            return self._decimal(token)
        if token and self._accept("("):
            arguments = self._items(")")
            if token == "where" and len(arguments) == 3:
                return self._chosen(*arguments)
            try:
                return calls.call(self.graph, token, arguments)
            except ValueError as error:
                raise self._error(str(error)) from None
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
