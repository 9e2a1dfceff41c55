import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis.arithmetic.algebra import Floats
from tests.support import QUICK, diamond

A = np.array([[0.5, 0.1], [-0.2, 0.3]])
SETS = {"safe": lambda x: jnp.linalg.norm(x) <= 0.5, "unsafe": lambda x: jnp.any(jnp.abs(x) >= 1.5)}


def system(step, **more):
    return cegis.Problem.from_functions(
        states={"t0": (-2, 2), "b": (-2, 2)}, next=step, **SETS | more
    )


def mass(x):
    return jnp.array([[2 + jnp.cos(x[1]), 0.3], [0.4, 1.0]])


def unpacking(x, u):
    p, v = x
    return jnp.array([p + 0.1 * v, v - jnp.sin(p) ** 3 / (2 + jnp.cos(v)) + u[0]])


FUNCTIONS = [
    unpacking,
    lambda x, u: A @ x + jnp.ones((2, 1)) @ u,
    lambda x, u: jnp.clip(x, -1, 0.5)[::-1] * jax.nn.sigmoid(u) + jax.nn.relu(x),
    lambda x, u: x.at[1].set(jnp.max(jnp.outer(x, x)) - 1e-7) - jnp.sum(u**2),
    lambda x, u: jax.lax.fori_loop(0, 3, lambda i, z: z + 0.1 * (i + 1) * jnp.tanh(A.T @ z + u), x),
    lambda x, u: -jax.grad(lambda z: jnp.exp(-z @ A @ z))(x) * u[0],
    lambda x, u: jnp.concatenate([u, x])[jnp.array([2, 0])],
    lambda x, u: [jnp.arctan(x[-1]), 1.0],
    lambda x, u: x.at[1].add(u[0]),
    lambda x, u: (x * u, jax.scipy.special.erf(x), jnp.sort(x))[0],
    lambda x, u: jnp.stack([x[0], jax.scipy.special.erf(u[0]), x[1]])[::2],
    lambda x, u: jnp.linalg.solve(mass(x), x) + jnp.linalg.inv(mass(x)) @ x * u,
    lambda x, u: jax.nn.softplus(x) + jax.nn.elu(u) + jnp.logaddexp(x, u),
    lambda x, u: jax.grad(lambda z: jax.nn.elu(z).sum())(x),
    lambda x, u: jnp.interp(x, jnp.array([-1.0, 0.0, 1.0]), jnp.array([-0.2, 0.0, 0.5])),
    lambda x, u: jnp.hypot(x, u) + jnp.arcsin(x / 4) + jnp.arccos(u / 3) + jnp.arctan2(x, x[::-1]),
    lambda x, u: jnp.where(x > u, x, 2 * x) + x * (x > 0) + jnp.sign(x) + jnp.floor(x),
    lambda x, u: jax.lax.cond(x[0] > 0, lambda: jnp.exp(x[0]) * x, lambda: u * x),
    lambda x, u: jax.lax.switch((x > 0).sum(), [lambda: x, lambda: -x, lambda: x * u]),
    lambda x, u: jnp.cumsum(x) + jax.lax.cumprod(x, reverse=True),
    lambda x, u: x % 0.7 + x % -0.7 + jnp.fmod(x, 0.9),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=range(len(FUNCTIONS)))
def test_the_expressions_compute_what_the_function_does(function):
    model = system(function, inputs={"u": (-1, 1)}).model
    z = np.random.default_rng(0).uniform(-2, 2, (3, 40))
    with jax.enable_x64(True):
        expected = jax.vmap(lambda x, u: jnp.asarray(function(x, u)), 1, 1)(z[:2], z[2:])
    assert np.array(model.step(Floats(np), list(z[:2]), [z[2]], [])) == pytest.approx(
        np.asarray(expected), abs=1e-12
    )
    assert list(model.margin("unsafe", z[:2].T) <= 0) == list(np.abs(z[:2]).max(0) >= 1.5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: jnp.sort(x), "some other function"),
        (lambda x: x[(x > 0).astype(int)], "an index that depends on the state"),
        (lambda x: x.astype(int) * 1.0, "conversion"),
        (lambda x: x if x[0] > 0 else -x, "cannot trace"),
        (lambda x: np.sin(x), "cannot trace"),
        (lambda x: [x[1], x[2]], "out of range|out of bounds"),
        (lambda x: x[jnp.array([0, 2])], "out of range"),
        (lambda x: x.at[2].set(0.0), "out of range|out of bounds"),
        (lambda x: {"t0": x[0], "c": x[1]}, "states as its keys"),
        (lambda x: x.at[0].apply(jnp.sin), "apply"),
        (lambda x: x.astype(jnp.float16).astype(float), "conversion from float64 to float16"),
        (lambda x: x[0], "must return 2 numbers"),
    ],
)
def test_what_cannot_be_bounded_is_named_at_once(function, message):
    with pytest.raises(cegis.InputError, match=f"(^|: )next: .*({message})"):
        system(function)


def test_equations_in_a_dict_go_by_their_names():
    assert system(lambda x: {"t0": 1.0, "b": 2.0}).document["dynamics"]["next"] == {
        "t0": "1.0",
        "b": "2.0",
    }


def test_a_function_is_traced_anew_after_what_it_reads_has_changed():
    wall = [1.5]

    def unsafe(x):
        return x[0] >= wall[0]

    for wall[0], verdict in ((1.5, "certified"), (0.8, "refuted")):
        problem = system(lambda x: A @ x, unsafe=unsafe)
        assert cegis.certify(problem, diamond(), method="adaptive", **QUICK).verdict == verdict


@pytest.mark.parametrize("key", ["next", "unsafe"])
def test_expressions_that_differ_from_their_function_are_refused(key):
    values = iter([1.5, 0.8])
    fickle = {"next": lambda x: x / next(values), "unsafe": lambda x: x[0] >= next(values)}
    with pytest.raises(cegis.InputError, match=f"^{key}: .* traced from it differ at t0 = "):
        cegis.Problem.from_functions(
            states={"t0": (-2, 2), "b": (-2, 2)},
            **SETS | {"next": lambda x: A @ x, key: fickle[key]},
        )


def test_its_certificate_stands_alone():
    result = cegis.certify(system(lambda x: A @ x), diamond(), method="adaptive", **QUICK)
    assert result.verdict == cegis.check(result.certificate, quiet=True).verdict == "certified"
    assert (
        cegis.certify(system(lambda x: 3 * A @ x), diamond(), method="adaptive", **QUICK).verdict
        == "refuted"
    )


def test_an_unsupported_operation_is_named_by_the_users_line():
    def step(x):
        y = 0.5 * x
        return y + jnp.tanh(jax.scipy.special.erf(y))

    line = step.__code__.co_firstlineno + 2
    with pytest.raises(cegis.InputError, match=rf"test_tracing.py:{line}: next: it uses"):
        system(step)


def test_angles_assumptions_and_states_that_jump_while_others_flow():
    problem = system(
        lambda x, u: {"b": u[0]},
        derivative=lambda x, u: {"t0": x[1]},
        dt=0.5,
        inputs={"u": (-1, 1)},
        periodic=["t0"],
        assume=lambda x: x[1] <= 1.75,
    )
    model, one = problem.model, np.ones((1, 1))
    assert model.next_states(np.array([[0.0, 1.0]]), -one, one[:, :0]).tolist() == [[0.5, -1]]
    assert model.periodic == (0,) and problem.document["assume"] == "(b <= 1.75)"
