"""Constants in exact arithmetic: `0.1` is one tenth and `pi` is enclosed, not rounded."""

import math
import operator
import uuid
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, lru_cache, wraps
from hashlib import sha256
from typing import Any, NamedTuple

from flint import arb, ctx, fmpq

from cegis.support import limits
from cegis.support.types import Tensor

_LARGEST = fmpq(10**limits.MAGNITUDE_EXPONENT)
_MODERATE_BITS = 3 * limits.MAGNITUDE_EXPONENT  # a fraction this short is below the largest
_BITS = 1400  # longer fractions are rounded outward, so that nested powers stay cheap
_FUNCTION_BITS = 160
_TINY, _HUGE, _SHARP = arb(2) ** -_BITS, arb(2) ** _MODERATE_BITS, arb(2) ** 100
_TOO_LARGE = f"a constant is beyond 1e{limits.MAGNITUDE_EXPONENT}. Rescale the problem."


class ExpressionError(ValueError):
    """What is wrong with an expression, and the remedy; the caller adds the place."""


class Coefficient(NamedTuple):
    """A real number between `value - error` and `value + error`, as floats compute them."""

    value: Tensor
    error: Tensor = 0.0


def _traced(operation: Callable[..., "Constant"]) -> Callable[..., "Constant"]:
    """Notes how a ball was computed, since equal balls need not hold equal numbers."""

    @wraps(operation)
    def call(*operands: Any) -> "Constant":
        result = operation(*operands)
        if isinstance(result._value, arb) and not (result._turns or "origin" in vars(result)):
            parts = [a.origin if isinstance(a, Constant) else a for a in operands]
            result.origin = sha256(repr([operation.__name__, *parts]).encode()).hexdigest()
        return result

    return call


class Constant:
    """A real number: a fraction if it is known exactly, and otherwise a ball that holds it."""

    _turns: fmpq | None = None  # if it is this multiple of pi, so that equal ones are seen to be

    def __init__(self, value: fmpq | arb) -> None:
        self._value = value

    @staticmethod
    def of(value: int | float | Fraction) -> "Constant":
        return Constant(fmpq(*value.as_integer_ratio()))

    @staticmethod
    def between(low: Fraction, high: Fraction) -> "Constant":
        if low == high:
            return Constant.of(low)
        with ctx.workprec(_BITS):
            number = Constant(Constant.of(low)._ball().union(Constant.of(high)._ball()))
        number._ends = low, high
        return number

    @staticmethod
    @lru_cache(maxsize=1024)
    def from_digits(text: str) -> "Constant":
        mantissa, _, exponent = text.lower().partition("e")
        if len(text) > limits.NUMBER_DIGITS or abs(int(exponent or 0)) > 400:
            raise ExpressionError(
                f"the number {text[:30]} is too long, large or small: the limits are "
                f"{limits.NUMBER_DIGITS} digits and 1e{limits.MAGNITUDE_EXPONENT}. Rescale it."
            )
        whole, _, fraction = mantissa.partition(".")
        digits, power = int(whole + fraction), int(exponent or 0) - len(fraction)
        return _settled(fmpq(digits, 10**-power) if power < 0 else fmpq(digits * 10**power))

    @staticmethod
    def pi() -> "Constant":
        return _in_arb(_FUNCTION_BITS, arb.pi)._as_turns(fmpq(1))

    def _as_turns(self, turns: fmpq | None) -> "Constant":
        if turns is not None and turns.height_bits() <= _BITS:
            self._turns = turns
        return self

    @cached_property
    def origin(self) -> str:
        """Equal only for numbers that are certainly equal."""
        if isinstance(self._value, fmpq):
            return str(self._value)
        return uuid.uuid4().hex if self._turns is None else f"{self._turns} pi"

    def _ball(self) -> arb:
        return arb(self._value) if isinstance(self._value, fmpq) else self._value

    @cached_property
    def _ends(self) -> tuple[Fraction, Fraction]:
        if isinstance(self._value, fmpq):
            return (Fraction(int(self._value.p), int(self._value.q)),) * 2
        middle, radius = _fraction(self._value.mid()), _fraction(self._value.rad())
        return middle - radius, middle + radius

    @property
    def low(self) -> Fraction:
        return self._ends[0]

    @property
    def high(self) -> Fraction:
        return self._ends[1]

    @property
    def exact(self) -> Fraction | None:
        return self.low if isinstance(self._value, fmpq) else None

    @property
    def whole(self) -> int | None:
        value = self._value
        return int(value.p) if isinstance(value, fmpq) and value.q == 1 else None

    @property
    def sharp(self) -> bool:
        """Known far more closely than a float can tell."""
        value = self._value
        return isinstance(value, fmpq) or bool(value.rad() * _SHARP <= abs(value.mid()))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Constant):
            return NotImplemented
        if isinstance(self._value, fmpq) and isinstance(other._value, fmpq):
            return bool(self._value == other._value)
        return self is other or self._ends == other._ends

    def __hash__(self) -> int:
        return hash(float(self))

    def __repr__(self) -> str:
        return f"Constant({self.low}, {self.high})"

    def __reduce__(self) -> tuple[Callable[..., "Constant"], tuple[Fraction, Fraction]]:
        return Constant.between, self._ends

    def __float__(self) -> float:
        value = self._value
        return int(value.p) / int(value.q) if isinstance(value, fmpq) else float(value)

    def below(self) -> float:
        value = float(self.low)
        return value if value <= self.low else math.nextafter(value, -math.inf)

    def above(self) -> float:
        value = float(self.high) + 0.0
        return value if value >= self.high else math.nextafter(value, math.inf)

    def coefficient(self) -> Coefficient:
        value, number = float(self), self._value
        if isinstance(number, fmpq):  # the quick way to the neighbouring floats
            nearest = fmpq(*value.as_integer_ratio())
            side = value if nearest == number else math.inf if nearest < number else -math.inf
            distance = abs(math.nextafter(value, side) - value)
        else:
            distance = max(self.above() - value, value - self.below())
        # XLA reads subnormal numbers as zero.
        exact = distance == 0 and not 0 < abs(value) < 1e-300
        return Coefficient(value, 0.0 if exact else max(2 * distance, 1e-300))

    @_traced
    def __neg__(self) -> "Constant":
        value = self._value
        if isinstance(value, fmpq):
            return Constant(-value)
        return Constant(value.neg(exact=True))._as_turns(self._turns and -self._turns)

    @_traced
    def __add__(self, other: "Constant") -> "Constant":
        if self._turns is None and other._turns is None:
            return self._combined(operator.add, other)
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        if self._turns is None or other._turns is None:
            return self._combined(operator.add, other)
        turns = self._turns + other._turns
        return self._combined(operator.add, other)._as_turns(turns) if turns else Constant(turns)

    @_traced
    def __mul__(self, other: "Constant") -> "Constant":
        product = self._combined(operator.mul, other)
        for angle, factor in ((self, other._value), (other, self._value)):
            if angle._turns is not None and isinstance(factor, fmpq) and factor:
                return product._as_turns(angle._turns * factor)
        return product

    @property
    def is_zero(self) -> bool:
        return isinstance(self._value, fmpq) and not self._value

    def is_multiple_of_pi(self, factor: int) -> bool:
        """Whether it is certainly a whole number times `factor` pi."""
        return self._turns is not None and (self._turns / factor).q == 1

    def at_most(self, other: "Constant") -> bool:
        """False if that is not certain."""
        if self._turns is not None and other._turns is not None:
            return bool(self._turns <= other._turns)
        return bool(self._value <= other._value)

    def floor(self) -> "Constant":
        return Constant.between(*(Fraction(math.floor(end)) for end in self._ends))

    @_traced
    def __pow__(self, exponent: int) -> "Constant":
        """For a positive exponent."""
        value = self._value
        if isinstance(value, fmpq) and value.height_bits() * exponent <= 2 * _BITS:
            return _settled(value**exponent)
        return _in_arb(_BITS, lambda ball: _power(ball, exponent), self)

    @_traced
    def maximum(self, other: "Constant") -> "Constant":
        if other.at_most(self):
            return self
        return other if self.at_most(other) else _in_arb(_BITS, arb.max, self, other)

    def _combined(self, operation: Callable[[Any, Any], Any], other: "Constant") -> "Constant":
        if isinstance(self._value, fmpq) and isinstance(other._value, fmpq):
            return _settled(operation(self._value, other._value))
        return _in_arb(_BITS, operation, self, other)

    @_traced
    def apply(self, function: str) -> "Constant":
        value = self._value
        if function == "reciprocal":
            if not (value > 0 or value < 0):
                raise ExpressionError("it divides by zero. Check the divisor.")
            return ONE._combined(operator.truediv, self)
        try:
            return _in_arb(_FUNCTION_BITS, _FORMULAS.get(function) or getattr(arb, function), self)
        except _Undefined:
            raise ExpressionError(
                f"{function}({float(self):g}) is undefined. Check its argument."
            ) from None


ZERO, ONE = Constant.of(0), Constant.of(1)
_FORMULAS: dict[str, Callable[[arb], arb]] = {
    "sigmoid": lambda x: (1 + (x / 2).tanh()) / 2,
    "softplus": lambda x: x.max(arb(0)) + (-abs(x)).exp().log1p(),
}


class _Undefined(ExpressionError):
    pass


def _power(ball: arb, exponent: int) -> arb:
    if not ball.contains(0):
        return ball**exponent
    return arb(0, ball.abs_upper() ** exponent)  # python-flint may give NaN for this power


def _in_arb(bits: int, function: Callable[..., arb], *numbers: Constant) -> Constant:
    before, ctx.prec = ctx.prec, bits  # `workprec` would take as long as the operation
    try:
        ball = function(*[number._ball() for number in numbers])
        if not ball.is_finite():
            raise _Undefined("a constant is undefined. Check its arguments.")
        size = abs(ball)
        if not size < _HUGE and not size <= _LARGEST:
            raise ExpressionError(_TOO_LARGE)
        if size < _TINY and not ball.is_zero():
            return Constant(arb(0, _TINY))
        exact = ball.is_exact() and ball.fmpq().height_bits() <= 2 * _BITS
        return Constant(ball.fmpq() if exact else ball)
    finally:
        ctx.prec = before


def _fraction(point: arb) -> Fraction:
    mantissa, exponent = map(int, point.man_exp())
    # Only a radius can be this small, and a larger radius is still true.
    exponent = max(exponent, -8 * _BITS)
    return Fraction(mantissa << exponent) if exponent >= 0 else Fraction(mantissa, 1 << -exponent)


def _settled(value: fmpq) -> Constant:
    if value.height_bits() <= _MODERATE_BITS:
        return Constant(value)
    if abs(value) > _LARGEST:
        raise ExpressionError(_TOO_LARGE)
    exact = value.q.bit_length() <= _BITS + 1
    return Constant(value) if exact else _in_arb(_BITS, arb, Constant(value))
