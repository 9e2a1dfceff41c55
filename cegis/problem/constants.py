"""Constants in exact arithmetic: `0.1` is one tenth and `pi` is enclosed, not rounded."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from flint import arb, ctx, fmpq

from cegis import limits

_LARGEST = 10**limits.MAGNITUDE_EXPONENT
_BITS = 1400  # longer fractions are rounded outward, so that nested powers stay cheap
_TOO_LARGE = f"a constant is beyond 1e{limits.MAGNITUDE_EXPONENT}. Rescale the problem."


class ExpressionError(ValueError):
    """What is wrong with an expression, and the remedy; the caller adds the place."""


class Coefficient(NamedTuple):
    """A real number between `value - error` and `value + error`, as floats compute them."""

    value: Any
    error: Any = 0.0


@dataclass(frozen=True)
class Constant:
    """A real number between two fractions, which are equal when it is known exactly."""

    low: Fraction
    high: Fraction

    @staticmethod
    def of(value: int | float | Fraction) -> "Constant":
        return Constant(Fraction(value), Fraction(value))

    @staticmethod
    def from_digits(text: str) -> "Constant":
        mantissa, _, exponent = text.lower().partition("e")
        if len(text) > limits.NUMBER_DIGITS or abs(int(exponent or 0)) > 400:
            raise ExpressionError(
                f"the number {text[:30]} is too long, large or small: the limits are "
                f"{limits.NUMBER_DIGITS} digits and 1e{limits.MAGNITUDE_EXPONENT}. Rescale it."
            )
        return _between(Fraction(mantissa) * Fraction(10) ** int(exponent or 0))

    @staticmethod
    def pi() -> "Constant":
        return Constant.of(0)._through(lambda _: arb.pi(), "pi")

    @property
    def exact(self) -> Fraction | None:
        return self.low if self.low == self.high else None

    @property
    def sharp(self) -> bool:
        """Known far more closely than a float can tell."""
        return (self.high - self.low) * 10**30 <= abs(self.low)

    def __float__(self) -> float:
        return float((self.low + self.high) / 2)

    def below(self) -> float:
        value = float(self.low)
        return value if value <= self.low else math.nextafter(value, -math.inf)

    def above(self) -> float:
        return 0.0 - (-self).below()

    def coefficient(self) -> Coefficient:
        value = float(self)
        distance = max(self.above() - value, value - self.below())
        # XLA reads subnormal numbers as zero.
        exact = distance == 0 and not 0 < abs(value) < 1e-300
        return Coefficient(value, 0.0 if exact else max(2 * distance, 1e-300))

    def __neg__(self) -> "Constant":
        return Constant(-self.high, -self.low)

    def __add__(self, other: "Constant") -> "Constant":
        return _between(self.low + other.low, self.high + other.high)

    def __mul__(self, other: "Constant") -> "Constant":
        return _between(*(a * b for a in {self.low, self.high} for b in {other.low, other.high}))

    def apply(self, function: str) -> "Constant":
        if function == "reciprocal":
            if self.low <= 0 <= self.high:
                raise ExpressionError("it divides by zero. Check the divisor.")
            return _between(1 / self.low, 1 / self.high)
        return self._through(lambda ball: getattr(ball, function)(), function)

    def _through(self, function: Callable[[arb], arb], name: str) -> "Constant":
        with ctx.workprec(160):
            low, high = (arb(fmpq(*end.as_integer_ratio())) for end in (self.low, self.high))
            ball = function(low.union(high))
            if not ball.is_finite():
                raise ExpressionError(f"{name}({float(self):g}) is undefined. Check its argument.")
            if not abs(ball) < _LARGEST:
                raise ExpressionError(_TOO_LARGE)
            middle, radius = ball.mid(), ball.rad()
            if 0 < abs(middle) < arb(2) ** -_BITS:
                middle, radius = arb(0), (radius + arb(2) ** -_BITS).upper()
        return _between(*(_fraction(middle) + sign * _fraction(radius) for sign in (-1, 1)))


def _fraction(point: arb) -> Fraction:
    mantissa, exponent = point.man_exp()
    # Only a radius can be this small, and a larger radius is still true.
    return int(mantissa) * Fraction(2) ** max(int(exponent), -4 * _BITS)


def _between(*values: Fraction) -> Constant:
    low, high = min(values), max(values)
    if max(-low, high) > _LARGEST:
        raise ExpressionError(_TOO_LARGE)
    if max(low.denominator, high.denominator).bit_length() > _BITS + 1:
        unit = 2**_BITS
        low, high = Fraction(math.floor(low * unit), unit), Fraction(math.ceil(high * unit), unit)
    return Constant(low, high)
