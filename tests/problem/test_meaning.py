"""What is read is what the user meant, or it is refused."""

import dataclasses
from collections import namedtuple
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cegis
from cegis.settings import resolve_settings
from tests.problem.test_tracing import system
from tests.support import shrinking

GAIN = [0.25]


def step_from(problem, *state):
    x = np.array([state], float)
    return problem.model.next_states(x, x[:, :0], x[:, :0])[0].tolist()


def scaled(x):
    return GAIN[0] * x


def body(_, x):
    return scaled(x)


jitted, custom = jax.jit(scaled), jax.custom_jvp(scaled)
custom.defjvps(lambda t, _, x: scaled(t))
CACHED = {
    "jit": jitted,
    "loop": lambda x: jax.lax.fori_loop(0, 1, body, x),
    "custom derivative": jax.jit(custom),
    "checkpoint": jax.checkpoint(scaled),
}


@pytest.mark.parametrize("name", CACHED)
def test_no_earlier_trace_is_used(name):
    for GAIN[0] in (0.25, 2.25):
        assert step_from(system(CACHED[name]), 1, 2) == [GAIN[0], 2 * GAIN[0]]
        CACHED[name](jnp.ones(2))


Pair, Fields = namedtuple("Pair", "b t0"), dataclasses.make_dataclass("Fields", ["b", "t0"])


@pytest.mark.parametrize("kind", [Pair, Fields, dict, lambda **named: {"state": [named]}])
def test_names_are_matched_by_name(kind):
    assert step_from(system(lambda x: kind(b=3 * x[1], t0=2 * x[0])), 1, 1) == [2, 3]


def test_names_that_are_not_the_states_are_refused():
    with pytest.raises(cegis.InputError, match="must have the states as its keys or fields"):
        system(lambda x: namedtuple("Other", "p q")(x[0], x[1]))


@pytest.mark.parametrize(
    "step", [lambda u, x, w: x + u, lambda state, d, u: state + u, lambda x, u, dt=0.1: x + dt * u]
)
def test_swapped_parameters_are_refused(step):
    with pytest.raises(cegis.InputError, match="Put them in that order"):
        system(step, inputs={"u": (-1, 1)}, disturbances={"w": (-1, 1)})


def test_constants_do_not_depend_on_earlier_use():
    gains = np.array([0.1, 0.123456789012])
    step = jax.jit(lambda x: gains * x)
    step(jnp.ones(2))
    assert step_from(system(step), 1, 1) == gains.tolist()


def test_scalars_of_jax_and_numpy_serve_as_limits():
    states = {"x": (jnp.float32(-0.1), np.float64(0.3))}
    problem = cegis.Problem.from_functions(
        states=states, next=lambda x: x, safe=lambda x: x[0] <= 0, unsafe=lambda x: x[0] > 0.2
    )
    assert list(map(float, problem.document["states"]["x"])) == [-0.1, 0.3]


def test_a_trace_that_gives_nan_does_not_agree():
    def step(x):
        return jnp.sqrt(-1 - x**2) if isinstance(x, jax.core.Tracer) else x

    with pytest.raises(cegis.InputError, match="trace"):
        system(step)


@pytest.mark.parametrize(("text", "cause"), [("0·9*x", "0·9"), ("kⁿ*x", "kⁿ")])
def test_text_that_could_be_misread_is_refused(text, cause):
    with pytest.raises(cegis.InputError, match=cause):
        shrinking(text, parameters={"kn": 1, "k": 2, "n": 2})


def test_listed_words_in_any_case_and_comments_in_any_encoding():
    text = "# Länge\nstates: {x: [-1, 1]}\nsafe: x <= 0\nunsafe: x > 0.5\n"
    text += "settings: {method: Grid}\n"
    text += "dynamics: {derivative: {x: -x}, dt: 0.1, integrator: RK4}\n"
    Path("old.yaml").write_bytes(text.encode("cp1252"))
    problem = cegis.Problem.from_file("old.yaml")
    assert (problem.model.dynamics.integrator, resolve_settings(problem, {}).method) == (
        "rk4",
        "grid",
    )
    Path("old.yaml").write_bytes(text.replace("x <= 0", "x ± 1 <= 0").encode("cp1252"))
    with pytest.raises(cegis.InputError, match="UTF-8"):
        cegis.Problem.from_file("old.yaml")
