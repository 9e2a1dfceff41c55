"""The table of smooth functions of one variable.

An entry serves the parser, the tracer, the learner, the bounds, the filter and the C file.
One that problems may use has the name of its function in Arb, or a formula in `constants.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, TypeVar

from cegis.arithmetic.constants import Coefficient
from cegis.support.types import ArrayModule, Tensor

if TYPE_CHECKING:
    from cegis.arithmetic.algebra import Algebra

Value = TypeVar("Value")
# Added where a formula cancels, so that its rounding is not relative to its result.
_CANCELLATION = 2.0**-42
_ONE = Coefficient(1.0)


class Ends(Protocol):
    @property
    def low(self) -> Tensor: ...
    @property
    def high(self) -> Tensor: ...
    @property
    def magnitude(self) -> Tensor: ...
    @property
    def mignitude(self) -> Tensor: ...


class Function(NamedTuple):
    """`slope` and `third` take the argument x and the value y = f(x)."""

    value: Callable[[ArrayModule, Tensor], Tensor]
    slope: Callable[[Algebra, Tensor, Tensor], Tensor]  # f', on any algebra
    third: Callable[[ArrayModule, Ends, Ends], Tensor]  # at least |f'''|, up to rounding
    # A wave has the period 2 pi, and it and all its derivatives stay within [-1, 1].
    # A valley falls to its one trough, and then rises.
    shape: Literal["rising", "wave", "valley", "tangent", "reciprocal"] = "rising"
    crest: float = 0.0  # of a wave
    trough: tuple[float, float] = 0.0, 0.0  # of a valley: its place to 1e-3, and a floor under it
    domain: Literal["all", "positive", "not negative", "unit"] = "all"
    never_negative: bool = False
    gentle: bool = False  # |f'| <= 1
    absolute_error: bool = False  # near a zero, `value` errs relative to 1
    spellings: tuple[str, ...] = ()  # others that a problem may use
    in_problems: bool = True


def _plus_square(algebra: Algebra[Value], number: float, a: Value) -> Value:
    return algebra.shift(algebra.power(a, 2), Coefficient(number))


def _minus_square(algebra: Algebra[Value], number: float, a: Value) -> Value:
    return algebra.negate(_plus_square(algebra, -number, a))


def _tanh_third(xp: ArrayModule, least: Tensor, most: Tensor) -> Tensor:
    """2 (1 - t^2) |1 - 3 t^2|, for |t| = |tanh| between these."""
    near, far = least**2, most**2
    return 2 * (1 - near) * xp.maximum(1 - 3 * near, 3 * far - 1)


def _halved_tanh(xp: ArrayModule, x: Ends) -> tuple[Tensor, Tensor]:
    """The least and the greatest |tanh(x / 2)|, which is |2 sigmoid(x) - 1|."""
    return xp.tanh(0.5 * x.mignitude), xp.tanh(0.5 * x.magnitude)


def _softplus_third(xp: ArrayModule, x: Ends, _: Ends) -> Tensor:
    least, most = _halved_tanh(xp, x)
    return 0.25 * (1 - least**2) * most + _CANCELLATION


def _sigmoid(xp: ArrayModule, x: Tensor) -> Tensor:
    return 0.5 + 0.5 * xp.tanh(0.5 * x)


def _asin_third(xp: ArrayModule, x: Ends, _: Ends) -> Tensor:
    """(1 + 2 x^2) / (1 - x^2)^2.5. In this form nothing cancels near 1."""
    far = x.magnitude
    return (1 + 2 * far**2) / ((1 - far) * (1 + far)) ** 2.5


def _elu_third(xp: ArrayModule, x: Ends, _: Ends) -> Tensor:
    """At 0, f'' jumps within [0, 1]. With a and b the two nearest nodes, a parabola then errs by
    |f[a, b, x] - f[a, b, c]| |x - a| |x - b| <= (1/2) (3/16) r^2, as it would with f''' = 2.25 / r.
    """
    smooth = xp.where(x.low >= 0, 0.0, xp.exp(xp.minimum(x.high, 0.0)))
    return xp.where((x.low < 0) & (x.high > 0), 4.6 / (x.high - x.low), smooth)


def _silu_slope(algebra: Algebra[Value], x: Value, y: Value) -> Value:
    gate = algebra.function(x, "sigmoid")
    return algebra.add(gate, algebra.multiply(y, algebra.shift(algebra.negate(gate), _ONE)))


def _silu_third(xp: ArrayModule, x: Ends, _: Ends) -> Tensor:
    """With s the sigmoid it is 3 s'' + x s''', and both derivatives are below exp(-|x|)."""
    near = xp.minimum(x.mignitude, 50.0)
    return xp.minimum((3 + near) * xp.exp(-near), 0.31)


def _normaliser_slope(algebra: Algebra[Value], x: Value, y: Value) -> Value:
    """-y^3 / 2 from 0 on. Below 0 it is 1/2, and there -y^3 is above 1."""
    cube = algebra.negate(algebra.power(y, 3))
    return algebra.scale(algebra.minimum(cube, algebra.constant(y, _ONE)), Coefficient(0.5))


def _normaliser_third(xp: ArrayModule, x: Ends, _: Ends) -> Tensor:
    """(15/8) (1 + x)^-3.5 above 0. At 0, f'' jumps within [-3/4, 0], less than that of elu."""
    smooth = xp.where(x.high <= 0, 0.0, 1.875 * (1 + xp.maximum(x.low, 0.0)) ** -3.5)
    return xp.where((x.low < 0) & (x.high > 0), 4.6 / (x.high - x.low), smooth)


FUNCTIONS = {
    "sin": Function(
        lambda xp, x: xp.sin(x),
        lambda a, x, y: a.function(x, "cos"),
        lambda xp, x, y: xp.ones(()),
        shape="wave",
        crest=math.pi / 2,
        gentle=True,
        absolute_error=True,
    ),
    "cos": Function(
        lambda xp, x: xp.cos(x),
        lambda a, x, y: a.negate(a.function(x, "sin")),
        lambda xp, x, y: xp.ones(()),
        shape="wave",
        crest=0.0,
        gentle=True,
        absolute_error=True,
    ),
    "tan": Function(
        lambda xp, x: xp.tan(x),
        lambda a, x, y: _plus_square(a, 1.0, y),
        lambda xp, x, y: 2 * (1 + y.magnitude**2) * (1 + 3 * y.magnitude**2),
        shape="tangent",
    ),
    "tanh": Function(
        lambda xp, x: xp.tanh(x),
        lambda a, x, y: _minus_square(a, 1.0, y),
        lambda xp, x, y: _tanh_third(xp, y.mignitude, y.magnitude) + 2.0**-46,
        gentle=True,
    ),
    "atan": Function(
        lambda xp, x: xp.atan(x),
        lambda a, x, y: a.function(_plus_square(a, 1.0, x), "reciprocal"),
        lambda xp, x, y: 2 / (1 + xp.minimum(x.mignitude, 1e50) ** 2) ** 1.5,
        gentle=True,
        spellings=("arctan",),
    ),
    "asin": Function(
        lambda xp, x: xp.asin(x),
        lambda a, x, y: a.function(a.function(_minus_square(a, 1.0, x), "sqrt"), "reciprocal"),
        _asin_third,
        domain="unit",
        spellings=("arcsin",),
    ),
    "exp": Function(
        lambda xp, x: xp.exp(x), lambda a, x, y: y, lambda xp, x, y: y.high, never_negative=True
    ),
    "log": Function(
        lambda xp, x: xp.log(x),
        lambda a, x, y: a.function(x, "reciprocal"),
        lambda xp, x, y: 2 / x.low**3,
        domain="positive",
        absolute_error=True,
        spellings=("ln",),
    ),
    "sqrt": Function(
        lambda xp, x: xp.sqrt(x),
        lambda a, x, y: a.function(a.add(y, y), "reciprocal"),
        lambda xp, x, y: 0.375 / y.low**5,
        domain="not negative",
        never_negative=True,
    ),
    "reciprocal": Function(
        lambda xp, x: 1 / x,
        lambda a, x, y: a.negate(a.power(y, 2)),
        lambda xp, x, y: 6 * y.magnitude**4,
        shape="reciprocal",
        in_problems=False,
    ),
    "sigmoid": Function(
        _sigmoid,
        lambda a, x, y: _minus_square(a, 0.25, a.shift(y, Coefficient(-0.5))),
        lambda xp, x, y: _tanh_third(xp, *_halved_tanh(xp, x)) / 16 + _CANCELLATION,
        gentle=True,
        absolute_error=True,
    ),
    "softplus": Function(
        lambda xp, x: xp.logaddexp(x, 0),
        lambda a, x, y: a.function(x, "sigmoid"),
        _softplus_third,
        gentle=True,
        absolute_error=True,
    ),
    "elu": Function(
        lambda xp, x: xp.maximum(x, 0.0) + xp.expm1(xp.minimum(x, 0.0)),
        lambda a, x, y: a.minimum(a.shift(y, _ONE), a.constant(y, _ONE)),
        _elu_third,
        gentle=True,
        absolute_error=True,
        in_problems=False,
    ),
    "silu": Function(
        lambda xp, x: x / (1 + xp.exp(xp.minimum(-x, 700.0))) * (x > -700.0),
        _silu_slope,
        _silu_third,
        shape="valley",
        trough=(-1.2785, -0.27846455),
        absolute_error=True,
        in_problems=False,
    ),
    # -1 / sqrt(1 + x), which normalises a layer. Below 0 it goes straight on.
    "normaliser": Function(
        lambda xp, x: 0.5 * xp.minimum(x, 0.0) - 1 / xp.sqrt(1 + xp.maximum(x, 0.0)),
        _normaliser_slope,
        _normaliser_third,
        in_problems=False,
    ),
}
