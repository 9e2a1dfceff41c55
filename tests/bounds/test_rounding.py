"""What we assume of XLA's arithmetic, measured on this machine."""

from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb

import cegis
from cegis.arithmetic.bounds import interval as iv
from cegis.arithmetic.bounds import rounding
from cegis.arithmetic.bounds.compiled import kernel, options
from cegis.arithmetic.bounds.jacobian import norm_bound
from cegis.arithmetic.bounds.rules import RULES, root_rule
from tests.bounds.reference import Balls, precise


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("name", RULES)
def test_functions_err_by_at_most_an_eighth_of_what_is_assumed(name, long):
    rng, rule = np.random.default_rng(0), RULES[name]
    x = np.concatenate(
        [
            rng.uniform(-25, 25, 1500),
            rng.uniform(-1, 1, 500),
            10 ** rng.uniform(-280, 280, 300),
            1 + rng.normal(size=200) * 1e-8,
        ]
    )
    x = np.concatenate(
        [
            x,
            np.pi / 2 * rng.integers(1, 10**6, 200),
            rng.normal(size=300) / 100,
            rng.uniform(-700, 700, 300),
        ]
    )
    values, compared = np.asarray(kernel(long=long)(lambda x: rule.value(x))(x)), 0
    with precise():
        for point, value in zip(x.tolist(), values.tolist(), strict=True):
            truth = Balls().function(arb(point), name)
            if truth.is_finite() and np.isfinite(value):
                allowed = rounding.FUNCTION / 8 * (abs(value) + rule.floor) + rounding.ABSOLUTE
                assert not abs(truth - value) > allowed, point
                compared += 1
    assert compared > 1000


def test_a_device_that_computes_wrongly_is_refused(monkeypatch):
    monkeypatch.setattr(jnp, "atan", lambda x, true=jnp.atan: true(x) * (1 + 1e-12))
    with pytest.raises(cegis.ResourceError, match="as exactly as the proof assumes"):
        options.__wrapped__(False)


def test_a_root_allows_for_its_rounded_exponent():
    x = np.array([1e-70, 1e70, 3e69])
    low, high = kernel()(root_rule(13 / 3).enclose)(iv.exactly(x))
    with precise():
        for point, a, b in zip(x.tolist(), low.tolist(), high.tolist(), strict=True):
            assert a == 0 or a < (arb(point).log() * 13 / 3).exp() < b
    assert rounding.ROOT > 710 * 64 * 2.0**-52


def test_long_sums_stay_within_their_allowance():
    # Each small term is lost when it is added to the large one.
    terms = np.array([1.0] + [2.0**-53] * 1023)
    assert sum(map(Fraction, terms)) - Fraction(np.cumsum(terms)[-1]) <= rounding.summation(1024)


def test_products_that_underflow_are_not_zero():
    product = kernel()(iv.multiply)(iv.exactly(np.array([1e-160])), iv.exactly(np.array([1e-160])))
    assert float(product.high[0]) > 1e-320


def test_nan_survives_the_operations_that_could_drop_it():
    x = np.array([np.nan] * 64)
    results = kernel()(lambda x: [jnp.maximum(x, 0.0), jnp.minimum(0.0, x), 0.0 * x, x - x])(x)
    assert np.isnan(results).all()


def test_the_norm_bound_is_true_and_close():
    rng = np.random.default_rng(0)
    middle = rng.normal(size=(3, 3, 200)) * 10 ** rng.uniform(-8, 8, 200)
    radius = np.abs(middle) * rng.choice([0, 0.3], 200)
    rows = iv.Interval(middle - radius, middle + radius)
    bound = np.asarray(kernel()(norm_bound)(rows))
    truth = np.linalg.norm((middle + radius * np.sign(middle)).transpose(2, 0, 1), 2, axis=(1, 2))
    assert (bound >= truth).all()
    assert (bound <= 1.02 * truth)[radius[0, 0] == 0].all()
