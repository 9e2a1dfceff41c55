"""The table of smooth functions of one variable.

An entry serves the parser, the tracer, the learner, the bounds, the filter and the C file.
One that problems may use has the name of its function in JAX and in Arb.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, TypeVar

from cegis.problem.constants import Coefficient
from cegis.support.types import ArrayModule, Tensor

if TYPE_CHECKING:
    from cegis.problem.algebra import Algebra

Value = TypeVar("Value")
# Added where a formula cancels, so that its rounding is not relative to its result.
_CANCELLATION = 2.0**-42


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
    shape: Literal["rising", "wave", "tangent", "reciprocal"] = "rising"
    crest: float = 0.0  # of a wave
    domain: Literal["all", "positive", "not negative"] = "all"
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
        lambda xp, x: 0.5 + 0.5 * xp.tanh(0.5 * x),
        lambda a, x, y: _minus_square(a, 0.25, a.shift(y, Coefficient(-0.5))),
        lambda xp, x, y: _tanh_third(xp, *_halved_tanh(xp, x)) / 16 + _CANCELLATION,
        gentle=True,
        absolute_error=True,
        in_problems=False,
    ),
    "softplus": Function(
        lambda xp, x: xp.logaddexp(x, 0),
        lambda a, x, y: a.function(x, "sigmoid"),
        _softplus_third,
        gentle=True,
        absolute_error=True,
        in_problems=False,
    ),
}
