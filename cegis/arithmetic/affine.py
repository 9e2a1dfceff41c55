"""Affine arithmetic (Stolfi and de Figueiredo, 1997), rounded outward in either precision.

A form holds every value `centre + slopes . d + r`, for deviations d that all forms share and any
`|r| <= rest`. Sums and multiples keep the dependence on d. Each other operation is replaced by a
line, and the most that it strays from that line goes into `rest`.

Rounding is charged against `size`, which is at least `|centre| + |slopes| . radii + rest`. An
operation whose terms pass through k roundings of u each errs by at most k u of its result's size.
NaN anywhere in a form means that the value is unknown, or may be undefined.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cegis.arithmetic.algebra import Carry, Row
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.functions import FUNCTIONS
from cegis.arithmetic.intervals import FUNCTION_ULPS, Interval, Intervals
from cegis.arithmetic.levels import Levels
from cegis.arithmetic.loops import looped, stepped
from cegis.arithmetic.piecewise import AffineMaps, Pieces
from cegis.arithmetic.tangents import Sloped, Tangents
from cegis.arithmetic.vectors import Vectors
from cegis.support.types import ArrayModule, Tensor

_ULPS = 10  # no operation on single forms rounds one term more often, a constant's cast included
_WIDE_FACTOR = 1e-6  # an error that is more than a constant's rounding
_SLOPE_ULPS = 1024  # of a slope, for the rounded exponent of a root
# For functions with values in [-1, 1]: f' and f'' from x and f(x), and a bound on |f'''|.
_BOUNDED: dict[str, Callable[[ArrayModule, Tensor, Tensor], tuple[Tensor, Tensor, float]]] = {
    "sin": lambda xp, x, y: (xp.cos(x), -y, 1.0),
    "cos": lambda xp, x, y: (-xp.sin(x), -y, 1.0),
    "tanh": lambda xp, x, y: (1 - y * y, -2 * y * (1 - y * y), 2.0),
}


class Affine(NamedTuple):
    centre: Tensor  # (batch,), or (rows, batch) for a vector
    slopes: Tensor  # with an axis for the deviations before the batch's
    rest: Tensor
    size: Tensor


def _each(factor: Tensor) -> Tensor:
    """A factor of the centre, as one of the slopes."""
    return factor[..., None, :] if np.ndim(factor) else factor


class AffineForms(Vectors[Affine]):
    def __init__(self, intervals: Intervals, radii: Tensor, generators: Tensor = None) -> None:
        """`|d_k| <= radii[k]`. With `generators` G, the first deviations are also `G t` for some
        t in a cube of radius 1, which bounds a form more tightly and takes longer."""
        self.intervals, self.xp, self.unit = intervals, intervals.xp, intervals.precision.unit
        self.radii, self.generators = radii, generators
        # A slope that underflows is lost, and would have been multiplied by a radius.
        self._tiny = intervals.precision.tiny * (4 + radii.sum(0)) * len(radii)

    def _settled(
        self, centre: Tensor, slopes: Tensor, rest: Tensor, size: Tensor, ulps: float = _ULPS
    ) -> Affine:
        error = ulps * self.unit * size + self._tiny
        return Affine(centre, slopes, rest + error, size + 3 * error)

    def variable(self, centre: Tensor, index: int) -> Affine:
        """`centre + d[index]`."""
        slopes = self.xp.zeros_like(self.radii) + (np.arange(len(self.radii)) == index)[:, None]
        return self._settled(centre, slopes, 0 * centre, abs(centre) + self.radii[index], 4)

    def flat(self, x: Interval) -> Affine:
        middle, radius = self.intervals.ball(x)
        slopes = self.xp.zeros_like(_each(middle) * self.radii)
        return self._settled(middle, slopes, radius, abs(middle) + radius, 4)

    def spread(self, a: Affine, quickly: bool = False) -> Tensor:
        """At least the distance of any value from the centre."""
        terms, count = abs(a.slopes) * self.radii, len(self.radii)
        if self.generators is None or quickly:
            return (terms.sum(-2) + a.rest) * (1 + (count + 4) * self.unit) + self._tiny
        first, columns = self.generators.shape[:2]
        along = self.xp.einsum("...ib,iqb->...qb", a.slopes[..., :first, :], self.generators)
        reach = abs(along).sum(-2) + terms[..., first:, :].sum(-2) + a.rest
        # Each product's rounding is relative to |slopes| |G|, whose rows add up to `radii` at most.
        return reach + (count + columns + 4) * self.unit * a.size + columns * self._tiny

    def range(self, a: Affine, quickly: bool = False) -> Interval:
        spread = self.spread(a, quickly) + 0.0 * a.size
        return self.intervals.outward(a.centre - spread, a.centre + spread)

    def constant(self, like: Affine, number: Coefficient) -> Affine:
        zero, (value, error) = self.xp.zeros_like(like.centre), number
        slopes = self.xp.zeros_like(like.slopes)
        return self._settled(zero + value, slopes, zero + error, zero + abs(value) + error, 4)

    def negate(self, a: Affine) -> Affine:
        return Affine(-a.centre, -a.slopes, a.rest, a.size)

    def add(self, a: Affine, b: Affine) -> Affine:
        return self._settled(
            a.centre + b.centre, a.slopes + b.slopes, a.rest + b.rest, a.size + b.size, 4
        )

    def shift(self, a: Affine, number: Coefficient) -> Affine:
        value, error = number
        return self._settled(
            a.centre + value, a.slopes, a.rest + error, a.size + (abs(value) + error)
        )

    def scale(self, a: Affine, number: Coefficient) -> Affine:
        if isinstance(number.value, float) and number == (1.0, 0.0):
            return a
        # A factor may be flushed to zero on its way into the arithmetic.
        value, error = number.value, number.error + self.intervals.precision.tiny
        # After a difference, the size is far above the value. That matters for a wide factor only.
        is_wide = isinstance(error, float) and error > _WIDE_FACTOR
        most = abs(a.centre) + self.spread(a, True) if is_wide else a.size
        rest, size = abs(value) * a.rest + error * most, (abs(value) + error) * a.size
        return self._settled(value * a.centre, _each(value) * a.slopes, rest, size)

    def multiply(self, a: Affine, b: Affine) -> Affine:
        """(p + s)(q + t) = p q + p t + q s + s t, and |s t| is at most the spreads' product."""
        slopes = _each(a.centre) * b.slopes + _each(b.centre) * a.slopes
        curved = self.spread(a) * self.spread(b)
        rest = abs(a.centre) * b.rest + abs(b.centre) * a.rest + curved
        return self._settled(a.centre * b.centre, slopes, rest, a.size * b.size + curved)

    def power(self, a: Affine, exponent: int) -> Affine:
        if exponent > 2:
            square = self.power(a if exponent == 3 else self.power(a, exponent // 2), 2)
            return self.multiply(square, a) if exponent % 2 else square
        # (p + s)^2 = p^2 + 2 p s + s^2, and s^2 lies between 0 and the spread's square.
        half = 0.5 * self.spread(a) ** 2
        return self._line(a, a.centre * a.centre + half, 2 * a.centre, half)

    def _line(self, a: Affine, value: Tensor, slope: Tensor, error: Tensor) -> Affine:
        """`value + slope (a - a.centre)`, give or take `error`."""
        rest = abs(slope) * a.rest + error
        size = abs(value) + abs(slope) * self.spread(a, quickly=True) + error
        return self._settled(value, _each(slope) * a.slopes, rest, size)

    def maximum(self, a: Affine, b: Affine) -> Affine:
        """max(a, b) = b + max(t, 0) with t = a - b. For t in [-below, above] and any s in [0, 1],
        `max(t, 0) - s t` is convex and 0 at 0, so it lies between 0 and its larger end."""
        xp, gate = self.xp, self.range(self.add(a, self.negate(b)))
        below, above = xp.maximum(-gate.low, 0.0), xp.maximum(gate.high, 0.0)
        share = xp.minimum(above / (above + below), 1.0)
        other = 1 - share
        half = 0.5 * xp.maximum(share * below, other * above)
        return self._settled(
            share * a.centre + other * b.centre + half,
            _each(share) * a.slopes + _each(other) * b.slopes,
            share * a.rest + other * b.rest + half,
            share * a.size + other * b.size + 2 * half,
        )

    def largest(self, values: Sequence[Affine]) -> Affine:
        """The one with the highest centre, plus between 0 and the most that another exceeds it."""
        if len(values) == 1:
            return values[0]
        xp, whole = self.xp, self.stack(values)
        is_best = np.arange(len(values))[:, None] == whole.centre.argmax(0)
        masks = is_best, _each(is_best), is_best, is_best
        best = Affine(
            *(xp.where(m, part, 0.0).sum(0) for m, part in zip(masks, whole, strict=True))
        )
        excess = self.range(self.add(whole, self.negate(best)), quickly=True).high
        half = 0.5 * xp.maximum(self.intervals.highest(excess), 0.0)
        return self.shift(best, Coefficient(half, half))

    def chosen(self, is_first: Tensor, a: Affine, b: Affine) -> Affine:
        masks = is_first, _each(is_first), is_first, is_first
        return Affine(*map(self.xp.where, masks, a, b))

    def branch(self, gate: Affine, a: Affine, b: Affine) -> Affine:
        side = self.range(gate)
        either = self.flat(self.intervals.branch(side, self.range(a), self.range(b)))
        return self.chosen(side.high <= 0, a, self.chosen(side.low > 0, b, either))

    def nearest(self, a: Affine, levels: Levels) -> Affine:
        """It is also within half a gap of `a`. Across a threshold that form keeps the feedback,
        without which a tube would never contract."""
        hull = self.flat(self.intervals.nearest(self.range(a), levels))
        near = self.shift(a, Coefficient(0.0, levels.half_gap))
        return self.chosen(hull.rest < 0.99 * levels.half_gap, hull, near)

    def floor(self, a: Affine) -> Affine:
        return self.flat(self.intervals.floor(self.range(a)))

    def function(self, a: Affine, name: str) -> Affine:
        if name == "relu":
            return self.maximum(a, self.constant(a, Coefficient(0.0)))
        if name not in _BOUNDED:
            rule = FUNCTIONS[name].slope
            return self._curved(a, lambda on, x: on.function(x, name), rule)
        # By Taylor's theorem f(c + s) = f + f' s + f'' s^2 / 2 within |f'''| |s|^3 / 6.
        xp, spread = self.xp, self.spread(a)
        value = FUNCTIONS[name].value(xp, a.centre)
        slope, bend, third = _BOUNDED[name](xp, a.centre, value)
        half = 0.25 * bend * spread * spread
        # The value errs by 2 FUNCTION_ULPS u at most, the slope by 5 and the bend by 10 times that.
        noise = FUNCTION_ULPS * self.unit * (2 + 5 * spread * (1 + spread))
        error = abs(half) + third / 5.9 * spread * spread * spread + noise
        is_wide = error > 1  # then the whole range of the function is the better form
        value, slope = (xp.where(is_wide, 0.0 * spread, part) for part in (value + half, slope))
        return self._line(a, value, slope, xp.minimum(error, 1.0))

    def root(self, a: Affine, exponent: float) -> Affine:
        factor = Coefficient(exponent, 2.0**-52 * exponent)
        return self._curved(
            a,
            lambda on, x: on.root(x, exponent),
            lambda on, x, _: on.scale(on.root(x, exponent - 1), factor),
        )

    def _curved(
        self, a: Affine, value: Callable[..., Tensor], slope: Callable[..., Tensor]
    ) -> Affine:
        """f(c + s) = f(c) + f'(c) s + f''(t) s^2 / 2, for some t in the range (Lagrange)."""
        xp, on, spread = self.xp, self.intervals, self.spread(a)
        tangents, point = Tangents(on, on.level), Interval(a.centre, a.centre)
        x = Sloped(self.range(a), {0: on.constant(point, Coefficient(1.0))})
        y, at_centre = value(tangents, x), value(on, point)
        bend = slope(tangents, x, y).slopes[0]
        squares = on.outward(0 * spread, 0.5 * spread * spread, 2)
        middle, radius = on.ball(on.add(at_centre, on.multiply(bend, squares)))
        steepness, doubt = on.ball(slope(on, point, at_centre))
        error = radius + (doubt + _SLOPE_ULPS * self.unit * abs(steepness)) * spread
        # Where the function may be undefined, the plain interval is NaN, and is the one chosen.
        plain = self.flat(
            Interval(y.value.low, xp.where(y.value.low <= y.value.high, y.value.high, np.nan))
        )
        return self.chosen(error < plain.rest, self._line(a, middle, steepness, error), plain)

    def joined(self, rows: Sequence[Affine]) -> Affine:
        return Affine(*map(self.xp.stack, zip(*rows, strict=True)))

    def entry(self, vector: Affine, index: int | slice) -> Affine:
        return Affine(*(part[index] for part in vector))

    def affine(self, weight: Tensor, x: Affine, bias: Tensor | None) -> Affine:
        """n products and a bias, summed in any order from rounded weights, err by (n + 2) u."""
        sizes = abs(weight) + self.intervals.precision.tiny / self.unit
        centre, size = weight @ x.centre, sizes @ x.size + weight.shape[1] * self._tiny / self.unit
        if bias is not None:
            centre, size = centre + bias[:, None], size + abs(bias)[:, None]
        slopes = self.xp.tensordot(weight, x.slopes, 1)
        return self._settled(centre, slopes, sizes @ x.rest, size, weight.shape[1] + 6)

    def piecewise(self, pieces: Pieces, c: Sequence[Affine]) -> Sequence[Affine]:
        """The likeliest piece's map, give or take the most that a possible piece differs by."""
        xp, whole = self.xp, self.stack(c)

        def mapped(maps: AffineMaps) -> Affine:
            """By piece and row."""
            count, rows, columns = maps.matrix.shape
            flat = self.affine(maps.matrix.reshape(-1, columns), whole, maps.offset.ravel())
            flat = self.shift(flat, Coefficient(0.0, 2 * maps.error.reshape(-1, 1)))
            return Affine(*(part.reshape(count, rows, *part.shape[1:]) for part in flat))

        solutions, violations = mapped(pieces.solution), mapped(pieces.violation)
        is_possible = ~(self.range(violations, quickly=True).low > 0).any(1)
        is_best = (np.arange(len(is_possible))[:, None] == violations.centre.max(1).argmin(0))[
            :, None
        ]
        masks = is_best, _each(is_best), is_best, is_best
        best = Affine(
            *(xp.where(m, part, 0.0).sum(0) for m, part in zip(masks, solutions, strict=True))
        )
        low, high = self.range(self.add(solutions, self.negate(best)), quickly=True)
        stray = self.intervals.highest(xp.where(is_possible[:, None], xp.maximum(-low, high), 0.0))
        best = self.shift(best, Coefficient(0.0, stray))
        return [self.entry(best, index) for index in range(len(c))]

    def fold(self, body: Callable[[Carry, Row], Carry], start: Carry, rows: Sequence[Row]) -> Carry:
        return looped(body, start, rows)

    def substeps(
        self, advance: Callable[[Carry, int], Carry], start: Carry, count: int
    ) -> list[Carry]:
        return stepped(lambda carry: advance(carry, count), start, count)
