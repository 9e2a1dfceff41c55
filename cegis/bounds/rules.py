"""One rule for each function of one variable: its range, its slope and a parabola near it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cegis.bounds import interval as iv
from cegis.bounds import rounding
from cegis.bounds.compiled import held
from cegis.bounds.interval import Interval
from cegis.candidate.network import activate

_ONE = iv.exactly(1.0)


class Rule(NamedTuple):
    """`slope` and `third` take an interval x and the function's range y over it."""

    value: Callable[[Array], Array]
    enclose: Callable[[Interval], Interval]
    slope: Callable[[Interval, Interval], Interval]
    third: Callable[[Interval, Interval], Array]  # at least |f'''|, up to rounding
    floor: float = 0.0  # `value` is within FUNCTION * (|value| + floor) + extra * |value|
    extra: float = 0.0
    wave: bool = False  # the function and all its derivatives stay within [-1, 1]


class Parabola(NamedTuple):
    """`|f(c + d) - (value + slope d + curve d^2)| <= error` for d up to the given reach."""

    value: Array
    slope: Array
    curve: Array
    error: Array


def _computed(low: Array, high: Array, floor: float = 0.0, extra: float = 0.0) -> Interval:
    return iv.outward(low, high, rounding.FUNCTION + extra, rounding.FUNCTION * floor)


def _rising(function: Callable[[Array], Array], floor: float = 0.0) -> Callable[..., Interval]:
    def enclose(x: Interval) -> Interval:
        return _computed(function(x.low), function(x.high), floor)

    return enclose


def _meets(x: Interval, phase: float, period: float) -> Array:
    """Whether x may hold `phase + k * period`. Errs towards yes."""
    slack = 1e-12 * (1 + x.magnitude)
    return jnp.ceil((x.low - phase) / period - slack) <= (x.high - phase) / period + slack


def _wave(function: Callable[[Array], Array], crest: float) -> Callable[[Interval], Interval]:
    def enclose(x: Interval) -> Interval:
        a, b = function(x.low), function(x.high)
        low = jnp.where(_meets(x, crest + math.pi, math.tau), -1.0, jnp.minimum(a, b))
        high = jnp.where(_meets(x, crest, math.tau), 1.0, jnp.maximum(a, b))
        return _computed(low, high, floor=1.0)

    return enclose


_sin, _cos = _wave(jnp.sin, math.pi / 2), _wave(jnp.cos, 0.0)


def _tan(x: Interval) -> Interval:
    return iv.only(~_meets(x, math.pi / 2, math.pi), _rising(jnp.tan)(x))


def _reciprocal(x: Interval) -> Interval:
    return iv.only((x.low > 0) | (x.high < 0), iv.outward(1 / x.high, 1 / x.low))


def _log(x: Interval) -> Interval:
    return iv.only(x.low > 0, _rising(jnp.log, 1.0)(x))


def _sqrt(x: Interval) -> Interval:
    return iv.only(x.low >= 0, iv.not_negative(_rising(jnp.sqrt)(x)))


def _one_minus_square(y: Interval, scale: float = 1.0) -> Interval:
    """`scale * (1 - y^2)`, for |y| <= 1."""
    low, high = scale * (1 - y.magnitude**2), scale * (1 - y.mignitude**2)
    return Interval(low - rounding.RELATIVE, high + rounding.RELATIVE)


def _tanh_third(y: Interval) -> Array:
    near, far = y.mignitude**2, y.magnitude**2
    return 2 * (1 - near) * jnp.maximum(1 - 3 * near, 3 * far - 1) + rounding.RELATIVE


def _sigmoid(z: Array) -> Array:
    return activate(jnp, "sigmoid", z)


def _softplus(z: Array) -> Array:
    return activate(jnp, "softplus", z)


def _centred(sigmoid: Interval) -> Interval:
    """tanh(z / 2) from sigmoid(z)."""
    return iv.outward(2 * sigmoid.low - 1, 2 * sigmoid.high - 1)


def _softplus_third(x: Interval, _: Interval) -> Array:
    t = _centred(_rising(_sigmoid, 1.0)(x))
    return _one_minus_square(t, 0.25).high * t.magnitude


RULES = {
    "sin": Rule(jnp.sin, _sin, lambda x, y: _cos(x), lambda x, y: jnp.ones(()), 1.0, wave=True),
    "cos": Rule(
        jnp.cos, _cos, lambda x, y: iv.negate(_sin(x)), lambda x, y: jnp.ones(()), 1.0, wave=True
    ),
    "tan": Rule(
        jnp.tan,
        _tan,
        lambda x, y: iv.add(_ONE, iv.power(y, 2)),
        lambda x, y: 2 * (1 + y.magnitude**2) * (1 + 3 * y.magnitude**2),
    ),
    "tanh": Rule(
        jnp.tanh,
        _rising(jnp.tanh),
        lambda x, y: _one_minus_square(y),
        lambda x, y: _tanh_third(y),
    ),
    "atan": Rule(
        jnp.atan,
        _rising(jnp.atan),
        lambda x, y: _reciprocal(iv.add(_ONE, iv.power(x, 2))),
        lambda x, y: 2 / (1 + jnp.minimum(x.mignitude, 1e50) ** 2) ** 1.5,
    ),
    "exp": Rule(
        jnp.exp, lambda x: iv.not_negative(_rising(jnp.exp)(x)), lambda x, y: y, lambda x, y: y.high
    ),
    "log": Rule(jnp.log, _log, lambda x, y: _reciprocal(x), lambda x, y: 2 / x.low**3, floor=1.0),
    "sqrt": Rule(
        jnp.sqrt,
        _sqrt,
        lambda x, y: _reciprocal(iv.add(y, y)),
        lambda x, y: 0.375 / y.low**5,
    ),
    "reciprocal": Rule(
        lambda x: 1 / x,
        _reciprocal,
        lambda x, y: iv.negate(iv.power(y, 2)),
        lambda x, y: 6 * y.magnitude**4,
    ),
    "sigmoid": Rule(
        _sigmoid,
        _rising(_sigmoid, 1.0),
        lambda x, y: _one_minus_square(_centred(y), 0.25),
        lambda x, y: _tanh_third(_centred(y)) / 16,
        floor=1.0,
    ),
    "softplus": Rule(
        _softplus,
        _rising(_softplus, 1.0),
        lambda x, y: _rising(_sigmoid, 1.0)(x),
        _softplus_third,
        floor=1.0,
    ),
}


def root_rule(p: float) -> Rule:
    """x**p for a positive p that is no integer."""

    def raised(x: Interval, exponent: float) -> Interval:
        a, b = x.low**exponent, x.high**exponent
        y = _computed(jnp.minimum(a, b), jnp.maximum(a, b), extra=rounding.ROOT)
        return iv.only(x.low >= 0, iv.not_negative(y))

    return Rule(
        lambda x: x**p,
        lambda x: raised(x, p),
        lambda x, y: iv.multiply(iv.outward(jnp.asarray(p), jnp.asarray(p)), raised(x, p - 1)),
        lambda x, y: abs(p * (p - 1) * (p - 2)) * raised(x, p - 3).high,
        extra=rounding.ROOT,
    )


def parabola(rule: Rule, centre: Array, reach: Array) -> Parabola:
    """Interpolates at the three Chebyshev nodes, which errs by at most max|f'''| reach^3 / 24."""
    reach = reach + 1e-100  # so that its square cannot underflow
    x = iv.around(centre, reach)
    y = Interval(-jnp.ones_like(reach), jnp.ones_like(reach)) if rule.wave else rule.enclose(x)
    steepest = 1.0 if rule.wave else rule.slope(x, y).magnitude
    step = 0.866 * reach
    left, value, right = rule.value(centre - step), rule.value(centre), rule.value(centre + step)
    # Errors of the three values, and of the nodes' places, grow by the Lebesgue constant, 5/3.
    noise = rounding.FUNCTION * (y.magnitude + rule.floor) + rule.extra * y.magnitude
    noise += rounding.RELATIVE * (steepest * x.magnitude + y.magnitude)
    # 23.9 leaves room for the rounding of 0.866 and of `third`.
    error = (rule.third(x, y) + rounding.ABSOLUTE) * reach * reach * reach / 23.9
    underflow = rounding.ABSOLUTE * (1 + reach) * (1 + reach)
    inverse = 0.5 / step
    curve = 2 * ((right - value) + (left - value)) * inverse * inverse
    return held(Parabola(value, (right - left) * inverse, curve, error + 2 * noise + 4 * underflow))


def ramp(x: Interval) -> tuple[Array, Array]:
    """A slope s and a gap with `0 <= max(x, 0) - s x <= gap` on the interval."""
    below, above = jnp.maximum(-x.low, 0.0), jnp.maximum(x.high, 0.0)
    slope = jnp.where(below > 0, jnp.minimum(above / (above + below), 1.0), 1.0)
    gap = jnp.maximum(slope * below, (1 - slope) * above)
    return held(slope), gap + rounding.RELATIVE * jnp.where(below > 0, above, 0.0)


def ramp_slope(x: Interval) -> Interval:
    """Every slope that max(x, 0) has on the interval."""
    slope = Interval(jnp.where(x.low > 0, 1.0, 0.0), jnp.where(x.high < 0, 0.0, 1.0))
    return iv.only(x.low <= x.high, slope)


def _relu_parabola(centre: Array, reach: Array) -> Parabola:
    x = iv.around(centre, reach)
    slope, gap = ramp(x)
    error = 0.5 * gap + rounding.RELATIVE * x.magnitude + rounding.ABSOLUTE
    return Parabola(slope * centre + 0.5 * gap, slope, jnp.zeros_like(slope), error)


def activation_range(name: str, z: Interval) -> Interval:
    return iv.maximum(z, iv.exactly(0.0)) if name == "relu" else RULES[name].enclose(z)


def activation_slope(name: str, z: Interval, y: Interval) -> Interval:
    return ramp_slope(z) if name == "relu" else RULES[name].slope(z, y)


def activation_parabola(name: str, centre: Array, reach: Array) -> Parabola:
    return _relu_parabola(centre, reach) if name == "relu" else parabola(RULES[name], centre, reach)
