"""A precedence-climbing parser with Python's precedence. Users' text is never run as code."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from cegis.arithmetic.constants import Constant, ExpressionError
from cegis.arithmetic.program import Builder, Value
from cegis.errors import quoted, suggestion
from cegis.language import arrays
from cegis.language.arrays import ONE, Array
from cegis.language.calls import CALLS, function_hint, modulo, name_hint
from cegis.language.tokens import Token
from cegis.support import limits

_END = Token("end", "", False)
_NEGATING, _COMPARING, _SIGNING = 3, 4, 7
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "@": 6, "**": 8}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">="), _COMPARING)
_ARITHMETIC = {
    "+": Builder.add,
    "-": Builder.subtract,
    "*": Builder.multiply,
    "/": Builder.divide,
    "%": modulo,
    "**": Builder.power,
}
_DECIMAL_COMMA = "a comma stands between digits. Write decimals with a point, as in 0.5."


class Condition(NamedTuple):
    """Margins that are at most zero where the condition holds, and where it does not."""

    holds: Value
    fails: Value
    gate: Value  # like `holds`, but exact at equality, and evaluated from the left as in Python


Parsed = Array | Condition


class Parser:
    def __init__(self, builder: Builder, scope: Mapping[str, Array], tokens: list[Token]) -> None:
        self._builder, self._scope = builder, scope
        self._tokens, self._position, self._depth = [*tokens, _END, _END], 0, 0
        self._next = self._tokens[0]

    def number(self) -> Value:
        return _number(self._whole())

    def array(self) -> Array:
        return _array(self._whole())

    def condition(self) -> Value:
        return _condition(self._whole()).holds

    def _whole(self) -> Parsed:
        if self._next is _END:
            raise ExpressionError("it is empty. Write a number or an expression.")
        value = self._choice()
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
        value = self._climb(floor) if floor else self._choice()
        self._depth -= 1
        return value

    def _unexpected(self) -> ExpressionError:
        token, before = self._next, self._tokens[self._position - 1]
        if token is _END:
            return ExpressionError("it ends too early. Check the brackets and the last operator.")
        if self._at_decimal_comma():
            return ExpressionError(_DECIMAL_COMMA)
        if token.text == "else":
            return ExpressionError("`else` has no `if`. Write a if condition else b.")
        after_operand = before.kind in ("number", "name") or before.text in (")", "]")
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
        step, branch = self._builder.step, self._builder.branch
        gate = branch(a.gate, b.gate, ONE) if conjunction else branch(a.gate, -ONE, b.gate)
        return Condition(step(holds, a.holds, b.holds), step(fails, a.fails, b.fails), gate)

    def _each(self, operation: Callable[..., Value], name: str, *operands: Parsed) -> Array:
        build = functools.partial(operation, self._builder)
        return arrays.each(self._builder, build, name, *map(_array, operands))

    def _choice(self) -> Parsed:
        """After an operand, `if` and `else` can be no names."""
        value = self._climb(0)
        if not self._take("if"):
            return value
        gate = _condition(self._climb(0)).gate
        if not self._take("else"):
            raise ExpressionError("`if` has no `else`. Write a if condition else b.")
        return self._each(Builder.branch, "if", gate, value, self._nested())

    def _climb(self, floor: int) -> Parsed:
        """An operand, with all the operators after it that bind more tightly than `floor`."""
        value = self._operand(floor)
        while (binding := _BINDING.get(sign := self._next.text, 0)) > floor:
            if binding == _COMPARING:
                value = self._comparison(value)
                continue
            self._advance()
            other = self._nested(_SIGNING) if sign == "**" else self._climb(binding)
            if sign in ("and", "or"):
                value = self._joined(value, other, sign == "and")
            elif isinstance(value, int | Constant) and isinstance(other, int | Constant):
                value = _ARITHMETIC.get(sign, arrays.product)(self._builder, value, other)
            else:
                value = self._on_arrays(sign, _array(value), _array(other))
        return value

    def _on_arrays(self, sign: str, left: Array, right: Array) -> Array:
        if sign == "@":
            return arrays.product(self._builder, left, right)
        axes = len(arrays.shape(left)), len(arrays.shape(right))
        if axes[0] == 2 and (sign == "**" or (sign in "*/" and axes[1] == 2)):
            raise ExpressionError(
                f"{sign} on matrices could be read two ways. Use @ or solve, or write the entries."
            )
        return self._each(arrays.times if sign == "*" else _ARITHMETIC[sign], sign, left, right)

    def _comparison(self, left: Parsed) -> Condition:
        builder, links = self._builder, []
        while _BINDING.get(sign := self._next.text) == _COMPARING:
            self._advance()
            right = self._climb(_COMPARING)
            small, large = (left, right) if "<" in sign else (right, left)
            gap = builder.subtract(_number(small), _number(large))
            opposite = builder.negate(gap)
            if "=" in sign:
                links.append(Condition(gap, builder.step("strict", opposite), gap))
            else:
                gate = builder.branch(opposite, ONE, -ONE)
                links.append(Condition(builder.step("strict", gap), opposite, gate))
            left = right
        return functools.reduce(lambda a, b: self._joined(a, b, conjunction=True), links)

    def _operand(self, floor: int) -> Parsed:
        if self._next.kind == "sign":
            if floor <= _NEGATING and self._take("not"):
                holds, fails, gate = _condition(self._nested(_NEGATING))
                return Condition(fails, holds, self._builder.branch(gate, ONE, -ONE))
            if self._take("+"):
                return _array(self._nested(_SIGNING))
            if self._take("-"):
                return self._each(Builder.negate, "-", self._nested(_SIGNING))
        value = self._atom()
        while self._take("["):
            value = functools.reduce(arrays.indexed, self._items("]", indices=True), _array(value))
        return value

    def _atom(self) -> Parsed:
        token = self._next
        if self._take("("):
            value = self._nested()
            if not self._take(")"):
                raise self._unexpected()
            return value
        if self._take("["):
            return arrays.listed(list(map(_array, self._items("]"))))
        if token.kind not in ("number", "name"):
            raise self._unexpected()
        self._advance()
        if token.kind == "number":
            return Constant.from_digits(token.text)
        is_call = self._next.text == "(" and token.text in CALLS and not self._next.spaced
        if token.text in self._scope and not is_call:
            return self._scope[token.text]
        if token.text == "pi":
            return Constant.pi()
        if token.text in ("if", "else"):
            raise ExpressionError(f"`{token.text}` is out of place. Write a if condition else b.")
        if self._take("("):
            return self._call(token.text)
        if token.text in CALLS:
            raise ExpressionError(f"{token.text} is a function. Write {token.text}(...).")
        unknown = f"the name {quoted(token.text)} is unknown here."
        raise ExpressionError(
            name_hint(token.text) or f"{unknown} {suggestion(token.text, self._scope)}"
        )

    def _items(self, closing: str, count: int = 0, indices: bool = False) -> list[Parsed]:
        """What stands between commas. `count` is how many are expected, if that is known."""
        items, tight, spaced = [self._nested()], False, False
        while self._next.text == ",":
            tight |= self._at_decimal_comma() and not indices
            self._advance()
            spaced |= self._next.spaced
            items.append(self._nested())
        if not self._take(closing):
            raise self._unexpected()
        if tight and (spaced or count not in (0, len(items))):
            raise ExpressionError(f"{_DECIMAL_COMMA} Between arguments, put a space after it.")
        return items

    def _call(self, name: str) -> Array:
        if name not in CALLS:
            raise ExpressionError(f"the function {quoted(name)} is unknown. {function_hint(name)}")
        build, count, entrywise, _ = CALLS[name]
        arguments = self._items(")", count)
        if count not in (0, len(arguments)):
            raise ExpressionError(
                f"{name} takes {count} argument{'s' * (count > 1)} and has {len(arguments)}."
            )
        if name == "where":
            arguments[0] = _condition(arguments[0]).gate
        if entrywise:
            return self._each(build, name, *arguments)
        return build(self._builder, *map(_array, arguments))


def _array(value: Parsed) -> Array:
    if isinstance(value, Condition):
        raise ExpressionError(
            "a comparison stands where a number is needed. Check the brackets, or write "
            "1 if condition else 0."
        )
    return value


def _number(value: Parsed) -> Value:
    if isinstance(value, list):
        raise ExpressionError(
            f"{arrays.described(value)} stands where a number is needed. Take an entry with [0], "
            "or use norm, max or min."
        )
    return _array(value)


def _condition(value: Parsed) -> Condition:
    if not isinstance(value, Condition):
        raise ExpressionError("a number stands where a condition is needed. Compare it: x <= 1.")
    return value
