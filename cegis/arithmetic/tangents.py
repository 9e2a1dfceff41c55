"""Forward differentiation on top of any algebra.

On bounds, a kink gets both one-sided slopes, and so the slope of any chord. Across a jump there is
no such slope, and the result is undefined.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.functions import FUNCTIONS
from cegis.arithmetic.network import Network

_ZERO = Coefficient(0.0)


class Sloped(NamedTuple, Generic[Value]):
    value: Value
    slopes: dict[int, Value]  # by direction; one that it does not depend on is left out


class Tangents(Algebra[Sloped[Value]]):
    def __init__(self, base: Algebra[Value], level: Callable[[Value], Value]) -> None:
        """`level(a)` is 0 if a has one value, and else undefined."""
        self.base, self._level = base, level

    def _chained(self, a: Sloped, value: Value, factor: Callable[[], Value]) -> Sloped:
        slope = factor() if a.slopes else value
        return Sloped(value, {k: self.base.multiply(slope, s) for k, s in a.slopes.items()})

    def constant(self, like: Sloped, number: Coefficient) -> Sloped:
        return Sloped(self.base.constant(like.value, number), {})

    def negate(self, a: Sloped) -> Sloped:
        negate = self.base.negate
        return Sloped(negate(a.value), {k: negate(slope) for k, slope in a.slopes.items()})

    def scale(self, a: Sloped, number: Coefficient) -> Sloped:
        scale = self.base.scale
        return Sloped(scale(a.value, number), {k: scale(s, number) for k, s in a.slopes.items()})

    def add(self, a: Sloped, b: Sloped) -> Sloped:
        both = {k: self.base.add(a.slopes[k], b.slopes[k]) for k in a.slopes if k in b.slopes}
        return Sloped(self.base.add(a.value, b.value), a.slopes | b.slopes | both)

    def multiply(self, a: Sloped, b: Sloped) -> Sloped:
        base = self.base
        first = {k: base.multiply(b.value, slope) for k, slope in a.slopes.items()}
        second = {k: base.multiply(a.value, slope) for k, slope in b.slopes.items()}
        both = {k: base.add(first[k], second[k]) for k in first if k in second}
        return Sloped(base.multiply(a.value, b.value), first | second | both)

    def _chosen(self, gate: Value, a: Sloped, b: Sloped) -> dict[int, Value]:
        zero, keys = self.base.constant(gate, _ZERO), sorted(a.slopes | b.slopes)
        return {
            k: self.base.branch(gate, a.slopes.get(k, zero), b.slopes.get(k, zero)) for k in keys
        }

    def maximum(self, a: Sloped, b: Sloped) -> Sloped:
        base = self.base
        gate = base.add(b.value, base.negate(a.value))
        return Sloped(base.maximum(a.value, b.value), self._chosen(gate, a, b))

    def absolute(self, a: Sloped) -> Sloped:
        return Sloped(self.base.absolute(a.value), self._chosen(a.value, self.negate(a), a))

    def branch(self, gate: Sloped, a: Sloped, b: Sloped) -> Sloped:
        base = self.base
        chosen = Sloped(base.branch(gate.value, a.value, b.value), self._chosen(gate.value, a, b))
        sides = (base.constant(gate.value, Coefficient(side)) for side in (0.0, 1.0))
        jump = self._level(base.branch(gate.value, *sides))
        return Sloped(
            chosen.value, self.add(chosen, Sloped(jump, dict.fromkeys(gate.slopes, jump))).slopes
        )

    def floor(self, a: Sloped) -> Sloped:
        value = self.base.floor(a.value)
        return Sloped(value, dict.fromkeys(a.slopes, self._level(value)))

    def power(self, a: Sloped, exponent: int) -> Sloped:
        base = self.base

        def slope() -> Value:
            lower = a.value if exponent == 2 else base.power(a.value, exponent - 1)
            return base.scale(lower, Coefficient(float(exponent)))

        return self._chained(a, base.power(a.value, exponent), slope)

    def root(self, a: Sloped, exponent: float) -> Sloped:
        base, factor = self.base, Coefficient(exponent, math.ulp(exponent))
        value = base.root(a.value, exponent)
        return self._chained(a, value, lambda: base.scale(base.root(a.value, exponent - 1), factor))

    def function(self, a: Sloped, name: str) -> Sloped:
        value = self.base.function(a.value, name)
        return self._chained(a, value, lambda: FUNCTIONS[name].slope(self.base, a.value, value))

    def network(self, network: Network, x: Sequence[Sloped]) -> Sequence[Sloped]:
        raise NotImplementedError("the slopes of a network need an algebra of vectors")
