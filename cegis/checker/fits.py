"""Parabolas that follow a function of one variable, each with a proven error."""

from collections.abc import Callable

from flint import arb

ZERO, ONE = arb(0), arb(1)
NODE = arb(3).sqrt() / 2
SMALLEST_RADIUS = arb(2) ** -26  # Below it, divided differences drown in rounding.
SIDE_LOBE = arb(2) / 3

Fit = tuple[arb, arb, arb, arb]


def _tanh(x: arb) -> arb:
    return 1 - 2 / ((x + x).exp() + 1)  # Several times faster than arb.tanh.


def _tanh_third(x: arb) -> arb:
    # The derivative is s (4 - 6 s), where s = sech^2 falls with |x|; it has a lobe at s = 1/3.
    s = x.abs_lower().sech() ** 2
    nearest = abs(s * (4 - 6 * s))
    return nearest if 3 * s < ONE else nearest.max(SIDE_LOBE)


def _tan_third(x: arb) -> arb:
    square = x.tan().abs_upper() ** 2
    return 2 * (1 + square) * (1 + 3 * square)


def _silu_third(x: arb) -> arb:
    return ((3 + x.abs_lower()) * (-x.abs_lower()).exp()).min(ONE / 3)


def _elu_third(x: arb) -> arb:
    """At 0 there is none. But with f'' in [0, 1], two divided differences differ by at most 1/2,
    and the nearest two nodes give at most 3/16 r^2. So the error is what 2.25 / r would give."""
    if x >= 0 or x <= 0:
        return ZERO if x >= 0 else x.upper().exp()
    return 2.26 / x.rad()  # a little more, as the ball is wider than r


def _normaliser_third(x: arb) -> arb:
    """Above 0 it is (15/8) (1 + x)^-3.5. Across 0, f'' is in [-3/4, 0], so elu's bound holds."""
    if x >= 0 or x <= 0:
        return 15 * (1 + x.lower()).rsqrt() ** 7 / 8 if x >= 0 else ZERO
    return 2.26 / x.rad()


# Each function, and a bound on the size of its third derivative over a ball.
# The bound is not finite unless the function is smooth on the whole ball.
SMOOTH: dict[str, tuple[Callable[[arb], arb], Callable[[arb], arb]]] = {
    "sin": (arb.sin, lambda x: x.cos().abs_upper()),
    "cos": (arb.cos, lambda x: x.sin().abs_upper()),
    "tan": (arb.tan, _tan_third),
    "tanh": (_tanh, _tanh_third),
    # |6 x^2 - 2| / (1 + x^2)^3 <= 2 / (1 + x^2)^1.5
    "atan": (arb.atan, lambda x: 2 * (1 + x.abs_lower() ** 2).rsqrt() ** 3),
    "asin": (arb.asin, lambda x: 3 * (1 - x.abs_upper() ** 2).rsqrt() ** 5),  # 1 + 2 x^2 <= 3
    "exp": (arb.exp, lambda x: x.upper().exp()),
    "log": (arb.log, lambda x: 2 * x.lower().rsqrt() ** 6),
    "sqrt": (arb.sqrt, lambda x: 3 * x.lower().rsqrt() ** 5 / 8),
    "reciprocal": (lambda x: 1 / x, lambda x: 6 / x.abs_lower() ** 4),
    # It is (1 + tanh(x / 2)) / 2.
    "sigmoid": (lambda x: 1 / (1 + (-x).exp()), lambda x: _tanh_third(x / 2) / 16),
    # With s the sigmoid, |s (1 - s) (1 - 2 s)| is at most min(s, 1 - s), and peaks at 0.0963.
    "softplus": (lambda x: x.exp().log1p(), lambda x: (-x.abs_lower()).exp().min(ONE / 10)),
    # With s the sigmoid, it is 3 s'' + x s'''. Both are below exp(-|x|), and it peaks at 0.309.
    "silu": (lambda x: x / (1 + (-x).exp()), _silu_third),
    "elu": (lambda x: x.max(ZERO) + x.min(ZERO).expm1(), _elu_third),
    "normaliser": (lambda x: x.min(ZERO) / 2 - (1 + x.max(ZERO)).rsqrt(), _normaliser_third),
}


def value_of(name: str, x: arb) -> arb:
    if name == "relu":
        return x.max(ZERO)
    if name in ("identity", "square"):
        return x * x if name == "square" else x
    return x.tanh() if name == "tanh" else SMOOTH[name][0](x)


def ramp(low: arb, high: arb) -> tuple[arb, arb]:
    """A slope and a gap such that 0 <= max(z, 0) - slope z <= gap for z from low to high."""
    # That difference is convex and is 0 at 0. The chord's slope makes it equal at the two ends.
    if low >= ZERO:
        return ONE, ZERO
    if high <= ZERO:
        return ZERO, ZERO
    slope = high / (high - low)
    return slope, -low * slope


def fit(name: str, centre: arb, radius: arb) -> Fit:
    """(a, b, c, error) with |f(centre + t) - a - b t - c t^2| <= error for |t| <= radius."""
    if name == "relu":
        slope, gap = ramp((centre - radius).lower(), (centre + radius).upper())
        return slope * centre + gap / 2, slope, ZERO, gap / 2
    if name == "identity":
        return centre, ONE, ZERO, ZERO
    if name == "square":
        return centre * centre, centre + centre, ONE, ZERO
    function, third_derivative = SMOOTH[name]
    radius = radius.max(SMALLEST_RADIUS)
    # A parabola through three nodes is off by at most max |f'''| / 6 times the product of the
    # distances to them (Cauchy's remainder). For Chebyshev's nodes that is at most radius^3 / 4.
    step = NODE * radius
    left, middle, right = function(centre - step), function(centre), function(centre + step)
    error = third_derivative(arb(centre, radius)) * radius * radius * radius / 24
    if radius > ONE and name in ("tanh", "sigmoid", "softplus"):
        # They increase, so their ends bound them too, which is tighter on a wide range.
        low, high = function(centre - radius), function(centre + radius)
        if high - low < 2 * error:
            return (low + high) / 2, ZERO, ZERO, (high - low) / 2
    span = step + step
    return middle, (right - left) / span, (left + right - middle - middle) / (span * step), error
