"""Traced functions against their originals where samples seldom fall."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis.arithmetic.algebra import Floats
from cegis.language.tracing import agreement

PLACES, VALUES = np.array([-1.5, 0.25, 1.0, 1.75]), np.array([0.5, -1.0, 2.0, 3.5])
ENDS = None, "extrapolate", 7.0
# Kinks and the box's ends, a hair to each side of them, and far beyond the box.
MARKS = np.add.outer([*PLACES, -2, -1, 0, 0.5, 2], [-(2.0**-30), 0, 2.0**-30]).ravel()
MARKS = np.r_[MARKS, -300.5, -3, 3, 300.5]
POINTS = np.vstack(
    [list(itertools.product(MARKS, MARKS)), np.random.default_rng(0).normal(0, 3, (50, 2))]
)


@pytest.fixture(autouse=True)
def without_samples(monkeypatch):
    """Whatever is read must be right without the help of the check at samples."""
    monkeypatch.setattr(agreement, "require_same_dynamics", lambda *_: None)
    monkeypatch.setattr(agreement, "require_same_set", lambda *_: None)


def traced(step):
    return cegis.Problem.from_functions(
        states={"a": (-2, 2), "b": (-2, 2)},
        next=step,
        safe=lambda x: x[0] <= 0,
        unsafe=lambda x: x[0] >= 1,
    )


def assert_same(step):
    with np.errstate(all="ignore"):
        found = np.array(traced(step).model.step(Floats(np), list(POINTS.T), [], []))
    with jax.enable_x64(True):
        wanted = np.asarray(jax.jit(jax.vmap(step))(POINTS))
    np.testing.assert_allclose(found.T, wanted, rtol=1e-11, atol=1e-11)


def test_interp_with_each_of_its_options():
    options = [{"left": a, "right": b} for a, b in itertools.product(ENDS, ENDS)]
    options += [{"period": 4.0}, {"period": -3.5, "left": 7.0}]

    def step(x):
        tables = (jnp.interp(x[0], PLACES, VALUES + x[1], **option) for option in options)
        return jnp.array([sum(1.5**k * table for k, table in enumerate(tables)), x[1]])

    assert_same(step)


def mass(x):
    return jnp.array([[2 + jnp.cos(x[1]), 0.3], [0.7, 1.0]])


def named_as_jax_does(x):
    """Equal to the library's function, except on a sliver."""

    @jax.jit
    def softplus(z):
        return jnp.where(z == 0.25, 5.0, jnp.logaddexp(z, 0))

    return softplus(x)


FUNCTIONS = {
    "mapped": lambda x: (
        jax.vmap(lambda z: jnp.interp(z, PLACES, VALUES, right="extrapolate"))(x)
        + jax.vmap(lambda z: jnp.hypot(z, 2.0) + z % 0.5 + jax.nn.softplus(z))(x)
    ),
    "named": named_as_jax_does,
    "activations": lambda x: (
        jax.nn.elu(x) + jax.nn.elu(x, 0.5) + jax.nn.leaky_relu(x) + jax.nn.relu6(3 * x)
    ),
    "steps": lambda x: jnp.sign(x) + jnp.floor(x) * jnp.ceil(x[::-1]) + (x >= 1) - 2.0 * (x < 0.5),
    "remainders": lambda x: x % 0.5 + x % -0.25 + jnp.fmod(x, 0.75) + jnp.logaddexp(x, x[::-1]),
    "choices": lambda x: jnp.where(x[0] == x[1], x, jnp.clip(x, x[::-1], 1.0)) + jnp.abs(x).max(),
    "integers": lambda x: 1.0 * ((x > 0).astype(jnp.int8) * 100 - 3 * (x <= 1).sum() ** 2),
    "solved": lambda x: jnp.linalg.solve(mass(x), x) + jnp.linalg.inv(mass(x))[0],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_at_kinks_at_ends_and_beyond_the_box(name):
    assert_same(FUNCTIONS[name])


def written_in_place(x):
    total = jax.new_ref(jnp.zeros(2))
    jax.ref.addupdate(total, ..., x)
    return total[...]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x: 1.0 * (jnp.uint8(0) - (x == 1).astype(jnp.uint8)), "overflow uint8"),
        (lambda x: 1.0 * ((x == 1).astype(jnp.int32) * 2**30 * 2), "overflow int32"),
        (lambda x: x + ((x == 1).astype(jnp.float16) + 2048 > 2048), "in float16"),
        (lambda x: jnp.interp(x, np.array([0, 1e-40]), np.array([0.0, 1])), "constants that rise"),
        (written_in_place, "a mutable array"),
    ],
)
def test_what_real_arithmetic_would_misread_is_refused(step, message):
    with pytest.raises(cegis.InputError, match=message):
        traced(step)


def test_a_test_for_nan_is_not_taken_as_passed():
    model = traced(lambda x: jnp.where(jnp.isfinite(jnp.log(x)), 1.0, 2.0)).model
    with np.errstate(all="ignore"):
        found = np.array(model.step(Floats(np), [np.array([-1.0]), np.array([1.0])], [], []))
    assert found[0] != 1 and found[1] == 1
