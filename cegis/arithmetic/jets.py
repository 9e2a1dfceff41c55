"""Taylor series in time, with an interval for each coefficient. None stands for exactly 0.

Where a kink may be met, the slope has both one-sided values, and nothing higher is known.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from cegis.arithmetic.algebra import Algebra
from cegis.arithmetic.constants import Coefficient, Constant
from cegis.arithmetic.functions import FUNCTIONS
from cegis.arithmetic.intervals import Interval, Intervals

Jet = list[Interval | None]  # the first is never None
_ZERO = Coefficient(0.0)


class Jets(Algebra[Jet]):
    def __init__(self, intervals: Intervals) -> None:
        self.intervals = intervals

    def term(self, a: Jet, order: int) -> Interval:
        assert a[0] is not None
        return a[order] or self.intervals.constant(a[0], _ZERO)

    def integral(self, start: Interval, rate: Jet) -> Jet:
        parts = enumerate(rate, 1)
        return [start, *(x and self.intervals.scale(x, _ratio(1, k)) for k, x in parts)]

    def _sum(self, terms: Sequence[Interval | None]) -> Interval | None:
        present = [term for term in terms if term]
        return reduce(self.intervals.add, present) if present else None

    def constant(self, like: Jet, number: Coefficient) -> Jet:
        return [self.intervals.constant(self.term(like, 0), number), *[None] * (len(like) - 1)]

    def negate(self, a: Jet) -> Jet:
        return [x and self.intervals.negate(x) for x in a]

    def scale(self, a: Jet, number: Coefficient) -> Jet:
        return [x and self.intervals.scale(x, number) for x in a]

    def add(self, a: Jet, b: Jet) -> Jet:
        return [self._sum(pair) for pair in zip(a, b, strict=True)]

    def multiply(self, a: Jet, b: Jet) -> Jet:
        pairs = ([(a[j], b[k - j]) for j in range(k + 1)] for k in range(len(a)))
        return [
            self._sum([x and y and self.intervals.multiply(x, y) for x, y in row]) for row in pairs
        ]

    def _chained(self, a: Jet, value: Interval, slope: Callable[[Jet], Jet]) -> Jet:
        """y' = f'(a) a', where f' is needed to one order less."""
        if not any(a[1:]):
            return [value, *a[1:]]
        rate = [
            x and self.intervals.scale(x, Coefficient(float(k))) for k, x in enumerate(a[1:], 1)
        ]
        return self.integral(value, self.multiply(slope(a[:-1]), rate))

    def power(self, a: Jet, exponent: int) -> Jet:
        def slope(x: Jet) -> Jet:
            lower = x if exponent == 2 else self.power(x, exponent - 1)
            return self.scale(lower, Coefficient(float(exponent)))

        return self._chained(a, self.intervals.power(self.term(a, 0), exponent), slope)

    def root(self, a: Jet, exponent: float) -> Jet:
        factor = Coefficient(exponent, 2.0**-46 * (1 + abs(exponent)))
        value = self.intervals.root(self.term(a, 0), exponent)
        return self._chained(a, value, lambda x: self.scale(self.root(x, exponent - 1), factor))

    def function(self, a: Jet, name: str) -> Jet:
        def slope(x: Jet) -> Jet:
            needs_value = name not in ("sin", "cos", "log", "atan", "asin", "softplus")
            return FUNCTIONS[name].slope(self, x, self.function(x, name) if needs_value else x)

        return self._chained(a, self.intervals.function(self.term(a, 0), name), slope)

    def maximum(self, a: Jet, b: Jet) -> Jet:
        intervals, first, second = self.intervals, self.term(a, 0), self.term(b, 0)
        gate, result = intervals.add(second, intervals.negate(first)), list[Interval | None]()
        unknown = (
            np.where((gate.high < 0) | (gate.low > 0), 0.0, math.nan) if any(a[1:] + b[1:]) else 0
        )
        for k in range(1, len(a)):
            x = intervals.branch(gate, self.term(a, k), self.term(b, k))
            result.append(Interval(x.low + unknown, x.high + unknown) if k > 1 else x)
        return [intervals.maximum(first, second), *(result if any(a[1:] + b[1:]) else a[1:])]

    def absolute(self, a: Jet) -> Jet:
        return [self.intervals.absolute(self.term(a, 0)), *self.maximum(a, self.negate(a))[1:]]

    def branch(self, gate: Jet, a: Jet, b: Jet) -> Jet:
        """For a gate that is constant in time, as one of the inputs is."""
        assert not any(gate[1:])
        pairs = enumerate(zip(a, b, strict=True))
        side = self.term(gate, 0)
        return [
            (x or y) and self.intervals.branch(side, self.term(a, k), self.term(b, k))
            for k, (x, y) in pairs
        ]

    def floor(self, a: Jet) -> Jet:
        assert not any(a[1:])
        return [self.intervals.floor(self.term(a, 0)), *a[1:]]


def _ratio(top: int, bottom: int) -> Coefficient:
    return (Constant.of(top) * Constant.of(bottom).apply("reciprocal")).coefficient()
