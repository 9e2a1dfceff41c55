"""Interval Jacobians in forward mode, and a bound on their spectral norm.

At a kink the bound holds every one-sided slope, so it bounds the slope of any chord in the box.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds.algebra import Bounds, hull, possible_pieces
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.arithmetic.bounds.rules import RULES, Rule, activation_range, activation_slope, root_rule
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.network import Network
from cegis.system.qp import Pieces


class Dual(NamedTuple):
    value: Interval  # (batch,)
    gradient: Interval  # (directions, batch)


def seeded(box: Interval, directions: Array | np.ndarray) -> list[Dual]:
    """The box's coordinates; `directions[i, j]` is the slope of coordinate i in direction j."""
    shape = (directions.shape[1], box.low.shape[1])
    return [
        Dual(value, iv.exactly(jnp.broadcast_to(row[:, None], shape)))
        for value, row in zip(iv.rows(box), directions, strict=True)
    ]


class Duals(Bounds[Dual]):
    def range(self, a: Dual) -> Interval:
        return a.value

    def constant(self, like: Dual, number: Coefficient) -> Dual:
        zero = iv.exactly(jnp.zeros_like(like.gradient.low))
        return Dual(Ranges().constant(like.value, number), zero)

    def negate(self, a: Dual) -> Dual:
        return Dual(iv.negate(a.value), iv.negate(a.gradient))

    def add(self, a: Dual, b: Dual) -> Dual:
        return Dual(iv.add(a.value, b.value), iv.add(a.gradient, b.gradient))

    def shift(self, a: Dual, number: Coefficient) -> Dual:
        return Dual(iv.add(a.value, iv.of(number)), a.gradient)

    def scale(self, a: Dual, number: Coefficient) -> Dual:
        return Dual(iv.multiply(a.value, iv.of(number)), iv.multiply(a.gradient, iv.of(number)))

    def multiply(self, a: Dual, b: Dual) -> Dual:
        gradient = iv.add(iv.multiply(a.value, b.gradient), iv.multiply(b.value, a.gradient))
        return Dual(iv.multiply(a.value, b.value), gradient)

    def maximum(self, a: Dual, b: Dual) -> Dual:
        def chosen(first: Array, second: Array, either: Array) -> Array:
            rest = jnp.where(b.value.low > a.value.high, second, either)
            return jnp.where(a.value.low > b.value.high, first, rest)

        p, q = a.gradient, b.gradient
        low = chosen(p.low, q.low, jnp.minimum(p.low, q.low))
        high = chosen(p.high, q.high, jnp.maximum(p.high, q.high))
        return Dual(iv.maximum(a.value, b.value), Interval(low, high))

    def absolute(self, a: Dual) -> Dual:
        return Dual(iv.absolute(a.value), self.maximum(a, self.negate(a)).gradient)

    def branch(self, gate: Dual, a: Dual, b: Dual) -> Dual:
        """Across a jump, no slope bounds the chords."""
        side = gate.value
        gradient = iv.only(
            (side.high <= 0) | (side.low > 0), iv.branch(side, a.gradient, b.gradient)
        )
        return Dual(iv.branch(side, a.value, b.value), gradient)

    def floor(self, a: Dual) -> Dual:
        value, zero = iv.floor(a.value), jnp.zeros_like(a.gradient.low)
        return Dual(value, iv.only(value.low == value.high, iv.exactly(zero)))

    def power(self, a: Dual, exponent: int) -> Dual:
        lower = a.value if exponent == 2 else iv.power(a.value, exponent - 1)
        slope = iv.multiply(iv.exactly(float(exponent)), lower)
        return Dual(iv.power(a.value, exponent), iv.multiply(slope, a.gradient))

    def root(self, a: Dual, exponent: float) -> Dual:
        return _chained(root_rule(exponent), a)

    def function(self, a: Dual, name: str) -> Dual:
        return _chained(RULES[name], a)

    def network(self, network: Network, x: Sequence[Dual]) -> list[Dual]:
        value, gradient = iv.stack([a.value for a in x]), iv.stack([a.gradient for a in x])
        for index, (weight, bias) in enumerate(network.layers):
            if index:
                before, value = value, activation_range(network.activation_before(index), value)
                slope = activation_slope(Ranges(), network.activation_before(index), before, value)
                gradient = iv.multiply(slope.take((slice(None), None)), gradient)
            value, gradient = iv.affine(weight, value, bias[:, None]), iv.affine(weight, gradient)
        return list(map(Dual, iv.rows(value), iv.rows(gradient)))

    def project(self, pieces: Pieces, c: Sequence[Dual]) -> list[Dual]:
        values = Ranges().project(pieces, [term.value for term in c])
        possible, _ = possible_pieces(pieces, iv.stack([term.value for term in c]))
        slopes = hull(possible[:, None, None], iv.exactly(pieces.solution.matrix[..., None]))
        inputs = []
        for value, row in zip(values, iv.rows(slopes), strict=True):
            gradient = iv.exactly(0.0)
            for slope, term in zip(iv.rows(row), c, strict=True):
                gradient = iv.add(gradient, iv.multiply(slope, term.gradient))
            inputs.append(Dual(value, gradient))
        return inputs


def _chained(rule: Rule, a: Dual) -> Dual:
    value = rule.enclose(a.value)
    return Dual(value, iv.multiply(rule.function.slope(Ranges(), a.value, value), a.gradient))


def norm_bound(rows: Sequence[Dual]) -> Array:
    """At least the spectral norm of every Jacobian in the box; NaN if a value is unknown."""
    jacobian = iv.stack([row.gradient for row in rows])
    unknown = sum(0.0 * row.value.middle for row in rows)
    if len(rows) == 1:
        return _frobenius(jacobian.magnitude) * (1 + 1e-9) + unknown
    # The norm of a Gram matrix's 16th power overstates the 32nd power of the largest singular
    # value by at most sqrt(n). Rounding errs by n^2 ulps of that, far below the 1e-9 allowed.
    size = _frobenius(jacobian.middle)
    unit = jacobian.middle / size
    gram = (unit[:, :, None] * unit[:, None, :]).sum(0)
    for _ in range(4):
        gram = (gram[:, :, None] * gram[:, None, :]).sum(0)
    spectral = size * _frobenius(gram) ** (1 / 32)
    return (spectral + _frobenius(jacobian.radius)) * (1 + 1e-9) + unknown


def _frobenius(matrix: Array) -> Array:
    # The last term covers squares that underflow.
    return jnp.sqrt((matrix**2).sum((0, 1))) + 1e-150
