"""The filter's intervals, in both precisions, against Arb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb

from cegis.arithmetic.constants import Coefficient
from cegis.arithmetic.intervals import DOUBLE, SINGLE, Interval, Intervals
from cegis.arithmetic.tangents import Sloped, VectorTangents
from tests.bounds.reference import Balls, assert_encloses, precise
from tests.support import shrinking

FORMULAS = [
    *(f"{name}(3*x)" for name in ("sin", "cos", "tan", "tanh", "atan", "exp", "log", "sqrt")),
    *("x*y", "x/y", "x**2", "x**5", "x**1.5", "abs(x)", "max(x, y)", "0.1*x", "(x + 1e4) - 1e4"),
    "tanh(1e5*(x - y))",
    *("asin(x/2)", "softplus(x)", "floor(3*x)", "x if x < y else 2 - x", "atan2(y, x)"),
]


class Decimals(Balls):
    def constant(self, like, number):
        return arb(repr(number.value))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("formula", FORMULAS)
def test_values_and_slopes_are_enclosed(formula, dtype):
    field, rng = shrinking(formula).model.dynamics.programs[0], np.random.default_rng(0)
    intervals = Intervals(jnp, SINGLE if dtype == np.float32 else DOUBLE)
    low, y = rng.uniform(-2, 2, (2, 120)).astype(dtype)
    high = (low + rng.choice([0, 1e-4, 0.3], 120)).astype(dtype)

    def bounds(low, high, y):
        x = Interval(low, high)
        variables = [
            Sloped(x, {0: intervals.constant(x, Coefficient(1.0))}),
            Sloped(Interval(y, y), {}),
        ]
        value, slopes = field.run(VectorTangents(intervals, intervals.level, 1), variables)[0]
        return jnp.stack([value.low, value.high, slopes[0].low, slopes[0].high])

    with jax.enable_x64(dtype == np.float64):
        found = np.array(jax.jit(bounds)(low, high, y))
    assert found.dtype == dtype
    known = 0
    with precise():
        for a, b, other, ends in zip(low.tolist(), high.tolist(), y.tolist(), found.T, strict=True):
            truths = [field.run(Decimals(), [arb(x), arb(other)])[0] for x in (a, b, a / 2 + b / 2)]
            hits = [assert_encloses(*ends[:2], truth, f"at {a}") for truth in truths]
            known += hits[0]
            if a < b and all(hits):
                assert_encloses(*ends[2:], (truths[1] - truths[0]) / (arb(b) - a), f"slope at {a}")
    assert known > 40


@pytest.mark.parametrize(("dtype", "precision"), [(np.float32, SINGLE), (np.float64, DOUBLE)])
def test_a_sum_that_cancels_is_enclosed(dtype, precision):
    rng = np.random.default_rng(0)
    x, weight = (1 + 1e-3 * rng.normal(size=(64, 50))).astype(dtype), np.tile([1e3, -1e3], 32)[None]
    with jax.enable_x64(dtype == np.float64):
        found = Intervals(jnp, precision).affine(weight, Interval(jnp.array(x), jnp.array(x)), None)
    with precise():
        for column, low, high in zip(x.T.tolist(), found.low[0], found.high[0], strict=True):
            truth = sum(arb(w) * v for w, v in zip(weight[0].tolist(), column, strict=True))
            assert assert_encloses(float(low), float(high), truth, "sum")


def test_the_highest_entry_of_a_large_array_keeps_nan():
    values = jnp.ones((2, 8192)).at[:, ::2].set(jnp.nan)
    highest = jax.jit(Intervals(jnp, SINGLE).highest)(values)
    assert np.isnan(highest[::2]).all() and (highest[1::2] == 1).all()
