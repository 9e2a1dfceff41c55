"""Interval Jacobians in forward mode, and a bound on their spectral norm.

At a kink the bound holds every one-sided slope, so it bounds the slope of any chord in the box.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds.algebra import hull, possible_pieces
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.arithmetic.piecewise import Pieces
from cegis.arithmetic.tangents import Sloped, VectorTangents


def _level(a: Interval) -> Interval:
    return iv.only(a.low == a.high, iv.exactly(jnp.zeros_like(a.low)))


class Jacobians(VectorTangents[Interval]):
    def __init__(self, count: int) -> None:
        super().__init__(Ranges(), _level, count)

    def seeded(self, box: Interval, scale: Array | np.ndarray) -> list[Sloped]:
        """The box's coordinates. Coordinate i has the slope `scale[i]` in direction i."""
        ones = jnp.ones_like(box.low[0])
        return [
            Sloped(x, {i: iv.exactly(scale[i] * ones)} if i < len(scale) else {})
            for i, x in enumerate(iv.rows(box))
        ]

    def gradient(self, a: Sloped) -> Interval:
        """With a row for each direction."""
        zero = iv.exactly(jnp.zeros_like(a.value.low))
        return iv.stack([a.slopes.get(k, zero) for k in range(self._count)])

    def piecewise(self, pieces: Pieces, c: Sequence[Sloped]) -> list[Sloped]:
        """A chord's slope is a mean of the slopes of the pieces that it crosses."""
        values = Ranges().piecewise(pieces, [term.value for term in c])
        possible, _ = possible_pieces(pieces, iv.stack([term.value for term in c]))
        slopes = hull(possible[:, None, None], iv.exactly(pieces.solution.matrix[..., None]))
        inputs = []
        for value, row in zip(values, iv.rows(slopes), strict=True):
            total = Sloped(value, {})
            for slope, term in zip(iv.rows(row), c, strict=True):
                total = self.add(total, self.multiply(Sloped(slope, {}), term))
            inputs.append(Sloped(value, total.slopes))
        return inputs

    def norm(self, rows: Sequence[Sloped]) -> Array:
        """NaN if a value is unknown, whatever its slopes."""
        unknown = sum(0.0 * row.value.middle for row in rows)
        return norm_bound(iv.stack(list(map(self.gradient, rows)))) + unknown


def norm_bound(jacobian: Interval) -> Array:
    """At least the spectral norm of every matrix M + E in it, by |M + E| <= |M| + |E|_F."""
    if len(jacobian.low) == 1:
        return _frobenius(jacobian.magnitude) * (1 + 1e-9)
    # The norm of a Gram matrix's 16th power overstates the 32nd power of the largest singular
    # value by at most sqrt(n). Rounding errs by n^2 ulps of that, far below the 1e-9 allowed.
    size = _frobenius(jacobian.middle)
    unit = jacobian.middle / size
    gram = (unit[:, :, None] * unit[:, None, :]).sum(0)
    for _ in range(4):
        gram = (gram[:, :, None] * gram[:, None, :]).sum(0)
    spectral = size * _frobenius(gram) ** (1 / 32)
    return (spectral + _frobenius(jacobian.radius)) * (1 + 1e-9)


def _frobenius(matrix: Array) -> Array:
    # The last term covers squares that underflow.
    return jnp.sqrt((matrix**2).sum((0, 1))) + 1e-150
