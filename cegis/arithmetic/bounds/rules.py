"""From the table of functions: each one's range on an interval, and a parabola near it."""

import math
from typing import NamedTuple

from cegis.arithmetic.algebra import Algebra
from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.arrays import held, xp
from cegis.arithmetic.bounds.interval import Interval
from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.functions import FUNCTIONS, Ends, Function
from cegis.arithmetic.network import runs_of
from cegis.support.types import Tensor


class Rule(NamedTuple):
    function: Function
    extra: float = 0.0  # `value` is within FUNCTION * (|value| + floor) + extra * |value|

    @property
    def floor(self) -> float:
        return float(self.function.absolute_error)

    def value(self, x: Tensor) -> Tensor:
        return self.function.value(xp, x)

    def enclose(self, x: Interval) -> Interval:
        """NaN unless the function is defined on all of x."""
        function, a, b = self.function, self.value(x.low), self.value(x.high)
        if function.shape == "reciprocal":
            return iv.only((x.low > 0) | (x.high < 0), iv.outward(b, a))
        if function.shape == "wave":
            a, b = (
                xp.where(_meets(x, function.crest + math.pi, math.tau), -1.0, xp.minimum(a, b)),
                xp.where(_meets(x, function.crest, math.tau), 1.0, xp.maximum(a, b)),
            )
        if function.shape == "valley":
            place, bottom = function.trough
            dips = (x.low <= place + 1e-3) & (x.high >= place - 1e-3)
            a, b = xp.where(dips, bottom, xp.minimum(a, b)), xp.maximum(a, b)
        y = iv.outward(a, b, rounding.FUNCTION + self.extra, rounding.FUNCTION * self.floor)
        y = iv.not_negative(y) if function.never_negative else y
        if function.shape == "tangent":
            return iv.only(~_meets(x, math.pi / 2, math.pi), y)
        if function.domain == "all":
            return y
        if function.domain == "unit":
            return iv.only(x.magnitude <= 1, y)
        return iv.only(x.low > 0 if function.domain == "positive" else x.low >= 0, y)


class Parabola(NamedTuple):
    """`|f(c + d) - (value + slope d + curve d^2)| <= error` for d up to the given reach."""

    value: Tensor
    slope: Tensor
    curve: Tensor
    error: Tensor


def _meets(x: Interval, phase: float, period: float) -> Tensor:
    """Whether x may hold `phase + k * period`. Errs towards yes."""
    slack = 1e-12 * (1 + x.magnitude)
    return xp.ceil((x.low - phase) / period - slack) <= (x.high - phase) / period + slack


RULES = {name: Rule(function) for name, function in FUNCTIONS.items()}


def raised(x: Ends, exponent: float) -> Interval:
    """A power is monotone for x >= 0, so its ends bound it."""
    a, b = x.low**exponent, x.high**exponent
    y = iv.outward(xp.minimum(a, b), xp.maximum(a, b), rounding.FUNCTION + rounding.ROOT)
    return iv.only(x.low >= 0, iv.not_negative(y))


def root_rule(p: float) -> Rule:
    """x**p for a positive p that is no integer."""
    function = Function(
        lambda _, x: x**p,
        lambda a, x, y: a.scale(raised(x, p - 1), Coefficient(p, rounding.RELATIVE * p)),
        lambda _, x, y: abs(p * (p - 1) * (p - 2)) * raised(x, p - 3).high,
        domain="not negative",
        never_negative=True,
    )
    return Rule(function, rounding.ROOT)


def parabola(ranges: Algebra[Interval], rule: Rule, centre: Tensor, reach: Tensor) -> Parabola:
    """Interpolates at the three Chebyshev nodes, which errs by at most max|f'''| reach^3 / 24."""
    reach = reach + 1e-100  # so that its square cannot underflow
    x = iv.around(centre, reach)
    function, one = rule.function, xp.ones_like(reach)
    y = Interval(-one, one) if function.shape == "wave" else rule.enclose(x)
    steepest = 1.0 if function.gentle else function.slope(ranges, x, y).magnitude
    step = 0.866 * reach
    left, value, right = rule.value(centre - step), rule.value(centre), rule.value(centre + step)
    # Errors of the three values, and of the nodes' places, grow by the Lebesgue constant, 5/3.
    noise = rounding.FUNCTION * (y.magnitude + rule.floor) + rule.extra * y.magnitude
    noise += rounding.RELATIVE * (steepest * x.magnitude + y.magnitude)
    # 23.9 leaves room for the rounding of 0.866 and of `third`.
    error = (function.third(xp, x, y) + rounding.ABSOLUTE) * reach * reach * reach / 23.9
    underflow = rounding.ABSOLUTE * (1 + reach) * (1 + reach)
    inverse = 0.5 / step
    curve = 2 * ((right - value) + (left - value)) * inverse * inverse
    return held(Parabola(value, (right - left) * inverse, curve, error + 2 * noise + 4 * underflow))


def ramp(x: Interval) -> tuple[Tensor, Tensor]:
    """A slope s and a gap with `0 <= max(x, 0) - s x <= gap` on the interval."""
    below, above = xp.maximum(-x.low, 0.0), xp.maximum(x.high, 0.0)
    slope = xp.where(below > 0, xp.minimum(above / (above + below), 1.0), 1.0)
    gap = xp.maximum(slope * below, (1 - slope) * above)
    return held(slope), gap + rounding.RELATIVE * xp.where(below > 0, above, 0.0)


def _relu_parabola(centre: Tensor, reach: Tensor) -> Parabola:
    x = iv.around(centre, reach)
    slope, gap = ramp(x)
    error = 0.5 * gap + rounding.RELATIVE * x.magnitude + rounding.ABSOLUTE
    return Parabola(slope * centre + 0.5 * gap, slope, xp.zeros_like(slope), error)


def activation_range(name: str, z: Interval) -> Interval:
    return iv.maximum(z, iv.exactly(0.0)) if name == "relu" else RULES[name].enclose(z)


def activation_parabola(
    ranges: Algebra[Interval], name: str, centre: Tensor, reach: Tensor
) -> Parabola:
    if name == "relu":
        return _relu_parabola(centre, reach)
    if " " in name:
        fits = (activation_parabola(ranges, own, centre[k], reach[k]) for own, k in runs_of(name))
        return Parabola(*map(xp.concatenate, zip(*fits, strict=True)))
    zero = xp.zeros_like(centre)
    if name == "identity":
        return Parabola(centre, zero + 1, zero, zero)
    if name == "square":  # (c + d)^2 = c^2 + 2 c d + d^2, of which only c^2 is rounded
        value = centre * centre
        return Parabola(value, 2 * centre, zero + 1, rounding.RELATIVE * value + rounding.ABSOLUTE)
    return parabola(ranges, RULES[name], centre, reach)
