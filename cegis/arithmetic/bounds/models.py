"""The operations of the closed loop on Taylor models."""

from collections.abc import Sequence

import jax
from jax import Array

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import taylor
from cegis.arithmetic.bounds.algebra import Bounds
from cegis.arithmetic.bounds.arrays import held, xp
from cegis.arithmetic.bounds.domains import Cube
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.network import through_network
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.arithmetic.bounds.rules import RULES, Rule, parabola, ramp, root_rule
from cegis.arithmetic.bounds.taylor import Taylor
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.network import Network


class Models(Bounds[Taylor]):
    def __init__(self, domain: Cube | None = None) -> None:
        self.domain = domain or Cube()

    def range(self, a: Taylor) -> Interval:
        return held(self.domain.range(a))

    def constant(self, like: Taylor, number: Coefficient) -> Taylor:
        return taylor.flat(like, Ranges().constant(like.range, number))

    def negate(self, a: Taylor) -> Taylor:
        return taylor.negated(a)

    def add(self, a: Taylor, b: Taylor) -> Taylor:
        return taylor.combined(a, 1.0, b, 1.0, iv.add(a.range, b.range))

    def shift(self, a: Taylor, number: Coefficient) -> Taylor:
        value, error = number
        size, range = a.size + abs(value) + error, iv.add(a.range, iv.of(number))
        return taylor.settled(
            a.centre + value, a.linear, a.quadratic, a.remainder + error, size, range
        )

    def scale(self, a: Taylor, number: Coefficient) -> Taylor:
        value, error = number
        if isinstance(value, float) and not 1e-8 < abs(value) < 1e8:
            # XLA would multiply such constants together first, and the product may underflow.
            value = held((value, a.centre))[0]
        return taylor.settled(
            value * a.centre,
            value * a.linear,
            value * a.quadratic,
            abs(value) * a.remainder + error * a.size,
            (abs(value) + error) * a.size,
            iv.multiply(a.range, iv.of(number)),
        )

    def multiply(self, a: Taylor, b: Taylor) -> Taylor:
        return taylor.product(a, b, iv.multiply(a.range, b.range), self.domain.reaches)

    def maximum(self, a: Taylor, b: Taylor) -> Taylor:
        """b + max(a - b, 0), with the ramp between two parallel lines."""
        slope, gap = ramp(self.range(self.add(a, self.negate(b))))
        range = iv.maximum(self.range(a), self.range(b))
        # 1 - slope is rounded, but only relative to itself.
        blend = taylor.combined(a, slope, b, 1 - slope, range)
        return _or_flat(self.shift(blend, Coefficient(0.5 * gap, 0.5 * gap)), range)

    def absolute(self, a: Taylor) -> Taylor:
        return _or_flat(self.maximum(a, self.negate(a)), iv.absolute(self.range(a)))

    def branch(self, gate: Taylor, a: Taylor, b: Taylor) -> Taylor:
        """Where the gate has both signs, either value is within half their distance of the mean."""
        side = self.range(gate)
        range = iv.branch(side, self.range(a), self.range(b))
        stray = 0.5 * self.range(self.add(a, self.negate(b))).magnitude
        mean = self.shift(taylor.combined(a, 0.5, b, 0.5, range), Coefficient(0.0, stray))

        def chosen(first: Array, second: Array, either: Array) -> Array:
            return xp.where(side.high <= 0, first, xp.where(side.low > 0, second, either))

        return jax.tree.map(chosen, a, b, _or_flat(mean, range))._replace(range=range)

    def floor(self, a: Taylor) -> Taylor:
        return taylor.flat(a, iv.floor(self.range(a)))

    def power(self, a: Taylor, exponent: int) -> Taylor:
        half = a if exponent < 4 else self.power(a, exponent // 2)
        result = self.multiply(half, half)
        result = self.multiply(result, a) if exponent % 2 else result
        return _or_flat(result, iv.power(self.range(a), exponent))

    def root(self, a: Taylor, exponent: float) -> Taylor:
        return self._composed(root_rule(exponent), a)

    def function(self, a: Taylor, name: str) -> Taylor:
        return self._composed(RULES[name], a)

    def _composed(self, rule: Rule, a: Taylor) -> Taylor:
        x = self.range(a)
        fit = parabola(Ranges(), rule, x.middle, x.radius)
        deviation = self.shift(a, Coefficient(-x.middle))
        # The shift's rounding is in the remainder now; a stale size would be squared.
        size = xp.abs(deviation.centre) + deviation.linear_reach + deviation.curved_reach
        deviation = deviation._replace(size=size)
        square = self.multiply(deviation, deviation)
        blend = taylor.combined(deviation, fit.slope, square, fit.curve, x)
        return _or_flat(self.shift(blend, Coefficient(fit.value, fit.error)), rule.enclose(x))

    def network(self, network: Network, x: Sequence[Taylor]) -> list[Taylor]:
        return through_network(network, x)


def _or_flat(model: Taylor, range: Interval) -> Taylor:
    """On a wide cell, or at the edge of a domain, the plain interval is the better model."""
    useful, range = held((model.remainder < range.radius, range))
    chosen = jax.tree.map(lambda a, b: xp.where(useful, a, b), model, taylor.flat(model, range))
    return chosen._replace(range=range)
