"""Second-order Taylor models: a quadratic in the cell's coordinates, and a remainder.

They keep the dependence of h(f(x)) on h(x), so the error falls with the cube of a cell's size.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.arrays import xp
from cegis.arithmetic.bounds.interval import Interval
from cegis.support.types import Tensor


class Taylor(NamedTuple):
    """`centre + linear . t + t . quadratic . t`, to within `remainder`, for t in [-1, 1]^n."""

    centre: Array  # (batch,)
    linear: Array  # (n, batch)
    quadratic: Array  # (n, n, batch), symmetric up to rounding
    remainder: Array
    size: Array  # at least the sum of all magnitudes above, which rounding is relative to
    range: Interval  # an independent bound, NaN where the value may be undefined

    @property
    def linear_reach(self) -> Array:
        return xp.abs(self.linear).sum(0)

    @property
    def curved_reach(self) -> Array:
        """How far the value strays from its linear part."""
        return xp.abs(self.quadratic).sum((0, 1)) + self.remainder

    @property
    def slack(self) -> float:
        """The rounding of any sum over the coefficients, relative to `size`."""
        return rounding.summation((len(self.linear) + 1) ** 2)


def settled(
    centre: Array, linear: Array, quadratic: Array, remainder: Array, size: Array, range: Interval
) -> Taylor:
    """Adds the rounding of the operation that computed the coefficients."""
    model = Taylor(centre, linear, quadratic, remainder, size, range)
    error = model.slack * size + rounding.ABSOLUTE * (len(linear) + 1) ** 2
    return model._replace(remainder=remainder + error, size=size + 2 * error)


def variables(box: Interval, symbols: np.ndarray) -> list[Taylor]:
    """The box's coordinates. `symbols[i, j]` is 1 if coordinate i is t_j; a row may be zero."""
    count, batch = symbols.shape[1], box.low.shape[1]
    return [
        Taylor(
            x.middle,
            row[:, None] * x.radius,
            xp.zeros((count, count, batch)),
            (1 - row.sum()) * x.radius,
            x.magnitude + x.radius,
            x,
        )
        for x, row in zip(iv.rows(box), symbols, strict=True)
    ]


def flat(like: Taylor, x: Interval) -> Taylor:
    linear, quadratic = xp.zeros_like(like.linear), xp.zeros_like(like.quadratic)
    return Taylor(x.middle, linear, quadratic, x.radius, x.magnitude + x.radius, x)


def combined(a: Taylor, p: Tensor, b: Taylor, q: Tensor, range: Interval) -> Taylor:
    """`p a + q b`, for exact floats p and q."""
    return settled(
        p * a.centre + q * b.centre,
        p * a.linear + q * b.linear,
        p * a.quadratic + q * b.quadratic,
        abs(p) * a.remainder + abs(q) * b.remainder,
        abs(p) * a.size + abs(q) * b.size,
        range,
    )


def product(
    a: Taylor, b: Taylor, range: Interval, reaches: Callable[[Taylor], tuple[Array, Array]]
) -> Taylor:
    outer = 0.5 * (a.linear[:, None] * b.linear + b.linear[:, None] * a.linear)
    (straight_a, curved_a), (straight_b, curved_b) = reaches(a), reaches(b)
    remainder = xp.abs(a.centre) * b.remainder + xp.abs(b.centre) * a.remainder
    remainder += straight_a * curved_b + straight_b * curved_a + curved_a * curved_b
    return settled(
        a.centre * b.centre,
        a.centre * b.linear + b.centre * a.linear,
        a.centre * b.quadratic + b.centre * a.quadratic + outer,
        remainder,
        a.size * b.size,
        range,
    )


def upper(a: Taylor) -> Array:
    """An upper bound from the polynomial alone: each axis exactly, cross terms by magnitude."""
    eye = np.eye(len(a.linear))[..., None]
    slope, curve = xp.abs(a.linear), (a.quadratic * eye).sum(1)
    # slope t + curve t^2 peaks inside [0, 1] only if it is concave enough.
    inside = slope < -2 * curve
    axes = xp.where(inside, slope * (slope / (-4 * curve)), slope + curve).sum(0)
    cross = (xp.abs(a.quadratic) * (1 - eye)).sum((0, 1))
    return a.centre + axes + cross + a.remainder + (a.slack * a.size + rounding.ABSOLUTE)


def negated(a: Taylor) -> Taylor:
    return Taylor(-a.centre, -a.linear, -a.quadratic, a.remainder, a.size, iv.negate(a.range))


def tightest(a: Taylor) -> Interval:
    return iv.intersect(a.range, iv.outward(-upper(negated(a)), upper(a)))
