"""A network's Taylor model, from one forward and one reverse pass.

With each unit replaced by a parabola, the output is exactly its centre, plus the gradient times
the inputs' deviation, plus each unit's curved term and error times that unit's adjoint. Weighting
by adjoints keeps cancellations that a remainder pushed through |W| would lose.

Rounding is charged against `size`, which bounds every sum of magnitudes in a layer, and so every
intermediate result. With e = `rounding.summation(terms)`, a sum of products errs by e of its size.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding, taylor
from cegis.arithmetic.bounds.arrays import held, xp
from cegis.arithmetic.bounds.ranges import Ranges
from cegis.arithmetic.bounds.rules import Parabola, activation_parabola
from cegis.arithmetic.bounds.taylor import Taylor
from cegis.arithmetic.network import Network


class _Affine(NamedTuple):
    """A layer's values are within `stray` of `centre + linear . t`."""

    centre: Array  # (units, batch)
    linear: Array  # (units, n, batch)
    stray: Array
    size: Array  # the layer's magnitude with no cancellation at all


class _Unit(NamedTuple):
    fit: Parabola
    linear: Array
    offset: Array  # what was moved into the centre
    doubt: Array  # the error of `curve * (linear . t)^2` as the unit's curved term


def through_network(network: Network, x: Sequence[Taylor]) -> list[Taylor]:
    layer = _Affine(
        xp.stack([a.centre for a in x]),
        xp.stack([a.linear for a in x]),
        xp.stack([a.curved_reach for a in x]),
        xp.stack([a.size for a in x]),
    )
    hidden, slack, largest = [], 0.0, layer.size.sum(0)
    for index, (weight, bias) in enumerate(network.layers):
        if index:
            layer, units = _activated(network.activation_before(index), layer)
            hidden.append(units)
        # The longest sums run over a layer's inputs, or over the entries of a quadratic.
        step = rounding.summation(weight.shape[1] + len(x[0].linear) ** 2)
        # A layer rounds four things that reach the output: its centres, its linear parts, its
        # adjoints on the way back, and its share of the quadratic. Each errs by `step` of the
        # layer's size. Sizes grow by |W| |slope|, which bounds the adjoints, so once weighted by
        # its adjoint each error is at most `step` of the output's size.
        layer, slack = _weighted(weight, bias, layer, step), slack + 4 * step
        largest += layer.size.sum(0)
    unknown = sum(0.0 * a.range.middle for a in x)
    ranges = iv.around(layer.centre + unknown, xp.abs(layer.linear).sum(1) + layer.stray)
    # An adjoint that underflows is off by under 1e-300, and multiplies a size under 1e70. That
    # loses under 1e-230, while every output's rounding is at least 1e-200 * 2**-46.
    ranges = iv.only(largest < 1e70, ranges)
    return [
        _output(network, row, hidden, x, centre, size, slack, range)
        for row, centre, size, range in zip(
            network.layers[-1][0], layer.centre, layer.size, iv.rows(ranges), strict=True
        )
    ]


def _weighted(weight: Array, bias: Array, layer: _Affine, slack: float) -> _Affine:
    magnitudes = iv.magnitudes(weight)
    # Underflow loses 1e-300 in each of 1,024 products at most, and slack * 1e-200 is more.
    size = iv.apply_matrix(magnitudes, layer.size) + xp.abs(bias)[:, None] + 1e-200
    return _Affine(
        iv.apply_matrix(weight, layer.centre) + bias[:, None],
        iv.apply_matrix(weight, layer.linear),
        # The centre, the linear part and the stray together are at most `size`, so these three
        # products err by slack * size in all. As much again covers the few roundings with which
        # the activation before made them, and those of summing |linear| in the next.
        iv.apply_matrix(magnitudes, layer.stray) + 2 * slack * size,
        size,
    )


def _activated(name: str, layer: _Affine) -> tuple[_Affine, _Unit]:
    straight = xp.abs(layer.linear).sum(1)
    reach = straight + layer.stray
    fit = activation_parabola(Ranges(), name, layer.centre, held(reach))
    # curve * d^2 lies between 0 and curve * reach^2.
    offset = 0.5 * fit.curve * reach * reach
    slope = xp.abs(fit.slope)
    result = _Affine(
        fit.value + offset,
        fit.slope[:, None] * layer.linear,
        slope * layer.stray + xp.abs(offset) + fit.error,
        # |offset| is once in the centre and once in the stray; the curved term is twice it.
        xp.abs(fit.value) + slope * layer.size + 4 * xp.abs(offset) + fit.error,
    )
    # With d = linear . t + s and |s| <= stray, |d^2 - (linear . t)^2| = |s| |2 linear . t + s|.
    doubt = xp.abs(fit.curve) * layer.stray * (2 * straight + layer.stray) + fit.error
    return result, _Unit(fit, layer.linear, offset, doubt)


def _output(
    network: Network,
    row: Array,
    hidden: list[_Unit],
    x: Sequence[Taylor],
    centre: Array,
    size: Array,
    slack: float,
    range: iv.Interval,
) -> Taylor:
    adjoint = xp.broadcast_to(row[:, None], (len(row), len(centre)))
    quadratic, remainder = xp.zeros_like(x[0].quadratic), slack * size
    for index, units in reversed(list(enumerate(hidden))):
        weight = network.layers[index][0]
        if network.activation_before(index + 1) != "relu":  # which has no curve
            curved = held(adjoint * units.fit.curve)[:, None] * units.linear
            quadratic += xp.einsum("kib,kjb->ijb", curved, units.linear)
        centre -= (adjoint * units.offset).sum(0)
        remainder += (xp.abs(adjoint) * units.doubt).sum(0)
        adjoint = weight.T @ (adjoint * units.fit.slope)
    linear = xp.zeros_like(x[0].linear)
    for slope, a in zip(adjoint, x, strict=True):
        linear += slope * a.linear
        quadratic += slope * a.quadratic
        remainder += xp.abs(slope) * a.remainder
    # Taking the offsets out of the centre, and the remainder's rounding, add less than `size`.
    return taylor.settled(centre, linear, quadratic, remainder, 2 * size, range)
