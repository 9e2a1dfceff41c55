"""The interval, and the first prover's arithmetic on it, rounded outward in float64.

Each operation takes the extremes of its result over the operands' ends (Moore, Kearfott and Cloud,
Introduction to Interval Analysis, chapter 2), and widens them by `rounding`.
"""

from typing import NamedTuple

from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.arrays import xp
from cegis.arithmetic.constants import Coefficient
from cegis.support.types import Tensor


class Interval(NamedTuple):
    low: Tensor  # a JAX array within a kernel, a NumPy array once it is fetched
    high: Tensor

    @property
    def positive(self) -> bool:
        """Whether the value is at least 0 by its form, whatever rounding did to `low`."""
        return False

    @property
    def middle(self) -> Tensor:
        # XLA would turn a sum of halves into half of a sum, which can overflow.
        return self.low + 0.5 * (self.high - self.low)

    @property
    def radius(self) -> Tensor:
        """Reaches both ends from `middle`."""
        return 0.5 * (self.high - self.low) + rounding.RELATIVE * self.magnitude + rounding.ABSOLUTE

    @property
    def magnitude(self) -> Tensor:
        return xp.maximum(-self.low, self.high)

    @property
    def mignitude(self) -> Tensor:
        """The least absolute value."""
        return xp.maximum(xp.maximum(self.low, -self.high), 0.0)

    def take(self, index: Tensor) -> "Interval":
        return Interval(self.low[index], self.high[index])


def outward(low: Tensor, high: Tensor, relative: float = 0.0, absolute: Tensor = 0.0) -> Interval:
    """Widens computed ends by their rounding. If either is not finite, both become NaN."""
    relative, absolute = relative + rounding.RELATIVE, absolute + rounding.ABSOLUTE
    unknown = 0.0 * (high - low)
    return Interval(
        low - (relative * xp.abs(low) + absolute + unknown),
        high + (relative * xp.abs(high) + absolute + unknown),
    )


def around(middle: Tensor, radius: Tensor) -> Interval:
    radius = radius * (1 + rounding.RELATIVE)
    return outward(middle - radius, middle + radius)


def exactly(value: Tensor) -> Interval:
    return Interval(value, value)


def of(number: Coefficient) -> Interval:
    return Interval(number.value - number.error, number.value + number.error)


def not_negative(x: Interval, where: Tensor = True) -> Interval:
    """Takes back rounding below zero, which would put `sqrt(x**2 + y**2)` out of its domain."""
    return Interval(xp.where(where, xp.maximum(x.low, 0.0), x.low), x.high)


def only(defined: Tensor, x: Interval) -> Interval:
    return Interval(xp.where(defined, x.low, xp.nan), xp.where(defined, x.high, xp.nan))


def negate(x: Interval) -> Interval:
    return Interval(-x.high, -x.low)


def add(a: Interval, b: Interval) -> Interval:
    return not_negative(outward(a.low + b.low, a.high + b.high), (a.low >= 0) & (b.low >= 0))


def multiply(a: Interval, b: Interval) -> Interval:
    p, q, r, s = a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high
    low = xp.minimum(xp.minimum(p, q), xp.minimum(r, s))
    high = xp.maximum(xp.maximum(p, q), xp.maximum(r, s))
    return not_negative(outward(low, high), (a.low >= 0) & (b.low >= 0))


def maximum(a: Interval, b: Interval) -> Interval:
    return Interval(xp.maximum(a.low, b.low), xp.maximum(a.high, b.high))


def branch(gate: Interval, a: Interval, b: Interval) -> Interval:
    """a where `gate <= 0`, and b elsewhere: both, unless the gate has one sign."""

    def chosen(first: Tensor, second: Tensor, either: Tensor) -> Tensor:
        return xp.where(gate.high <= 0, first, xp.where(gate.low > 0, second, either))

    low = chosen(a.low, b.low, xp.minimum(a.low, b.low))
    high = chosen(a.high, b.high, xp.maximum(a.high, b.high))
    return only(gate.low <= gate.high, Interval(low, high))


def floor(x: Interval) -> Interval:
    return Interval(xp.floor(x.low), xp.floor(x.high))


def absolute(x: Interval) -> Interval:
    return Interval(x.mignitude, x.magnitude)


def power(x: Interval, exponent: int) -> Interval:
    base = x if exponent % 2 else absolute(x)
    return not_negative(outward(base.low**exponent, base.high**exponent), base.low >= 0)


def intersect(sure: Interval, other: Interval) -> Interval:
    """Two bounds of one value. Only `sure` decides whether that value is defined."""
    return Interval(
        xp.where(other.low > sure.low, other.low, sure.low),
        xp.where(other.high < sure.high, other.high, sure.high),
    )


def stack(rows: list[Interval]) -> Interval:
    return Interval(xp.stack([row.low for row in rows]), xp.stack([row.high for row in rows]))


def rows(x: Interval) -> list[Interval]:
    return [x.take(index) for index in range(len(x.low))]


def apply_matrix(matrix: Tensor, x: Tensor) -> Tensor:
    """`matrix @ x` over the first axis of x."""
    if matrix.shape[1] <= 4:  # a product this thin is quicker fused with its neighbours
        shape = (-1,) + (1,) * (x.ndim - 1)
        terms = [column.reshape(shape) * row for column, row in zip(matrix.T, x, strict=True)]
        return sum(terms[1:], terms[0])
    return (matrix @ x.reshape(len(x), -1)).reshape(len(matrix), *x.shape[1:])


def magnitudes(matrix: Tensor) -> Tensor:
    """At least |matrix|, and so large that its rounding covers a subnormal entry read as zero."""
    return xp.abs(matrix) + rounding.ABSOLUTE / rounding.RELATIVE


def affine(matrix: Tensor, x: Interval, offset: Tensor = 0.0) -> Interval:
    slack = rounding.summation(matrix.shape[1] + 1)
    radius = apply_matrix(magnitudes(matrix), x.radius + slack * x.magnitude)
    return around(apply_matrix(matrix, x.middle) + offset, radius + slack * xp.abs(offset))
