"""The closed loop on plain intervals: for sets, for reachability and for single points."""

from collections.abc import Sequence

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.algebra import Bounds
from cegis.arithmetic.bounds.arrays import held, xp
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.rules import RULES, activation_range, raised, root_rule
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.network import Network
from cegis.arithmetic.vectors import Vectors
from cegis.support.types import Tensor

_GENTLE = {"tanh", "relu", "sigmoid", "softplus", "elu"}


class Ranges(Bounds[Interval], Vectors[Interval]):
    def range(self, a: Interval) -> Interval:
        return a

    def constant(self, like: Interval, number: Coefficient) -> Interval:
        low, high = iv.of(number)
        return Interval(xp.full_like(like.low, low), xp.full_like(like.low, high))

    def negate(self, a: Interval) -> Interval:
        return iv.negate(a)

    def add(self, a: Interval, b: Interval) -> Interval:
        return iv.add(a, b)

    def shift(self, a: Interval, number: Coefficient) -> Interval:
        return iv.add(a, iv.of(number))

    def multiply(self, a: Interval, b: Interval) -> Interval:
        return iv.multiply(a, b)

    def maximum(self, a: Interval, b: Interval) -> Interval:
        return iv.maximum(a, b)

    def absolute(self, a: Interval) -> Interval:
        return iv.absolute(a)

    def power(self, a: Interval, exponent: int) -> Interval:
        return iv.power(a, exponent)

    def root(self, a: Interval, exponent: float) -> Interval:
        return root_rule(exponent).enclose(a) if exponent > 0 else raised(a, exponent)

    def function(self, a: Interval, name: str) -> Interval:
        return activation_range(name, a)

    def branch(self, gate: Interval, a: Interval, b: Interval) -> Interval:
        return iv.branch(gate, a, b)

    def floor(self, a: Interval) -> Interval:
        return iv.floor(a)

    def both(self, a: Interval, b: Interval) -> Interval:
        # A margin that is unknown could have either sign; the other operand may still decide.
        a, b = (
            Interval(xp.nan_to_num(x.low, nan=-xp.inf), xp.nan_to_num(x.high, nan=xp.inf))
            for x in (a, b)
        )
        return iv.maximum(a, b)

    def either(self, a: Interval, b: Interval) -> Interval:
        return iv.negate(self.both(iv.negate(a), iv.negate(b)))

    def joined(self, rows: Sequence[Interval]) -> Interval:
        return iv.stack(list(rows))

    def entry(self, vector: Interval, index: int | slice) -> Interval:
        return vector.take(index)

    def affine(self, weight: Tensor, x: Interval, bias: Tensor | None) -> Interval:
        return iv.affine(weight, x, 0.0 if bias is None else bias[:, None])


class Points(Ranges):
    """Sound on any interval, but made for those as narrow as rounding: one evaluation each."""

    def function(self, a: Interval, name: str) -> Interval:
        if name not in ("sin", "cos"):
            return super().function(a, name)
        return iv.around(held(RULES[name].value(a.middle)), a.radius + 2 * rounding.FUNCTION)

    def network(self, network: Network, x: Sequence[Interval]) -> Sequence[Interval]:
        """With no slope above 1 and no value above |z| + 1, the error is at most
        `gain * radius + slack * (gain * magnitude + base)`, with gain the product of all |W|."""
        if not set(map(network.activation_before, range(1, len(network.layers)))) <= _GENTLE:
            return super().network(network, x)
        box = iv.stack(list(x))
        gain, base, slack = xp.eye(len(x)), xp.zeros(len(x)), 0.0
        largest = xp.zeros(())
        for weight, bias in network.layers:
            gain = iv.magnitudes(weight) @ gain + rounding.ABSOLUTE / rounding.RELATIVE
            base = iv.magnitudes(weight) @ (base + 1) + xp.abs(bias)
            largest = xp.maximum(largest, gain.sum() + base.sum())
            slack += 2 * (rounding.summation(weight.shape[1] + 1) + 2 * rounding.FUNCTION)
        error = iv.apply_matrix(gain, box.radius + slack * box.magnitude) + slack * base[:, None]
        value, error = held((network(xp, box.middle), error))
        # Below these sizes no layer has overflowed on the way.
        moderate = (largest < 1e100) & (box.magnitude.sum(0) < 1e100)
        return iv.rows(iv.only(moderate, iv.around(value, error)))
