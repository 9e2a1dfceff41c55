"""Interval arithmetic in single or double precision: for the filter, and for a flow's errors.

It is written against a module `xp`, NumPy or JAX, and rounds as little as it can: the filter
must pass inputs that are within a few roundings of unsafe ones.
With u the unit roundoff, a computed end is within k u of the true one, relatively; moving it
outward by (k + 3) u also covers the rounding of that move. NaN in either end means unknown.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cegis.arithmetic.algebra import Carry, Row
from cegis.arithmetic.bounds.arrays import holds_jax
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.functions import FUNCTIONS
from cegis.arithmetic.loops import looped, stepped
from cegis.arithmetic.vectors import Vectors
from cegis.support.types import ArrayModule, Tensor

FUNCTION_ULPS = 32  # assumed of libm's and XLA's functions, in u
# The rounded exponent p of a root adds |p log x| u, and p log x is the log of a finite number.
_ROOT_ULPS = FUNCTION_ULPS + 750


class Precision(NamedTuple):
    unit: float  # the unit roundoff
    tiny: float  # above all that underflows, or is flushed to zero


DOUBLE, SINGLE = Precision(2.0**-53, 1e-300), Precision(2.0**-24, 1e-36)


class _NotNegative(Interval):
    @property
    def positive(self) -> bool:
        return True


def _between(low: Tensor, high: Tensor, positive: bool) -> Interval:
    return _NotNegative(low, high) if positive else Interval(low, high)


def _is_known(number: Coefficient) -> bool:
    """Within a compiled loop, a coefficient may be a variable."""
    return isinstance(number.value, float)


class Intervals(Vectors[Interval]):
    def __init__(self, xp: ArrayModule, precision: Precision) -> None:
        self.xp, self.precision = xp, precision

    def outward(
        self, low: Tensor, high: Tensor, ulps: float = 1, floor: float = 0.0, positive: bool = False
    ) -> Interval:
        relative = (ulps + 3) * self.precision.unit
        absolute = self.precision.tiny + floor * relative
        return _between(
            low - (relative * abs(low) + absolute),
            high + (relative * abs(high) + absolute),
            positive,
        )

    def given(self, value: Tensor) -> Interval:
        """An argument, which may have been rounded or flushed to zero on its way here."""
        room = 4 * self.precision.unit * abs(value) + self.precision.tiny
        return Interval(value - room, value + room)

    def constant(self, like: Interval, number: Coefficient) -> Interval:
        low, high = (self.xp.full_like(like.low, end) for end in self._ends(number))
        return _between(low, high, _is_known(number) and number.value >= number.error)

    def _ends(self, number: Coefficient) -> tuple[Tensor, Tensor]:
        value, error = number
        room = error + 4 * self.precision.unit * abs(value)
        room += self.precision.tiny * (value != 0)
        return value - room, value + room

    def negate(self, a: Interval) -> Interval:
        return Interval(-a.high, -a.low)

    def add(self, a: Interval, b: Interval) -> Interval:
        return self.outward(a.low + b.low, a.high + b.high, positive=a.positive and b.positive)

    def multiply(self, a: Interval, b: Interval) -> Interval:
        xp, (p, q, r, s) = self.xp, (x * y for x in (a.low, a.high) for y in (b.low, b.high))
        low = xp.minimum(xp.minimum(p, q), xp.minimum(r, s))
        high = xp.maximum(xp.maximum(p, q), xp.maximum(r, s))
        return self.outward(low, high, positive=a.positive and b.positive)

    def scale(self, a: Interval, number: Coefficient) -> Interval:
        value, error = number
        if not (_is_known(number) and abs(value) > max(2 * error, self.precision.tiny)):
            return super().scale(a, number)
        low, high = (a.low, a.high) if value > 0 else (a.high, a.low)
        # The factor's own error, its rounding to this precision, and the product's.
        ulps = 2 * error / abs(value) / self.precision.unit + 2
        return self.outward(value * low, value * high, ulps, positive=a.positive and value > 0)

    def maximum(self, a: Interval, b: Interval) -> Interval:
        low, high = self.xp.maximum(a.low, b.low), self.xp.maximum(a.high, b.high)
        return _between(low, high, a.positive or b.positive)

    def absolute(self, a: Interval) -> Interval:
        xp = self.xp
        return _between(
            xp.maximum(xp.maximum(a.low, -a.high), 0.0), xp.maximum(-a.low, a.high), True
        )

    def branch(self, gate: Interval, a: Interval, b: Interval) -> Interval:
        xp = self.xp

        def chosen(first: Tensor, second: Tensor, either: Tensor) -> Tensor:
            value = xp.where(gate.high <= 0, first, xp.where(gate.low > 0, second, either))
            return xp.where(gate.low <= gate.high, value, math.nan)

        low = chosen(a.low, b.low, xp.minimum(a.low, b.low))
        return _between(
            low, chosen(a.high, b.high, xp.maximum(a.high, b.high)), a.positive and b.positive
        )

    def floor(self, a: Interval) -> Interval:
        return _between(self.xp.floor(self._low(a)), self.xp.floor(a.high), a.positive)

    def level(self, a: Interval) -> Interval:
        """0 if `a` is one whole number, give or take its rounding, and else unknown."""
        zero = self.xp.where(a.high - a.low < 0.5, 0.0, math.nan)
        return Interval(zero, zero)

    def both(self, a: Interval, b: Interval) -> Interval:
        """One operand that is certainly false settles it. An unknown one has both signs."""
        a, b = (self._signed(x) for x in (a, b))
        return self.maximum(a, b)

    def either(self, a: Interval, b: Interval) -> Interval:
        return self.negate(self.both(self.negate(a), self.negate(b)))

    def _signed(self, a: Interval) -> Interval:
        known = a.low <= a.high
        return Interval(self.xp.where(known, a.low, -1.0), self.xp.where(known, a.high, 1.0))

    def power(self, a: Interval, exponent: int) -> Interval:
        base = a if exponent % 2 else self.absolute(a)
        return self.outward(base.low**exponent, base.high**exponent, exponent, 0.0, base.positive)

    def root(self, a: Interval, exponent: float) -> Interval:
        """Also for a negative exponent, which the slope of a root may have."""
        ends = [end**exponent for end in (self._low(a), a.high)]
        low, high = ends if exponent > 0 else ends[::-1]
        return self.outward(low, high, _ROOT_ULPS, positive=True)

    def _low(self, a: Interval) -> Tensor:
        return self.xp.maximum(a.low, 0.0) if a.positive else a.low

    def function(self, a: Interval, name: str) -> Interval:
        xp = self.xp
        if name == "relu":
            return _between(xp.maximum(a.low, 0.0), xp.maximum(a.high, 0.0), True)
        function = FUNCTIONS[name]
        floor = float(function.absolute_error or function.gentle)  # the C file's tanh uses exp
        if function.shape == "reciprocal":
            defined = (a.low > 0) | (a.high < 0)
            return self.outward(xp.where(defined, 1 / a.high, math.nan), 1 / a.low, 2)
        if function.shape == "wave":
            # |f'| is at most sqrt(1 - f^2) at the middle, and grows by no more than the distance.
            middle, radius = self.ball(a)
            value = function.value(xp, middle)
            slope = xp.sqrt(1 + 4 * FUNCTION_ULPS * self.precision.unit - value * value)
            reach = radius * xp.minimum(slope + 0.5 * radius, 1.0)
            low, high = xp.maximum(value - reach, -1.0), xp.minimum(value + reach, 1.0)
            return self.outward(low, high, FUNCTION_ULPS + 8, floor)
        first = self._low(a) if function.domain == "not negative" else a.low
        low, high = function.value(xp, first), function.value(xp, a.high)
        if function.domain == "positive":
            low = xp.where(a.low > 0, low, math.nan)
        if function.shape == "valley":
            place, bottom = function.trough
            dips = (a.low <= place + 1e-3) & (a.high >= place - 1e-3)
            low, high = xp.where(dips, bottom, xp.minimum(low, high)), xp.maximum(low, high)
        if function.shape == "tangent":  # across a pole, the upper end is the lower one
            low = xp.where((a.high - a.low < 1.5) & (low - high < 1e-3 * abs(low)), low, math.nan)
        return self.outward(low, high, FUNCTION_ULPS, floor, function.never_negative)

    def fold(self, body: Callable[[Carry, Row], Carry], start: Carry, rows: Sequence[Row]) -> Carry:
        return looped(lambda carry, row: _plain(body(carry, row)), _plain(start), rows)

    def substeps(
        self, advance: Callable[[Carry, int], Carry], start: Carry, count: int
    ) -> list[Carry]:
        return stepped(lambda carry: _plain(advance(carry, count)), _plain(start), count)

    def ball(self, a: Interval) -> tuple[Tensor, Tensor]:
        """A middle, and a radius that reaches both ends from it."""
        middle = 0.5 * a.low + 0.5 * a.high
        radius = self.xp.maximum(a.high - middle, middle - a.low)
        return middle, (1 + 4 * self.precision.unit) * radius + self.precision.tiny

    def affine(self, weight: np.ndarray, x: Interval, bias: np.ndarray | None) -> Interval:
        """n products and a bias, summed in any order from rounded weights, err by (n + 2) u of
        the sum of magnitudes. The radius is such a sum itself."""
        slack, (middle, radius) = (weight.shape[1] + 4) * self.precision.unit, self.ball(x)
        sizes = (1 + 2 * slack) * np.abs(weight) + self.precision.tiny / self.precision.unit
        middle, radius = weight @ middle, sizes @ (radius + slack * abs(middle))
        if bias is not None:
            middle, radius = middle + bias[:, None], radius + slack * np.abs(bias)[:, None]
        radius = radius + weight.shape[1] * self.precision.tiny
        return self.outward(middle - radius, middle + radius)

    def entry(self, vector: Interval, index: int | slice) -> Interval:
        return vector.take(index)

    def joined(self, rows: Sequence[Interval]) -> Interval:
        return Interval(self.xp.stack([a.low for a in rows]), self.xp.stack([a.high for a in rows]))

    def largest(self, values: Sequence[Interval]) -> Interval:
        whole = self.stack(values)
        return Interval(self.highest(whole.low), self.highest(whole.high))

    def highest(self, vector: Tensor) -> Tensor:
        """Its largest entry, or NaN if it has one. XLA's reductions may drop NaN."""
        unknown = self.xp.where(vector <= math.inf, 0.0, 1.0).max(0)
        return self.xp.where(unknown > 0, math.nan, vector.max(0))


def _plain(carry: Carry) -> Carry:
    """A compiled loop carries one type, whatever is known of the signs in each turn."""
    if not holds_jax(carry):
        return carry
    from jax import tree

    return tree.map(lambda a: Interval(*a), carry, is_leaf=lambda a: isinstance(a, Interval))
