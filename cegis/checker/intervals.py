"""Intervals with exact rational ends. Arb encloses whatever is not rational."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from flint import arb, fmpq

EXACT_BITS = 2048  # Longer fractions are rounded outward, which bounds the cost of an operation.
TINY = arb(2) ** -4096
HUGE = arb(2) ** 65536


class Interval(NamedTuple):
    low: fmpq
    high: fmpq

    def ball(self) -> arb:
        return arb(self.low).union(arb(self.high))


class Gap(Enum):
    """Why an expression has no interval."""

    UNDEFINED = "undefined at every point"
    UNKNOWN = "perhaps undefined, or too large"


Range = Interval | Gap


def exactly(number: float) -> Interval:
    value = fmpq(*number.as_integer_ratio())
    return Interval(value, value)


def enclose(ball: arb) -> Interval:
    if not abs(ball) < HUGE:
        raise OverflowError("a number is too large or undefined")
    return Interval(_floor(ball), -_floor(-ball))


def bounded(ball: arb) -> Range:
    return enclose(ball) if abs(ball) < HUGE else Gap.UNKNOWN


def _floor(ball: arb) -> fmpq:
    end = ball.lower()
    if abs(end) < TINY:
        return fmpq(0) if end >= 0 else -TINY.fmpq()
    return end.fmpq()


def compare_with_zero(operation: str, value: Range) -> bool | None:
    if not isinstance(value, Interval):
        return None
    if value.high < 0 or (operation == "<=" and value.high == 0):
        return True
    if value.low > 0 or (operation == "<" and value.low == 0):
        return False
    return None


def _hull(*ends: fmpq) -> Interval:
    return Interval(min(ends), max(ends))


def _monotone(function: Callable[[arb], arb], x: Interval) -> Interval:
    return _hull(*enclose(function(arb(x.low))), *enclose(function(arb(x.high))))


def _may_hold(x: Interval, phase: float, period: int) -> bool:
    """Whether x may hold (phase + k period) pi for an integer k."""
    turns = _monotone(lambda end: (end / arb.pi() - phase) / period, x)
    return turns.low.ceil() <= turns.high


def _wave(function: Callable[[arb], arb], crest: float, x: Interval) -> Interval:
    ends = _monotone(function, x)
    return Interval(
        fmpq(-1) if _may_hold(x, crest + 1, 2) else max(ends.low, fmpq(-1)),
        fmpq(1) if _may_hold(x, crest, 2) else min(ends.high, fmpq(1)),
    )


def _tanh(x: Interval) -> Interval:
    ends = _monotone(arb.tanh, x)
    return Interval(max(ends.low, fmpq(-1)), min(ends.high, fmpq(1)))


def _abs(x: Interval) -> Interval:
    return Interval(max(x.low, -x.high, fmpq(0)), max(-x.low, x.high))


def _reciprocal(x: Interval) -> Range:
    if x.low > 0 or x.high < 0:
        return Interval(1 / x.high, 1 / x.low)
    return Gap.UNDEFINED if x.low == x.high else Gap.UNKNOWN


def _log(x: Interval) -> Range:
    if x.low > 0:
        return _monotone(arb.log, x)
    return Gap.UNDEFINED if x.high <= 0 else Gap.UNKNOWN


def _sqrt(x: Interval) -> Range:
    if x.low >= 0:
        return _monotone(arb.sqrt, x)
    return Gap.UNDEFINED if x.high < 0 else Gap.UNKNOWN


def _asin(x: Interval) -> Range:
    if x.low >= -1 and x.high <= 1:
        return _monotone(lambda end: end.asin() if abs(end) < 1 else _asin_near_end(end), x)
    return Gap.UNDEFINED if x.low > 1 or x.high < -1 else Gap.UNKNOWN


def _asin_near_end(end: arb) -> arb:
    """For a number in [-1, 1] whose ball reaches beyond that."""
    return end.abs_lower().min(arb(1)).lower().asin().union(arb.pi() / 2) * end.sgn()


def _chosen(comparison: str, gate: Range, a: Range, b: Range) -> Range:
    if isinstance(gate, Gap):
        return gate
    if (holds := compare_with_zero(comparison, gate)) is not None:
        return a if holds else b
    return Gap.UNKNOWN if isinstance(a, Gap) or isinstance(b, Gap) else _hull(*a, *b)


def whole_number(x: Range) -> int | None:
    if isinstance(x, Interval) and x.low == x.high and x.low.q == 1:
        return int(x.low.p)
    return None


def _constant_power(x: Interval, exponent: Interval) -> Range:
    whole = whole_number(exponent)
    if whole is not None:
        base = _reciprocal(x) if whole < 0 else x
        if isinstance(base, Gap):
            return base
        base, count = base if whole % 2 else _abs(base), abs(whole)
        if count * max(end.height_bits() for end in base) <= 4 * EXACT_BITS:
            return Interval(base.low**count, base.high**count)
        return _monotone(lambda end: end**count, base) if count < 2**64 else Gap.UNKNOWN
    if x.low > 0 or (x.low == 0 and exponent.low > 0):
        return _monotone(lambda end: end if end.is_zero() else end ** exponent.ball(), x)
    may_be_whole = exponent.low.ceil() <= exponent.high
    if not may_be_whole and (x.high < 0 or (x.high == 0 and exponent.high < 0)):
        return Gap.UNDEFINED
    return Gap.UNKNOWN


RULES: dict[str, Callable[..., Range]] = {
    "+": lambda x, y: Interval(x.low + y.low, x.high + y.high),
    "-": lambda x, y: Interval(x.low - y.high, x.high - y.low),
    "*": lambda x, y: _hull(x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high),
    "min": lambda x, y: Interval(min(x.low, y.low), min(x.high, y.high)),
    "max": lambda x, y: Interval(max(x.low, y.low), max(x.high, y.high)),
    "power": _constant_power,
    "reciprocal": _reciprocal,
    "abs": _abs,
    "sin": lambda x: _wave(arb.sin, 0.5, x),
    "cos": lambda x: _wave(arb.cos, 0, x),
    "tan": lambda x: Gap.UNKNOWN if _may_hold(x, 0.5, 1) else _monotone(arb.tan, x),
    "tanh": _tanh,
    "atan": lambda x: _monotone(arb.atan, x),
    "exp": lambda x: _monotone(arb.exp, x),
    "log": _log,
    "sqrt": _sqrt,
    "asin": _asin,
    "softplus": lambda x: _monotone(lambda end: end.max(arb(0)) + (-abs(end)).exp().log1p(), x),
    "floor": lambda x: Interval(fmpq(x.low.floor()), fmpq(x.high.floor())),
}


def apply(operation: str, *arguments: Range) -> Range:
    """An interval only if the operation is defined on all of its arguments' intervals."""
    if operation.startswith("if"):
        return _chosen(operation[2:], *arguments)
    gaps = [argument for argument in arguments if isinstance(argument, Gap)]
    if gaps:
        return Gap.UNDEFINED if Gap.UNDEFINED in gaps else Gap.UNKNOWN
    try:
        result = RULES[operation](*arguments)
        if isinstance(result, Gap):
            return result
        low, high = result
        return Interval(
            low if low.height_bits() <= EXACT_BITS else enclose(arb(low)).low,
            high if high.height_bits() <= EXACT_BITS else enclose(arb(high)).high,
        )
    except OverflowError:
        return Gap.UNKNOWN
