"""The functions that a problem may call, written out in the operations of a program."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from cegis.arithmetic.constants import Constant, ExpressionError
from cegis.arithmetic.functions import FUNCTIONS
from cegis.arithmetic.program import Builder, Value
from cegis.errors import quoted, suggestion
from cegis.language import arrays
from cegis.language.arrays import ONE, ZERO, Array

_HALF = Constant.of(0.5)


class Call(NamedTuple):
    build: Callable[..., Array]  # of a builder and the arguments
    arguments: int  # 0 for any number
    entrywise: bool = True
    spellings: tuple[str, ...] = ()


def _smooth(name: str) -> Call:
    return Call(lambda b, x: b.function(name, x), 1, spellings=FUNCTIONS[name].spellings)


def _extreme(name: str, operation: Callable[[Builder, Value, Value], Value]) -> Call:
    def build(b: Builder, *given: Array) -> Array:
        if len(given) == 1 and not isinstance(given[0], list):
            raise ExpressionError(f"{name} takes 2 arguments and has 1.")
        values = arrays.entries(given[0]) if len(given) == 1 else given
        pair = functools.partial(arrays.each, b, functools.partial(operation, b), name)
        return functools.reduce(pair, values)

    return Call(build, 0, False, (f"{name}imum",))


def _hyperbolic(b: Builder, x: Value, sign: Constant) -> Value:
    falling = b.multiply(_HALF * sign, b.function("exp", b.negate(x)))
    return b.add(b.multiply(_HALF, b.function("exp", x)), falling)


def _norm(b: Builder, *values: Value) -> Value:
    squares = (b.power(value, Constant.of(2)) for value in values)
    return b.function("sqrt", functools.reduce(b.add, squares))


def _vector_norm(b: Builder, vector: Array) -> Value:
    if len(arrays.shape(vector)) != 1:
        raise ExpressionError(
            f"norm takes a vector, and has {arrays.described(vector)}. Write norm([x, y])."
        )
    return _norm(b, *vector)


def _sign(b: Builder, x: Value) -> Value:
    return b.branch(x, b.branch(b.negate(x), ZERO, -ONE), ONE)


def modulo(b: Builder, x: Value, period: Value) -> Value:
    """With the sign of the period, as in Python."""
    return b.subtract(x, b.multiply(period, b.floor(b.divide(x, period))))


def _atan2(b: Builder, y: Value, x: Value) -> Value:
    """Each formula is used far from its own pole. Neither is defined at the origin."""
    pi = Constant.pi()

    def sideways() -> Value:
        turned = b.branch(b.negate(x), ZERO, b.branch(b.negate(y), pi, -pi))
        return b.add(b.function("atan", b.divide(y, x)), turned)

    def upright() -> Value:
        quarter = b.branch(y, -(pi * _HALF), pi * _HALF)
        return b.subtract(quarter, b.function("atan", b.divide(x, y)))

    for constant, formula in ((x, sideways), (y, upright)):
        if isinstance(constant, Constant) and not constant.is_zero:
            return formula()
    if isinstance(x, Constant) or isinstance(y, Constant):
        return upright() if isinstance(x, Constant) else sideways()
    return b.branch(b.subtract(b.absolute(y), b.absolute(x)), sideways(), upright())


def _interp(b: Builder, x: Array, places: Array, values: Array) -> Array:
    """A sum of ramps, each of which changes the slope. Beyond the table it is level."""
    if len(arrays.shape(places)) != 1 or arrays.shape(places) != arrays.shape(values):
        raise ExpressionError(
            f"the shapes do not fit: the table of interp has {arrays.described(places)} and "
            f"{arrays.described(values)}. Give two vectors of one length."
        )
    pairs = list(itertools.pairwise(places))
    if not all(isinstance(p, Constant) for p in places) or any(q.low <= p.high for p, q in pairs):
        raise ExpressionError("the points of interp must be constants that rise. Sort the table.")
    slopes = [
        b.divide(b.subtract(high, low), q + -p)
        for (p, q), (low, high) in zip(pairs, itertools.pairwise(values), strict=True)
    ]
    turns = [
        b.subtract(after, before) for before, after in itertools.pairwise([ZERO, *slopes, ZERO])
    ]

    def at(point: Value) -> Value:
        b.spend(4 * len(places))
        ramps = (b.maximum(b.subtract(point, place), ZERO) for place in places)
        return functools.reduce(b.add, map(b.multiply, turns, ramps), values[0])

    return arrays.each(b, at, "interp", x)


def _argmax(b: Builder, scores: Array) -> Value:
    """The first entry that is no lower than all after it is the first of the highest."""
    if len(arrays.shape(scores)) != 1:
        raise ExpressionError(
            f"argmax takes a vector, and has {arrays.described(scores)}. Write argmax([a, b])."
        )
    index: Value = Constant.of(len(scores) - 1)
    rival = scores[-1]
    for place in reversed(range(len(scores) - 1)):
        index = b.branch(b.subtract(rival, scores[place]), Constant.of(place), index)
        rival = b.maximum(rival, scores[place])
    return index


def _acos(b: Builder, x: Value) -> Value:
    return b.subtract(Constant.pi() * _HALF, b.function("asin", x))


CALLS = {name: _smooth(name) for name, entry in FUNCTIONS.items() if entry.in_problems} | {
    "acos": Call(_acos, 1, spellings=("arccos",)),
    "atan2": Call(_atan2, 2, spellings=("arctan2",)),
    "sinh": Call(lambda b, x: _hyperbolic(b, x, -ONE), 1),
    "cosh": Call(lambda b, x: _hyperbolic(b, x, ONE), 1),
    "abs": Call(Builder.absolute, 1, spellings=("fabs", "absolute")),
    "clip": Call(lambda b, x, low, high: b.minimum(b.maximum(x, low), high), 3),
    "min": _extreme("min", Builder.minimum),
    "max": _extreme("max", Builder.maximum),
    "hypot": Call(_norm, 2),
    "norm": Call(_vector_norm, 1, entrywise=False),
    "interp": Call(_interp, 3, entrywise=False),
    "solve": Call(arrays.solve, 2, entrywise=False),
    "cross": Call(arrays.cross, 2, entrywise=False),
    "argmax": Call(_argmax, 1, entrywise=False),
    "sign": Call(_sign, 1, spellings=("sgn",)),
    "floor": Call(Builder.floor, 1),
    "where": Call(Builder.branch, 3),  # the parser turns its condition into a gate
}

# Functions that people know, and that merely look like one of ours.
_REWRITTEN = {
    "asinh": "log(x + sqrt(x**2 + 1))",
    "acosh": "log(x + sqrt(x**2 - 1))",
    "atanh": "log((1 + x) / (1 - x)) / 2",
    "log2": "log(x) / log(2)",
    "log10": "log(x) / log(10)",
    "log1p": "log(1 + x)",
    "exp2": "2**x",
    "expm1": "exp(x) - 1",
    "sinc": "sin(x) / x if abs(x) > 1e-6 else 1",
    "cot": "cos(x) / sin(x)",
    "coth": "1 / tanh(x)",
    "sec": "1 / cos(x)",
    "csc": "1 / sin(x)",
    "cbrt": "sign(x) * abs(x)**(1/3)",
    "ceil": "-floor(-x)",
    "round": "floor(x + 0.5)",
    "mod": "x % y",
    "pow": "x**y",
    "relu": "max(x, 0)",
    "sat": "clip(x, low, high)",
    "dot": "a @ b",
    "inv": "solve(M, b)",
}


_NO_INFINITY = (
    "a proof needs finite limits. In a range, write one that the plant should never reach: leaving "
    "the range of a state counts as unsafe. In a condition, leave that side out."
)
_CLOCK = (
    "there is no built-in time. Add a clock as a state, with the derivative 1, and list it under "
    "`periodic` with one period as its range. If the term may be anything within bounds, make it "
    "a disturbance."
)


def name_hint(name: str) -> str | None:
    """For names that people expect to be built in."""
    if name.lower().rpartition(".")[2] in ("inf", "infty", "infinity", "∞"):
        return f"{quoted(name)} is no number: {_NO_INFINITY}"
    return f"the name {quoted(name)} is unknown: {_CLOCK}" if name in ("t", "time") else None


def has_calls_of_format_4(texts: object) -> bool:
    """For texts in the standard spelling, in any lists and mappings."""
    return re.search(r"\b(cross|argmax) ?\(", str(texts)) is not None


def function_hint(name: str) -> str:
    if formula := _REWRITTEN.get(name.lower().replace("arc", "a")):
        return f"Write {formula}."
    return suggestion(name, CALLS)
