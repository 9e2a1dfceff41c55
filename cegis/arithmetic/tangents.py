"""Forward differentiation on top of any algebra.

On bounds, a kink gets both one-sided slopes, and so the slope of any chord. Across a jump there is
no such slope, and the result is undefined.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

from cegis.arithmetic.algebra import Algebra, Carry, Row, Value
from cegis.arithmetic.bounds.arrays import holds_jax
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.functions import FUNCTIONS
from cegis.arithmetic.vectors import Vectors
from cegis.support.types import Tensor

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


class VectorTangents(Tangents[Value], Vectors[Sloped[Value]]):
    """For an algebra of intervals, with networks and compiled loops, in `count` directions."""

    base: Vectors[Value]

    def __init__(self, base: Vectors[Value], level: Callable[[Value], Value], count: int) -> None:
        super().__init__(base, level)
        self._count = count

    def _dense(self, carry: Carry) -> Carry:
        """A compiled loop carries the same slopes in every turn."""
        if not holds_jax(carry):
            return carry
        from jax import tree

        def filled(a: Sloped) -> Sloped:
            zeros = dict.fromkeys(range(self._count), self.base.constant(a.value, _ZERO))
            return Sloped(a.value, zeros | a.slopes)

        return tree.map(filled, carry, is_leaf=lambda a: isinstance(a, Sloped))

    def fold(self, body: Callable[[Carry, Row], Carry], start: Carry, rows: Sequence[Row]) -> Carry:
        return self.base.fold(lambda a, row: self._dense(body(a, row)), self._dense(start), rows)

    def function(self, a: Sloped, name: str) -> Sloped:
        if name != "relu":
            return super().function(a, name)
        zero, one = (self.base.constant(a.value, Coefficient(slope)) for slope in (0.0, 1.0))
        value = self.base.function(a.value, name)
        # Where the argument may be 0, the branch holds both slopes.
        return self._chained(a, value, lambda: self.base.branch(a.value, zero, one))

    def joined(self, rows: Sequence[Sloped]) -> Sloped:
        base, zero = self.base, self.base.constant(rows[0].value, _ZERO)
        keys = sorted({k for a in rows for k in a.slopes})
        slopes = {k: base.joined([a.slopes.get(k, zero) for a in rows]) for k in keys}
        return Sloped(base.joined([a.value for a in rows]), slopes)

    def entry(self, vector: Sloped, index: int | slice) -> Sloped:
        slopes = {k: self.base.entry(slope, index) for k, slope in vector.slopes.items()}
        return Sloped(self.base.entry(vector.value, index), slopes)

    def affine(self, weight: Tensor, x: Sloped, bias: Tensor | None) -> Sloped:
        slopes = {k: self.base.affine(weight, slope, None) for k, slope in x.slopes.items()}
        return Sloped(self.base.affine(weight, x.value, bias), slopes)
