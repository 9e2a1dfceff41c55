"""A precedence-climbing parser with Python's precedence. Users' text is never run as code."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

from cegis.errors import quoted, suggestion
from cegis.problem.constants import Constant, ExpressionError
from cegis.problem.program import Builder, Value
from cegis.problem.tokens import FUNCTIONS, SMOOTH_FUNCTIONS, Token
from cegis.support import limits

_END = Token("end", "", False)
_NEGATING, _COMPARING, _SIGNING = 3, 4, 7
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "**": 8}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">="), _COMPARING)
_DECIMAL_COMMA = "a comma stands between digits. Write decimals with a point, as in 0.5."


class Condition(NamedTuple):
    """Margins that are at most zero where the condition holds, and where it does not."""

    holds: Value
    fails: Value


Parsed = Value | Condition


class Parser:
    def __init__(self, builder: Builder, scope: Mapping[str, Value], tokens: list[Token]) -> None:
        self._builder, self._scope = builder, scope
        self._tokens, self._position, self._depth = [*tokens, _END, _END], 0, 0
        self._next = self._tokens[0]

    def number(self) -> Value:
        return _number(self._whole())

    def condition(self) -> Value:
        return _condition(self._whole()).holds

    def _whole(self) -> Parsed:
        if self._next is _END:
            raise ExpressionError("it is empty. Write a number or an expression.")
        value = self._climb(0)
        if self._next is not _END:
            raise self._unexpected()
        return value

    def _advance(self) -> None:
        self._position += 1
        self._next = self._tokens[self._position]

    def _take(self, sign: str) -> bool:
        found = self._next.text == sign
        if found:
            self._advance()
        return found

    def _nested(self, floor: int = 0) -> Parsed:
        self._depth += 1
        if self._depth > limits.EXPRESSION_NESTING:
            raise ExpressionError(
                f"it is nested over {limits.EXPRESSION_NESTING} deep, the limit. "
                "Name its parts under `definitions`."
            )
        value = self._climb(floor)
        self._depth -= 1
        return value

    def _unexpected(self) -> ExpressionError:
        token, before = self._next, self._tokens[self._position - 1]
        if token is _END:
            return ExpressionError("it ends too early. Check the brackets and the last operator.")
        if self._at_decimal_comma():
            return ExpressionError(_DECIMAL_COMMA)
        after_operand = before.kind in ("number", "name") or before.text == ")"
        if after_operand and (token.kind != "sign" or token.text == "("):
            return ExpressionError(
                f"an operator is missing between {quoted(before.text)} and {quoted(token.text)}. "
                f"For a product, write {before.text[:30]}*{token.text[:30]}."
            )
        remedy = "For |x|, write abs(x)." if token.text == "or" else "Check brackets and operators."
        return ExpressionError(f"{quoted(token.text)} is not expected here. {remedy}")

    def _at_decimal_comma(self) -> bool:
        if self._next.text != ",":
            return False
        before, after = self._tokens[self._position - 1], self._tokens[self._position + 1]
        return before.text.isdigit() and after.kind == "number" and not after.spaced

    def _joined(self, a: Parsed, b: Parsed, conjunction: bool) -> Condition:
        a, b = _condition(a), _condition(b)
        holds, fails = ("both", "either") if conjunction else ("either", "both")
        step = self._builder.step
        return Condition(step(holds, a.holds, b.holds), step(fails, a.fails, b.fails))

    def _climb(self, floor: int) -> Parsed:
        """An operand, with all the operators after it that bind more tightly than `floor`."""
        builder, value = self._builder, self._operand(floor)
        while (binding := _BINDING.get(sign := self._next.text, 0)) > floor:
            if binding == _COMPARING:
                value = self._comparison(value)
                continue
            self._advance()
            if sign == "**":
                value = builder.power(_number(value), _number(self._nested(_SIGNING)))
            elif sign in ("and", "or"):
                value = self._joined(value, self._climb(binding), sign == "and")
            elif sign in "+-":
                term = _number(self._climb(binding))
                term = term if sign == "+" else builder.negate(term)
                value = builder.add(_number(value), term)
            else:
                factor = _number(self._climb(binding))
                factor = factor if sign == "*" else builder.function("reciprocal", factor)
                value = builder.multiply(_number(value), factor)
        return value

    def _comparison(self, left: Parsed) -> Condition:
        builder, links = self._builder, []
        while _BINDING.get(sign := self._next.text) == _COMPARING:
            self._advance()
            right = self._climb(_COMPARING)
            small, large = (left, right) if "<" in sign else (right, left)
            gap = builder.add(_number(small), builder.negate(_number(large)))
            if "=" in sign:
                links.append(Condition(gap, builder.step("strict", builder.negate(gap))))
            else:
                links.append(Condition(builder.step("strict", gap), builder.negate(gap)))
            left = right
        return functools.reduce(lambda a, b: self._joined(a, b, conjunction=True), links)

    def _operand(self, floor: int) -> Parsed:
        if self._next.kind == "sign":
            if floor <= _NEGATING and self._take("not"):
                holds, fails = _condition(self._nested(_NEGATING))
                return Condition(fails, holds)
            if self._take("+"):
                return _number(self._nested(_SIGNING))
            if self._take("-"):
                return self._builder.negate(_number(self._nested(_SIGNING)))
        return self._atom()

    def _atom(self) -> Parsed:
        token = self._next
        if token.text == "(":
            self._advance()
            value = self._nested()
            if not self._take(")"):
                raise self._unexpected()
            return value
        if token.kind not in ("number", "name"):
            raise self._unexpected()
        self._advance()
        if token.kind == "number":
            return Constant.from_digits(token.text)
        if token.text in self._scope:
            return self._scope[token.text]
        if token.text == "pi":
            return Constant.pi()
        if self._take("("):
            return self._call(token.text)
        if token.text in FUNCTIONS:
            raise ExpressionError(f"{token.text} is a function. Write {token.text}(...).")
        raise ExpressionError(
            f"the name {quoted(token.text)} is unknown here. {suggestion(token.text, self._scope)}"
        )

    def _call(self, name: str) -> Value:
        if name not in FUNCTIONS:
            raise ExpressionError(
                f"the function {quoted(name)} is unknown. {suggestion(name, FUNCTIONS)}"
            )
        arguments = [_number(self._nested())]
        tight = spaced = False
        while self._next.text == ",":
            tight |= self._at_decimal_comma()
            self._advance()
            spaced |= self._next.spaced
            arguments.append(_number(self._nested()))
        if not self._take(")"):
            raise self._unexpected()
        count = 3 if name == "clip" else max(len(arguments), 2) if name in ("min", "max") else 1
        if tight and (spaced or len(arguments) != count):
            raise ExpressionError(f"{_DECIMAL_COMMA} Between arguments, put a space after it.")
        if len(arguments) != count:
            raise ExpressionError(
                f"{name} takes {count} argument{'s' * (count > 1)} and has {len(arguments)}."
            )
        builder = self._builder
        if name in SMOOTH_FUNCTIONS:
            return builder.function(name, arguments[0])
        if name == "abs":
            return builder.absolute(arguments[0])
        if name == "clip":
            return builder.minimum(builder.maximum(arguments[0], arguments[1]), arguments[2])
        return functools.reduce(builder.minimum if name == "min" else builder.maximum, arguments)


def _number(value: Parsed) -> Value:
    if isinstance(value, Condition):
        raise ExpressionError("a comparison stands where a number is needed. Check the brackets.")
    return value


def _condition(value: Parsed) -> Condition:
    if not isinstance(value, Condition):
        raise ExpressionError("a number stands where a condition is needed. Compare it: x <= 1.")
    return value
