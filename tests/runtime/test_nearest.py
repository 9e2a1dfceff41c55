"""With several inputs, against the nearest safe input in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from cegis.runtime.flat import flat_structure
from tests.checker.builders import line, plane
from tests.prover.test_true_flow import stored
from tests.runtime.test_export import assert_c_agrees

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
SCALES = np.array([1, 1e-3, 1, 1e-3])  # a gentle limit hides a steep one until the edge
SHAPES = {
    "disc": (
        {"kind": "quadratic", "centre": [0.0, 0.0], "matrix": TURN.tolist()},
        lambda z: z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1),
    ),
    "uneven square": (
        {
            "kind": "planes",
            "normals": (np.vstack([TURN, -TURN]) * SCALES[:, None]).tolist(),
            "offsets": SCALES.tolist(),
        },
        lambda z: (z @ TURN.T).clip(-1, 1) @ TURN,
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_input_is_the_nearest_within_the_tolerance(shape):
    barrier, nearest = SHAPES[shape]
    controller = {"kind": "linear", "gain": [[-0.5, 0.0], [0.0, -0.5]], "offset": [0.0, 0.0]}
    document = plane("x + a", "y + b", inputs={"a": [-3, 3], "b": [-3, 3]})
    document |= {"barrier": barrier, "controller": controller | {"Q": np.eye(2).tolist()}}
    certificate, rng = stored(document), np.random.default_rng(0)
    x, wanted = 0.99 * nearest(rng.uniform(-1, 1, (400, 2))), rng.uniform(-3, 3, (400, 2))
    u, best = certificate.filter(x, wanted), nearest(x + wanted) - x
    further = np.linalg.norm(u - wanted, axis=1) - np.linalg.norm(best - wanted, axis=1)
    assert certificate.contains(x + u).all() and further.max() / 3 <= 0.005
    assert assert_c_agrees(certificate, x, wanted) == {0, 1}


def bent_square(x_rate):
    """The turned square, for a plant that flows, with a gust."""
    rates = {"x": x_rate, "y": "b + 0.05 * x * y"}
    document = plane(
        inputs={"a": [-3, 3], "b": [-3, 3]},
        disturbances={"w": [-0.1, 0.1]},
        dynamics={"dt": 0.125, "derivative": rates},
    )
    controller = {"kind": "linear", "gain": (-2 * np.eye(2)).tolist(), "offset": [0.0, 0.0]}
    barrier = SHAPES["uneven square"][0]
    return stored(
        document | {"barrier": barrier, "controller": controller | {"Q": np.eye(2).tolist()}}
    )


@pytest.mark.parametrize("rate, passes", [("a + w", 2), ("a + 0.005 * a**2 + w", None)])
@pytest.mark.slow
def test_a_step_that_is_nearly_affine_in_the_inputs_is_taken_twice(rate, passes):
    certificate, rng = bent_square(rate), np.random.default_rng(0)
    model, barrier = certificate.problem.model, certificate.candidate.barrier
    flat = flat_structure(model, certificate.candidate)
    assert (flat and flat.passes) == passes
    x = rng.choice([-0.99, 0.9], (40, 2)) * rng.uniform(0.9, 1, (40, 2)) @ TURN
    wanted = rng.uniform(-3, 3, (40, 2))
    for state, wish, u in zip(x, wanted, certificate.filter(x, wanted), strict=True):

        def room(u, state=state):
            after = model.next_states(
                np.tile(state, (2, 1)), np.tile(u, (2, 1)), model.noise.corners()
            )
            return (1 - after @ barrier.normals.T / barrier.offsets).ravel()

        best = minimize(
            lambda u, wish=wish: ((u - wish) ** 2).sum(),
            -2 * state,
            bounds=[(-3, 3)] * 2,
            constraints={"type": "ineq", "fun": room},
        )
        assert room(u).min() >= 0 and np.linalg.norm(u - wish) <= best.fun**0.5 + 3 * 0.005
    assert assert_c_agrees(certificate, x, wanted) == {0, 1}
    for state, wish in zip(x[:5], wanted, strict=False):
        narrow = certificate.filter(jnp.asarray(state, "float32"), jnp.asarray(wish, "float32"))
        assert narrow == pytest.approx(certificate.filter(state, wish), abs=0.02)


def test_one_input_that_saturates_is_moved_no_further_than_it_must():
    """The excess is far from convex, though the safe inputs are an interval."""
    controller = {"kind": "linear", "gain": [[-0.05]], "offset": [0.0], "Q": [[1.0]]}
    certificate = stored(line("x + tanh(8 * u)", inputs={"u": [-1, 1]}, controller=controller))
    x, wanted = np.linspace(0.02, 0.98, 100)[:, None], np.ones((100, 1))
    assert certificate.filter(x, wanted) == pytest.approx(np.arctanh(1 - x) / 8, abs=1e-3)
    assert assert_c_agrees(certificate, x, wanted) == {1}
